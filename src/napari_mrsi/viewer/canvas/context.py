"""Prevents a crash of the graphics driver that napari 0.9 can cause by removing a layer.

When a layer is removed, napari runs its queued OpenGL commands in whichever OpenGL context is
current. After a repaint, that is the context in which Qt composes the main window, and not the
canvas's own context. A later draw can then crash the driver.
"""

from typing import TYPE_CHECKING

from qtpy.QtCore import QObject
from qtpy.QtOpenGLWidgets import QOpenGLWidget
from qtpy.QtWidgets import QMainWindow

if TYPE_CHECKING:
    from napari import Viewer


class OpenGlContextGuard(QObject):
    """Makes the canvas's OpenGL context the current one just before any layer is removed."""

    def __init__(self, viewer: "Viewer", window: QMainWindow) -> None:
        super().__init__(window)
        self._canvases = (window.centralWidget() or window).findChildren(QOpenGLWidget)
        viewer.layers.events.removing.connect(self._make_current)

    def _make_current(self) -> None:
        for canvas in self._canvases:
            canvas.makeCurrent()
