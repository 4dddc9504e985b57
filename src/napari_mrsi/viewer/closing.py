"""Asks the user, once, before napari's main window closes with work that was never exported."""

from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QMainWindow

from napari_mrsi.viewer.parts import widgets
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.state.tasks import call_soon


class CloseGuard(QObject):
    """Intercepts the closing of the main window. Tasks keep running until it has really closed.

    Qt calls an event *spontaneous* if it comes from the window system, such as a click on the
    window's close button, and not from the program itself.
    """

    def __init__(self, state: State, window: QMainWindow) -> None:
        super().__init__(window)
        self._state = state
        self._window = window
        self._is_next_close_confirmed = False
        window.installEventFilter(self)

    def eventFilter(self, window: QObject, event: QEvent) -> bool:
        """Return True to block the event, and False to let it reach the window."""
        if event.type() == QEvent.Type.Hide and not event.spontaneous():
            self._state.tasks.cancel()  # the window has closed; it was not merely minimised
        if event.type() != QEvent.Type.Close:
            return False

        is_confirmed = self._is_next_close_confirmed
        self._is_next_close_confirmed = False
        unexported = [
            f"{scan.name}: {', '.join(scan.unexported_work)}"
            for scan in self._state.scans
            if scan.unexported_work
        ]
        # A script's viewer.close() removes the layers first, and must not wait for an answer.
        is_from_script = not event.spontaneous() and len(self._state.viewer.layers) == 0
        if is_confirmed or not unexported or is_from_script:
            return False

        question = "\n".join(["The following work has not been exported.", *unexported])
        if widgets.confirm(self._window, question, "Close anyway"):
            if not event.spontaneous():
                return False
            # napari would answer a spontaneous close with a question of its own. To ask only once,
            # block this event and close the window from the program instead.
            self._is_next_close_confirmed = True
            call_soon(self, self._close_window)
        event.ignore()
        return True

    def _close_window(self) -> None:
        self._window.close()
