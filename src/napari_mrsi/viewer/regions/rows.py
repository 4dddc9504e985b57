"""The current scan's regions: what its layers hold, the chosen ones, and the mask."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal

from napari_mrsi.report.outlines import Outline, Region, half_filled
from napari_mrsi.report.planes import DisplayFrame
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.regions.layers import (
    Content,
    fingerprint,
    reader,
    region_layers,
    rename,
    show_own_layers,
)
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work.shifting import next_grid

Key = tuple[Any, int]
"""A layer's unique id, and a label or a shape's number in it."""

_COUNTING = "Reading the regions"
_SETTLE_MS = 120
_GONE: Key = (None, 0)
_EVENTS = ("data", "paint", "name", "scale", "translate", "rotate", "affine")


class Row(NamedTuple):
    """``voxels`` is how many of the grid's it fills."""

    key: Key
    region: Region
    voxels: float


class Regions(QObject):
    """Follows the layers as they are painted, and the grid as it is shifted. See `regions_of`."""

    changed = Signal()

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state = state
        self._scan: OpenScan | None = None
        self._masking: WeakKeyDictionary[OpenScan, list[Key]] = WeakKeyDictionary()
        self._views: WeakKeyDictionary[Any, tuple] = WeakKeyDictionary()
        self._shift: tuple[float, ...] = ()
        self._counted = True
        self.rows: list[Row] = []
        self.chosen: list[Key] = []
        self.content = Content({}, [], {})
        self._timer = QTimer(self, singleShot=True, interval=_SETTLE_MS)
        self._timer.timeout.connect(self._count)
        state.viewer.layers.events.inserted.connect(self._layers_changed)
        state.viewer.layers.events.removed.connect(self._layers_changed)
        state.scan_changed.connect(self._scan_changed)
        state.settings_changed.connect(self._settings_changed)
        self._scan_changed()

    @property
    def masking(self) -> list[Key]:
        """The regions that make the mask of the next fit."""
        return self._masking.get(self._scan, []) if self._scan else []

    @property
    def in_focus(self) -> str | None:
        """The name of the region that was selected after the last voxel was, if one was."""
        names = {row.region.name for row in self.rows if row.key in self.chosen}
        return (
            names.pop() if len(names) == 1 and self._scan and self._scan.region_in_focus else None
        )

    @property
    def settled(self) -> bool:
        """Whether ``rows`` and ``content`` are those of the layers as they are."""
        return not self._timer.isActive() and _COUNTING not in self._state.tasks.running

    def rename(self, key: Key, name: str) -> None:
        """Regions of one name are measured as one."""
        for layer in region_layers(self._state):
            if layer.unique_id == key[0]:
                rename(layer, key[1], name)
        self._soon()

    def joined(self, keys: list[Key]) -> Region | None:
        regions = [row.region for row in self.rows if row.key in keys]
        return Region.joined(regions) if regions else None

    def choose(self, keys: list[Key]) -> None:
        self.chosen = keys
        self._state.focus_on_region(bool(keys))
        self.changed.emit()

    def mask_by(self, keys: list[Key]) -> None:
        """Fit only the voxels of these regions, or with none, all."""
        scan, region = self._state.current, self.joined(keys)
        mask = (
            None
            if region is None
            else half_filled(region.weights(DisplayFrame.of(next_grid(scan))))
        )
        self._masking[scan] = [row.key for row in self.rows if row.key in keys]
        if not np.array_equal(mask, scan.mask):  # type: ignore[arg-type]
            self._state.set_mask(mask)
        self.changed.emit()

    def _scan_changed(self) -> None:
        scan = self._state.scan
        if scan is not self._scan:
            self._scan, self.rows, self.chosen, self._counted = scan, [], [], False
            self.content = Content({}, [], {})
            show_own_layers(self._state)
        self._layers_changed()
        self.changed.emit()

    def _settings_changed(self) -> None:
        if self._scan is not None and self._scan.settings.grid_shift != self._shift:
            self._shift = self._scan.settings.grid_shift
            self._follow_with_mask()

    def _follow_with_mask(self) -> None:
        if not (self.masking and self._counted):
            return
        try:
            self.mask_by(self.masking)
        except MrsiError:
            self.mask_by([])
        if not self.masking:
            notify.warn("The mask's region is gone from the grid, so every voxel will be fitted")

    def _layers_changed(self) -> None:
        layers = region_layers(self._state)
        for layer in layers:
            layer.events.set_data.connect(self._redrawn)
            for name in _EVENTS:
                if name in layer.events.emitters:
                    layer.events[name].connect(self._soon)
        self._state.tasks.cancel(_COUNTING)
        if layers or self.rows or self.masking or (self._scan and self._scan.regions):
            self._soon()

    def _redrawn(self, event: Any) -> None:
        """Undoing a stroke tells of nothing else. Going to another slice is no change."""
        dims, layer = self._state.viewer.dims, event.source
        before, self._views[layer] = self._views.get(layer), (dims.point, dims.order)
        if before in (None, self._views[layer]):
            self._soon()

    def _soon(self) -> None:
        self._timer.start()

    def _count(self) -> None:
        scan, readers = self._state.scan, {}
        if scan is None:
            return
        for layer in region_layers(self._state):
            with notify.reporting():
                readers[layer.unique_id] = reader(layer, scan.frame, self._state.turn)
        count = partial(_rows, readers, scan.frame)
        self._state.tasks.start(_COUNTING, count, self._take, quiet=True)

    def _take(self, found: tuple[list[Row], Content, frozenset]) -> None:
        rows, self.content, regions = found
        self._state.regions_read(regions)
        if self._scan is not None and self.rows:
            self._masking[self._scan] = _renumbered(self.masking, self.rows, rows) or (
                [_GONE] if self.masking else []
            )
            self.chosen = _renumbered(self.chosen, self.rows, rows)
        known, keys = [row.key for row in self.rows], [row.key for row in rows]
        new = [key for key in keys if key not in known]
        self.chosen = new[:1] or [key for key in self.chosen if key in keys] or keys[:1]
        if new and self._counted and self._scan and self._scan.study != self._scan.saved:
            self._state.focus_on_region(True)
        self.rows, self._counted = rows, True
        self._follow_with_mask()
        self.changed.emit()


def _rows(
    readers: dict[Any, Callable[[], Content]], frame: DisplayFrame, work: Work
) -> tuple[list[Row], Content, frozenset]:
    rows, joined = [], Content({}, [], {})
    for layer, read in readers.items():
        regions, labels, outlines = read()
        joined.labels.extend(labels)
        joined.outlines.update(outlines)
        for number, region in regions.items():
            work.report(_COUNTING)
            rows.append(Row((layer, number), region, region.weights(frame).sum()))
    return rows, joined, fingerprint(joined.labels)


def _renumbered(keys: list[Key], before: list[Row], after: list[Row]) -> list[Key]:
    """The keys of the same regions, since deleting a shape renumbers those after it."""
    kept = []
    for old in (row for row in before if row.key in keys):
        was, now = ([row for row in rows if row.key[0] == old.key[0]] for rows in (before, after))
        if isinstance(old.region.parts[0], Outline) and len(now) < len(was):
            corners = old.region.parts[0][0]
            kept += [r.key for r in now if np.array_equal(r.region.parts[0][0], corners)][:1]
        else:
            kept += [row.key for row in now if row.key == old.key]
    return kept


def regions_of(state: State) -> Regions:
    """The state's regions, made on first use."""
    return state.findChild(Regions) or Regions(state)


def current_region(state: State) -> Region | None:
    """The regions that are chosen in the Regions tab, as one."""
    regions = regions_of(state)
    return regions.joined(regions.chosen)
