"""Which map is in sight, and which of its voxels."""

import numpy as np
from qtpy.QtWidgets import QLineEdit, QListWidget, QWidget

from napari_mrsi.analysis.drawing import MapFilter
from napari_mrsi.analysis.maps import SD_PERCENT_PREFIX, SD_PREFIX, map_names
from napari_mrsi.model.map import STATUS
from napari_mrsi.model.summary import median_text, quartiles_text, summarise
from napari_mrsi.model.value_text import with_unit
from napari_mrsi.report.traces import DisplaySettings
from napari_mrsi.viewer.parts import widgets
from napari_mrsi.viewer.parts.forms import Form
from napari_mrsi.viewer.parts.sliders import Slider
from napari_mrsi.viewer.state.state import State

_KINDS = {"": "Value", SD_PREFIX: "SD", SD_PERCENT_PREFIX: "SD in % of the value"}
_NO_MAP = "Fit the grid for its maps, or drag across a peak in the spectrum to map its area."


class MapsPanel(QWidget):
    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self.names = QListWidget()
        self.names.setMinimumWidth(120)
        widgets.tip(self.names, "Ratios, amplitudes in the data's units, and quality maps.")
        self.names.currentTextChanged.connect(self._choose)
        self.typed = QLineEdit(placeholderText="Any ratio or sum: (A+B)/C")
        widgets.tip(self.typed, "Type a ratio or a sum of the fitted signals, and press Enter.")
        self.typed.returnPressed.connect(widgets.guarded(self._add))
        self.kind = widgets.combo("The map itself, or its standard deviation.", self._choose_kind)
        self.filter = Form(MapFilter, state.set_filter, only=["hide_doubtful"])
        self.sliders = {
            key: Slider(MapFilter, key, state.set_filter, low, high, step, off)
            for key, low, high, step, off in (
                ("max_sd_percent", 1, 101, 1, 101),
                ("min_snr", 0, 50, 0.5, 0),
                ("max_linewidth_hz", 1, 101, 1, 101),
            )
        }
        self.filter.rows.insertRow(0, "Show", self.kind)
        for place, slider in enumerate(self.sliders.values(), 1):
            self.filter.rows.insertRow(place, slider.title, slider)
        self.display = Form(
            DisplaySettings,
            state.set_display,
            only=["smooth", "cells", "upright", "figure_width_mm"],
        )
        self.summary = widgets.label(wrap=True)
        right = widgets.column(self.filter, self.display, self.summary, None)
        layout = widgets.row(widgets.column(self.names, self.typed), right, stretch=[2, 3])
        layout.setSpacing(10)
        self.setLayout(layout)
        state.maps_changed.connect(self._show)
        state.moment_changed.connect(self._show)
        state.display_changed.connect(self._show_look)
        self._show()
        self._show_look()

    def _split(self) -> tuple[str, str]:
        """The shown map's prefix, and the map that it is of."""
        shown = (self._state.scan and self._state.scan.shown) or ""
        prefix = max((each for each in _KINDS if shown.startswith(each)), key=len)
        return prefix, shown.removeprefix(prefix)

    def _choose(self, name: str) -> None:
        if name:
            widgets.guarded(lambda: self._state.show_map(name))()

    def _choose_kind(self, index: int) -> None:
        self._state.show_map(list(_KINDS)[index] + self._split()[1])

    def _add(self) -> None:
        self._state.show_map(self.typed.text())
        self.typed.clear()

    def _show_look(self) -> None:
        self.display.show_values(self._state.display)

    def _show(self) -> None:
        state, scan = self._state, self._state.scan
        run = scan and scan.run
        prefix, base = self._split()
        names = list(scan.overlays) if scan else []
        if scan and run:
            own = [name for name in scan.maps if "/" in name or "+" in name]
            own = [name for name in own if not name.startswith((SD_PREFIX, SD_PERCENT_PREFIX))]
            names = list(dict.fromkeys((*own, *map_names(run.result), *names)))
        self.names.blockSignals(True)
        if names != [self.names.item(row).text() for row in range(self.names.count())]:
            self.names.clear()
            self.names.addItems(names)
        self.names.setCurrentRow(names.index(base) if base in names else -1)
        self.names.blockSignals(False)
        widgets.offer(self.kind, list(_KINDS.values()), list(_KINDS).index(prefix))
        self.filter.show_values(state.filter)
        for key, slider in self.sliders.items():
            slider.show_value(getattr(state.filter, key))
        showing = base in names
        of_the_run = showing and scan is not None and base not in scan.overlays
        self.kind.setEnabled(of_the_run and state.drawing(base).map.sd is not None)
        self.typed.setEnabled(bool(run))
        self.filter.setEnabled(of_the_run)
        self.summary.setText(self._summary(prefix + base) if showing else _NO_MAP)

    def _summary(self, name: str) -> str:
        drawn = self._state.drawing(name)
        shown, count = drawn.map, drawn.is_drawn.sum()
        hidden = (np.isfinite(shown.value) & ~drawn.is_drawn).sum()
        text = f"{count} shown, {hidden} hidden, {shown.value.size - count - hidden} with no value."
        if name != STATUS and (summary := summarise(shown)).voxels:
            median, quartiles = median_text(summary), quartiles_text(summary)
            text += f"\nOf {summary.voxels} usable voxels: median {with_unit(median, shown.unit)}"
            text += f", quartiles {quartiles}."
        return text
