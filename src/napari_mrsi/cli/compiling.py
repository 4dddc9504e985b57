"""Tells the user why the first run of a method pauses: Numba is compiling it.

The message is printed even where there is no progress bar. This is a module of its own because
importing Numba is slow, and ``--help`` must not wait for that.
"""

from collections.abc import Callable
from typing import Any

from numba.core.event import Listener, install_listener


class _CompilationListener(Listener):
    """A listener that prints a message at the first compilation in this process."""

    has_announced = False

    def __init__(self, print_note: Callable[[str], None]) -> None:
        self._print_note = print_note

    def on_start(self, event: Any) -> None:
        if not _CompilationListener.has_announced:
            _CompilationListener.has_announced = True
            self._print_note(
                "Compiling for this machine. It takes some seconds, once for each method."
            )

    def on_end(self, event: Any) -> None:
        pass


def announce_compilation(print_note: Callable[[str], None]) -> Any:
    """Return a context manager within which the first compilation is announced by ``print_note``.

    Loading compiled code from Numba's cache is not announced.
    """
    return install_listener("numba:compile", _CompilationListener(print_note))
