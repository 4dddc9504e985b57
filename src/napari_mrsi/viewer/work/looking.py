"""Opens each scan on its signal: a map of it, a strong voxel, and lines broadened to match."""

from functools import partial

import numpy as np
from qtpy.QtCore import QObject

from napari_mrsi.analysis.first_look import FAINT, TOTAL_SIGNAL, FirstLook, first_look
from napari_mrsi.model.map import Map
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.viewer.state.scan import OpenScan, Overlay
from napari_mrsi.viewer.state.state import State

_LOOKING = "Mapping the signal"


class Looking(QObject):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state = state
        state.scan_changed.connect(self._look)

    def _look(self) -> None:
        state, scan = self._state, self._state.scan
        state.tasks.cancel(_LOOKING)
        if scan is None:
            return
        state.match_broadening()
        if scan.matched_hz is None or not (scan.run or TOTAL_SIGNAL in scan.overlays):
            look = partial(first_look, scan.spectra, scan.peaks_ppm)
            state.tasks.start(_LOOKING, look, partial(self._show, scan, scan.spectra), quiet=True)

    def _show(self, scan: OpenScan, data: Spectra, look: FirstLook) -> None:
        has_map = data is scan.spectra and data.geometry.n_voxels > 1 and look.signal.value.any()
        signal = _without_faint_voxels(look.signal) if has_map else None
        self._state.signal_mapped(look.broadening_hz, look.voxel, signal)


def _without_faint_voxels(signal: Map) -> Overlay:
    values = signal.value
    top = float(np.percentile(values[values > 0], 99))
    shown = Map(signal.name, np.where(values > FAINT * top, values, np.nan))
    return Overlay(shown, limits=(0.0, top))
