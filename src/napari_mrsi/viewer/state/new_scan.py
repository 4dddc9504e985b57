"""Makes the `OpenScan` for spectra or a result that the user has just opened.

Spectra start with the default settings, except that the fitter is QUEST if they need a basis set.
A result starts with the settings, the map and the selection that it had when it was exported.
"""

from pathlib import Path

import numpy as np

from napari_mrsi.io.priors.files import AUTOMATIC_PRIOR
from napari_mrsi.model.geometry import Image
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.simulation.sequences import needs_a_basis
from napari_mrsi.viewer.state.opening import prior_for, scan_name, unique_name
from napari_mrsi.viewer.state.run import Run, default_map_names
from napari_mrsi.viewer.state.scan import MAX_SELECTED_VOXELS, OpenScan
from napari_mrsi.viewer.state.writing import write


def new_scan(
    opened: Spectra | FitResult, folder: Path | None, anatomy: Image | None, taken_names: list[str]
) -> OpenScan:
    """Return a new scan whose name differs from the names of the open scans, ``taken_names``.

    ``folder`` is the result folder that ``opened`` was read from, or None for spectra.
    """
    # A time course holds the spectra of all its frames.
    data = opened if isinstance(opened, Spectra) else (opened.time_course or opened).data
    scan = OpenScan(unique_name(scan_name(data, folder), taken_names), data, anatomy)
    if isinstance(opened, FitResult):
        _restore_result(scan, opened, folder)
        return scan

    if needs_a_basis(data):
        write(scan, settings=scan.settings.replace(fitter="quest"))
    write(scan, prior=prior_for(None, data))
    return scan


def _restore_result(scan: OpenScan, result: FitResult, folder: Path | None) -> None:
    """Make the result the scan's first run, with the map and the selection of its export."""
    run = Run(scan.next_run_name(result.settings.fitter), result, folder=folder, is_reopened=True)
    view = result.view

    map_names = default_map_names(result)
    map_to_show = view.map if view.map and run.has_map(view.map) else map_names[0]
    if map_to_show not in map_names:
        map_names = (*map_names, map_to_show)

    grid_shape = scan.original_spectra.geometry.shape
    voxels_in_grid = tuple(voxel for voxel in view.voxels if all(np.less(voxel, grid_shape)))
    write(
        scan,
        runs=(run,),
        run=run,
        run_map_names=map_names,
        map_names_are_from_prior=result.basis is None,
        shown_map_name=map_to_show,
        explicit_selection=voxels_in_grid[-MAX_SELECTED_VOXELS:],
        settings=scan.settings_to_repeat(run),
        reopened_settings=result.settings,
        prior=result.prior,
        # A reopened prior counts as edited, so that a refit uses it as it was saved. The exception
        # is "auto", whose peaks a refit finds in the data again.
        is_prior_edited=result.prior is not None and result.settings.prior != AUTOMATIC_PRIOR,
        result_to_restore=result,
    )
