"""Maps as layers over the anatomy."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from qtpy.QtCore import QObject, QTimer

from napari_mrsi.analysis.first_look import TOTAL_SIGNAL
from napari_mrsi.model.map import STATUS
from napari_mrsi.report.planes import Placed, in_plane
from napari_mrsi.viewer.canvas.placing import layer_options, sliced_axis
from napari_mrsi.viewer.canvas.stack import Stack
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State

if TYPE_CHECKING:
    from napari.layers import Layer

EMPTY, _EMPTY_NAME = ("map", None), "Map (none yet)"
RESULT_KEY = "result"
"""In the metadata of a run's map layer, for the user's own code: the `FitResult`."""
_LEISURE_MS = 300
_MOST_SMOOTH_SAMPLES = 2e6


def smoothed(placed: Placed, axis: int) -> Placed:
    """A map interpolated within its slices. Hidden voxels stay hidden and colour no neighbour."""
    factor = int(np.clip(np.sqrt(_MOST_SMOOTH_SAMPLES / placed.array.size), 1, 12))
    known = np.isfinite(placed.array)
    sums = np.array([np.where(known, placed.array, 0), known], np.float32)
    for along in in_plane(axis):
        along += known.ndim - 3
        size = known.shape[along]
        places = (np.arange(size * factor) + 0.5) / factor - 0.5
        hats = np.maximum(1 - np.abs(places[:, None] - np.arange(size)), 0).astype(np.float32)
        sums = np.moveaxis(np.tensordot(hats, sums, (1, along + 1)), 0, along + 1)
        known = np.repeat(known, factor, along)
    values = np.divide(sums[0], sums[1], out=np.full_like(sums[0], np.nan), where=known)
    step = placed.step_mm / np.where(np.arange(3) == axis, 1, factor)
    return Placed(values, placed.origin_mm - (placed.step_mm - step) / 2, step)


class MapLayers(QObject):
    """A layer for each of the scan's maps, with one in sight.

    Making a layer and its colour bar stalls the window, and so does removing one. So an empty
    layer waits for the first map, layers are used again, and hidden ones are made at leisure, or
    not at all while napari's list of layers has never been in sight.
    """

    def __init__(self, state: State, stack: Stack) -> None:
        super().__init__(state)
        self._state, self._stack = state, stack
        self._automatic: dict[str, tuple[float, float]] = {}
        self._drawn: tuple[OpenScan | None, str | None] = (None, None)
        self._barred: set[str] = set()
        self._smooth = False
        self._leisure = QTimer(self, singleShot=True, interval=_LEISURE_MS)
        self._leisure.timeout.connect(self._catch_up)
        state.maps_changed.connect(self._draw)
        state.selection_changed.connect(self._leisure.start)
        state.display_changed.connect(self._display_changed)
        state.plane_changed.connect(self._turned)

    def _display_changed(self) -> None:
        if self._smooth != self._state.display.smooth:
            self._smooth = self._state.display.smooth
            self._draw()

    def _turned(self) -> None:
        if self._smooth and self._stack.settled and self._stack.keys("map"):
            self._draw()

    def _draw(self) -> None:
        scan, stack = self._state.scan, self._stack
        if scan is None:
            self._drawn = None, None
            return stack.drop(*stack.keys("map"))
        names = self._wanted(scan)
        if scan is not self._drawn[0]:
            self._automatic.clear()
        shown = scan.shown if scan.shown in names else None
        self._reuse([shown, *names] if shown or not names else names)
        another, self._drawn = self._drawn != (scan, shown), (scan, shown)
        filling = scan.run is not None and not scan.run.finished
        for name in names:
            if name == shown or (("map", name) in stack.layers and not filling):
                self._put(scan, name)
            if (another or name != shown) and ("map", name) in stack.layers:
                stack.show(stack.layers["map", name], name == shown)
        selection = self._state.viewer.layers.selection
        if another and shown and (selection.active is None or stack.key_of(selection.active)):
            selection.active = stack.layers["map", shown]
        if not names and (another or EMPTY in stack.layers):
            self._put_empty(scan)
        self._leisure.start()

    def _wanted(self, scan: OpenScan) -> list[str]:
        """The total signal gives its layer to the first fitted map."""
        listed = self._state.lists_layers
        return [n for n in scan.map_names if n == scan.shown or (listed and n != TOTAL_SIGNAL)]

    def _reuse(self, wanted: Sequence[str | None]) -> None:
        stack = self._stack
        spare = [key for key in stack.keys("map") if key[1] not in wanted]
        for name in wanted:
            if spare and ("map", name) not in stack.layers:
                self._forget(name)
                stack.rename(spare.pop(0), ("map", name), name or _EMPTY_NAME)
        stack.drop(*spare)

    def _forget(self, name: str | None) -> None:
        self._automatic.pop(name or "", None)
        self._barred.discard(name or "")

    def _catch_up(self) -> None:
        scan = self._state.scan
        if EMPTY in self._stack.layers:  # its colour bar has been drawn once, and so is ready
            self._stack.layers[EMPTY].colorbar.visible = False
        if scan is not None and self._stack.settled and (scan.run is None or scan.run.finished):
            for name in self._wanted(scan):
                if ("map", name) not in self._stack.layers:
                    self._put(scan, name)
                    return self._leisure.start()

    def _layer(self, name: str | None, placed: Placed, visible: bool) -> "Layer":
        old = self._stack.layers.get(("map", name))
        if new := old is None or old.ndim != placed.array.ndim:
            self._forget(name)
        style: dict[str, Any] = {
            "opacity": 0.65,
            "contrast_limits": (0, 1),
            "rgb": False,
            "visible": visible,
        }
        style["colormap"] = "viridis"
        array, place = placed.array.astype(np.float32, copy=False), layer_options(placed)
        layer = self._stack.put(
            ("map", name), "image", array, place, name=name or _EMPTY_NAME, **style
        )
        layer.metadata.pop(RESULT_KEY, None)
        if new:
            layer.colorbar.position, layer.colorbar.size = "top_right", (14, 140)
            layer.colorbar.font_size = 9
            layer.events.visible.connect(self._shown)
        if visible and (name or "") not in self._barred:
            self._barred.add(name or "")
            layer.colorbar.visible = True
        return layer

    def _put_empty(self, scan: OpenScan) -> None:
        nothing = scan.frame.place(np.full(scan.spectra.geometry.shape, np.nan))
        self._stack.show(self._layer(None, nothing, visible=True), True)

    def _put(self, scan: OpenScan, name: str) -> None:
        drawn, overlay = self._state.drawing(name, whole=True), scan.overlays.get(name)
        limits = (overlay and overlay.limits) or drawn.colour_range
        colormap = overlay.colormap if overlay else "viridis"
        placed = scan.frame.place(drawn.values.astype(np.float32))
        if name == STATUS:
            colormap = "turbo"
        elif self._smooth and name == scan.shown:
            placed = smoothed(placed, sliced_axis(self._state.viewer))
        if scan.n_frames:  # so that time stays a slider, whichever map is in sight
            shape = scan.n_frames, *placed.array.shape[-3:]
            placed = placed._replace(array=np.broadcast_to(placed.array, shape))
        layer = self._layer(name, placed, name == scan.shown)
        if scan.run is not None and overlay is None:
            layer.metadata[RESULT_KEY] = scan.run.result
        before = self._automatic.get(name)
        if before is None and layer.colormap.name != colormap:
            layer.colormap = colormap
        # Limits that the user has set are left alone.
        if before is None or (
            before != limits and np.allclose(layer.contrast_limits, before, 1e-4, 0)
        ):
            span = limits[1] - limits[0]
            layer.contrast_limits_range = (limits[0] - span, limits[1] + span)
            layer.contrast_limits = self._automatic[name] = limits

    def _shown(self, event: Any) -> None:
        key = self._stack.key_of(event.source)
        if key is not None and key != EMPTY and event.source.visible and not self._stack.busy:
            self._state.show_map(key[1])
