"""The choice of fitter, prior knowledge and ratios, beside the selected voxel's values."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

from napari_mrsi.analysis.maps import named_map
from napari_mrsi.analysis.reference import RELATIVE_PREFIX, Z_PREFIX
from napari_mrsi.fitters import fitter_named, installed_fitters, options_for
from napari_mrsi.io.priors.files import AUTOMATIC_PRIOR, MUSCLE_PRIOR, default_preset, preset_names
from napari_mrsi.io.timing import has_frames
from napari_mrsi.model.fit_maps import names_of
from napari_mrsi.model.map import MOLAR_RATIO, SIGNAL_RATIO, Kind, Map
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import Status
from napari_mrsi.model.value_text import figures, voxel_text, with_unit
from napari_mrsi.report.regions import main_maps
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.declared import Declared
from napari_mrsi.settings.dynamic import DynamicSettings
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.viewer.parts import readout, widgets
from napari_mrsi.viewer.parts.forms import Form
from napari_mrsi.viewer.parts.theme import palette_of
from napari_mrsi.viewer.state.run import VoxelFit
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work.fitting import fitting_of

_LONG_NAME, _AFTER_THE_SPECTRUM_MS = 12, 70
_OF_A_MAP = ("SD ", RELATIVE_PREFIX, Z_PREFIX)
_HEADINGS = {SIGNAL_RATIO: "Ratios of signals", MOLAR_RATIO: "Ratios of moles", "": "Other values"}
_NO_FIT = "Press Fit grid, and the selected voxel's values appear here."
_FROM_A_FILE = "From a file…"
_KINETICS = {
    None: "average them",
    "none": "fit each",
    "recovery": "PCr recovery",
    "pyruvate": "pyruvate's rates",
    "uptake": "uptake",
}
_IN_SIGHT = ("basis", "ratios")
# Opening asks for the first; the others have tabs of their own.
_ELSEWHERE: tuple[str, ...] = ("reading", "grid_shift", "processing", "simulation")
_ELSEWHERE += ("regions", "region_names", "reference_region")


class FitPanel(QWidget):
    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self._priors: list[str] = []
        self._options_of = ""
        fields = FitSettings.model_fields
        self.fitter = widgets.combo(str(fields["fitter"].description), self._choose_fitter)
        self.prior = widgets.combo(str(fields["prior"].description), self._choose_prior)
        self.common = Form(FitSettings, state.change_settings, only=_IN_SIGHT)
        self.common.rows.insertRow(0, "Fitter", self.fitter)
        self.common.rows.insertRow(1, "Prior", self.prior)
        self.kinetics = widgets.combo(
            str(DynamicSettings.model_fields["kinetics"].description), self._choose_kinetics
        )
        self.common.rows.insertRow(2, "Frames", self.kinetics)
        self.live = CheckBox(text="Fit at each click")
        widgets.tip(
            self.live.native, "Refit the selected voxel at each change of voxel or setting."
        )
        self.live.changed.connect(fitting_of(state).set_live)
        self.common.rows.addRow(self.live.native)
        apart = ("fitter", "prior", "options", *_IN_SIGHT, *_ELSEWHERE)
        groups = [k for k, v in FitSettings() if isinstance(v, Declared) and k not in apart]
        self.more = Form(FitSettings, state.change_settings, without=(*apart, *groups))
        self.groups = Form(FitSettings, state.change_settings, only=groups)
        self.options: Form | None = None
        self._options_place, options_home = widgets.column(), QWidget()
        options_home.setLayout(self._options_place)
        self.options_fold = widgets.Fold("Options", options_home, "The fitter's own settings.")
        self.caption = widgets.label(wrap=True)
        self.caption.setMinimumWidth(1)
        self.more_fold = widgets.Fold("More settings", self.more)
        self.values = widgets.Table(
            ("Signal", "Value ± SD", "SD %", "ppm", "Hz"),
            "The selected voxel's ratios, and amplitudes in the data's units, each with one "
            "standard deviation (the CRLB); shifts in ppm; widths in Hz. "
            "A signal that is lost in the noise gives only a limit. "
            "Double-click a row for its map.",
            _NO_FIT,
        )
        self.values.cellDoubleClicked.connect(self._show_map)
        self._settings = widgets.scrolled(
            widgets.column(self.common, self.more_fold, self.groups, self.options_fold, None)
        )
        values = widgets.column(self.caption, self.values, stretch=[0, 1])
        self.setLayout(widgets.row(self._settings, values, stretch=[41, 59]))
        state.settings_changed.connect(self._show_caption)
        state.settings_changed.connect(self._show_settings)
        fitting_of(state).live_changed.connect(self._show_settings)
        state.selection_changed.connect(self._follow_selection)
        self._later = QTimer(self, singleShot=True, interval=_AFTER_THE_SPECTRUM_MS)
        self._later.timeout.connect(self._show_fit)
        for signal in (state.fit_changed, state.maps_changed, state.display_changed):
            signal.connect(self._later.start)
        self._show_settings()
        self._show_fit()

    def unfold(self) -> None:
        """Show the settings that are seldom needed."""
        if self.more.isHidden():
            self.more_fold.toggle()

    def _choose_fitter(self, index: int) -> None:
        self._state.change_settings(fitter=list(installed_fitters())[index])

    def _choose_prior(self, index: int) -> None:
        try:
            if self._priors[index] == _FROM_A_FILE:
                kinds = "Prior knowledge (*.toml *.csv *.xlsx);;All files (*)"
                if (path := widgets.ask_open(self, "Open prior knowledge", kinds)) is not None:
                    self._state.change_settings(prior=str(path))
            elif self._priors[index]:
                self._state.change_settings(prior=self._priors[index])
        finally:
            self._show_settings()

    def _choose_kinetics(self, index: int) -> None:
        scan, kinetics = self._state.current, list(_KINETICS)[index]
        changes: dict[str, Any] = {"dynamic": scan.settings.dynamic.replace(kinetics=kinetics)}
        usual = not (scan.settings.prior or scan.prior_edited)
        if kinetics == "recovery" and usual and scan.data.sampling.profile.phosphates:
            changes["prior"] = MUSCLE_PRIOR
        self._state.change_settings(**changes)

    def _change_options(self, **changes: Any) -> None:
        settings = self._state.current.settings
        options_for(settings.fitter, settings.options | changes)
        self._state.change_settings(options=settings.options | changes)

    def _show_settings(self) -> None:
        scan = self._state.scan
        settings = FitSettings() if scan is None else scan.settings
        fitter = fitter_named(settings.fitter)
        self._settings.setEnabled(scan is not None)
        titles = [fitter_named(name).title for name in installed_fitters()]
        widgets.offer(self.fitter, titles, list(installed_fitters()).index(settings.fitter))
        widgets.tip(self.fitter, fitter.summary)
        self._offer_priors(scan)
        self.common.rows.setRowVisible(self.prior, not fitter.takes_basis)
        kinetics = settings.dynamic.kinetics
        widgets.offer(self.kinetics, list(_KINETICS.values()), list(_KINETICS).index(kinetics))
        self.common.rows.setRowVisible(self.kinetics, bool(scan and has_frames(scan.data)))
        self.groups.show_row("dynamic", bool(kinetics))
        self.groups.groups["dynamic"].show_row("kinetics", False)
        self.common.show_row("basis", fitter.takes_basis)
        self.common.show_values(settings)
        self.common.controls["basis"].native.setPlaceholderText("simulated")
        self.more.show_row("nulled_file", fitter.takes_basis)
        self.more.show_values(settings)
        self.groups.show_values(settings)
        relaxes = scan is None or scan.data.sampling.profile.phosphates or kinetics == "pyruvate"
        self.groups.show_row("phosphorus", relaxes)
        usual = (
            "; ".join(scan.prior.ratios) if scan and scan.prior and not fitter.takes_basis else ""
        )
        self.common.controls["ratios"].native.setPlaceholderText(usual or "such as A/B; C/(A+B)")
        with self.live.changed.blocked():
            self.live.value = fitting_of(self._state).live
        if self.options is None or self._options_of != settings.fitter:
            if self.options is not None:
                self.options.hide()
                self.options.deleteLater()
            self._options_of = settings.fitter
            self.options = Form(fitter.Options, self._change_options)
            self._options_place.addWidget(self.options)
            self.options_fold.set_title(f"{fitter.title} options")
            self.options_fold.setVisible(bool(fitter.Options.model_fields))
        self.options.show_values(options_for(settings.fitter, settings.options))

    def _offer_priors(self, scan: OpenScan | None) -> None:
        if scan is None:
            return widgets.offer(self.prior, [], -1)
        chosen = scan.settings.prior or (default_preset(scan.data) if scan.prior else "")
        presets = preset_names(scan.data.sampling.nucleus)
        self._priors = list(dict.fromkeys([*presets, AUTOMATIC_PRIOR, chosen, _FROM_A_FILE]))
        texts = [Path(name).name or "none" for name in self._priors]
        if scan.prior_edited and scan.prior is not None:
            self._priors.insert(0, "")
            texts.insert(0, f"{scan.prior.name or 'own'} (edited)")
            chosen = ""
        widgets.offer(self.prior, texts, self._priors.index(chosen))

    def _follow_selection(self) -> None:
        if not fitting_of(self._state).imminent:
            self._later.start()

    def _show_fit(self) -> None:
        scan = self._state.scan
        found = scan and scan.fit_at(scan.voxel)
        fitted = found and found.result.values.status[found.voxel] <= Status.DOUBTFUL
        offset_ppm = scan.offset_ppm(self._state.display) if scan else 0.0
        self.values.fill(_rows(found, scan.maps, offset_ppm) if scan and found and fitted else [])
        self.values.say_when_empty("This voxel has no fit." if found else _NO_FIT)
        self._show_caption()

    def _show_caption(self) -> None:
        scan = self._state.scan
        lone = scan and scan.lone_fit and scan.lone_fit.voxel == scan.voxel and scan.lone_fit.result
        text = ""
        if scan and lone and lone.settings.fitter != scan.settings.fitter:
            text = f"These values are {lone.settings.fitter}'s. Fit again."
        elif scan and scan.run and not lone and scan.is_stale:
            text = f"These values are of run {scan.run.name}. The settings have changed since."
        self.caption.setText(text)
        self.caption.setVisible(bool(text))
        if (colour := palette_of(self._state.viewer).warning) not in self.caption.styleSheet():
            self.caption.setStyleSheet(f"color: {colour};")

    def _show_map(self, row: int) -> None:
        name = next(filter(None, (self.values.text(each, 0) for each in range(row, -1, -1))))
        if name not in _HEADINGS.values():
            widgets.guarded(lambda: self._state.show_map(name))()


def _rows(found: VoxelFit, maps: tuple[str, ...], offset_ppm: float) -> list[tuple[str, ...]]:
    """Any rates; the ratios, under headings that say what they are of; and then all else."""
    result = found.result.at(found.voxel)
    typed = [name for name in maps if "/" in name and not name.startswith(_OF_A_MAP)]
    ratios = (*result.settings.ratios, *typed, *main_maps(result), *names_of(result, Kind.RATIO))
    shown: list[Map] = []
    for name in dict.fromkeys((*(n for n in ratios if "/" in n), *result.names, *result.derived)):
        with suppress(MrsiError):  # a lone fit may lack a signal of the run's
            shown.append(named_map(result, name))
    groups: dict[str, list[Map]] = {}
    for each in shown:
        groups.setdefault(_HEADINGS.get(each.unit, _HEADINGS[""]), []).append(each)
    rows = [row for rate in result.rate_maps for row in _rows_of(rate, result, offset_ppm)]
    for heading, group in groups.items():
        if len(groups) > 1:
            rows.append((heading,))
        rows += [row for each in group for row in _rows_of(each, result, offset_ppm)]
    return rows


def _rows_of(shown: Map, result: FitResult, offset_ppm: float) -> list[tuple[str, ...]]:
    """A long name, and a long unit, get a row of their own."""
    name, here, shift, width = shown.name, (0, 0, 0), "", ""
    if name in result.metabolites:
        index = (*here, result.metabolites.index(name))
        shift = f"{result.values.shift_ppm[index] - offset_ppm:z.2f}".replace("nan", "–")
        width = figures(result.values.linewidth_hz[index])
    is_long = "," in shown.unit and np.isfinite(shown.value[here])
    value = with_unit(
        voxel_text(shown, here), "" if is_long or shown.unit in _HEADINGS else shown.unit
    )
    value = value.replace("[", "").replace("]", "")  # the SD in per cent stands beside it
    cells: tuple[str, ...] = (value, readout.sd_percent(shown, here), shift, width)
    if np.isnan(shown.value[here]) and np.isnan(shown.limit[here]):
        cells = (readout.why_missing(name),)
    while not cells[-1]:
        cells = cells[:-1]
    rows = [(name,), ("", *cells)] if len(name) > _LONG_NAME else [(name, *cells)]
    return [*rows, ("", shown.unit)] if is_long else rows
