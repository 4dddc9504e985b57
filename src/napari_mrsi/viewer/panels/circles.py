"""The selected voxel in the complex plane: its trajectory, the fitted circles and the snake."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import QSignalBlocker
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QCheckBox, QListWidget, QSizePolicy, QWidget

import pyqtgraph as pg  # isort: skip  (it takes the Qt binding that qtpy has loaded)

from napari_mrsi.fitters.cfit.plane import ComplexPlane, complex_plane
from napari_mrsi.viewer.parts import widgets
from napari_mrsi.viewer.parts.plot import Plot
from napari_mrsi.viewer.state.state import State

_ALL = "All peaks"
_NO_FIT = "Fit this voxel with cfit, or another fitter of peaks, to see its circles."
_HINT = "A circle's diameter is its line's height, and its direction is the phase."


class CirclesPanel(QWidget):
    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self._plane: ComplexPlane | None = None
        self._marked_ppm: float | None = None
        self.curves: dict[str, pg.PlotCurveItem] = {}
        self.plot = Plot(state.viewer)
        self.plot.setAspectLocked(True)
        widgets.tip(self.plot, "The unphased, filtered spectrum, over its largest magnitude.")
        for side, text in (("bottom", "Real"), ("left", "Imaginary")):
            self.plot.setLabel(side, text)
        self._legend = self.plot.addLegend(offset=(-2, 2), verSpacing=-7, labelTextSize="8pt")
        self.marker = pg.ScatterPlotItem(size=9, pen=None)
        self.marker.setZValue(100)
        self.plot.addItem(self.marker, ignoreBounds=True)
        self.peaks = QListWidget()
        widgets.tip(self.peaks, "Follow the whole spectrum, or only its part around one peak.")
        for view in (self.plot, self.peaks):  # or they would ask for more height than the tab has
            view.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.alone = QCheckBox("Without the other peaks")
        self.alone.setChecked(True)
        widgets.tip(self.alone, "Take the other peaks' circles from the data and from the fit.")
        self.note = widgets.label(wrap=True)
        beside = widgets.column(self.peaks, self.alone, self.note, stretch=[1, 0, 0])
        self.setLayout(widgets.row(self.plot, beside, stretch=[5, 2]))
        for signal in (self.peaks.currentRowChanged, self.alone.toggled, self.plot.themed):
            signal.connect(self._draw)
        state.selection_changed.connect(self._follow)
        state.fit_changed.connect(self._follow)
        state.spectrum_clicked.connect(self._mark)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._follow()

    def _follow(self) -> None:
        if not self.isVisible():
            return
        scan = self._state.scan
        fit = scan.fit_at(scan.voxel) if scan else None
        self._plane = fit and complex_plane(fit.result, fit.result.data.geometry.flat(fit.voxel))
        if self._plane is not None:  # the choice outlasts a click on an empty voxel
            names, chosen = [_ALL, *self._plane.circles], self._chosen()
            with QSignalBlocker(self.peaks):
                self.peaks.clear()
                self.peaks.addItems(names)
                self.peaks.setCurrentRow(names.index(chosen) if chosen in names else 0)
        self._draw()

    def _chosen(self) -> str | None:
        return self.peaks.currentItem().text() if self.peaks.currentRow() > 0 else None

    def _mark(self, ppm: float) -> None:
        self._marked_ppm = ppm
        if self.isVisible():
            self._draw()

    def _draw(self) -> None:
        plane, chosen, colours = self._plane, self._chosen(), self.plot.colours
        for curve in self.curves.values():
            self.plot.removeItem(curve)
        self.curves = {}
        self.marker.clear()
        self.peaks.setEnabled(plane is not None)
        self.alone.setEnabled(plane is not None and chosen is not None)
        self.note.setText(_NO_FIT if plane is None else _HINT)
        if plane is None:
            return
        near, fit = plane.near(chosen), plane.fit()
        others = plane.fit(without=chosen) if chosen and self.alone.isChecked() else 0
        data = plane.data - others
        self._legend.setLabelTextColor(colours.text)
        self._add("Data", data[near], colours.faint, named=True)
        self._add("Fit", (fit + plane.snake - others)[near], colours.fit, named=True)
        for number, (name, lines) in enumerate(plane.circles.items()):
            tint = colours.series[number % len(colours.series)]
            self.peaks.item(number + 1).setForeground(QColor(tint))
            for place, line in enumerate(lines if chosen in (None, name) else ()):
                self._add(f"circle {name} {place}", line, tint)
        self._add("Snake", plane.snake[near], colours.text, named=True)
        self.plot.getViewBox().autoRange(padding=0.04)
        if self._marked_ppm is not None:
            point = int(np.abs(plane.ppm - self._marked_ppm).argmin())
            if near[point]:
                self.marker.setData([data[point].real], [data[point].imag], brush=colours.warning)
                self.note.setText(f"{_HINT} The dot is at {plane.ppm[point]:.2f} ppm.")

    def _add(self, key: str, points: NDArray, colour: str, *, named: bool = False) -> None:
        self.curves[key] = curve = pg.PlotCurveItem(
            points.real, points.imag, pen=pg.mkPen(colour), antialias=True,
            name=key if named else None,
        )  # fmt: skip
        self.plot.addItem(curve)
