"""Shows the grid where the settings put it, before any fit."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from qtpy.QtCore import QObject

from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.grid_shift import shift_grid, shifted_geometry
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.state.scan import OpenScan, same_grid

if TYPE_CHECKING:
    from napari_mrsi.viewer.state.state import State

SHIFTING = "Shifting the grid"


def next_grid(scan: OpenScan) -> Geometry:
    """The grid of the next fit."""
    return shifted_geometry(scan.data.geometry, scan.settings.grid_shift)


class Shifting(QObject):
    """Keeps ``scan.shifted`` in step with ``scan.settings.grid_shift``.

    Each shift starts from the spectra as they were opened, so none builds on another.
    """

    def __init__(self, state: "State") -> None:
        super().__init__(state)
        self._state = state
        self._asked: tuple[OpenScan, tuple[float, ...]] | None = None
        state.settings_changed.connect(self._follow)

    def _follow(self) -> None:
        state, scan = self._state, self._state.scan
        if scan is None or self._asked != (scan, scan.settings.grid_shift):
            self._asked = None
            state.tasks.cancel(SHIFTING)
        if scan is None or self._asked is not None:
            return
        try:
            wanted = next_grid(scan)
        except MrsiError as error:
            notify.fail(error)
            return self._give_up(scan)
        if not same_grid(wanted, (scan.shifted or scan.data).geometry):
            self._asked = scan, scan.settings.grid_shift
            state.tasks.start(
                SHIFTING,
                partial(shift_grid, scan.data, scan.settings.grid_shift),
                partial(self._show, scan),
                on_stop=partial(self._stopped, scan),
            )

    def _show(self, scan: OpenScan, shifted: Spectra) -> None:
        state, run, self._asked = self._state, scan.run, None
        known = (scan.shifted or scan.data).warnings
        state.show_shifted(None if shifted is scan.data else shifted)
        if run is not None and same_grid(run.result.data.geometry, shifted.geometry):
            state.show_run(run)
        for line in shifted.warnings:
            if line not in known:
                notify.warn(line)

    def _stopped(self, scan: OpenScan) -> None:
        if self._asked is not None:  # cancelled or failed, and not overtaken by another shift
            self._asked = None
            self._give_up(scan)

    def _give_up(self, scan: OpenScan) -> None:
        """Put the setting back to the grid that is on show."""
        if scan is self._state.scan:
            first = (scan.shifted or scan.data).geometry.affine[:3, 3]
            shift = np.round(scan.data.geometry.from_scanner(first), 9) + 0.0
            self._state.change_settings(grid_shift=tuple(shift.tolist()))
