"""Edits of the current scan's prior knowledge, which can be undone."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_mrsi.fitters import fitter_named
from napari_mrsi.io.priors.files import preset_names, read_prior, write_prior
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.report.traces import usual_range
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.state.opening import prior_for
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State


class _Version(NamedTuple):
    """``named`` is what the settings called it."""

    prior: PriorKnowledge | None
    edited: bool
    named: str | None


@dataclass
class _History:
    versions: list[_Version] = field(default_factory=list)
    at: int = -1


class Editing(QObject):
    """Each scan has its own history. A prior chosen in another tab is a step in it too."""

    changed = Signal()

    def __init__(self, state: State, parent: QObject) -> None:
        super().__init__(parent)
        self.state = state
        self._histories: WeakKeyDictionary[OpenScan, _History] = WeakKeyDictionary()
        self._restoring = False
        state.settings_changed.connect(self._record)
        self._record()

    @property
    def prior(self) -> PriorKnowledge | None:
        return None if self.state.scan is None else self.state.scan.prior

    @property
    def current(self) -> PriorKnowledge:
        """`prior`, for actions that need one."""
        if (prior := self.state.current.prior) is None:
            raise MrsiError("There are no peaks yet", "Add one, or open prior knowledge")
        return prior

    @property
    def in_use(self) -> bool:
        """Whether the chosen fitter takes peaks, rather than a basis set."""
        scan = self.state.scan
        return scan is None or not fitter_named(scan.settings.fitter).takes_basis

    @property
    def frequency_mhz(self) -> float:
        return self.state.current.data.sampling.frequency_mhz

    @property
    def of_run(self) -> PriorKnowledge | None:
        """The prior of the run in sight, such as one that was found, unless it is the same."""
        scan = self.state.scan
        prior = scan.run.result.prior if scan and scan.run else None
        return None if _alike(prior, self.prior) else prior

    def change(self, prior: PriorKnowledge) -> None:
        if prior is self.prior:
            return
        # A report must not give a preset's name to something else.
        if prior.name in preset_names() and not _alike(prior, read_prior(prior.name)):
            prior = prior.replace(name=f"my-{prior.name}")
        scan = self.state.current
        before, after = scan.peaks_ppm, usual_range(scan.spectra.sampling, prior)
        if self.state.display.range_ppm is None and np.ptp(after) < np.ptp(before):
            self.state.set_display(range_ppm=before)  # a peak that was removed stays in sight
        self.state.set_prior(prior)

    def prior_ppm(self, clicked_ppm: float) -> float:
        """A place in the selected voxel's spectrum, less that voxel's B0 shift."""
        scan = self.state.current
        found = scan.fit_at(scan.voxel)
        offset = found.result.quality["b0_shift_ppm"][found.voxel] if found else 0.0
        return round(
            clicked_ppm - float(np.nan_to_num(offset)), 3 if self.frequency_mhz > 100 else 2
        )

    def open(self, path: Path) -> None:
        self.state.change_settings(prior=str(path))
        for line in self.current.warnings:
            notify.warn(line)

    def save(self, path: Path) -> None:
        """Write a file. If it holds everything, the settings then name it, as a command can."""
        prior = self.current
        lost = write_prior(prior, path)
        for line in lost:
            notify.warn(line)
        notify.inform(f"The prior knowledge is in {path}")
        if not lost and _alike(read_prior(path), prior):
            self.state.change_settings(prior=str(path))

    def can_step(self, by: int) -> bool:
        history = self._histories.get(self.state.scan) if self.state.scan else None
        return history is not None and 0 <= history.at + by < len(history.versions)

    def step(self, by: int) -> None:
        """Undo (-1) or redo (1)."""
        if not self.can_step(by):
            return
        history = self._histories[self.state.current]
        history.at += by
        self._restoring = True
        try:
            self._restore(history.versions[history.at])
        finally:
            self._restoring = False
        self._record()

    def _restore(self, version: _Version) -> None:
        try:
            unchanged = _alike(prior_for(version.named, self.state.current.data), version.prior)
        except MrsiError:  # its file is gone
            unchanged = False
        if version.prior is None or (unchanged and not version.edited):
            self.state.change_settings(prior=version.named)
        else:
            self.state.set_prior(version.prior)

    def _record(self) -> None:
        if (scan := self.state.scan) is not None and not self._restoring:
            history = self._histories.setdefault(scan, _History())
            if not history.versions or not _alike(history.versions[history.at].prior, scan.prior):
                history.at += 1
                history.versions[history.at :] = [_Version(None, False, None)]
            history.versions[history.at] = _Version(
                scan.prior, scan.prior_edited, scan.settings.prior
            )
        self.changed.emit()


def _alike(one: PriorKnowledge | None, other: PriorKnowledge | None) -> bool:
    """Equal, apart from the warnings of their files."""
    if one is other or one is None or other is None:
        return one is other
    return one.model_dump() == other.model_dump()
