"""Estimates of the noise in FIDs that need no fit, and the power and energy of complex signals."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.model.arrays import Floats

_MIN_RELATIVE_NOISE_SD = 1e-7
"""The smallest noise SD, relative to the start of the FID. Simulated data may have no noise."""


def rough_noise_sd(fids: NDArray) -> Floats:
    """Return the noise SD of the real part of one sample, for each FID of (n, time).

    It is estimated from the median of the power spectrum of the FID's end. Lines that have not
    decayed by then fill only a few frequency bins, so they hardly change the median.
    """
    n_points = fids.shape[1]
    # Use the last quarter. If that has under 256 samples, use more, but at most the last half.
    n_tail = max(n_points // 4, min(n_points // 2, 256), 1)
    variance = variance_from_median_power(periodogram(fids[:, -n_tail:]))
    min_sd = _MIN_RELATIVE_NOISE_SD * np.abs(fids[:, :32]).max(axis=1) + 1e-150
    return np.maximum(np.sqrt(variance), min_sd)


def complex_noise_variance(fids: NDArray) -> Floats:
    """Return the variance of the complex noise, the mean of |noise|², in each FID of (n, time)."""
    return 2 * rough_noise_sd(fids) ** 2


def variance_from_median_power(power: Floats) -> Floats:
    """Return the variance of the noise's real part, from the median of each row of |noise|².

    For complex Gaussian noise, the median of |noise|² is ln 2 times its mean, and the mean is twice
    the variance of the real part.
    """
    middle = power.shape[1] // 2
    return np.partition(power, middle, axis=1)[:, middle] / (2 * np.log(2))


def periodogram(fids: NDArray) -> Floats:
    """Return the power spectrum along the last axis, with Hann apodisation and in FFT order.

    It is scaled so that white noise has the same mean power in a bin as in a sample.
    """
    hann = np.hanning(fids.shape[-1] + 2)[1:-1]
    return power_of(fft.fft(fids * (hann / np.linalg.norm(hann)), overwrite_x=True))


def power_of(values: NDArray) -> Floats:
    """Return the squared magnitude of each value."""
    return values.real**2 + values.imag**2


def energy_of(fids: NDArray) -> Floats:
    """Return the sum of the squared magnitudes along the last axis."""
    return np.vecdot(fids, fids).real
