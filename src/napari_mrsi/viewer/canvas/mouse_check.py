"""Checks that napari reports the mouse at the position that is drawn under it."""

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
# napari drops a move that closely follows another, and learns of a resize only at its next draw.
_ATTEMPTS, _RETRY_MS = 3, 200
_MISPLACED = (
    "napari {version} reports the mouse in the wrong place. A click may select the wrong voxel, "
    "and a region or a drag may land in the wrong place. Update napari-mrsi, or install an earlier "
    "napari."
)
_UNCHECKED = (
    "MRSI could not check where napari {version} reports the mouse. See whether a click outlines "
    "the voxel under it, and install an earlier napari if it does not."
)


class MouseCheck(QObject):
    """Runs once, and warns the user if it fails. In 3D or grid mode it waits for the next scan."""

    def __init__(self, state: State, window: QMainWindow) -> None:
        super().__init__(state)
        self._state, self._window = state, window
        self._attempts_left = _ATTEMPTS
        self._timer = QTimer(self, singleShot=True, interval=_RETRY_MS)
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
            return self._schedule()  # the check's move would become part of the user's drag
        error_px = mouse_error_px(viewer, self._window)
        if error_px is not None and error_px <= _MAX_ERROR_PX:
            return self._finish()
        self._attempts_left -= 1
        self._schedule()
        if not self._attempts_left:
            problem = _UNCHECKED if error_px is None else _MISPLACED
            notify.warn(problem.format(version=napari.__version__))


def mouse_error_px(viewer: "Viewer", window: QMainWindow) -> float | None:
    """Send the canvas a mouse move, and measure how far from it the reported position is drawn.

    The camera is in the radiological orientation meanwhile. None means that the canvas was not
    found, or that napari reported no move.
    """
    widget = (window.centralWidget() or window).findChild(QOpenGLWidget)
    if widget is None or (scene := _drawn_scene(widget)) is None:
        return None
    errors_px: list[float] = []

    def measure(_: "Viewer", event: Any) -> None:
        y, x = np.take(event.position, viewer.dims.displayed)
        drawn_pixel = scene.node_transform(scene.canvas.scene).map((x, y))[:2]
        errors_px.append(float(np.linalg.norm(drawn_pixel - event.pos)))

    camera = viewer.scene.camera
    orientation, camera.orientation2d = camera.orientation2d, ("up", "left")
    # No other callback gets the move, or the read-out would name a voxel that nobody pointed at.
    callbacks = list(viewer.mouse_move_callbacks)
    viewer.mouse_move_callbacks[:] = [measure]
    try:
        _send_move(widget, QPointF(widget.width() // 4, widget.height() // 3))
    finally:
        viewer.mouse_move_callbacks[:] = callbacks
        camera.orientation2d = orientation
    return max(errors_px, default=None)


def _drawn_scene(widget: QOpenGLWidget) -> Any:
    """The vispy node that holds the layers. napari has no public way to its transform."""
    from vispy.scene import ViewBox

    if (canvas := getattr(widget, "_vispy_canvas", None)) is None:
        return None
    children = canvas.central_widget.children
    return next((child.scene for child in children if isinstance(child, ViewBox)), None)


def _send_move(widget: QOpenGLWidget, pixel: QPointF) -> None:
    no_button, no_modifier = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier
    move = QMouseEvent(
        QEvent.Type.MouseMove, pixel, widget.mapToGlobal(pixel), no_button, no_button, no_modifier
    )
    QApplication.sendEvent(widget, move)
