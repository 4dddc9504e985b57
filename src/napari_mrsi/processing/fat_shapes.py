"""The shapes of a scan's own fat: learning them from its scalp, and turning them down in a FID.

What leaks into a voxel is a weighted sum of the scalp's signal. So the principal components of the
scalp's spectra describe it, whatever its composition, its couplings and its field.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import LineModel
from napari_mrsi.model.scalp_fat import ScalpFat
from napari_mrsi.processing.noise import energy_of, power_of
from napari_mrsi.simulation.fat import FAT_SHAPES, at_many_fields

_TISSUE_DIMENSIONS = 10
"""About so many independent shapes share the energy of a tissue's spectrum."""


def learned_fat(scalp_fids: NDArray, brain_offsets_hz: Floats, model: LineModel) -> ScalpFat:
    """The fat of these FIDs, blurred by as much as aligning the brain's voxels will move it."""
    low_hz, median_hz, high_hz = np.quantile(brain_offsets_hz, [0.16, 0.5, 0.84])
    sd_hz = (high_hz - low_hz) / 2
    moved = at_many_fields(_principal_fids(scalp_fids, model), model.times_s, sd_hz)
    return ScalpFat(_principal_fids(moved, model), float(median_hz))


def _principal_fids(fids: NDArray, model: LineModel) -> NDArray:
    """The sums of FIDs that vary most where the metabolites lie, in units of the largest."""
    sampling = model.sampling
    assert sampling.profile.metabolites_ppm is not None
    low, high = sampling.profile.metabolites_ppm
    ppm = sampling.to_ppm(fft.fftfreq(fids.shape[1], sampling.dwell_s))
    spectra = fft.fft(fids)[:, (low < ppm) & (ppm < high)]
    spectra -= spectra.mean(axis=1, keepdims=True)
    mixtures, sizes, _ = np.linalg.svd(spectra, full_matrices=False)
    return np.asarray(mixtures[:, :FAT_SHAPES].conj().T @ fids / sizes[0])


class FatFilter:
    """A Wiener filter against fat of known shapes, whose strength follows each FID's own fat."""

    def __init__(self, fat_fids: NDArray) -> None:
        _, sizes, shapes = np.linalg.svd(fat_fids, full_matrices=False)
        self._shapes, self._powers = shapes[:FAT_SHAPES], (sizes[:FAT_SHAPES] / sizes[0]) ** 2

    def __call__(self, fids: NDArray) -> NDArray:
        amounts = fids @ self._shapes.conj().T
        fat = power_of(amounts) @ self._powers
        tissue = np.maximum(energy_of(fids) - energy_of(amounts), 0) / _TISSUE_DIMENSIONS
        expected = np.outer(fat, self._powers)
        shares = expected / (expected + tissue[:, None] + 1e-300)
        return np.asarray(fids - (shares * amounts) @ self._shapes)
