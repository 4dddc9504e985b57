"""The amplitude of unsuppressed water, which is the reference for concentrations.

A parabola is fitted to log |FID| over the first samples, and is extrapolated to time zero: the
excitation, or the top of the echo. This needs no fit of the lineshape. Eddy currents do not change
the magnitude, and the logarithm of any Voigt decay is a parabola.
"""

import math

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.estimate import Estimate
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.noise import power_of, rough_noise_sd
from napari_mrsi.runtime.threads import Work, in_blocks

_SKIPPED_S = 1e-3
"""A receiver's filter corrupts the start of the FID. The samples within this time are left out, and
at least two samples."""
_MAX_SEGMENT_S = 0.03
"""The longest segment of the FID to which the parabola is fitted."""
_MIN_POINTS = 8
"""The fewest samples to which the parabola is fitted."""
_MIN_SNR = 5.0
"""A voxel gets an amplitude only if the RMS magnitude of the first `_MIN_POINTS` fitted samples is
over this many times the SD of the noise's real part."""


def water_amplitude(water: Spectra, delay_s: float, work: Work) -> Estimate:
    """Return the water's amplitude (x, y, z), with an SD from the scatter about the parabola.

    ``delay_s`` is the time of the first sample. It is negative if the sampling starts before the
    top of an echo; the samples before the top are then left out. The result is NaN where water is
    lost in the noise, and everywhere if too few samples remain.
    """
    sampling = water.sampling
    first = max(round(_SKIPPED_S / sampling.dwell_s), 2)
    first = max(first, math.ceil(-delay_s / sampling.dwell_s))  # an echo rises until its top
    n_points = max(round(_MAX_SEGMENT_S / sampling.dwell_s), _MIN_POINTS)
    segment = slice(first, first + n_points)
    times_s = sampling.times_s(delay_s)[segment]

    def measure_block(voxels: NDArray[np.intp]) -> Floats:
        return _extrapolate_to_zero(water.store.read(voxels), segment, times_s)

    n_voxels = water.geometry.n_voxels
    estimates = np.full((2, n_voxels), np.nan)
    if len(times_s) >= _MIN_POINTS:
        blocks = in_blocks(np.arange(n_voxels), 256)
        for voxels, block_estimates in work.map("Measuring water", measure_block, blocks):
            estimates[:, voxels] = block_estimates
    return Estimate(*estimates.reshape(2, *water.geometry.shape))


def _extrapolate_to_zero(fids: NDArray, segment: slice, times_s: Floats) -> Floats:
    """Return the amplitudes at time zero and their SDs, as an array (2, voxel).

    ``fids`` is (voxel, time), and ``times_s`` are the times of the samples in ``segment``. In each
    voxel, the samples are used until the magnitude has halved, but at least `_MIN_POINTS` of them.
    """
    fids = np.where(np.isfinite(fids).all(axis=1, keepdims=True), fids, 0).astype(np.complex128)
    noise_variance = rough_noise_sd(fids)[:, None] ** 2
    power = np.maximum(power_of(fids[:, segment]), noise_variance)
    initial_power = power[:, :_MIN_POINTS].mean(axis=1, keepdims=True)
    is_used = np.logical_and.accumulate(power > initial_power / 4, axis=1)
    is_used[:, :_MIN_POINTS] = True

    # Linear least squares for the three coefficients. The first is log |FID| at time zero.
    design = np.vander(times_s / times_s[-1], 3, increasing=True)
    log_magnitude = np.log(power) / 2
    inverse = np.linalg.inv(np.einsum("nt,ti,tj->nij", is_used, design, design))
    coefficients = (inverse @ ((is_used * log_magnitude) @ design)[..., None])[..., 0]
    residuals = is_used * (log_magnitude - coefficients @ design.T)
    residual_variance = (residuals**2).sum(axis=1) / (is_used.sum(axis=1) - 3)
    relative_sd = np.sqrt(residual_variance * inverse[:, 0, 0])

    has_water = (initial_power > _MIN_SNR**2 * noise_variance)[:, 0]
    amplitude = np.where(has_water, np.exp(coefficients[:, 0]), np.nan)
    return np.array([amplitude, amplitude * relative_sd])
