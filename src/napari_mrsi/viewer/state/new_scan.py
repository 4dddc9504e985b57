"""How spectra or a result first appear in the viewer."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_mrsi.io.priors.files import AUTOMATIC_PRIOR
from napari_mrsi.model.geometry import Image
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.simulation.sequences import needs_a_basis
from napari_mrsi.viewer.state.opening import prior_for, scan_name, unique_name
from napari_mrsi.viewer.state.run import Run, first_maps
from napari_mrsi.viewer.state.scan import MOST_SELECTED, OpenScan


def new_scan(
    opened: Spectra | FitResult, folder: Path | None, anatomy: Image | None, taken_names: list[str]
) -> OpenScan:
    """``folder`` is where a result was read from."""
    data = opened if isinstance(opened, Spectra) else (opened.course or opened).data
    scan = OpenScan(unique_name(scan_name(data, folder), taken_names), data, anatomy)
    if isinstance(opened, FitResult):
        return _as_exported(scan, opened, folder)
    settings = scan.settings.replace(fitter="quest") if needs_a_basis(data) else scan.settings
    return replace(scan, settings=settings, prior=prior_for(None, data))


def _as_exported(scan: OpenScan, result: FitResult, folder: Path | None) -> OpenScan:
    """With the result as its first run, and the map and voxels that were in sight at its export."""
    run = Run(scan.run_name(result.settings.fitter), result, folder=folder, reopened=True)
    view, maps = result.view, first_maps(result)
    shown = view.map if view.map and run.has_map(view.map) else maps[0]
    voxels = tuple(voxel for voxel in view.voxels if all(np.less(voxel, scan.data.geometry.shape)))
    return replace(
        scan,
        runs=(run,),
        run=run,
        maps=maps if shown in maps else (*maps, shown),
        maps_are_of_peaks=result.basis is None,
        shown=shown,
        chosen_voxels=voxels[-MOST_SELECTED:],
        settings=scan.settings_like(run),
        made_by=result.settings,
        prior=result.prior,
        # A refit picks the same automatic prior again, so that one does not count as edited.
        prior_edited=result.prior is not None and result.settings.prior != AUTOMATIC_PRIOR,
        arriving=result,
    )
