"""The selected voxel's spectrum, and the controls of how it looks."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QSignalBlocker, Qt, QTimer
from qtpy.QtWidgets import QDoubleSpinBox, QMenu, QSizePolicy, QWidget, QWidgetAction
from superqt import QElidingLabel

from napari_mrsi.analysis.first_look import offset_between
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.value_text import figures
from napari_mrsi.report.traces import DisplaySettings, Range, Traces, range_map
from napari_mrsi.viewer.files.exporting import export_spectrum
from napari_mrsi.viewer.parts import readout, widgets
from napari_mrsi.viewer.parts.forms import Form
from napari_mrsi.viewer.parts.plot import SpectrumPlot, pg
from napari_mrsi.viewer.parts.sliders import Slider
from napari_mrsi.viewer.parts.theme import SELECTION_COLOURS
from napari_mrsi.viewer.regions.rows import regions_of
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work.fitting import fitting_of

_AFTER_THE_MAP_MS = 60
_MOUSE = (
    "Wheel: zoom. Right-drag: pan. Double click: whole range. Drag across a peak: map its area."
)


class SpectrumView(QWidget):
    """The row of controls. Its owner puts ``plot`` beneath it."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self._traces: Traces | None = None
        self._scan: OpenScan | None = None
        self._axis: Range | None = None
        self._range_name: str | None = None
        self._unit = "ppm"
        self.heading = QElidingLabel()
        self.heading.setTextFormat(Qt.TextFormat.PlainText)
        self.heading.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.plot = SpectrumPlot(state.viewer)
        self.plot.getPlotItem().getAxis("bottom").setToolTip(_MOUSE)
        self.band = pg.LinearRegionItem(movable=False, brush=(90, 160, 255, 45), pen=(90, 160, 255))
        self.band.hide()
        self.plot.box.addItem(self.band, ignoreBounds=True)
        self.broadening = QDoubleSpinBox(prefix="LB ", decimals=0, maximum=200, singleStep=2)
        self.broadening.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.broadening.setKeyboardTracking(False)
        self.broadening.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.broadening.setButtonSymbols(QDoubleSpinBox.ButtonSymbols.NoButtons)
        self.broadening.setStyleSheet("QDoubleSpinBox { min-width: 0px; padding: 2px 0px; }")
        self.broadening.setFixedWidth(self.fontMetrics().horizontalAdvance("LB 00 Hz, matched") + 8)
        widgets.tip(
            self.broadening,
            "Line broadening in Hz, for display only. "
            "At first it is matched to the lines' width, as far as they need it.",
        )
        self.broadening.valueChanged.connect(self._broaden)
        self.display = widgets.button(
            "Display", "Part, phase and what is drawn. No fit changes.", lambda: None
        )
        self.save = widgets.button(
            "Save the plot…", "As PNG or SVG, or its numbers as CSV.", self._save
        )
        self.match = widgets.button("Match the broadening", "To the lines' width.", self._match)
        self.display.setMenu(self._display_menu())
        self.setLayout(widgets.row(self.heading, self.broadening, self.display, stretch=[1]))

        self._later = QTimer(self, singleShot=True, interval=_AFTER_THE_MAP_MS)
        self._later.timeout.connect(self._draw)
        self.plot.box.clicked.connect(self._clicked)
        self.plot.box.dragged.connect(self._dragged)
        self.plot.box.reset.connect(self._reset_range)
        self.plot.box.sigRangeChangedManually.connect(self._zoomed)
        self.plot.left.connect(self._label_axis)
        self.plot.scene().sigMouseMoved.connect(self._moved)
        state.selection_changed.connect(self._follow_selection)
        state.fit_changed.connect(self._follow_fit)
        state.display_changed.connect(self._draw)
        state.extent_changed.connect(self._name_voxel)
        regions_of(state).changed.connect(self._name_voxel)
        state.settings_changed.connect(self._prior_changed)
        state.maps_changed.connect(self._show_band)
        self._draw()

    def _display_menu(self) -> QMenu:
        change = self._state.set_display
        self.form = Form(
            DisplaySettings,
            change,
            only=(
                "part",
                "auto_phase",
                "referenced",
                "components",
                "labels",
                "same_scale",
                "cells",
            ),
        )
        self.sliders = {
            key: Slider(DisplaySettings, key, change, low, high, step)
            for key, low, high, step in (("phase_deg", -180, 180, 1), ("delay_ms", -4, 4, 0.01))
        }
        for place, slider in enumerate(self.sliders.values(), 1):
            self.form.rows.insertRow(place, slider.title, slider)
        self.form.rows.addRow(widgets.row(self.match, self.save))
        self.form.rows.addRow(widgets.label(_MOUSE, wrap=True))
        self.form.rows.setContentsMargins(8, 8, 8, 8)
        self.form.setMinimumWidth(330)
        menu = QMenu(self)
        action = QWidgetAction(menu)
        action.setDefaultWidget(self.form)
        menu.addAction(action)
        return menu

    def _follow_selection(self) -> None:
        if not fitting_of(self._state).imminent:
            self._draw()

    def _follow_fit(self) -> None:
        """A run's map is painted first, or the two together would stall the window."""
        if (scan := self._state.scan) and scan is self._scan and scan.run and not scan.lone_fit:
            self._later.start()
        else:
            self._draw()

    def _draw(self) -> None:
        scan, display = self._state.scan, self._state.display
        self.form.show_values(display)
        for key, slider in self.sliders.items():
            slider.show_value(getattr(display, key))
        with QSignalBlocker(self.broadening):
            self.broadening.setSuffix(" Hz, matched" if self._state.matches_broadening else " Hz")
            self.broadening.setValue(display.broadening_hz)
        self.save.setEnabled(scan is not None)
        for side in ("bottom", "left"):
            self.plot.getPlotItem().showAxis(side, scan is not None)
        if scan is None:
            self._traces = self._scan = None
            self.heading.setText("")
            self.plot.draw(None)
            return
        self._traces = scan.traces(scan.voxel, display)
        axis = float(self._traces.ppm[0]), float(self._traces.ppm[-1])
        if self._scan is not scan or not np.allclose(axis, self._axis, atol=0.05):  # type: ignore[arg-type]
            self._scan, self._axis = scan, axis
            self.plot.set_range(scan.peaks_ppm, axis)
            if display.range_ppm is not None:
                return self._state.set_display(range_ppm=None)
        others = [
            (_beside(scan, self._traces, voxel, display), colour)
            for voxel, colour in zip(scan.voxels[-2::-1], SELECTION_COLOURS[1:], strict=False)
        ]
        names = [readout.voxel_index(voxel) for voxel in reversed(scan.voxels)] if others else []
        self.plot.name_spectra(list(zip(names, (None, *SELECTION_COLOURS[1:]), strict=False)))
        referenced = display.referenced and scan.fit_at(scan.voxel) is not None
        self._unit = "ppm, referenced" if referenced else "ppm"
        if not self.plot.getAxis("bottom").labelText.endswith(self._unit):
            self._label_axis()
        self.plot.hold_height = display.same_scale
        peaks = _peaks_ppm(scan, scan.offset_ppm(display)) if display.labels else None
        self.plot.draw(self._traces, others, peaks, components=display.components)
        self._name_voxel()

    def _name_voxel(self) -> None:
        if (scan := self._state.scan) is not None:
            self.heading.setText(_heading(scan))
            widgets.tip(
                self.heading, f"{self.heading.text()}. {scan.extent.about if scan.extent else ''}"
            )

    def _broaden(self, width_hz: float) -> None:
        self._state.matches_broadening = False
        self._state.set_display(broadening_hz=width_hz)

    def _match(self) -> None:
        self._state.matches_broadening = True
        self._state.match_broadening()

    def _clicked(self, ppm: float) -> None:
        if (scan := self._state.scan) is not None:
            self._state.spectrum_clicked.emit(ppm + scan.offset_ppm(self._state.display))

    def _label_axis(self, before: str = "") -> None:
        self.plot.getPlotItem().setLabel("bottom", before + self._unit, siPrefixEnableRanges=())

    def _prior_changed(self) -> None:
        if (scan := self._state.scan) is not None and self._state.display.range_ppm is None:
            self.plot.set_range(scan.peaks_ppm)

    def _reset_range(self) -> None:
        self._state.set_display(range_ppm=None)
        self._prior_changed()

    def _zoomed(self) -> None:
        self._state.set_display(range_ppm=self.plot.range_ppm)

    def _moved(self, position: Any) -> None:
        if self._traces is not None:
            self._label_axis(f"{self.plot.box.mapSceneToView(position).x():.2f} ")

    def _dragged(self, first: float, last: float, finished: bool) -> None:
        state, scan = self._state, self._state.scan
        if scan is None or first == last:
            return
        self.band.setRegion((first, last))
        self.band.show()
        if finished:
            data = scan.spectra
            peaks = scan.peaks_ppm
            areas = partial(
                range_map,
                data,
                state.display,
                peaks,
                (first, last),
                scan.run.result if scan.run else None,
            )
            state.tasks.start("Mapping the range", areas, partial(self._show_range, data))

    def _show_range(self, data: Any, found: Any) -> None:
        state, before = self._state, self._range_name
        if state.scan is not None and state.scan.spectra is data:
            self._range_name = found.name
            state.add_map(found, "magma", replacing=before)

    def _show_band(self) -> None:
        scan = self._state.scan
        self.band.setVisible(bool(scan and scan.shown and scan.shown == self._range_name))

    def _save(self) -> None:
        name = "spectrum_{}_{}_{}.png".format(*self._state.current.voxel)
        kinds = "PNG (*.png);;SVG (*.svg);;CSV (*.csv)"
        path: Path | None = widgets.ask_save(self, "Save the spectrum", name, kinds)
        if path is not None:
            export_spectrum(self._state, self.plot.range_ppm, path)


def _beside(scan: OpenScan, shown: Traces, voxel: Voxel, display: DisplaySettings) -> Traces:
    """Another voxel's spectrum, lined up with the one on show unless the axis is the scan's own."""
    other = scan.traces(voxel, display)
    if not display.referenced or (scan.fit_at(voxel) and scan.fit_at(scan.voxel)):
        return other
    low, high = scan.peaks_ppm
    one, two = (
        np.nan_to_num(np.interp(shown.ppm, each.ppm, each.data[0]))
        * (low < shown.ppm)
        * (shown.ppm < high)
        for each in (shown, other)
    )
    reach_ppm = scan.spectra.sampling.profile.drift_ppm / 2  # short of the next peak
    return replace(other, ppm=other.ppm - offset_between(one, two, shown.ppm, reach_ppm))


def _heading(scan: OpenScan) -> str:
    # The status line may be naming a region.
    parts = [readout.voxel_index(scan.voxel)] * scan.region_in_focus
    found = scan.fit_at(scan.voxel)
    if found is not None and np.isfinite(snr := found.result.quality["snr"][found.voxel]):
        parts.append(f"SNR {figures(snr)}")
    if found is not None and found.result.course is not None:
        parts.insert(0, f"{found.result.times_s[found.result.frame_number]:.4g} s")
    if scan.extent is not None and scan.spectra.geometry.positioned:
        parts.append(readout.voxel_volumes(scan.spectra.geometry, scan.extent.extent))
    if any(size > 1 for size in (found.result.data if found else scan.spectra).shape[4:]):
        parts.append("first of its coils or transients")
    return " · ".join(parts)


def _peaks_ppm(scan: OpenScan, offset_ppm: float) -> dict[str, float]:
    """Where the fit has each signal, largest first. Before a fit the axis may be off, so none."""
    found = scan.fit_at(scan.voxel)
    if found is None:
        return {}
    result: FitResult = found.result
    shifts, sizes = result.values.shift_ppm[found.voxel], result.values.amplitude[found.voxel]
    shifts = shifts - offset_ppm
    return {result.metabolites[i]: float(shifts[i]) for i in np.argsort(-sizes) if sizes[i] > 0}
