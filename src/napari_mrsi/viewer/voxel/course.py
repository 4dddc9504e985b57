"""The selected voxel's time course: its curves with their fit, and its spectra stacked."""

import html

import numpy as np
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QWidget

from napari_mrsi.report.courses import courses, stacked
from napari_mrsi.viewer.parts import widgets
from napari_mrsi.viewer.parts.plot import Plot, pg
from napari_mrsi.viewer.state.state import State

_NONE = "Choose what to do with the frames<br>in the Fit tab, and fit."


class CourseView(QWidget):
    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self._drawn: tuple = ()
        self.curves, self.spectra = Plot(state.viewer), Plot(state.viewer)
        self.now = pg.InfiniteLine()
        self._legend = pg.TextItem(anchor=(0, 0))
        self._legend.setParentItem(self.curves.getViewBox())
        for plot, unit in ((self.curves, "s"), (self.spectra, "ppm")):
            plot.getPlotItem().setLabel("bottom", unit, siPrefixEnableRanges=())
            plot.getViewBox().setMouseEnabled(x=False, y=False)
        self.spectra.getViewBox().invertX()
        self.setLayout(widgets.row(self.curves, self.spectra, stretch=[3, 2]))
        for signal in (state.selection_changed, state.fit_changed, state.display_changed):
            signal.connect(self._draw)
        self.curves.themed.connect(self._draw)

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._draw()

    def _draw(self) -> None:
        scan, display, colours = self._state.scan, self._state.display, self.curves.colours
        if not self.isVisible():
            return
        found = scan.fit_at(scan.voxel) if scan else None
        series = found.result.course if found else None
        if found and series:
            self.now.setValue(series.timing.times_s[found.result.frame_number])
        if self._drawn == (wanted := (series, found and found.voxel, display, colours)):
            return
        self._drawn = wanted
        self.curves.clear()
        self.spectra.clear()
        if not (scan and found and series):
            return self._legend.setHtml(f'<span style="color:{colours.faint}">{_NONE}</span>')
        times_s, names = series.timing.times_s, []
        for course, colour in zip(courses(*found), colours.series, strict=False):
            names.append(f'<span style="color:{colour}">● {html.escape(course.name)}</span>')
            known = np.isfinite(course.amplitude)
            dots = {"size": 4, "pen": None, "brush": colour}
            self.curves.addItem(pg.ScatterPlotItem(times_s[known], course.amplitude[known], **dots))
            line = {"pen": colours.fit, "connect": "finite", "antialias": True}
            self.curves.addItem(pg.PlotCurveItem(times_s, course.fit, **line))
        low, high = self.curves.getViewBox().childrenBounds()[1] or (0, 1)
        self.curves.setYRange(min(low, 0), high + 0.15 * abs(high - min(low, 0)), padding=0.03)
        self.now.setPen(colours.faint)
        self.curves.addItem(self.now, ignoreBounds=True)
        self._legend.setHtml(" ".join(names))
        stack = stacked(*found, display, display.range_ppm or scan.peaks_ppm)
        for spectrum in stack.spectra:
            self.spectra.addItem(pg.PlotCurveItem(stack.ppm, spectrum, pen=colours.text))
        ticks = [(y, f"{t:.4g} s") for y, t in zip(stack.levels, stack.times_s, strict=True)]
        self.spectra.getAxis("left").setTicks([ticks[::2]])
