"""Weighted means of voxels, each brought to one phase and frequency by its own fit."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.field import Field
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.steps import recorded
from napari_mrsi.quantitation.fitting import ScanFitter
from napari_mrsi.quantitation.pattern import rotations
from napari_mrsi.quantitation.starts import fitted_phases
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work, in_blocks


def fit_mean_spectra(
    fitter: ScanFitter, fit: Fit, data: Spectra, weights: NDArray | sparse.csr_array, work: Work
) -> Fit:
    """A fit (mean, 1, 1) for weights (mean, voxel). Only the voxels that are usable count.

    ``data`` are the spectra of ``fit`` as they were measured.
    """
    columns = sparse.csc_array(weights * fit.usable.ravel(), dtype=float)
    fids, offsets_hz = _aligned_means(fitter, fit, data, columns, work)
    means = data.with_fids(FidStore(fids), geometry=Geometry.unpositioned((len(fids), 1, 1)))
    details = "Each spectrum is the mean of a region's aligned voxels, weighted by their overlap."
    if len(fids) == 1:
        used = np.count_nonzero(columns.sum(axis=0))
        details = f"The mean of {used} aligned voxels, each weighted by its overlap."
        if left_out := np.count_nonzero(weights.sum(axis=0)) - used:
            details += f" Another {left_out} had no usable spectrum, and were left out."
    means = recorded(means, "Signal averaging", details, code="mean-spectrum")
    # The voxels' own fits have said where each mean lies, and that it is upright.
    count, width_hz = len(fids), fitter.voxel_fitter.aligner.pattern.width_hz
    field = Field(offsets_hz, np.full(count, width_hz), np.zeros(count), np.full(count, np.pi / 2))
    scan_model = replace(fitter.scan_model.at(None), field=field.as_map(means.geometry.shape))
    return fitter.fit(Exam(means), scan_model, work)


def _aligned_means(
    fitter: ScanFitter, fit: Fit, data: Spectra, columns: sparse.csc_array, work: Work
) -> tuple[NDArray, Floats]:
    """Return the means (mean, time) and their offsets. A mean stays at its voxels' mean offset, so
    it is on the data's own axis."""
    times_s = fit.curves.times_s
    offsets_hz = np.nan_to_num(fit.quality["b0_shift_ppm"].ravel()) * data.sampling.frequency_mhz

    def summed(voxels: NDArray[np.intp]) -> NDArray:
        phases = fitted_phases(fitter.voxel_fitter.fitter.model, fit.curves.lines[voxels])
        back = rotations(-offsets_hz[voxels], -phases, times_s)
        return columns[:, voxels] @ (data.store.read(voxels) * back)

    sums = np.zeros((columns.shape[0], len(times_s)), complex)
    for _, part in work.map("Aligning", summed, in_blocks(columns.sum(axis=0).nonzero()[0], 256)):
        sums += part
    totals = np.maximum(columns.sum(axis=1), 1e-300)
    mean_offsets_hz = columns @ offsets_hz / totals
    turns = np.exp(2j * np.pi * np.outer(mean_offsets_hz, times_s))
    return sums / totals[:, None] * turns, mean_offsets_hz
