"""Keeps the list of the current scan's regions, which are the rows of the Regions tab's table.

`RegionTracker` watches napari's Labels and Shapes layers, and reads them again in the background
after each edit. It also remembers which regions are selected, and which make the mask of the next
fit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal

from napari_mrsi.report.outlines import Outline, Region, mask_from_weights
from napari_mrsi.report.planes import DisplayFrame
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.regions.layers import (
    region_layers,
    rename_region,
    show_only_current_regions,
)
from napari_mrsi.viewer.regions.reading import LayerContent, fingerprint, layer_reader
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work.shifting import next_fit_grid

_READING_TASK = "Reading the regions"
_READ_DELAY_MS = 120
"""The layers are read once they have not changed for this long."""
_LAYER_EVENTS = ("data", "paint", "name", "scale", "translate", "rotate", "affine")
"""The events of a napari layer after which its regions may have changed."""


class RegionKey(NamedTuple):
    """What identifies a region: napari's id of its layer, and its label or shape number there."""

    layer_id: Any
    number: int


_DELETED_REGION = RegionKey(None, 0)
"""Stands in for the mask's regions once all of them are deleted, so that `_update_mask` still
clears the mask and warns the user."""


class RegionRow(NamedTuple):
    """One region. ``volume_in_voxels`` is its volume within the grid, in units of one voxel."""

    key: RegionKey
    region: Region
    volume_in_voxels: float


class RegionTracker(QObject):
    """The current scan's regions, kept up to date. Get a viewer's tracker from `regions_of`.

    Attributes
    ----------
    rows
        One row for each region.
    selected_keys
        The regions that are selected in the table.
    content
        The label images and the outlines of all layers together. Its ``regions`` is left empty.
    changed
        A signal that the regions, the selection or the mask may have changed.
    """

    changed = Signal()

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state = state
        self._scan: OpenScan | None = None
        self._mask_keys_by_scan: WeakKeyDictionary[OpenScan, list[RegionKey]] = WeakKeyDictionary()
        self._last_slice_by_layer: WeakKeyDictionary[Any, tuple] = WeakKeyDictionary()
        self._last_grid_shift: tuple[float, ...] = ()
        self._has_read_this_scan = True
        self.rows: list[RegionRow] = []
        self.selected_keys: list[RegionKey] = []
        self.content = LayerContent({}, [], {})
        self._read_timer = QTimer(self, singleShot=True, interval=_READ_DELAY_MS)
        self._read_timer.timeout.connect(self._start_reading)
        state.viewer.layers.events.inserted.connect(self._on_layers_changed)
        state.viewer.layers.events.removed.connect(self._on_layers_changed)
        state.scan_changed.connect(self._on_scan_changed)
        state.settings_changed.connect(self._on_settings_changed)
        self._on_scan_changed()

    @property
    def mask_keys(self) -> list[RegionKey]:
        """The regions that make the mask of the next fit."""
        return self._mask_keys_by_scan.get(self._scan, []) if self._scan else []

    @property
    def selected_rows(self) -> list[RegionRow]:
        return [row for row in self.rows if row.key in self.selected_keys]

    @property
    def focused_name(self) -> str | None:
        """The name of the region that read-outs and figures should show in place of a voxel.

        It is None unless all selected regions have the same name, and they were selected more
        recently than any voxel.
        """
        names = {row.region.name for row in self.selected_rows}
        if len(names) == 1 and self._scan and self._scan.is_region_in_focus:
            return names.pop()
        return None

    @property
    def is_up_to_date(self) -> bool:
        """Whether ``rows`` and ``content`` include the latest edit of the layers."""
        return not self._read_timer.isActive() and _READING_TASK not in self._state.tasks.running

    def rename(self, key: RegionKey, name: str) -> None:
        """Rename a region. Regions with the same name are measured as one."""
        for layer in region_layers(self._state):
            if layer.unique_id == key.layer_id:
                rename_region(layer, key.number, name)
        self._schedule_reading()

    def union(self, keys: list[RegionKey]) -> Region | None:
        """Return these regions joined into one, or None if none of them exists."""
        regions = [row.region for row in self.rows if row.key in keys]
        return Region.joined(regions) if regions else None

    def select(self, keys: list[RegionKey]) -> None:
        """Select these regions. If there are any, they take the focus from the selected voxel."""
        self.selected_keys = keys
        self._state.set_region_in_focus(bool(keys))
        self.changed.emit()

    def use_as_mask(self, keys: list[RegionKey]) -> None:
        """Restrict the next fit to the voxels of these regions. An empty list clears the mask."""
        scan = self._state.current_scan
        region = self.union(keys)
        mask = None
        if region is not None:
            mask = mask_from_weights(region.weights(DisplayFrame.of(next_fit_grid(scan))))
        self._mask_keys_by_scan[scan] = [row.key for row in self.rows if row.key in keys]
        if not np.array_equal(mask, scan.mask):  # type: ignore[arg-type]
            self._state.set_mask(mask)
        self.changed.emit()

    def _on_scan_changed(self) -> None:
        scan = self._state.scan
        if scan is not self._scan:  # the signal also comes when the same scan's grid has moved
            self._scan = scan
            self.rows = []
            self.selected_keys = []
            self.content = LayerContent({}, [], {})
            self._has_read_this_scan = False
            show_only_current_regions(self._state)
        self._on_layers_changed()
        self.changed.emit()

    def _on_settings_changed(self) -> None:
        if self._scan is not None and self._scan.settings.grid_shift != self._last_grid_shift:
            self._last_grid_shift = self._scan.settings.grid_shift
            self._update_mask()

    def _on_layers_changed(self) -> None:
        """Listen to every layer of regions, and read them again."""
        layers = region_layers(self._state)
        for layer in layers:
            layer.events.set_data.connect(self._on_layer_redrawn)
            for name in _LAYER_EVENTS:
                if name in layer.events.emitters:
                    layer.events[name].connect(self._schedule_reading)
        self._state.tasks.cancel(_READING_TASK)
        had_regions = self.rows or self.mask_keys or (self._scan and self._scan.regions_fingerprint)
        if layers or had_regions:
            self._schedule_reading()

    def _on_layer_redrawn(self, event: Any) -> None:
        """Read the layers again, unless this one was redrawn only to show another slice.

        A redraw is the only event that napari sends when a brush stroke is undone.
        """
        dims = self._state.viewer.dims
        layer = event.source
        previous_slice = self._last_slice_by_layer.get(layer)
        current_slice = dims.point, dims.order
        self._last_slice_by_layer[layer] = current_slice
        if previous_slice in (None, current_slice):
            self._schedule_reading()

    def _update_mask(self) -> None:
        """Work out the mask again from its regions, after they or the grid have changed.

        If the regions are gone or no longer give a mask, clear the mask and warn the user.
        """
        if not (self.mask_keys and self._has_read_this_scan):
            return
        try:
            self.use_as_mask(self.mask_keys)
        except MrsiError:  # for example, the region now lies outside the grid
            self.use_as_mask([])
        if not self.mask_keys:
            notify.warn("The mask's region is gone from the grid, so every voxel will be fitted")

    def _schedule_reading(self) -> None:
        self._read_timer.start()

    def _start_reading(self) -> None:
        """Start a background task that reads all layers of regions."""
        scan = self._state.scan
        if scan is None:
            return
        readers = {}
        for layer in region_layers(self._state):
            with notify.reporting_errors():
                readers[layer.unique_id] = layer_reader(
                    layer, scan.display_frame, self._state.rotation
                )
        read = partial(_read_layers, readers, scan.display_frame)
        self._state.tasks.start(_READING_TASK, read, self._on_layers_read, quiet=True)

    def _on_layers_read(self, outcome: tuple[list[RegionRow], LayerContent, frozenset]) -> None:
        """Store what `_read_layers` returned, and carry the selection and the mask over to it."""
        rows, self.content, regions_fingerprint = outcome
        scan = self._scan
        self._state.on_regions_read(regions_fingerprint)
        if scan is not None and self.rows:
            mask_keys = _carry_over_keys(self.mask_keys, self.rows, rows)
            if self.mask_keys and not mask_keys:
                mask_keys = [_DELETED_REGION]
            self._mask_keys_by_scan[scan] = mask_keys
            self.selected_keys = _carry_over_keys(self.selected_keys, self.rows, rows)

        # A new region becomes the selection. Otherwise the selection stays or, if nothing of it is
        # left, goes to the first region.
        old_keys = [row.key for row in self.rows]
        keys = [row.key for row in rows]
        new_keys = [key for key in keys if key not in old_keys]
        still_selected = [key for key in self.selected_keys if key in keys]
        self.selected_keys = new_keys[:1] or still_selected or keys[:1]
        # A region that the user has just made takes the focus, but a restored one does not.
        has_unsaved_changes = (
            scan is not None and scan.regions_and_offset != scan.exported_regions_and_offset
        )
        if new_keys and self._has_read_this_scan and has_unsaved_changes:
            self._state.set_region_in_focus(True)

        self.rows = rows
        self._has_read_this_scan = True
        self._update_mask()
        self.changed.emit()


def _read_layers(
    readers: dict[Any, Callable[[], LayerContent]], frame: DisplayFrame, work: Work
) -> tuple[list[RegionRow], LayerContent, frozenset]:
    """Return the rows of all regions, the combined content of the layers, and its `fingerprint`."""
    rows = []
    combined = LayerContent({}, [], {})
    for layer_id, read in readers.items():
        content = read()
        combined.labels.extend(content.labels)
        combined.outlines.update(content.outlines)
        for number, region in content.regions.items():
            work.report(_READING_TASK)
            rows.append(RegionRow(RegionKey(layer_id, number), region, region.weights(frame).sum()))
    return rows, combined, fingerprint(combined.labels)


def _carry_over_keys(
    keys: list[RegionKey], old_rows: list[RegionRow], new_rows: list[RegionRow]
) -> list[RegionKey]:
    """Return the keys that the same regions have among the new rows, leaving out deleted regions.

    Deleting a shape renumbers the shapes after it. So in a layer that has lost a shape, the others
    are recognised by their corners.
    """
    new_keys = []
    for old_row in old_rows:
        if old_row.key not in keys:
            continue
        layer_id = old_row.key.layer_id
        n_old_in_layer = sum(row.key.layer_id == layer_id for row in old_rows)
        new_in_layer = [row for row in new_rows if row.key.layer_id == layer_id]
        corners = _shape_corners(old_row)
        if corners is not None and len(new_in_layer) < n_old_in_layer:
            matches = [row for row in new_in_layer if np.array_equal(_shape_corners(row), corners)]
        else:
            matches = [row for row in new_in_layer if row.key == old_row.key]
        if matches:
            new_keys.append(matches[0].key)
    return new_keys


def _shape_corners(row: RegionRow) -> Any:
    """Return the corners of a drawn region, or None for a painted or loaded one."""
    part = row.region.parts[0]
    return part.corners_mm if isinstance(part, Outline) else None


def regions_of(state: State) -> RegionTracker:
    """Return the viewer's `RegionTracker`, which is made on first use."""
    return state.findChild(RegionTracker) or RegionTracker(state)


def current_region(state: State) -> Region | None:
    """Return the regions that are selected in the Regions tab, joined into one."""
    tracker = regions_of(state)
    return tracker.union(tracker.selected_keys)
