"""The Maps panel, which chooses the displayed map, and filters out its poor voxels.

Most maps belong to the displayed run (a fit of the grid). An *extra map* belongs to no run. An
example is the area under a part of the spectrum. The filter does not apply to extra maps.
"""

import numpy as np
from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QLineEdit, QListWidget, QWidget

from napari_mrsi.analysis.drawing import MapFilter
from napari_mrsi.analysis.maps import SD_PERCENT_PREFIX, SD_PREFIX, map_names
from napari_mrsi.model.map import STATUS_MAP_NAME
from napari_mrsi.model.summary import median_text, quartiles_text, summarise
from napari_mrsi.model.value_text import append_unit
from napari_mrsi.report.traces import DisplaySettings
from napari_mrsi.viewer.parts import widgets
from napari_mrsi.viewer.parts.forms import Form
from napari_mrsi.viewer.parts.sliders import Slider
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State

_KIND_BY_PREFIX = {"": "Value", SD_PREFIX: "SD", SD_PERCENT_PREFIX: "SD in % of the value"}
"""What can be shown of a map, by the prefix that this adds to the map's name."""
_SLIDER_RANGES = {
    "max_sd_percent": (1, 101, 1, 101),
    "min_snr": (0, 50, 0.5, 0),
    "max_linewidth_hz": (1, 101, 1, 101),
}
"""Each slider's lowest value, highest value and step, and the value that switches its limit off."""
_NO_MAP_HINT = "Fit the grid for its maps, or drag across a peak in the spectrum to map its area."


class MapsPanel(QWidget):
    """The list of maps, beside the filter, the display options and the displayed map's summary."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self.map_list = QListWidget()
        self.map_list.setMinimumWidth(120)
        widgets.set_tooltip(
            self.map_list, "Ratios, amplitudes in the data's units, and quality maps."
        )
        self.map_list.currentTextChanged.connect(self._choose_map)
        self.expression_box = QLineEdit(placeholderText="Any ratio or sum: (A+B)/C")
        widgets.set_tooltip(
            self.expression_box, "Type a ratio or a sum of the fitted signals, and press Enter."
        )
        self.expression_box.returnPressed.connect(widgets.as_user_action(self._show_typed_map))

        self.kind = widgets.combo("The map itself, or its standard deviation.", self._choose_kind)
        self.filter_form = Form(MapFilter, state.set_map_filter, only=["hide_doubtful"])
        self.sliders = {
            key: Slider(MapFilter, key, state.set_map_filter, *slider_range)
            for key, slider_range in _SLIDER_RANGES.items()
        }
        self.filter_form.rows.insertRow(0, "Show", self.kind)
        for row, slider in enumerate(self.sliders.values(), 1):
            self.filter_form.rows.insertRow(row, slider.title, slider)
        self.display = Form(
            DisplaySettings,
            state.set_display,
            only=["smooth", "cells", "upright", "figure_width_mm"],
        )
        self.summary = widgets.label(wrap=True)

        left_column = widgets.column(self.map_list, self.expression_box)
        right_column = widgets.column(self.filter_form, self.display, self.summary, None)
        layout = widgets.row(left_column, right_column, stretch=[2, 3])
        layout.setSpacing(10)
        self.setLayout(layout)
        state.maps_changed.connect(self._refresh)
        state.time_index_changed.connect(self._refresh)
        state.display_changed.connect(self._refresh_display_options)
        self._refresh()
        self._refresh_display_options()

    def _split_displayed_name(self) -> tuple[str, str]:
        """Return the displayed map's name in two parts, such as "SD of " and "PCr/ATP"."""
        scan = self._state.scan
        name = scan.shown_map_name if scan and scan.shown_map_name else ""
        prefix = max((prefix for prefix in _KIND_BY_PREFIX if name.startswith(prefix)), key=len)
        return prefix, name.removeprefix(prefix)

    def _choose_map(self, name: str) -> None:
        if name:
            widgets.as_user_action(lambda: self._state.show_map(name))()

    def _choose_kind(self, index: int) -> None:
        _, base_name = self._split_displayed_name()
        self._state.show_map(list(_KIND_BY_PREFIX)[index] + base_name)

    def _show_typed_map(self) -> None:
        self._state.show_map(self.expression_box.text())
        self.expression_box.clear()

    def _refresh_display_options(self) -> None:
        self.display.show_values(self._state.display)

    def _refresh(self) -> None:
        """Bring the list, the filter and the summary up to date."""
        state = self._state
        scan = state.scan
        prefix, base_name = self._split_displayed_name()
        names = _available_maps(scan) if scan else []
        is_map_displayed = base_name in names
        with QSignalBlocker(self.map_list):
            if names != [self.map_list.item(row).text() for row in range(self.map_list.count())]:
                self.map_list.clear()
                self.map_list.addItems(names)
            self.map_list.setCurrentRow(names.index(base_name) if is_map_displayed else -1)

        widgets.set_choices(
            self.kind, list(_KIND_BY_PREFIX.values()), list(_KIND_BY_PREFIX).index(prefix)
        )
        self.filter_form.show_values(state.map_filter)
        for key, slider in self.sliders.items():
            slider.show_value(getattr(state.map_filter, key))

        is_run_map = is_map_displayed and scan is not None and base_name not in scan.extra_maps
        self.kind.setEnabled(is_run_map and state.map_drawing(base_name).map.sd is not None)
        self.expression_box.setEnabled(bool(scan and scan.run))
        self.filter_form.setEnabled(is_run_map)
        summary = self._summary_text(prefix + base_name) if is_map_displayed else _NO_MAP_HINT
        self.summary.setText(summary)

    def _summary_text(self, name: str) -> str:
        """Return how many of a map's voxels are shown, and the median of the usable ones."""
        map_drawing = self._state.map_drawing(name)
        full_map = map_drawing.map
        n_shown = map_drawing.is_drawn.sum()
        n_hidden = (np.isfinite(full_map.value) & ~map_drawing.is_drawn).sum()
        n_without_value = full_map.value.size - n_shown - n_hidden
        text = f"{n_shown} shown, {n_hidden} hidden, {n_without_value} with no value."
        if name == STATUS_MAP_NAME:
            return text
        summary = summarise(full_map)
        if summary.voxels:
            median = append_unit(median_text(summary), full_map.unit)
            text += f"\nOf {summary.voxels} usable voxels: median {median}"
            text += f", quartiles {quartiles_text(summary)}."
        return text


def _available_maps(scan: OpenScan) -> list[str]:
    """Return the names of the ratios and sums shown so far, the run's maps and the extra maps."""
    if scan.run is None:
        return list(scan.extra_maps)
    ratios_and_sums = [
        name
        for name in scan.run_map_names
        if ("/" in name or "+" in name) and not name.startswith((SD_PREFIX, SD_PERCENT_PREFIX))
    ]
    return list(dict.fromkeys((*ratios_and_sums, *map_names(scan.run.result), *scan.extra_maps)))
