"""Sets the anatomy upright, by turning every layer within the slice in sight."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from qtpy.QtCore import QObject

from napari_mrsi.report.planes import Turn
from napari_mrsi.viewer.canvas.placing import sliced_axis
from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.state.state import OWNER_KEY, State
from napari_mrsi.viewer.state.tasks import soon

if TYPE_CHECKING:
    from napari.layers import Layer

_NO_3D = (
    "MRSI shows slices only: in 3D, napari would blur the voxels and could not select one. The "
    "small views show the other two planes."
)
_NOT_PLACED = "is not in its place under the grid. Open it with the workbench's Open menu."


def turn_for(state: State, axis: int) -> Turn:
    frame, anatomy = state.frame, state.anatomy
    if frame is None or anatomy is None or not state.display.upright:
        return Turn(axis)
    return frame.upright(axis, anatomy.geometry)


class Turning(QObject):
    """Keeps ``state.turn`` and the layers' affines. Another reader's layer is left alone.

    napari's Transform tool also writes to the affine, which is therefore the turn after the
    layer's `user_transform`. The user's layers keep theirs when the turn changes.
    """

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state, viewer = state, state.viewer
        # napari slices a new plane before it tells of it, so for a moment the layers are askew.
        # Of a layer that stays askew, `_NOT_PLACED` tells.
        warnings.filterwarnings("ignore", "Non-orthogonal slicing", module="napari")
        viewer.dims.events.ndisplay.connect(self._decline_3d)
        viewer.layers.events.inserted.connect(self._inserted)
        for signal in (state.anatomy_changed, state.display_changed, state.plane_changed):
            signal.connect(self._follow)

    def _follow(self) -> None:
        state, before = self._state, self._state.turn
        state.turn = turn = turn_for(state, sliced_axis(state.viewer))
        if turn.mirrored != before.mirrored or not np.array_equal(turn.matrix, before.matrix):
            for layer in state.viewer.layers:
                self._turn(layer, None if OWNER_KEY in layer.metadata else before)
            state.viewer.scene.camera.orientation2d = ("up", "right" if turn.mirrored else "left")
            state.turned.emit()

    def _inserted(self, event: Any) -> None:
        self._turn(layer := event.value)
        layer.events.affine.connect(self._turn_after_reset)
        if self._state.scan and layer.source.reader_plugin not in (None, "napari-mrsi"):
            notify.warn(f"{layer.name} {_NOT_PLACED}")

    def _turn_after_reset(self, event: Any) -> None:
        """Resetting the Transform tool takes off the turn along with the user's transform."""
        layer = event.source
        if np.array_equal(layer.affine.affine_matrix, np.eye(layer.ndim + 1)):
            self._turn(layer)

    def _turn(self, layer: "Layer", previous_turn: Turn | None = None) -> None:
        """Given the turn that the layer has had so far, its `user_transform` is kept."""
        if layer.ndim >= 3 and (OWNER_KEY in layer.metadata or layer.source.path is None):
            affine = affine_of(self._state.turn, layer.ndim)
            if previous_turn is not None:
                affine = affine @ user_transform(layer, previous_turn)
            if not np.array_equal(layer.affine.affine_matrix, affine):
                layer.affine = affine

    def _decline_3d(self) -> None:
        if self._state.viewer.dims.ndisplay == 3 and self._state.scan is not None:
            notify.inform(_NO_3D)
            soon(self, self._back_to_2d)

    def _back_to_2d(self) -> None:
        self._state.viewer.dims.ndisplay = 2
        self._state.turned.emit()


def affine_of(turn: Turn, ndim: int) -> np.ndarray:
    affine = np.eye(ndim + 1)
    affine[-4:-1, -4:-1] = turn.matrix
    return affine


def user_transform(layer: "Layer", turn: Turn) -> np.ndarray:
    """What napari's Transform tool did to a turned layer, as an affine in the display frame."""
    # Rounding makes it exactly the identity for a layer that was only turned.
    return (affine_of(turn, layer.ndim).T @ layer.affine.affine_matrix).round(12)
