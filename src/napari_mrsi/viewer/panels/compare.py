"""Two runs against each other: a Bland-Altman plot whose points select voxels, and a map."""

import html
from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCheckBox, QSizePolicy, QWidget

from napari_mrsi.analysis.agreement import Agreement, agreement
from napari_mrsi.analysis.drawing import Mark, colour_limits, drawing
from napari_mrsi.analysis.maps import map_names
from napari_mrsi.io.sheets import write_sheet
from napari_mrsi.model.map import STATUS, Map
from napari_mrsi.model.value_text import figures
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.parts import notify, widgets
from napari_mrsi.viewer.parts.forms import form_layout
from napari_mrsi.viewer.parts.plot import Plot, pg
from napari_mrsi.viewer.parts.theme import SELECTION_COLOURS
from napari_mrsi.viewer.state.run import Run
from napari_mrsi.viewer.state.scan import OpenScan, same_grid
from napari_mrsi.viewer.state.state import State

_MOST_POINTS = 3000
_CLICK_PX = 12


class ComparePanel(QWidget):
    """It compares the last two runs until others are chosen, where both pass the filter."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self._runs: list[Run] = []
        self._pair: list[Run] = []
        self._name = ""
        self._mapped: tuple[OpenScan, str] | None = None
        self._inputs: tuple[Any, ...] = ()
        self._values: list[np.ndarray] = []
        self._unit = ""
        self._drawn = np.zeros((0, 3), int)
        self.found: Agreement | None = None
        self.first = widgets.combo("The run that is subtracted.", self._choose)
        self.second = widgets.combo("The run from which it is subtracted.", self._choose)
        self.map = widgets.combo("The map to compare, in its own unit.", self._choose)
        self.percent = QCheckBox("In % of the mean")
        widgets.tip(self.percent, "Give each difference in % of that voxel's mean of A and B.")
        self.percent.clicked.connect(self._show)
        self.summary = widgets.label(wrap=True)
        self.summary.setMinimumWidth(1)
        self.summary.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.show_map = widgets.button(
            "Difference map", "Show B − A over the anatomy.", self._show_map
        )
        self.save = widgets.button("Save…", "Save each voxel's values as CSV or XLSX.", self._save)
        self.plot = Plot(state.viewer)
        self.plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        widgets.tip(self.plot, "Click a point to select its voxel. Wheel: zoom. Double click: all.")
        self.points = pg.ScatterPlotItem(size=7, pen=None)
        self._ring = pg.ScatterPlotItem(size=13, brush=None)
        self._lines = [pg.InfiniteLine(angle=0) for _ in range(3)]
        for item in (*self._lines, self.points, self._ring):
            self.plot.addItem(item, ignoreBounds=item is self._ring)
        rows = form_layout()
        for title, box in (("A", self.first), ("B", self.second), ("Map", self.map)):
            rows.addRow(title, box)
        side = widgets.column(
            *(rows, self.percent, self.summary, None),
            widgets.row(self.show_map, self.save, stretch=[1]),
        )
        layout = widgets.row(side, self.plot, stretch=[3, 5])
        layout.setSpacing(8)
        self.setLayout(layout)
        self.plot.scene().sigMouseClicked.connect(self._clicked)
        self.plot.themed.connect(self._draw)
        state.runs_changed.connect(self._show)
        state.maps_changed.connect(self._show)
        state.selection_changed.connect(self._mark)
        self._show()

    def _choose(self, _: int) -> None:
        self._pair = [self._runs[box.currentIndex()] for box in (self.first, self.second)]
        self._name = self.map.currentText()
        self._show()

    def _offer(self) -> None:
        scan = self._state.scan
        runs = [run for run in scan.runs if run.finished] if scan else []
        if runs != self._runs:
            self._runs, self._pair = runs, runs[-2:] if len(runs) > 1 else []
        names: list[str] = []
        if scan and self._pair:
            offered = dict.fromkeys((*scan.maps, *map_names(self._pair[1].result)))
            names = [n for n in offered if n != STATUS and all(r.has_map(n) for r in self._pair)]
        if self._name not in names:
            self._name = next(iter(names), "")
        for box, run in zip((self.first, self.second), self._pair or (None, None), strict=True):
            widgets.offer(box, [each.name for each in runs], runs.index(run) if run else -1)
        widgets.offer(self.map, names, names.index(self._name) if names else -1)
        for each in (self.first, self.second, self.map, self.percent):
            each.setEnabled(bool(self._pair))

    def _compare(self) -> Agreement:
        if not self._pair:
            raise MrsiError("Fit the grid twice, with two fitters say, to compare the runs here")
        if not same_grid(*(run.result.data.geometry for run in self._pair)):
            raise MrsiError("These runs are on different grids, so their voxels don't correspond")
        maps = [run.map(self._name) for run in self._pair]
        drawn = (
            drawing(m, run.result, self._state.filter)
            for run, m in zip(self._pair, maps, strict=True)
        )
        # A limit is no value to take a difference of.
        self._values = [np.where(d.marks > Mark.DOUBTFUL, np.nan, d.values) for d in drawn]
        self._unit = " and ".join(dict.fromkeys(shown.unit for shown in maps))
        return agreement(*self._values, percent=self.percent.isChecked())

    def _show(self) -> None:
        self._offer()
        inputs = (*self._pair, self._name, self.percent.isChecked(), self._state.filter)
        if inputs == self._inputs:
            return
        self._inputs = inputs
        try:
            self.found = self._compare()
            self.summary.setText(self._summary(self.found))
        except MrsiError as error:
            self.found = None
            self.summary.setText(str(error))
        some = self.found is not None and len(self.found.voxels) > 0
        self.show_map.setEnabled(some)
        self.save.setEnabled(some)
        self._draw()
        self.plot.enableAutoRange()
        # Other observers of this signal may not have been told yet.
        self._state.tasks.post(self._update_map)

    @property
    def _difference_unit(self) -> str:
        return "%" if self.percent.isChecked() else self._unit

    def _summary(self, found: Agreement) -> str:
        count, unit = len(found.voxels), f" {self._difference_unit}".rstrip()
        text = f"{count} voxels are shown in both."
        if count > 1:
            low, high = map(figures, found.limits)
            text += f"\nMean of B − A: {figures(found.bias)}{unit}"
            text += f"\n± 1.96 SD: {low} to {high}{unit}"
        return text + f"\n{_MOST_POINTS} of them are drawn." * (count > _MOST_POINTS)

    def _draw(self) -> None:
        found, colours = self.found, self.plot.colours
        voxels = np.zeros((0, 3), int) if found is None else found.voxels
        if found is not None and len(voxels) > _MOST_POINTS:
            # Evenly through the sorted differences, so the extremes are among them.
            order = np.argsort(found.difference[tuple(voxels.T)])
            voxels = voxels[order[np.linspace(0, len(order) - 1, _MOST_POINTS).astype(int)]]
        self._drawn = voxels
        self.points.setData(*self._places(voxels), brush=pg.mkBrush(colours.series[0] + "c0"))
        levels = (found.bias, *found.limits) if found else (np.nan,) * 3
        for place, (line, level) in enumerate(zip(self._lines, levels, strict=True)):
            style = Qt.PenStyle.DashLine if place else Qt.PenStyle.SolidLine
            line.setPen(pg.mkPen(colours.fit, style=style))
            line.setVisible(bool(np.isfinite(level)))
            line.setPos(float(np.nan_to_num(level)))
        name, unit = self._name or "the map", self._difference_unit
        for side, text in (
            ("bottom", f"Mean of {name}"),
            ("left", "B − A" + f" ({unit})" * bool(unit)),
        ):
            # With its usual ranges, pyqtgraph shows small differences times 1000.
            axis = self.plot.getAxis(side)
            axis.setLabel(html.escape(text), color=colours.text, siPrefixEnableRanges=())
            axis.updateAutoSIPrefix()
        self._mark()

    def _places(self, voxels: Any) -> tuple[np.ndarray, np.ndarray]:
        if self.found is None or not len(voxels):
            return np.zeros(0), np.zeros(0)
        index = tuple(np.transpose(voxels))
        return self.found.mean[index], self.found.difference[index]

    def _in_sight(self) -> bool:
        """Whether the canvas shows the grid of the two runs."""
        scan = self._state.scan
        if scan is None or self.found is None or self._pair[1] not in scan.runs:
            return False
        return same_grid(scan.spectra.geometry, self._pair[1].result.data.geometry)

    def _mark(self) -> None:
        x, y = self._places(self._state.current.voxels if self._in_sight() else [])
        colour = SELECTION_COLOURS[0] if self.plot.colours.background != "#ffffff" else "#000000"
        self._ring.setData(x[np.isfinite(x)], y[np.isfinite(x)], pen=pg.mkPen(colour, width=2))

    def _clicked(self, event: Any) -> None:
        if event.double():
            return self.plot.enableAutoRange()
        box = self.plot.getViewBox()
        x, y = self._places(self._drawn)
        at, (across, up) = box.mapSceneToView(event.scenePos()), box.viewPixelSize()
        distance = np.hypot((x - at.x()) / across, (y - at.y()) / up)
        if len(x) and distance.min() <= _CLICK_PX:
            voxel = tuple(self._drawn[distance.argmin()])
            if not self._in_sight():
                self._state.show_run(self._pair[1])
            self._state.select(voxel, add=event.modifiers() == Qt.KeyboardModifier.ShiftModifier)

    def _show_map(self) -> None:
        if not self._in_sight():
            self._state.show_run(self._pair[1])
        self._put_map()

    def _put_map(self) -> None:
        assert self.found is not None
        state, before = self._state, self._mapped
        first, second = (run.name.partition(":")[0] for run in self._pair)
        name = f"Δ {self._name} ({second}−{first})"
        reach = max(map(abs, colour_limits(self.found.difference)))
        self._mapped = state.current, name
        shown = Map(name, self.found.difference, None, self._difference_unit)
        replacing = before[1] if before and before[0] is state.scan else None
        state.add_map(shown, "coolwarm", (-reach, reach), replacing=replacing)

    def _update_map(self) -> None:
        """A difference map follows the plot while it is in sight, and otherwise goes."""
        if self._mapped is None:
            return
        scan, name = self._mapped
        if scan is self._state.scan and name in scan.overlays:
            if scan.shown == name and self._in_sight():
                self._put_map()
            else:
                self._state.remove_map(name)

    def _save(self) -> None:
        kinds = "CSV (*.csv);;Excel (*.xlsx)"
        path = widgets.ask_save(self, "Save the comparison", "comparison.csv", kinds)
        if path is None or self.found is None:
            return
        difference = "difference_percent" if self.percent.isChecked() else "difference"
        heading = ["x", "y", "z", "map", *(run.name for run in self._pair), "mean", difference]
        maps = (*self._values, self.found.mean, self.found.difference)
        rows = ([*v, self._name, *(m[tuple(v)] for m in maps)] for v in self.found.voxels.tolist())
        notify.inform(f"The comparison is in {write_sheet(path, heading, rows)}")
