"""Dragging the grid to shift it, or the anatomy with its regions to move them."""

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


class Dragging(QObject):
    """The layer that ``state.dragging`` names follows the mouse; all else does on release."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state = state
        state.viewer.mouse_drag_callbacks.append(self._drag)

    def _drag(self, viewer: Any, event: Any) -> Iterator[None]:
        state, scan, what = self._state, self._state.scan, self._state.dragging
        layer = state.layer("grid", scan) if what == "grid" else state.layer("anatomy")
        if event.button != 1 or what is None or scan is None or layer is None:
            return
        start, home, step = np.array(event.position[-3:]), layer.translate, np.zeros(3)
        panned, viewer.scene.camera.mouse_pan = viewer.scene.camera.mouse_pan, False
        yield
        while event.type == "mouse_move":
            step = (event.position[-3:] - start) @ state.turn.matrix
            if what == "grid":
                step = _allowed(scan, step)
            layer.translate = home + np.pad(step, (layer.ndim - 3, 0))
            yield
        viewer.scene.camera.mouse_pan, layer.translate = panned, home
        if step.any() and scan is state.scan:
            with notify.reporting():
                if what == "grid":
                    state.change_settings(grid_shift=tuple(_shift(scan, step).round(2) + 0.0))
                else:
                    moved = anatomy_offset_mm(scan.anatomy) + scan.frame.to_scanner(step)
                    move_anatomy(state, moved.round(1))


def _shift(scan: OpenScan, step_mm: Floats) -> Floats:
    """From the grid as it was acquired to the one in sight, and on by this step; in voxels."""
    first = scan.frame.to_scanner(scan.frame.centre_mm((0, 0, 0)) + step_mm)
    return np.clip(scan.data.geometry.from_scanner(first), -1, 1) * np.greater(
        scan.data.shape[:3], 1
    )


def _allowed(scan: OpenScan, step_mm: Floats) -> Floats:
    first = scan.frame.from_scanner(scan.data.geometry.to_scanner(_shift(scan, step_mm)))
    return first - scan.frame.centre_mm((0, 0, 0))
