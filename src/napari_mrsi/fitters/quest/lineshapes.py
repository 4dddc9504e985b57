"""The lineshapes that QUEST can give to the basis signals, beyond a Voigt line.

A lineshape is a complex function of time that multiplies the FID of every signal. It is 1 at time
zero, so it changes no peak area. There are three sources:

- `make_waves` gives smooth functions, the waves. The lineshape is 1 plus a fitted sum of waves.
- `water_lineshape` takes the lineshape from the voxel's unsuppressed water signal.
- `peak_lineshape` takes it from a reference peak of the spectrum itself.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.processing.noise import complex_noise_variance

_ONSET_EXPONENT = 1.5
"""With an exponent above 1, the waves start later. They then cannot rescale a line while the
background compensates for the change."""
_N_PEAK_WAVES = 10
"""The number of waves in the lineshape of a reference peak."""
_PEAK_WAVE_SD = 0.1
"""The SD of the prior on the coefficient of each of those waves."""
_PEAK_HALF_RANGE_LINEWIDTHS = 2.5
"""The residual within this many typical linewidths of the reference peak is used."""
_WATER_SMOOTHING_S = 1e-3
"""The SD of the Gaussian kernel that smooths the lineshape of water."""
_MIN_WATER_SNR = 10.0
"""The ratio of the water FID's amplitude to its noise that is needed to use its lineshape."""
_MAX_AMPLIFICATION_EXPONENT = 8.0
"""Removing the Lorentzian decay of water amplifies a sample by at most exp(8)."""


def make_waves(
    times_s: Floats, typical_fwhm_hz: float, n_waves: int, onset_exponent: float = _ONSET_EXPONENT
) -> Floats:
    """Return the waves (time, wave). Wave k is ``(1 - cos(π k u)) / k``, for k from 1 upwards.

    u rises from 0 to 1 during the decay of a typical line. Every wave starts at zero with zero
    slope, so it changes no peak area. Higher waves oscillate faster and are weaker.
    """
    # The time constant is 1.5 times that of a Lorentzian line with the typical linewidth.
    decayed_fraction = -np.expm1(-np.maximum(times_s, 0) * np.pi * typical_fwhm_hz / 1.5)
    u = decayed_fraction**onset_exponent
    k = np.arange(1, n_waves + 1)
    return (1 - np.cos(np.pi * np.outer(u, k))) / k


def water_lineshape(water: NDArray, sampling: Sampling) -> NDArray[np.complex128]:
    """Return the factor (voxel, time) by which each water FID differs from a Lorentzian line.

    The factor is 1 in a voxel whose water signal is too weak or not finite.
    """
    times_s = sampling.times_s()
    samples = np.arange(len(times_s))
    water = np.where(np.isfinite(water).all(axis=1, keepdims=True), water, 0)

    # The receiver's filter may corrupt the very first samples, so normalise by the largest of the
    # first eight. A voxel without usable water gets a placeholder that avoids divisions by zero.
    start_index = np.abs(water[:, :8]).argmax(axis=1, keepdims=True)
    start_value = np.take_along_axis(water, start_index, axis=1)
    is_usable = (
        np.abs(start_value) ** 2 > _MIN_WATER_SNR**2 * complex_noise_variance(water)[:, None]
    )
    normalised = water / np.where(is_usable, start_value, 1)
    lineshape = np.where(is_usable, normalised, np.exp(-times_s / times_s[-1]))

    # Remove the mean frequency of the water.
    phase_per_sample = np.angle(np.vecdot(lineshape[:, :-1], lineshape[:, 1:]))
    lineshape = lineshape * np.exp(-1j * phase_per_sample[:, None] * (samples - start_index))
    lineshape[samples < start_index] = 1

    # Remove the decay of the Lorentzian line that has the same energy.
    damping = 0.5 / (np.vecdot(lineshape, lineshape).real * sampling.dwell_s)
    lineshape *= np.exp(np.minimum(np.outer(damping, times_s), _MAX_AMPLIFICATION_EXPONENT))

    smoothing_samples = _WATER_SMOOTHING_S / sampling.dwell_s
    smoothed = ndimage.gaussian_filter1d(lineshape, smoothing_samples, mode="nearest")
    return np.where(is_usable, smoothed / smoothed[:, :1], 1)


def peak_lineshape(
    signal: NDArray,
    residuals: NDArray,
    noise_sd: Floats,
    peak_hz: float,
    times_s: Floats,
    typical_fwhm_hz: float,
) -> NDArray[np.complex128]:
    """Return the factor (voxel, time) on a fitted signal that best fits its main peak.

    ``signal`` and ``residuals`` are the FIDs (voxel, time) of the reference signal and of the fit's
    residual. The factor is 1 plus a sum of waves. Their coefficients are fitted by ridge regression
    to the spectrum of the residual near ``peak_hz``.
    """
    # No background is fitted together with these waves, so they need not start late.
    waves = make_waves(times_s, typical_fwhm_hz, _N_PEAK_WAVES, onset_exponent=1.0)
    hz = np.fft.fftfreq(len(times_s), times_s[1] - times_s[0])
    # The half-range is at least 4 bins.
    half_range_hz = max(_PEAK_HALF_RANGE_LINEWIDTHS * typical_fwhm_hz, 4 * hz[1])
    near_peak_hz = hz[np.abs(hz - peak_hz) < half_range_hz]
    dft_matrix = np.exp(-2j * np.pi * np.outer(times_s - times_s[0], near_peak_hz)) / len(hz) ** 0.5

    wave_spectra = (signal[:, None] * waves.T) @ dft_matrix  # (voxel, wave, frequency)
    residual_spectra = residuals @ dft_matrix
    ridge = (noise_sd[:, None, None] / _PEAK_WAVE_SD) ** 2 * np.eye(_N_PEAK_WAVES)
    gram = wave_spectra.conj() @ wave_spectra.mT + ridge
    coefficients = np.linalg.solve(gram, wave_spectra.conj() @ residual_spectra[..., None])
    return np.asarray(1 + coefficients[..., 0] @ waves.T, np.complex128)
