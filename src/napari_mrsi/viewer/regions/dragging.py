"""Lets the user drag the grid to shift it, or drag the anatomy to move it with its regions.

The Drag buttons of the Shift panel set ``state.drag_target`` to "grid" or "anatomy". A *step* is
how far the mouse has moved since the drag began. It is in the display frame, which has coordinates
in mm along the grid's axes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qtpy.QtCore import QObject

from napari_mrsi.model.arrays import Floats
from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.regions.layers import move_anatomy
from napari_mrsi.viewer.state.anatomy_offset import anatomy_offset_mm
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State

_LEFT_BUTTON = 1


class DragHandler(QObject):
    """The handler of mouse drags on the canvas.

    During a drag, only the dragged layer moves, as a preview. The grid is really shifted, or the
    anatomy really moved, when the button is released.
    """

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state = state
        state.viewer.mouse_drag_callbacks.append(self._drag)

    def _drag(self, viewer: Any, event: Any) -> Iterator[None]:
        """Follow one drag. napari resumes this generator at each move, and at the release."""
        state = self._state
        scan = state.scan
        dragged = state.drag_target
        layer = state.find_layer("grid", scan) if dragged == "grid" else state.find_layer("anatomy")
        if event.button != _LEFT_BUTTON or dragged is None or scan is None or layer is None:
            return
        start_position = np.array(event.position[-3:])
        original_translation = layer.translate
        camera = viewer.scene.camera
        could_pan = camera.mouse_pan
        camera.mouse_pan = False
        yield

        step_mm = np.zeros(3)
        while event.type == "mouse_move":
            # napari's last three axes are the spatial ones. The canvas is rotated so that the
            # anatomy is upright (see `canvas.turning`), and the matrix undoes this rotation.
            step_mm = (event.position[-3:] - start_position) @ state.rotation.matrix
            if dragged == "grid":
                step_mm = _limit_grid_step(scan, step_mm)
            layer.translate = original_translation + np.pad(step_mm, (layer.ndim - 3, 0))
            yield

        camera.mouse_pan = could_pan
        layer.translate = original_translation
        if step_mm.any() and scan is state.scan:
            with notify.reporting_errors():
                if dragged == "grid":
                    shift = _grid_shift_after(scan, step_mm).round(2) + 0.0  # -0.0 becomes 0.0
                    state.change_settings(grid_shift=tuple(shift))
                else:
                    offset_mm = anatomy_offset_mm(scan.anatomy) + scan.display_frame.to_scanner(
                        step_mm
                    )
                    move_anatomy(state, offset_mm.round(1))


def _grid_shift_after(scan: OpenScan, step_mm: Floats) -> Floats:
    """Return the setting ``grid_shift`` that moves the displayed grid by a further step.

    The shift is in voxels, and counts from the grid as it was acquired. It is limited to one voxel
    each way, and is 0 along an axis that has only one voxel.
    """
    first_voxel_mm = scan.display_frame.to_scanner(
        scan.display_frame.centre_mm((0, 0, 0)) + step_mm
    )
    shift = np.clip(scan.original_spectra.geometry.from_scanner(first_voxel_mm), -1, 1)
    return np.where(np.greater(scan.original_spectra.shape[:3], 1), shift, 0.0)


def _limit_grid_step(scan: OpenScan, step_mm: Floats) -> Floats:
    """Return the part of a step that the limits of the grid shift allow."""
    shift = _grid_shift_after(scan, step_mm)
    first_voxel_mm = scan.display_frame.from_scanner(
        scan.original_spectra.geometry.to_scanner(shift)
    )
    return first_voxel_mm - scan.display_frame.centre_mm((0, 0, 0))
