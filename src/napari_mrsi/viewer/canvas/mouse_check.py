"""Checks that napari reports the mouse at the position that is drawn under it.

The module `mouse_position` corrects one known error in that position. Another version of napari may
have a different error, and a click would then silently select the wrong voxel. So a mouse move is
simulated, and the reported position is compared with what is drawn at that pixel.
"""

from typing import TYPE_CHECKING, Any

import napari
import numpy as np
from qtpy.QtCore import QEvent, QObject, QPointF, Qt, QTimer
from qtpy.QtGui import QMouseEvent
from qtpy.QtOpenGLWidgets import QOpenGLWidget
from qtpy.QtWidgets import QApplication, QMainWindow

from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.state.state import State

if TYPE_CHECKING:
    from napari import Viewer

_MAX_ERROR_PX = 2
"""The greatest distance between the mouse and its reported position that passes the check."""
_MAX_ATTEMPTS = 3
"""How often the check is tried, since one attempt can fail for a harmless reason.

napari ignores a move that closely follows another, and learns of a resize only at its next draw.
"""
_RETRY_DELAY_MS = 200
_WRONG_POSITION_WARNING = (
    "napari {version} reports the mouse in the wrong place. A click may select the wrong voxel, "
    "and a region or a drag may land in the wrong place. Update napari-mrsi, or install an earlier "
    "napari."
)
_NOT_CHECKED_WARNING = (
    "MRSI could not check where napari {version} reports the mouse. See whether a click outlines "
    "the voxel under it, and install an earlier napari if it does not."
)


class MouseCheck(QObject):
    """Runs the check once for a main window, and warns the user if the check fails.

    If the window is not visible, or napari is in its 3D view or shows its layers side by side, the
    check waits until the state next emits ``scan_changed``.
    """

    def __init__(self, state: State, window: QMainWindow) -> None:
        super().__init__(state)
        self._state, self._window = state, window
        self._attempts_left = _MAX_ATTEMPTS
        self._timer = QTimer(self, singleShot=True, interval=_RETRY_DELAY_MS)
        self._timer.timeout.connect(self._attempt)
        state.scan_changed.connect(self._schedule)
        window.destroyed.connect(self._finish)
        self._schedule()

    def _finish(self) -> None:
        self._attempts_left = 0
        self._timer.stop()

    def _schedule(self) -> None:
        if self._attempts_left:
            self._timer.start()

    def _attempt(self) -> None:
        viewer = self._state.viewer
        if viewer.dims.ndisplay != 2 or viewer.canvas.grid.enabled or not self._window.isVisible():
            return
        if QApplication.mouseButtons() != Qt.MouseButton.NoButton:
            self._schedule()  # try later, or the simulated move would join the user's drag
            return

        error_px = mouse_error_px(viewer, self._window)
        if error_px is not None and error_px <= _MAX_ERROR_PX:
            self._finish()
            return

        self._attempts_left -= 1
        self._schedule()
        if not self._attempts_left:
            warning = _NOT_CHECKED_WARNING if error_px is None else _WRONG_POSITION_WARNING
            notify.warn(warning.format(version=napari.__version__))


def mouse_error_px(viewer: "Viewer", window: QMainWindow) -> float | None:
    """Simulate a mouse move, and return the error of the position that napari reports, in pixels.

    During the test the camera has the radiological orientation, with its axes reversed. Return None
    if the canvas was not found, or if napari reported no move.
    """
    widget = (window.centralWidget() or window).findChild(QOpenGLWidget)
    scene = None if widget is None else _vispy_scene(widget)
    if widget is None or scene is None:
        return None
    errors_px: list[float] = []

    def measure(_: "Viewer", event: Any) -> None:
        y, x = np.take(event.position, viewer.dims.displayed)
        drawn_pixel = scene.node_transform(scene.canvas.scene).map((x, y))[:2]
        errors_px.append(float(np.linalg.norm(drawn_pixel - event.pos)))

    camera = viewer.scene.camera
    saved_orientation = camera.orientation2d
    camera.orientation2d = ("up", "left")
    # No other callback may get the move, or the hover text would name a voxel nobody pointed at.
    saved_callbacks = list(viewer.mouse_move_callbacks)
    viewer.mouse_move_callbacks[:] = [measure]
    try:
        # The pixel is away from the centre, where a mirrored position would be right too.
        _send_move(widget, QPointF(widget.width() // 4, widget.height() // 3))
    finally:
        viewer.mouse_move_callbacks[:] = saved_callbacks
        camera.orientation2d = saved_orientation
    return max(errors_px, default=None)


def _vispy_scene(widget: QOpenGLWidget) -> Any:
    """Return the vispy node that holds the layers. napari does not make its transform public."""
    from vispy.scene import ViewBox

    if (canvas := getattr(widget, "_vispy_canvas", None)) is None:
        return None
    children = canvas.central_widget.children
    return next((child.scene for child in children if isinstance(child, ViewBox)), None)


def _send_move(widget: QOpenGLWidget, pixel: QPointF) -> None:
    """Send the canvas a mouse move to this pixel, with no button or key pressed."""
    no_button, no_modifier = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier
    move = QMouseEvent(
        QEvent.Type.MouseMove, pixel, widget.mapToGlobal(pixel), no_button, no_button, no_modifier
    )
    QApplication.sendEvent(widget, move)
