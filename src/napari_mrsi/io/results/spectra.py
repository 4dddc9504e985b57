"""Writing the spectra of a result folder, as four NIfTI-MRS files.

The files satisfy ``data = fit + baseline + residual``. A result stores only the fitted parameters,
so the last three are first rebuilt, a block of voxels at a time. For a large grid they pass through
scratch files, and so need little memory.
"""

from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.io.results.record import DATA_FILE
from napari_mrsi.io.scans.nifti_mrs import write_spectra
from napari_mrsi.model.result import FitResult
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work, in_blocks

_FIDS_PER_BLOCK = 256


def write_result_spectra(result: FitResult, folder: Path, work: Work, anonymise: bool) -> None:
    """Write the data, the fit, the residual and the baseline into the folder ``spectra``."""
    spectra_folder = (folder / DATA_FILE).parent
    spectra_folder.mkdir()
    stores = {"data": result.data.store, **_rebuild_fids(result, work)}
    names = list(stores)

    def write_files(indices: NDArray[np.intp]) -> None:
        for index in indices:
            name = names[index]
            spectra = result.data.with_fids(_CancellableStore(stores[name], work))
            write_spectra(spectra, spectra_folder / f"{name}.nii.gz", anonymise=anonymise)

    # With one file in each block, the files are written in parallel.
    list(work.map("Writing the spectra", write_files, in_blocks(np.arange(len(stores)), 1)))


def _rebuild_fids(result: FitResult, work: Work) -> dict[str, FidStore]:
    """Return the fit, the residual and the baseline by name, each in the shape of the data."""
    data_store = result.data.store
    stores = {
        name: FidStore.zeros(data_store.shape, data_store.dtype)
        for name in ("fit", "residual", "baseline")
    }
    n_frames = prod(result.data.shape[4:])  # 1 unless the result is a time course

    def to_data_shape(fids: NDArray) -> NDArray:
        """Return FIDs (voxel · frame, time) as (voxel, time), or as (voxel, time, frame)."""
        by_frame = fids.reshape(-1, n_frames, fids.shape[-1])
        return by_frame.mT.reshape(-1, *data_store.shape[1:])

    def rebuild_block(voxels: NDArray[np.intp]) -> None:
        curve_indices = (voxels[:, None] * n_frames + np.arange(n_frames)).ravel()
        fit = to_data_shape(result.curves.fit(curve_indices))
        baseline = to_data_shape(result.curves.baseline(curve_indices))

        # In the skipped first points, all that the fit does not explain counts as baseline. The
        # residual is then zero there, and is the same as the residual that the fitter minimised.
        data_minus_fit = data_store.read(voxels) - fit
        baseline[:, : result.skipped_points] = data_minus_fit[:, : result.skipped_points]
        residual = data_minus_fit - baseline

        for name, fids in (("fit", fit), ("residual", residual), ("baseline", baseline)):
            if fids.any():  # the stores start as zeros
                stores[name].write(voxels, fids.astype(data_store.dtype))

    voxels_per_block = max(_FIDS_PER_BLOCK // n_frames, 1)
    blocks = in_blocks(np.arange(result.data.geometry.n_voxels), voxels_per_block)
    list(work.map("Rebuilding the fitted spectra", rebuild_block, blocks))
    return stores


class _CancellableStore(FidStore):
    """A view of a store that lets the user cancel while it is written, which may take seconds."""

    def __init__(self, store: FidStore, work: Work) -> None:
        self.shape = store.shape
        self.dtype = store.dtype
        self._store = store
        self._work = replace(work, progress=None)

    def read_planes(self, start: int, stop: int) -> NDArray:
        self._work.report("")  # shows no progress, but raises if the work has been cancelled
        return self._store.read_planes(start, stop)
