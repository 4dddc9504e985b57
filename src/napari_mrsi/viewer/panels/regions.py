"""Regions: making them, their values, the mask, and their mean spectrum."""

from dataclasses import replace
from functools import partial
from itertools import takewhile

import numpy as np
from qtpy.QtCore import QItemSelectionModel, QSignalBlocker, QSize, Qt
from qtpy.QtGui import QColor, QHideEvent
from qtpy.QtWidgets import QCheckBox, QLineEdit, QMenu, QSizePolicy, QWidget

from napari_mrsi.analysis.regions.table import Measured
from napari_mrsi.analysis.regions.verdicts import NOT_DETERMINED
from napari_mrsi.io.images import write_map
from napari_mrsi.io.labels import read_regions
from napari_mrsi.io.sheets import write_sheet
from napari_mrsi.io.text import plain
from napari_mrsi.model.map import Map
from napari_mrsi.model.regions import Labels, RegionValue, best_row
from napari_mrsi.model.value_text import NO_VALUE, figures
from napari_mrsi.model.verdict import Verdict
from napari_mrsi.report.outlines import Region, half_filled
from napari_mrsi.report.planes import Placed
from napari_mrsi.report.regions import (
    METHOD_TITLES,
    against_reference,
    by_key,
    cell,
    estimate_text,
    estimates_of,
    remark,
)
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.viewer.panels.region_mean import MeanWindow
from napari_mrsi.viewer.parts import notify, widgets
from napari_mrsi.viewer.regions import layers as region_layers
from napari_mrsi.viewer.regions.measuring import measuring_of
from napari_mrsi.viewer.regions.rows import Row, regions_of
from napari_mrsi.viewer.state.anatomy_offset import anatomy_offset_mm
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work.fitting import fitting_of

_COLUMNS = {
    "Region": "A label or a shape. Ctrl-click to select several; double-click to see the overlap.",
    "mL": "The region's volume within the grid, in mL.",
    "Voxels (out)": "How many usable voxels it touches, and in brackets how many others.",
    "Value ± SD": "The best estimate that the data determine. A doubtful one is in brackets.",
    "Estimate": "Unmixed is the region's own value. The fit of the voxels' mean spectrum, and the "
    "mean of their values, hold the neighbours' signal; purity is the share that is its own.",
}
_NO_REFERENCE = "no reference"
_NONE = "Paint or draw a region on the anatomy, or load a mask or a segmentation."
_OVERLAP = "Overlap"


class _RegionTable(widgets.Table):
    def __init__(self) -> None:
        super().__init__(list(_COLUMNS), _COLUMNS["Region"], _NONE)
        for place, tooltip in enumerate(_COLUMNS.values()):
            role = Qt.ItemDataRole.ToolTipRole
            self.model().setHeaderData(place, Qt.Orientation.Horizontal, f"<p>{tooltip}</p>", role)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        self.setMinimumHeight(70)
        self.setIconSize(QSize(10, 10))
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)  # names differ at their ends

    def show_colour(self, row: int, colour: QColor) -> None:
        self.model().setData(self.model().index(row, 0), colour, Qt.ItemDataRole.DecorationRole)

    def share_width(self) -> None:
        """The names' column also holds the colours."""
        super().share_width()
        for place in range(self.columnCount()):
            self.setColumnWidth(place, self.columnWidth(place) + (-2 if place else 10))


class RegionsPanel(QWidget):
    def __init__(self, state: State) -> None:
        super().__init__()
        self._state, self._regions = state, regions_of(state)
        self._measuring = measuring_of(state)
        self._rows: tuple[RegionValue, ...] = ()
        self._values = by_key(())
        self._name = ""
        self.window_of_mean: MeanWindow | None = None
        self.paint = widgets.button(
            "Paint",
            "Paint a new region with napari's brush. It goes through the grid's whole slice.",
            partial(region_layers.start_painting, state),
        )
        self.draw = widgets.button(
            "Draw",
            "Drag around a new region, or choose another of napari's shapes at the left.",
            partial(region_layers.start_drawing, state),
        )
        self.done = widgets.button(
            "Done", "Put the tool down, so that clicks select voxels again.", self._put_down
        )
        self.load = widgets.button(
            "Load…", "Load a mask, labels or probability maps: NIfTI or .mgz.", self._load
        )
        self.map = widgets.combo("The map of these values.", self._choose_map, 10)
        self.name = QLineEdit(placeholderText="name")
        widgets.tip(
            self.name, "The selected regions' name. Regions of one name are measured as one."
        )
        self.name.editingFinished.connect(self._rename)
        self.reference = widgets.combo(
            "A region to compare with: others get a relative value and a z-score, and so do maps.",
            self._choose_reference,
            10,
        )
        self.remark = widgets.label(wrap=True)
        self.remark.setMinimumWidth(1)
        self.table = _RegionTable()
        self.table.itemSelectionChanged.connect(self._choose_rows)
        self.table.clicked.connect(self._choose_rows)  # also one that was selected already
        self.table.doubleClicked.connect(widgets.guarded(self._show_overlap))
        self.use_mask = QCheckBox()
        self.use_mask.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.use_mask.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        widgets.tip(
            self.use_mask,
            "Fit only the voxels that the selected regions fill at least half as well as their "
            "fullest. The mask follows the region and the grid.",
        )
        self.use_mask.clicked.connect(widgets.guarded(self._switch_mask))
        self.fit_mean = widgets.button(
            "Spectrum",
            "Show the selected region's mean spectrum, with its fit.",
            self._fit_mean,
        )
        self.save = widgets.button("Save", "Save the values, or the mask.", lambda: None)
        self.save.setMenu(menu := QMenu(self))
        self.save_table = menu.addAction("Values of all maps (CSV, XLSX)…")
        self.save_table.triggered.connect(widgets.guarded(self._save_table))
        self.save_mask = menu.addAction("Selected regions as a mask (NIfTI)…")
        self.save_mask.triggered.connect(widgets.guarded(self._save_mask))
        tools = (self.paint, self.draw, self.done, self.load)
        self.setLayout(
            widgets.column(
                widgets.row(*tools, None, widgets.label("Map"), self.map),
                self.table,
                self.remark,
                widgets.row(self.name, self.reference, self.fit_mean, self.save, stretch=[1, 1]),
                self.use_mask,
            )
        )
        for signal in (
            self._regions.changed,
            state.maps_changed,
            state.settings_changed,
            state.extent_changed,
        ):
            signal.connect(self._show)
        self._show()

    def hideEvent(self, event: QHideEvent) -> None:
        self._put_down()

    def _put_down(self) -> None:
        for layer in region_layers.region_layers(self._state):
            layer.mode = "pan_zoom"

    def _load(self) -> None:
        state, scan = self._state, self._state.current
        kinds = "Images (*.nii *.nii.gz *.mgz *.dcm);;All files (*)"
        if (path := widgets.ask_open(self, "Load a mask or a segmentation", kinds)) is None:
            return
        frame, offset_mm = scan.frame, anatomy_offset_mm(scan.anatomy)

        def read(_: Work) -> tuple[Labels, Placed]:
            (labels,) = read_regions(path, titled=True)
            if not region_layers.is_on_grid(labels.image, frame):
                labels = replace(labels, image=labels.image.moved(offset_mm))
            return labels, region_layers.placed_labels(labels, frame)

        def add(loaded: tuple[Labels, Placed]) -> None:
            labels, placed = loaded
            if state.scan is scan:
                region_layers.add_labels(state, placed, labels.title, labels)
                for line in (*labels.image.warnings, *placed.warnings):
                    notify.warn(line)

        state.tasks.start(f"Reading {path.name}", read, add)

    def _rename(self) -> None:
        if (name := plain(self.name.text()).strip()) and self.name.isModified():
            self.name.setModified(False)
            scan = self._state.current
            for row in self._chosen():
                self._regions.rename(row.key, name)
                if scan.reference == row.region.name:
                    self._state.choose_reference(name)

    def _choose_reference(self, index: int) -> None:
        self._state.choose_reference(self.reference.itemText(index) if index else None)
        self._regions.changed.emit()

    def _chosen(self) -> list[Row]:
        return [row for row in self._regions.rows if row.key in self._regions.chosen]

    def _choose_map(self, index: int) -> None:
        self._state.show_map(self.map.itemText(index))

    def _choose_rows(self) -> None:
        rows = sorted(index.row() for index in self.table.selectionModel().selectedRows())
        known = self._regions.rows
        self._regions.choose([known[row].key for row in rows if row < len(known)])

    def _selected(self) -> Region:
        if (region := self._regions.joined(self._regions.chosen)) is None:
            raise MrsiError("No region is selected", "Click one in the table")
        return region

    def _show_overlap(self) -> None:
        weights = self._selected().weights(self._state.current.frame)
        shown = Map(_OVERLAP, np.where(weights > 0, weights, np.nan))
        self._state.add_map(shown, "magma", (0.0, 1.0))

    def _switch_mask(self) -> None:
        try:
            self._regions.mask_by(self._regions.chosen if self.use_mask.isChecked() else [])
        finally:
            self._show()

    def _fit_mean(self) -> None:
        scan, run = self._state.current, fitting_of(self._state).finished_run()
        name, labels = self._chosen()[0].region.name, self._regions.content.labels
        names = list(dict.fromkeys(each for one in labels for each in one.names.values()))

        def done(found: Measured) -> None:
            rows = [
                r for r in found.result.regions if (r.region, r.method) == (name, "mean-spectrum")
            ]
            if not rows or found.means is None or rows[0].status == "empty":
                why = remark(rows[0]) if rows else ""
                return notify.warn(f"{name} has no mean spectrum: {why or 'no voxel is usable'}.")
            self.window_of_mean = self.window_of_mean or MeanWindow(self, self._state)
            self.window_of_mean.show_fit(name, found.means, names.index(name), rows)

        task = self._measuring.task(scan, run, again=True)
        self._state.tasks.start("Fitting the mean spectra", task, done)

    def _map_names(self, scan: OpenScan) -> list[str]:
        """Those that have values. Until they are measured anew, there are none to show."""
        run = scan.run
        current = run is not None and run.finished and self._measuring.is_current(scan, run)
        if (rows := run.result.regions if run and current else ()) is not self._rows:
            self._rows, self._values = rows, by_key(rows)
        return list(
            dict.fromkeys(row.map for row in takewhile(lambda r: r.region == rows[0].region, rows))
        )

    def _show(self) -> None:
        scan, regions = self._state.scan, self._regions
        self.setEnabled(scan is not None)
        names = self._map_names(scan) if scan else []
        wanted = (scan and scan.shown, self._name, *names)
        self._name = next((name for name in wanted if name in names), None) or self._name
        widgets.offer(self.map, names, names.index(self._name) if names else -1)
        self.map.setEnabled(bool(names))
        rows = [self._cells(scan, each) for each in regions.rows] if scan else []
        self.table.fill(rows)
        layers = {layer.unique_id: layer for layer in region_layers.region_layers(self._state)}
        with QSignalBlocker(self.table):
            for place, ((layer, number), *_) in enumerate(regions.rows if scan else ()):
                if layer in layers:
                    colour = QColor.fromRgbF(*region_layers.colour_of(layers[layer], number))
                    self.table.show_colour(place, colour)
            flags, model = QItemSelectionModel.SelectionFlag, self.table.selectionModel()
            chosen = [n for n, row in enumerate(regions.rows) if row.key in regions.chosen]
            if chosen != sorted(index.row() for index in model.selectedRows()):
                model.clearSelection()
                for number in chosen:
                    model.select(self.table.model().index(number, 0), flags.Select | flags.Rows)
        mask, masking = scan and scan.mask, regions.joined(regions.masking)
        self.use_mask.setChecked(mask is not None)
        self.use_mask.setEnabled(bool(regions.chosen) or mask is not None)
        text = "Use as the fit's mask"
        if isinstance(mask, np.ndarray):
            text = f"Mask: {mask.sum()} voxels" + (f" of {masking.name}" if masking else "")
        self.use_mask.setText(text.replace("&", "&&"))
        chosen_rows = self._chosen()
        for each in (self.name, self.save_mask):
            each.setEnabled(bool(chosen_rows))
        if not self.name.isModified():
            self.name.setText(chosen_rows[0].region.name if len(chosen_rows) == 1 else "")
        self.fit_mean.setEnabled(len(chosen_rows) == 1 and bool(names))
        offered = [_NO_REFERENCE, *dict.fromkeys(row.region.name for row in regions.rows)]
        reference = scan.reference if scan and scan.reference in offered else _NO_REFERENCE
        widgets.offer(self.reference, offered, offered.index(str(reference)))
        self.remark.setText(self._remark(scan, chosen_rows) if scan else "")
        self.save_table.setEnabled(bool(rows and names))
        self.save.setEnabled(bool(rows))
        self.done.setEnabled(bool(layers))

    def _estimates(self, row: Row) -> list[RegionValue]:
        return estimates_of(self._values, row.region.name, self._name)

    def _cells(self, scan: OpenScan, row: Row) -> list[str]:
        geometry, name, estimates = scan.spectra.geometry, row.region.name, self._estimates(row)
        volume_ml = row.voxels * geometry.voxel_size_mm.prod() / 1e3
        name = name if len(name) < 22 else f"{name[:11]}…{name[-8:]}"
        if not estimates:
            return [name, figures(volume_ml if geometry.positioned else np.nan), "", "", ""]
        best = best_row(estimates)
        counts = f"{best.voxels} ({best.left_out})"
        return [name, figures(best.volume_ml), counts, cell(best), estimate_text(best)]

    def _remark(self, scan: OpenScan, chosen: list[Row]) -> str:
        """On the selected region; or else on the point spread, which all values rest on."""
        estimates = self._estimates(chosen[0]) if len(chosen) == 1 else []
        if not estimates or scan.run is None:
            waiting = "Fit the grid to get the regions' values. " if chosen and not scan.run else ""
            return waiting + (scan.extent.about if scan.extent else "")
        best = best_row(estimates)
        parts = [
            f"Unit: {best.unit}" if best.unit else "",
            remark(best)[:1].upper() + remark(best)[1:],
        ]
        for row in estimates:
            if row is not best:
                is_news = remark(row) not in (
                    "",
                    remark(best),
                    NOT_DETERMINED[Verdict.UNDETERMINED],
                )
                why = f" ({remark(row)})" if is_news else ""
                parts.append(f"{METHOD_TITLES[row.method].capitalize()}: {cell(row)}{why}")
        if (against := against_reference(best))[0] != NO_VALUE:
            parts.append("Against {}: {} times, z = {}".format(scan.reference, *against))
        return "".join(f"{part}. " for part in parts if part)

    def _save_table(self) -> None:
        rows, kinds = self._rows, "CSV (*.csv);;Excel (*.xlsx)"
        if (path := widgets.ask_save(self, "Save the values", "regions.csv", kinds)) is not None:
            self._state.tasks.start(
                f"Writing {path.name}",
                lambda _: write_sheet(path, RegionValue._fields, rows),
                lambda written: notify.inform(f"The values are in {written}"),
            )

    def _save_mask(self) -> None:
        frame = self._state.current.frame
        mask = half_filled(self._selected().weights(frame)).astype(np.uint8)
        path = widgets.ask_save(self, "Save the mask", "mask.nii.gz", "NIfTI (*.nii.gz *.nii)")
        if path is not None:
            write_map(mask, frame.geometry, path)
            notify.inform(f"The mask is in {path}")
