"""The parts of the spectrum that QUEST fits beside the basis signals.

The background (baseline) is a constant, a penalised spline, or the model of Subtract-QUEST. Each is
a `Background`: a set of orthonormal spectra, with a penalty on the coefficient of each. The tails
of residual water and the fat from the scalp are "fixed shapes": spectra that are only scaled.

All these spectra cover the fitted range only, which is called the band. A bin is one point of the
band. A complex spectrum is stored as 2 · bin real values, with real and imaginary parts
alternating.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage

from napari_mrsi.fitters.quest.band import Band
from napari_mrsi.fitters.quest.evidence import Background
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import LineModel
from napari_mrsi.processing.hsvd import MIN_POINTS, decompose
from napari_mrsi.simulation.fat import N_FAT_SHAPES, typical_fat_fids

_KNOT_SPACING_LINEWIDTHS = 2.2
"""The distance between the knots of the spline, in typical linewidths. For ¹H this is 0.1 ppm."""
_MAX_KNOT_INTERVALS = 64
"""The spline has at most this many intervals, and at most one interval for every four bins."""
_SLOPE_PENALTY, _MAGNITUDE_PENALTY = 4.0, 1e-3
"""The penalties on the spline's slope and magnitude, relative to the penalty on its curvature."""
_MIN_SINGULAR_VALUE = 0.03
"""A shape of Subtract-QUEST's background needs this singular value, relative to the largest."""
_HSVD_ORDER = 8
"""The number of damped sinusoids with which Subtract-QUEST models the background."""
_N_WATER_SHAPES = 3
"""The number of complex shapes that model the tails of water."""
_WATER_DAMPINGS_PER_S = np.array([10.0, 30.0, 90.0])
"""The dampings of the water lines from which those shapes are derived."""
_BROAD_SIGNAL_S = 0.004
"""Outside the band, whatever decays within this time is counted as background."""
_MIN_POWER_OVER_VARIANCE = 8
"""Outside the band, a narrower signal is counted as background where its smoothed power is this
many times the noise variance. The mean power of noise is twice that variance."""


def as_real_pairs(shapes: NDArray) -> Floats:
    """Return two real rows for each complex spectrum (shape, bin): the spectrum, and i times it.

    Two real coefficients on these rows (2 · shape, 2 · bin) act as one complex coefficient.
    """
    pairs = np.stack([shapes, 1j * shapes], axis=1).reshape(-1, shapes.shape[1])
    return np.ascontiguousarray(pairs, np.complex128).view(np.float64)


def _make_background(columns: NDArray, roughness: Floats) -> Background:
    """Return the background with these orthonormal spectra (bin, shape), each at any phase."""
    return Background(as_real_pairs(columns.T), np.repeat(roughness, 2))


def _constant_column(band: Band) -> Floats:
    """Return a constant spectrum with a norm of 1, as a column (bin, 1)."""
    return np.full((len(band.hz), 1), len(band.hz) ** -0.5)


def constant_background(band: Band) -> Background:
    """Return a background that is only an offset, such as a wrong first sample of the FID gives."""
    return _make_background(_constant_column(band), np.zeros(1))


def spline_background(band: Band, typical_fwhm_hz: float) -> Background:
    """Return a background of penalised cubic B-splines, plus an offset with no penalty.

    The slope and the curvature of the splines' coefficients are penalised, so the stiffest
    background is a constant.
    """
    span_hz = np.ptp(band.hz)
    max_intervals = min(_MAX_KNOT_INTERVALS, len(band.hz) // 4)
    ideal_intervals = span_hz / (_KNOT_SPACING_LINEWIDTHS * typical_fwhm_hz)
    n_intervals = int(np.clip(ideal_intervals, 2, max_intervals))
    spacing_hz = span_hz / n_intervals
    knots_hz = band.hz[0] + spacing_hz * np.arange(-3, n_intervals + 4)

    # The FID of a cubic B-spline is sinc⁴. Transforming this FID gives the spline in the real part,
    # and the dispersion that belongs to it in the imaginary part.
    t = band.sampling.times_s()
    splines = band.spectra(
        np.sinc(spacing_hz * t) ** 4 * np.exp(2j * np.pi * np.outer(knots_hz, t))
    )

    identity = np.eye(len(knots_hz))
    slopes, curvatures = np.diff(identity, 1, axis=0), np.diff(identity, 2, axis=0)
    penalty = (
        curvatures.T @ curvatures
        + _SLOPE_PENALTY * slopes.T @ slopes
        + _MAGNITUDE_PENALTY * identity
    )

    # Find the combinations of splines that are orthonormal, and whose penalties are independent.
    mode_penalties, modes = linalg.eigh(penalty)
    without_offset = splines - splines.mean(axis=1, keepdims=True)
    unit_penalty_spectra = without_offset.T @ (modes / np.sqrt(mode_penalties))
    shapes, singular_values, _ = linalg.svd(unit_penalty_spectra, full_matrices=False)
    # The real part of a FID's spectrum determines its imaginary part. So there is one real value
    # for each knot, and about half as many complex shapes are enough.
    n_shapes = n_intervals // 2 + 3
    roughness = np.append(0, (singular_values[0] / singular_values[:n_shapes]) ** 2)
    return _make_background(np.hstack([_constant_column(band), shapes[:, :n_shapes]]), roughness)


def first_samples_background(band: Band, duration_s: float) -> Background:
    """Return a background that can take any values in the first ``duration_s`` of the FID.

    Fitting this background is equivalent to leaving those samples out, which is the first step of
    Subtract-QUEST.
    """
    times_s = np.arange(_count_samples(band, duration_s)) * band.sampling.dwell_s
    sample_spectra = np.exp(-2j * np.pi * np.outer(band.hz, times_s))
    shapes, singular_values, _ = linalg.svd(sample_spectra, full_matrices=False)
    n_significant = np.count_nonzero(singular_values > _MIN_SINGULAR_VALUE * singular_values[0])
    n_shapes = min(int(n_significant), len(band.hz) // 3)
    return _make_background(shapes[:, :n_shapes], np.zeros(n_shapes))


def _count_samples(band: Band, duration_s: float) -> int:
    """Return the number of samples in a duration, from one up to a quarter of the FID."""
    return int(np.clip(round(duration_s / band.sampling.dwell_s), 1, band.sampling.n_points // 4))


def model_by_hsvd(band: Band, residuals: NDArray, duration_s: float) -> NDArray[np.complex128]:
    """Return Subtract-QUEST's background FIDs (voxel, time), from the residuals of its first fit.

    The background is expected to last for ``duration_s``. HSVD models a segment three times as
    long, and the sinusoids whose decay time is below twice that duration are kept.
    """
    segment = residuals[:, : max(3 * _count_samples(band, duration_s), MIN_POINTS)]
    sinusoids = decompose(np.nan_to_num(segment), band.sampling.dwell_s, _HSVD_ORDER)
    return sinusoids.fid(residuals.shape[1], sinusoids.damping_per_s > 0.5 / duration_s)


def water_tail_shapes(band: Band, water_ppm: tuple[tuple[float, float], ...]) -> Floats:
    """Return the fixed shapes (shape, 2 · bin) that model the tails of water within the band.

    They are the principal components of Lorentzian lines in the middle 40% of the water range.
    ``water_ppm`` holds that range, or is empty if the spectrum has no water.
    """
    if not water_ppm:
        return np.zeros((0, 2 * len(band.hz)))
    sampling = band.sampling
    low_hz, high_hz = map(sampling.to_hz, water_ppm[0])
    lines_hz = (low_hz + high_hz) / 2 + (high_hz - low_hz) * np.linspace(-0.2, 0.2, 9)
    rates = np.add.outer(2j * np.pi * lines_hz, -_WATER_DAMPINGS_PER_S).ravel()
    line_spectra = band.spectra(np.exp(np.outer(rates, sampling.times_s())))
    return _principal_shapes(line_spectra, _N_WATER_SHAPES)


def scalp_fat_shapes(band: Band, model: LineModel) -> Floats:
    """Return the fixed shapes (shape, 2 · bin) that model fat from outside the brain.

    They are the principal components of the fat in the scan's scalp. If the survey has measured no
    such fat, simulated fat is used.
    """
    if model.scalp_fat is None:
        fids = typical_fat_fids(model.sampling, model.times_s)
    else:
        fids = model.scalp_fat.fids * np.exp(
            -2j * np.pi * model.scalp_fat.brain_offset_hz * model.times_s
        )
    return _principal_shapes(band.spectra(fids), N_FAT_SHAPES)


def _principal_shapes(spectra: NDArray, n_components: int) -> Floats:
    """Return the first principal components of spectra (spectrum, bin), as real pairs.

    Each spectrum's offset is removed first. Each component is scaled by its singular value,
    relative to the largest.
    """
    without_offset = spectra - spectra.mean(axis=1, keepdims=True)
    shapes, singular_values, _ = linalg.svd(without_offset.T, full_matrices=False)
    return as_real_pairs((shapes * singular_values / singular_values[0])[:, :n_components].T)


def to_fids(band: Band, in_band: NDArray, residuals: NDArray, noise_sd: Floats) -> NDArray:
    """Return the FIDs (voxel, time) of the fitted backgrounds, over the whole bandwidth.

    ``in_band`` (voxel, bin) has the fitted spectra of the backgrounds. ``residuals`` (voxel, time)
    are the data minus the basis signals. Outside the band nothing was fitted. There, the background
    is that part of the residuals which is broad, or which is clearly above the noise, such as
    water.
    """
    n_samples = residuals.shape[1]
    # These times wrap around, so the last samples count as lying just before time zero.
    cyclic_times_s = fft.fftfreq(n_samples) * n_samples * band.sampling.dwell_s
    broad_weights = np.exp(-((cyclic_times_s / _BROAD_SIGNAL_S) ** 4))

    # Keep the narrow part only where its power, averaged over 9 bins, is above the noise.
    spectra = fft.fft(residuals * (1 - broad_weights), norm="ortho")
    power = ndimage.uniform_filter1d(spectra.real**2 + spectra.imag**2, 9, mode="wrap")
    is_above_noise = power > _MIN_POWER_OVER_VARIANCE * noise_sd[:, None] ** 2
    spectra *= is_above_noise
    spectra += fft.fft(residuals * broad_weights, norm="ortho")

    indices, interpolation = band.interpolation_to_plain_dft
    real, imaginary = np.nan_to_num([in_band.real, in_band.imag]) @ interpolation
    spectra[:, indices] = real + 1j * imaginary
    return fft.ifft(spectra, norm="ortho", overwrite_x=True)
