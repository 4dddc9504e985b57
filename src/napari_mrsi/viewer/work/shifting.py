"""Applies the settings' grid shift in the background, so that the user sees it before a fit."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from qtpy.QtCore import QObject

from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.grid_shift import shift_grid, shifted_geometry
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.state.scan import OpenScan, is_same_grid

if TYPE_CHECKING:
    from napari_mrsi.viewer.state.state import State

_TASK = "Shifting the grid"


def next_fit_grid(scan: OpenScan) -> Geometry:
    """Return the grid of the next fit: the original grid, moved by the settings' grid shift."""
    return shifted_geometry(scan.original_spectra.geometry, scan.settings.grid_shift)


class GridShifter(QObject):
    """Recomputes the scan's shifted spectra whenever the setting ``grid_shift`` changes.

    Every shift starts from the spectra as they were opened, so shifts do not add up.
    """

    def __init__(self, state: "State") -> None:
        super().__init__(state)
        self._state = state
        # The scan and the shift that the background task is working on, if it is running.
        self._pending: tuple[OpenScan, tuple[float, ...]] | None = None
        state.settings_changed.connect(self._on_settings_changed)

    def _on_settings_changed(self) -> None:
        state, scan = self._state, self._state.scan
        if scan is not None and self._pending == (scan, scan.settings.grid_shift):
            return  # this shift is already being computed
        self._pending = None
        state.tasks.cancel(_TASK)
        if scan is None:
            return

        try:
            new_grid = next_fit_grid(scan)
        except MrsiError as error:
            notify.show_error(error)
            self._revert_setting(scan)
            return
        # `new_grid` has the requested shift, and `next_fit_spectra` has the last applied one.
        if not is_same_grid(new_grid, scan.next_fit_spectra.geometry):
            self._pending = scan, scan.settings.grid_shift
            state.tasks.start(
                _TASK,
                partial(shift_grid, scan.original_spectra, scan.settings.grid_shift),
                partial(self._show_shifted, scan),
                on_stop=partial(self._on_stopped, scan),
            )

    def _show_shifted(self, scan: OpenScan, shifted: Spectra) -> None:
        """Show the shifted spectra. The shown run stays only if it was fitted on their grid."""
        self._pending = None
        state, run = self._state, scan.run
        earlier_warnings = scan.next_fit_spectra.warnings
        state.show_shifted(None if shifted is scan.original_spectra else shifted)
        if run is not None and is_same_grid(run.result.data.geometry, shifted.geometry):
            state.show_run(run)
        for warning in shifted.warnings:
            if warning not in earlier_warnings:
                notify.warn(warning)

    def _on_stopped(self, scan: OpenScan) -> None:
        """Revert the setting after a failure or a cancel, unless new settings caused the cancel."""
        if self._pending is not None:
            self._pending = None
            self._revert_setting(scan)

    def _revert_setting(self, scan: OpenScan) -> None:
        """Set ``grid_shift`` back to the last shift that was really applied to the spectra."""
        if scan is self._state.scan:
            first_voxel_mm = scan.next_fit_spectra.geometry.affine[:3, 3]
            # That position, as an index on the original grid, is the shift in voxels. Adding 0.0
            # turns any -0.0 into 0.0.
            shift = np.round(scan.original_spectra.geometry.from_scanner(first_voxel_mm), 9) + 0.0
            self._state.change_settings(grid_shift=tuple(shift.tolist()))
