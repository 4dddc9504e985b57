"""Keeps the anatomy, the grid and the selection in step with the state, and the state with them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from qtpy.QtCore import QObject, QTimer

from napari_mrsi.model.geometry import Image
from napari_mrsi.viewer.canvas import placing
from napari_mrsi.viewer.canvas.anatomy import ANATOMY, AnatomyLayer
from napari_mrsi.viewer.canvas.cells import Cells
from napari_mrsi.viewer.canvas.map_layers import MapLayers
from napari_mrsi.viewer.canvas.marks import MarkLayer
from napari_mrsi.viewer.canvas.planes import fit_view, show_plane, show_position
from napari_mrsi.viewer.canvas.stack import Stack
from napari_mrsi.viewer.canvas.turning import Turning
from napari_mrsi.viewer.parts.theme import SELECTION_COLOURS
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.state.tasks import soon
from napari_mrsi.viewer.work.fitting import GRID, fitting_of

if TYPE_CHECKING:
    from napari.layers import Layer

EXCITED, SELECTION = ("excited", None), ("selection", None)
GRID_STYLE = {"vector_style": "line", "edge_color": "#8fc7f0", "opacity": 0.7}
_WIDTH_PX = {"grid": 1.03, "excited": 1.8, "selection": 2.8}


class Scene(QObject):
    """Each scan has a grid layer; the other layers show the current scan only."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state, self._viewer = state, state.viewer
        self.stack = Stack(state)
        self._ndim = 0
        self._framed: tuple[OpenScan | None, bool] | None = None
        self._arriving: Layer | None = None
        # The outline costs a redraw of the whole canvas, which the spectrum should not wait for.
        self._outline = QTimer(self, singleShot=True, interval=75)
        self._outline.timeout.connect(self._draw_outline)
        state.scan_changed.connect(self._draw_grids)
        self.turning = Turning(state)
        state.turned.connect(self._fit_view)
        self.anatomy = AnatomyLayer(state, self.stack)
        state.anatomy_changed.connect(self._frame_the_view)
        state.plane_changed.connect(self._turned)
        state.selection_changed.connect(self._follow_selection)
        state.extent_changed.connect(self._outline.start)
        self.maps = MapLayers(state, self.stack)
        state.maps_changed.connect(self._follow_time)
        self.marks = MarkLayer(state, self.stack)
        self.cells = Cells(state, self.stack)
        self._viewer.layers.events.inserted.connect(self._inserted, position="last")
        self._viewer.layers.events.removed.connect(self._removed)
        self._viewer.scene.camera.events.zoom.connect(self._set_widths)
        for layer in list(self._viewer.layers):
            self._adopt(layer)

    def _inserted(self, event: Any) -> None:
        if not self.stack.busy:
            self._adopt(event.value)

    def _adopt(self, layer: "Layer") -> None:
        if (carried := layer.metadata.pop(placing.OPENED_KEY, None)) is None:
            return
        self._apply_deletions()
        if isinstance(carried[0], Image):
            self.stack.adopt(ANATOMY, layer)
        else:
            self._arriving = layer
        self._state.add(*carried)

    def _removed(self, event: Any) -> None:
        if self.stack.busy or (key := self.stack.key_of(event.value)) is None:
            return
        del self.stack.layers[key]
        # napari may be in the middle of removing many layers, so the others are left for later.
        self.stack.deleted.append(key)
        soon(self, self._apply_deletions)

    def _apply_deletions(self) -> None:
        state = self._state
        deleted, self.stack.deleted = self.stack.deleted, []
        before = state.scan
        if gone := [scan for scan in state.scans if ("grid", scan) in deleted]:
            self._put_away(gone)
        if deleted and not self.stack.layers:
            state.tasks.cancel()
        for kind, which in deleted if before not in gone else ():
            if kind == "anatomy":
                state.set_anatomy(None)
            elif kind == "map" and state.scan is not None:
                if state.scan.run is None or not state.scan.run.finished:
                    state.tasks.cancel(GRID)
                state.remove_map(which)
            elif kind == "cells":
                state.set_display(cells=False)

    def _put_away(self, gone: list[OpenScan]) -> None:
        """Close scans whose grids were deleted. One with unsaved runs stays on the list."""
        state = self._state
        shown = [scan for scan in state.scans if ("grid", scan) in self.stack.layers]
        current = state.scan if state.scan in shown else next(reversed(shown), None)
        state.grids_deleted(gone, current)

    def _draw_grids(self) -> None:
        state, stack, scan = self._state, self.stack, self._state.scan
        if scan is not None and self._arriving is not None:
            stack.adopt(("grid", scan), self._arriving)
            self._arriving.name = f"{scan.name} grid"
            self._arriving = None
        stack.drop(*(key for key in stack.keys("grid") if key[1] not in state.scans))
        if scan is None:
            stack.drop(EXCITED, SELECTION)
        else:
            self._draw_lines(scan)
        if self._framed is None or self._framed[0] is not scan:
            for key in stack.keys("grid"):
                stack.show(stack.layers[key], key[1] is scan)

    def _draw_lines(self, scan: OpenScan) -> None:
        axis = placing.sliced_axis(self._viewer)
        place = placing.line_options(scan.frame, axis)
        lines = placing.grid_lines(scan.frame, axis)
        grid = self.stack.put(
            ("grid", scan), "vectors", lines, place, name=f"{scan.name} grid", **GRID_STYLE
        )
        grid.events.visible.connect(self._grid_shown)
        if (box := placing.excited_outline(scan.frame, axis, scan.spectra)) is None:
            self.stack.drop(EXCITED)
        else:
            style = {"vector_style": "line", "edge_color": "#ffffff", "opacity": 0.9}
            self.stack.put(EXCITED, "vectors", box, place, name="Excited volume", **style)
        self._draw_selection(scan)

    def _grid_shown(self, event: Any) -> None:
        # Each scan has its own frame, so two grids cannot be in sight at once.
        key = self.stack.key_of(event.source)
        if not self.stack.busy and event.source.visible and key and key[1] is not self._state.scan:
            self._state.switch(key[1])

    def _draw_selection(self, scan: OpenScan) -> None:
        axis = placing.sliced_axis(self._viewer)
        lines = np.concatenate([placing.voxel_outline(scan.frame, axis, v) for v in scan.voxels])
        colours = list(np.repeat(SELECTION_COLOURS[: len(scan.voxels)][::-1], 4))
        if scan.extent and (scan.extent.extent.widths_mm > scan.frame.geometry.voxel_size_mm).any():
            dashes = placing.extent_outline(
                scan.frame, axis, scan.voxel, scan.extent.extent.widths_mm
            )
            lines, colours = np.concatenate([lines, dashes]), colours + colours[-1:] * len(dashes)
        place = placing.line_options(scan.frame, axis)
        style = {"vector_style": "line", "opacity": 1.0, "edge_color": SELECTION_COLOURS[0]}
        before = len(self.stack.layers[SELECTION].data) if SELECTION in self.stack.layers else 4
        layer = self.stack.put(SELECTION, "vectors", lines, place, name="Selected voxels", **style)
        if len(lines) != before:
            layer.edge_color = colours
        self._set_widths()

    def _draw_outline(self) -> None:
        if fitting_of(self._state).imminent:
            self._outline.start()
        elif self._state.scan is not None and self.stack.settled:
            self._draw_selection(self._state.scan)

    def _follow_selection(self) -> None:
        if (scan := self._state.scan) is not None:
            self._outline.start()
            axis = placing.sliced_axis(self._viewer)
            if placing.slice_index(self._viewer, scan.frame) != scan.frame.cell(scan.voxel)[axis]:
                show_position(self._viewer, scan.frame.centre_mm(scan.voxel))

    def _frame_the_view(self) -> None:
        """Turn to the grid when another scan comes into sight, or when it gains an anatomy."""
        state, frame = self._state, self._state.frame
        framed = state.scan, state.anatomy is not None
        if frame is not None and self._framed != framed:
            # Light lines and an MR image's dark surround both want this, whatever the theme.
            self._viewer.canvas.background_color_override = "black"
            show_plane(state, frame.slice_axis)
            fit_view(state)
        elif frame is not None and self._ndim != self._viewer.dims.ndim:
            show_plane(state, frame.slice_axis)
        self._framed, self._ndim = framed, self._viewer.dims.ndim

    def _follow_time(self) -> None:
        """A time course adds an axis, and each scan has its own place on it."""
        dims, scan = self._viewer.dims, self._state.scan
        if scan is not None and self.stack.settled:
            if self._ndim != dims.ndim:
                self._frame_the_view()
            if scan.n_frames and dims.ndim > 3:
                dims.set_point(dims.ndim - 4, min(scan.moment, scan.n_frames - 1))

    def _fit_view(self) -> None:
        fit_view(self._state)

    def _turned(self) -> None:
        scan = self._state.scan
        if scan is not None and self.stack.settled and ("grid", scan) in self.stack.layers:
            self._draw_lines(scan)

    def _set_widths(self) -> None:
        for (kind, _), layer in self.stack.layers.items():
            if kind in _WIDTH_PX:
                width = _WIDTH_PX[kind] / self._viewer.scene.camera.zoom
                if not 0.98 < layer.edge_width / width < 1.02:
                    layer.edge_width = width
