"""Shows where a scan has signal as soon as it is opened, before any fit.

`analysis.first_look` runs in the background. It gives a map of the total signal, a voxel with a
strong signal to select, and a line broadening for display that suits the spectra.
"""

from functools import partial

import numpy as np
from qtpy.QtCore import QObject

from napari_mrsi.analysis.first_look import (
    MIN_DRAWN_SIGNAL_FRACTION,
    TOTAL_SIGNAL,
    FirstLook,
    first_look,
)
from napari_mrsi.model.map import Map
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.viewer.state.scan import ExtraMap, OpenScan
from napari_mrsi.viewer.state.state import State

_TASK = "Mapping the signal"
_STRONG_SIGNAL_PERCENTILE = 99
"""A strong signal is this percentile of the voxels that have any signal. The colour scale ends
there, and a voxel is faint if it has at most `MIN_DRAWN_SIGNAL_FRACTION` of that signal."""


class SignalMapper(QObject):
    """Maps the total signal when a scan is shown for the first time.

    It does so again if the scan later shows no run and lacks that map, as after a grid shift.
    """

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state = state
        state.scan_changed.connect(self._start)

    def _start(self) -> None:
        state, scan = self._state, self._state.scan
        state.tasks.cancel(_TASK)
        if scan is None:
            return
        state.match_broadening()

        is_new_scan = scan.matched_broadening_hz is None
        has_map = scan.run is not None or TOTAL_SIGNAL in scan.extra_maps
        if is_new_scan or not has_map:
            compute = partial(first_look, scan.shown_spectra, scan.peak_range_ppm)
            state.tasks.start(
                _TASK, compute, partial(self._show, scan, scan.shown_spectra), quiet=True
            )

    def _show(self, scan: OpenScan, data: Spectra, look: FirstLook) -> None:
        """Hand the outcome to the state. ``data`` are the spectra that it was computed from."""
        is_still_shown = data is scan.shown_spectra
        signal_map = None
        if is_still_shown and data.geometry.n_voxels > 1 and look.signal.value.any():
            signal_map = _without_faint_voxels(look.signal)
        self._state.on_signal_mapped(look.broadening_hz, look.voxel, signal_map)


def _without_faint_voxels(signal: Map) -> ExtraMap:
    """Return the map with NaN in its faint voxels, so that the anatomy shows through there."""
    values = signal.value
    strong_signal = float(np.percentile(values[values > 0], _STRONG_SIGNAL_PERCENTILE))
    visible_values = np.where(values > MIN_DRAWN_SIGNAL_FRACTION * strong_signal, values, np.nan)
    return ExtraMap(Map(signal.name, visible_values), limits=(0.0, strong_signal))
