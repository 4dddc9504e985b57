"""The planner: how many averages the selected voxel, a region or the grid needs."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy, QWidget

import pyqtgraph as pg  # isort: skip  (it takes the Qt binding that qtpy has loaded)

from napari_mrsi.io.priors.files import preset_names
from napari_mrsi.model.map import Map
from napari_mrsi.report.outlines import half_filled
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.study.planner.run import make_plan
from napari_mrsi.study.planner.settings import PlanSettings
from napari_mrsi.viewer.parts import notify, widgets
from napari_mrsi.viewer.parts.forms import Form
from napari_mrsi.viewer.parts.plot import Plot
from napari_mrsi.viewer.regions.rows import current_region
from napari_mrsi.viewer.state.scan import OpenScan, same_grid
from napari_mrsi.viewer.state.state import State

if TYPE_CHECKING:
    from napari_mrsi.study.planner.answer import Plan

TASK, MAP = "Planning", "averages needed"
VOXEL, REGION, MEAN, GRID, NO_DATA = SOURCES = (
    "Selected voxel", "Region's voxels", "Region's mean", "Whole grid", "No data",
)  # fmt: skip
_MADE_UP = ("field_t", "linewidth_hz", "snr")
_SHARES, _FAILURES = "Voxels that reach the error", "Failed fits"
_HINT = "The open scan is the pilot, fitted as the Fit tab says."


class PlannerPanel(QWidget):
    def __init__(self, state: State) -> None:
        super().__init__()
        self._state, self.asked = state, PlanSettings()
        self.plan: Plan | None = None
        self._scan = state.scan
        self.source = widgets.combo("What serves as the pilot.", self._show_form, 12)
        widgets.offer(self.source, SOURCES, SOURCES.index(VOXEL if state.scan else NO_DATA))
        self.preset = widgets.combo("The preset whose starting values stand in.", self._show_form)
        widgets.offer(self.preset, preset_names(), 0)
        first = ("target", "error_percent", "averages", "share_percent", *_MADE_UP)
        self.form = Form(PlanSettings, self._change, only=first)
        self.more = Form(PlanSettings, self._change, without=(*first, "voxel", "mean_spectrum"))
        self.start = widgets.button(
            "Plan", "Fit the pilot, and simulate other averages.", self._run
        )
        self.cancel = widgets.button("Cancel", "Stop planning.", partial(state.tasks.cancel, TASK))
        self.save = widgets.button("Save figure…", "Save all curves as a picture.", self._save)
        self.curve = widgets.combo("Which curves to show.", self._draw, 12)
        self.plot = Plot(state.viewer)
        self.plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.plot.setLogMode(x=True)
        self.plot.setMouseEnabled(False, False)
        self.plot.setLabel("bottom", "Averages", siPrefixEnableRanges=())
        self.answer = widgets.label(_HINT, wrap=True)
        self.answer.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)

        choices = widgets.column(self.preset, self.form, widgets.Fold("More", self.more), None)
        left = widgets.column(
            self.source,
            widgets.scrolled(choices),
            widgets.row(self.start, self.cancel),
            stretch=[0, 1],
        )
        right = widgets.column(
            widgets.row(self.curve, self.save, stretch=[1]), self.plot, stretch=[0, 1]
        )
        self.setLayout(
            widgets.column(widgets.row(left, right, stretch=[2, 3]), self.answer, stretch=[1])
        )
        state.tasks.changed.connect(self._enable)
        state.scan_changed.connect(self._scan_changed)
        self.plot.themed.connect(self._draw)
        self._show_form()
        self._show(None, _HINT)

    def _change(self, **changes: Any) -> None:
        self.asked = self.asked.replace(**changes)

    def _show_form(self, _: int = 0) -> None:
        source = self.source.currentText()
        self.preset.setVisible(source == NO_DATA)
        for key in _MADE_UP:
            self.form.show_row(key, source == NO_DATA)
            self.form.controls[key].native.setPlaceholderText("")
        self.form.show_row("share_percent", source in (REGION, GRID))

    def _enable(self) -> None:
        running = TASK in self._state.tasks.running
        self.start.setEnabled(not running)
        self.cancel.setEnabled(running)

    def _scan_changed(self) -> None:
        """A plan must not pass for that of another scan."""
        if self._state.scan is not self._scan:
            self._scan = self._state.scan
            self._state.tasks.cancel(TASK)
            self._show(None, _HINT)
            if self._scan is not None and self.source.currentText() == NO_DATA:
                self.source.setCurrentIndex(SOURCES.index(VOXEL))
                self._show_form()

    def _run(self) -> None:
        state, source = self._state, self.source.currentText()
        scan = None if source == NO_DATA else state.current
        if scan is None:
            settings = state.scan.settings if state.scan else FitSettings()
            settings = FitSettings(fitter=settings.fitter, options=settings.options)
            asked, inputs = self.asked, {"prior": self.preset.currentText()}
        else:
            settings, (asked, inputs) = scan.request[0], self._pilot_of(scan, source)
        data = scan.data if scan else None
        whose = f"Voxel {asked.voxel}: " if asked.voxel else ""

        def show_bound(plan: "Plan") -> None:
            if TASK in state.tasks.running:
                self.answer.setText(f"{whose}The bound asks for {plan.bound_averages}; checking…")

        def done(plan: "Plan") -> None:
            self._show(plan, whose + str(plan))
            for line in plan.warnings:
                if data is None or line not in data.warnings:
                    notify.warn(line)
            self._show_map(plan)

        state.tasks.start(
            TASK,
            lambda work: make_plan(
                data, asked, settings, work,
                lambda plan: state.tasks.post(partial(show_bound, plan)), **inputs,
            ),
            done,
            on_stop=partial(self._show, None, _HINT),
        )  # fmt: skip
        self._show(None, "Fitting the pilot…")

    def _pilot_of(self, scan: OpenScan, source: str) -> tuple[PlanSettings, dict[str, Any]]:
        if not same_grid(scan.spectra.geometry, (scan.shifted or scan.data).geometry):
            self._state.show_run(None)  # its voxels are not those that the settings would fit
        mask = scan.mask
        if source in (REGION, MEAN):
            if (region := current_region(self._state)) is not None:
                mask = half_filled(region.weights(scan.frame))
            elif mask is None and scan.settings.mask is None:
                raise MrsiError("No region is chosen", "Draw or choose one in the Regions tab")
        asked = self.asked.replace(
            voxel=scan.voxel if source == VOXEL else None,
            mean_spectrum=source == MEAN,
            **dict.fromkeys(_MADE_UP),
        )
        return asked, {"prior": scan.request[1], "mask": mask}

    def _show_map(self, plan: "Plan") -> None:
        scan = self._state.scan
        if plan.needed is None or plan.geometry is None or scan is None:
            return
        if same_grid(plan.geometry, scan.spectra.geometry):
            low, high = np.nanquantile(plan.needed, [0, 0.8])
            self._state.add_map(
                Map(MAP, plan.needed, None, ""), "plasma", (low, max(high, low + 1))
            )

    def _show(self, plan: "Plan | None", words: str) -> None:
        self.plan = plan
        names = [] if plan is None else [f"{name}, {what}" for name, what in plan.quantities]
        names += [_FAILURES] * bool(names) + [_SHARES] * bool(plan and plan.shares)
        widgets.offer(self.curve, names, 0)
        for each in (self.curve, self.save):
            each.setEnabled(bool(names))
        self.answer.setText(words)
        widgets.tip(self.answer, " ".join([words, *(plan.notes if plan else ())]))
        self._enable()
        self._draw()

    def _draw(self, _: int = 0) -> None:
        plot, plan, shown = self.plot, self.plan, self.curve.currentText()
        plot.clear()
        for side in ("left", "bottom"):
            plot.getPlotItem().showAxis(side, bool(shown))
        if plan is None or not shown:
            return
        colours = plot.colours
        plot.addLegend(offset=(1, -1), labelTextColor=colours.text, colCount=3)
        if shown in (_SHARES, _FAILURES):
            failures = [(row.averages, row.failure_percent) for row in plan.curve()]
            x, y = zip(*(plan.shares if shown == _SHARES else failures), strict=True)
            plot.setLogMode(x=True, y=False)
            plot.plot(x, y, pen=colours.series[0], symbol="o", symbolSize=4)
            plot.setYRange(0, 100)
            unit = "%"
        else:
            rows = plan.curve(*plan.quantities[self.curve.currentIndex()])
            x, unit = tuple(row.averages for row in rows), rows[0].unit
            rmse, bias, bound = np.abs([(row.rmse, row.bias, row.bound) for row in rows]).T
            plot.setLogMode(x=True, y=True)
            dashed = pg.mkPen(colours.series[1], style=Qt.PenStyle.DashLine)
            dotted = pg.mkPen(colours.fit, style=Qt.PenStyle.DotLine)
            plot.plot(x, rmse, pen=colours.series[0], symbol="o", symbolSize=4, name="error")
            plot.plot(x, bound, pen=dashed, name="bound")
            plot.plot(x, bias, pen=dotted, name="bias")
            sizes = np.log10([size for size in (*rmse, *bound) if 0 < size < np.inf] or [1])
            plot.setYRange(sizes.min() - 0.5, sizes.max() + 0.1)
            if self.curve.currentIndex() == 0:
                plot.addLine(y=np.log10(plan.error_percent), pen=colours.faint)
        plot.setLabel("left", unit, siPrefixEnableRanges=())
        plot.setXRange(*np.log10([x[0], x[-1]]))
        if plan.averages is not None:
            plot.addLine(x=np.log10(plan.averages), pen=colours.faint)
        self._label_axes(logarithmic_y=shown not in (_SHARES, _FAILURES))

    def _label_axes(self, logarithmic_y: bool) -> None:
        """1, 2, 5, 10 and so on: pyqtgraph's own labels of a logarithmic axis run together."""
        ranges = self.plot.getPlotItem().viewRange()
        for side, (low, high) in zip(("bottom", "left"), ranges, strict=True):
            steps = (1, 2, 5) if high - low < 2.5 else (1,)
            values = np.outer(10.0 ** np.arange(np.floor(low), high + 1), steps).ravel()
            ticks = [[(np.log10(value), f"{value:g}") for value in values]]
            self.plot.getAxis(side).setTicks(ticks if side == "bottom" or logarithmic_y else None)

    def _save(self) -> None:
        from napari_mrsi.report.figure import save_figure
        from napari_mrsi.study.planner.figure import plan_figure

        kinds = "PNG (*.png);;SVG (*.svg);;PDF (*.pdf)"
        if self.plan and (path := widgets.ask_save(self, "Save the plan", "plan.png", kinds)):
            save_figure(plan_figure(self.plan), path, dpi=150)
