"""Compiles the chosen fitter in advance, so that the user's first fit starts without a long wait.

A separate process runs `warm_up`, which compiles the fitter into numba's cache on disk without
stalling the viewer. A background thread of the viewer then repeats that small fit, which loads the
compiled code from the cache.
"""

import atexit
import subprocess
import sys
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from qtpy.QtCore import QObject, QTimer

from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work import warm_up

_TASK = "Loading the fitter"
_POLL_MS = 250
"""How often the compiling process is checked."""


class _Target(NamedTuple):
    """What to compile: a fitter, and the sample scan that it is run on for that purpose."""

    fitter: str
    sample: str


class _Compilation(NamedTuple):
    """A running process, and what it compiles."""

    target: _Target
    process: subprocess.Popen


_COMPILED: set[_Target] = set()
"""The targets whose compiling process has ended, even if it failed."""


class FitterPreloader(QObject):
    """Compiles and loads whichever fitter the settings name. It lives as long as ``owner``."""

    def __init__(self, state: State, owner: QObject) -> None:
        super().__init__(owner)
        self._state = state
        self._compilation: _Compilation | None = None
        self._timer = QTimer(self, singleShot=True, interval=_POLL_MS)
        self._timer.timeout.connect(self._poll)
        state.settings_changed.connect(self._timer.start)
        self._timer.start()

    @property
    def is_compiling(self) -> bool:
        """Whether a compiling process is running."""
        return self._compilation is not None

    def _needed_target(self) -> _Target:
        """Return the chosen fitter, with the sample that is most like the shown scan.

        While no scan is open, the target is AMARES.
        """
        if (scan := self._state.scan) is None:
            return _Target("amares", "heart")
        sample = (
            "brain" if scan.original_spectra.sampling.nucleus_profile.has_water_and_fat else "heart"
        )
        return _Target(scan.settings.fitter, sample)

    def _poll(self) -> None:
        """Load what a finished process has compiled, and start another process if one is needed."""
        if self._compilation is not None and self._compilation.process.poll() is not None:
            target = self._compilation.target
            _COMPILED.add(target)
            self._compilation = None
            if target == self._needed_target():
                load = partial(_load_fitter, target)
                self._state.tasks.start(_TASK, load, lambda _: None, quiet=True)

        if self._compilation is None and self._needed_target() not in _COMPILED:
            self._start_compiling(self._needed_target())
        if self._compilation is not None:
            self._timer.start()

    def _start_compiling(self, target: _Target) -> None:
        command = [sys.executable, "-P", "-m", warm_up.__name__, target.fitter, target.sample]
        devnull = subprocess.DEVNULL
        # If no process can be started, the first fit compiles the fitter, as on the command line.
        with suppress(OSError):
            process = subprocess.Popen(command, stdin=devnull, stdout=devnull, stderr=devnull)
            self._compilation = _Compilation(target, process)
            atexit.register(_kill, process)


def _load_fitter(target: _Target, work: Work) -> None:
    with suppress(MrsiError):  # a fitter from another package may refuse the sample
        warm_up.warm_up(target.fitter, target.sample, work)


def _kill(process: subprocess.Popen) -> None:
    process.kill()
    process.wait()
