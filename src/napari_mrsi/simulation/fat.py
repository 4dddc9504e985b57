"""A model of the fat signal that leaks into a voxel from outside it, such as from the scalp.

This fat lies in another B0 field than the voxel, so its frequency offset and its phase are unknown.
It is therefore described by a set of FIDs, of which the real signal is some weighted sum.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import BETA_PER_HZ2
from napari_mrsi.model.spectra import Sampling

_TRIGLYCERIDE = (
    (1.30, 60), (0.90, 9), (1.59, 6), (2.03, 8), (2.25, 6), (2.77, 2), (4.1, 2), (4.3, 2),
)  # fmt: skip
"""The peaks of an average triglyceride, as (shift in ppm, number of protons), with the main peak
first (Ren et al., J Lipid Res 2008;49:2055)."""
_GAUSSIAN_WIDTH_PPM = 0.07
_DAMPING_PER_S = 25.0
"""The Gaussian linewidth and the Lorentzian damping of the narrowest fat lines to be expected."""
_MINOR_PEAK_RELATIVE_SD = 0.5
"""The relative SD of each minor peak, whose amplitude depends on couplings and pulse bandwidths."""
_B0_SD_PPM = 0.15
"""The SD of the B0 shift of the scalp, relative to a voxel."""
N_FAT_SHAPES = 12
"""The number of principal components that represent fat in a fit."""


def triglyceride(sampling: Sampling, times_s: Floats) -> NDArray[np.complex128]:
    """Return FIDs (1 + minor peaks, time) that describe a triglyceride and how it varies.

    The first row is the whole triglyceride. Each further row is one minor peak, scaled to the SD
    of its amplitude.
    """
    ppm, protons = np.array(_TRIGLYCERIDE).T[..., None]
    gaussian_rate = BETA_PER_HZ2 * (_GAUSSIAN_WIDTH_PPM * sampling.frequency_mhz) ** 2 * times_s
    rates = 2j * np.pi * sampling.to_hz(ppm) - _DAMPING_PER_S - gaussian_rate
    peaks = protons * np.exp(rates * times_s)
    return np.vstack([peaks.sum(axis=0), _MINOR_PEAK_RELATIVE_SD * peaks[1:]])


def typical_fat_fids(sampling: Sampling, times_s: Floats) -> NDArray[np.complex128]:
    """Return FIDs (component, time) that describe the fat which typically leaks into a voxel.

    That fat is modelled as a sum of these FIDs with random complex weights of equal SD.
    """
    sd_hz = _B0_SD_PPM * sampling.frequency_mhz
    return spread_over_b0(triglyceride(sampling, times_s), times_s, sd_hz)


def spread_over_b0(fids: NDArray, times_s: Floats, sd_hz: float) -> NDArray[np.complex128]:
    """Return copies of the FIDs at 29 frequency offsets within ±3.5 SD, as (copy, time).

    The power of the copies follows a normal distribution of the offset, with an SD of ``sd_hz``.
    """
    offsets_in_sds = np.linspace(-3.5, 3.5, 29)[:, None]
    factors = np.exp(2j * np.pi * sd_hz * offsets_in_sds * times_s - offsets_in_sds**2 / 4)
    return (factors[:, None] * fids).reshape(-1, len(times_s))
