"""Learns the spectral shapes of a scan's fat from its scalp voxels, and filters fat out of FIDs.

The fat that leaks into a brain voxel is a weighted sum of the signals of the scalp. So the
principal components of the scalp's spectra describe it, whatever the fat's composition, couplings
and B0 shift. This module is used by ``quantitation/survey/fat.py`` and ``quantitation/pattern.py``.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import LineModel, ScalpFat
from napari_mrsi.processing.noise import energy_of, power_of
from napari_mrsi.simulation.fat import N_FAT_SHAPES, spread_over_b0

_TISSUE_DIMENSIONS = 10
"""The approximate number of independent shapes over which a tissue spectrum spreads its energy."""


def learn_fat_shapes(scalp_fids: NDArray, brain_offsets_hz: Floats, model: LineModel) -> ScalpFat:
    """Return the principal shapes of the fat in the scalp's FIDs (voxel, time).

    Correcting a brain voxel's frequency offset also shifts the fat in that voxel. So the shapes are
    spread over as wide a range of frequencies as the brain's offsets, ``brain_offsets_hz``. The
    result also holds the median of those offsets.
    """
    # For a normal distribution, the outer two quantiles are one SD from the median.
    low_hz, median_hz, high_hz = np.quantile(brain_offsets_hz, [0.16, 0.5, 0.84])
    sd_hz = (high_hz - low_hz) / 2
    shifted_fids = spread_over_b0(_principal_fids(scalp_fids, model), model.times_s, sd_hz)
    return ScalpFat(_principal_fids(shifted_fids, model), float(median_hz))


def _principal_fids(fids: NDArray, model: LineModel) -> NDArray:
    """Return the FIDs (component, time) of the principal components within the metabolite range.

    They are scaled so that the largest component has unit norm in that range of the spectrum.
    """
    sampling = model.sampling
    assert sampling.nucleus_profile.metabolite_range_ppm is not None
    low_ppm, high_ppm = sampling.nucleus_profile.metabolite_range_ppm
    ppm = sampling.to_ppm(fft.fftfreq(fids.shape[1], sampling.dwell_s))
    spectra = fft.fft(fids)[:, (low_ppm < ppm) & (ppm < high_ppm)]
    spectra -= spectra.mean(axis=1, keepdims=True)
    left_vectors, singular_values, _ = np.linalg.svd(spectra, full_matrices=False)
    return np.asarray(left_vectors[:, :N_FAT_SHAPES].conj().T @ fids / singular_values[0])


class FatFilter:
    """A Wiener filter that removes fat of known shapes, more strongly from a FID with more fat."""

    def __init__(self, fat_fids: NDArray) -> None:
        """Take the shapes, and their relative powers, from examples of fat (n, time)."""
        _, singular_values, shapes = np.linalg.svd(fat_fids, full_matrices=False)
        self._shapes = shapes[:N_FAT_SHAPES]
        self._relative_powers = (singular_values[:N_FAT_SHAPES] / singular_values[0]) ** 2

    def __call__(self, fids: NDArray) -> NDArray:
        """Return FIDs (n, time) with their fat attenuated.

        Of each shape, the fraction fat power / (fat power + tissue power) is subtracted.
        """
        amplitudes = fids @ self._shapes.conj().T  # (FID, shape)
        fat_level = power_of(amplitudes) @ self._relative_powers
        fat_powers = np.outer(fat_level, self._relative_powers)
        tissue_power = np.maximum(energy_of(fids) - energy_of(amplitudes), 0) / _TISSUE_DIMENSIONS
        fat_fractions = fat_powers / (fat_powers + tissue_power[:, None] + 1e-300)
        return np.asarray(fids - (fat_fractions * amplitudes) @ self._shapes)
