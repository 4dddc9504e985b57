"""What lies under the signals: a spline or Subtract-QUEST's model, water's tails, and fat."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage

from napari_mrsi.fitters.quest.band import Band
from napari_mrsi.fitters.quest.evidence import Background
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import LineModel
from napari_mrsi.processing.hsvd import MIN_POINTS, decompose
from napari_mrsi.simulation.fat import FAT_SHAPES, usual_fat

_KNOT_WIDTHS = 2.2
"""The distance between knots, in usual linewidths: 0.1 ppm for ¹H."""
_SLOPE_COST, _SIZE_COST = 4.0, 1e-3  # over that of a bend
_TAILS = 3
_MOST_KNOTS = 64
_HSVD_ORDER = 8
_BROAD_S = 0.004


def as_real(shapes: NDArray) -> Floats:
    """(2C, 2K): each complex shape (C, K), and i times it, as real and imaginary parts in turn."""
    both = np.stack([shapes, 1j * shapes], axis=1).reshape(-1, shapes.shape[1])
    return np.ascontiguousarray(both, np.complex128).view(np.float64)


def _background(columns: NDArray, roughness: Floats) -> Background:
    return Background(as_real(columns.T), np.repeat(roughness, 2))


def constant(band: Band) -> Background:
    """An offset, which is all that a wrong first point of the FID amounts to."""
    return _background(np.full((len(band.hz), 1), len(band.hz) ** -0.5), np.zeros(1))


def spline(band: Band, unit_hz: float) -> Background:
    """Cubic B-splines, each with the dispersion that a FID gives it, and a free offset.

    Their coefficients' slopes and bends are penalised, so the stiffest spline is a constant.
    """
    most = min(_MOST_KNOTS, len(band.hz) // 4)
    spans = int(np.clip(np.ptp(band.hz) / (_KNOT_WIDTHS * unit_hz), 2, most))
    step_hz, t = np.ptp(band.hz) / spans, band.sampling.times_s()
    knots = band.hz[0] + step_hz * np.arange(-3, spans + 4)
    splines = band.spectra(np.sinc(step_hz * t) ** 4 * np.exp(2j * np.pi * np.outer(knots, t)))
    slopes, bends = (np.diff(np.eye(len(knots)), order, axis=0) for order in (1, 2))
    penalty = bends.T @ bends + _SLOPE_COST * slopes.T @ slopes + _SIZE_COST * np.eye(len(knots))
    costs, modes = linalg.eigh(penalty)
    spread = (splines - splines.mean(axis=1, keepdims=True)).T @ (modes / np.sqrt(costs))
    shapes, sizes, _ = linalg.svd(spread, False)
    kept = spans // 2 + 3  # a FID's spectrum has one real value a knot
    offset = np.full((len(band.hz), 1), len(band.hz) ** -0.5)
    roughness = np.append(0, (sizes[0] / sizes[:kept]) ** 2)
    return _background(np.hstack([offset, shapes[:, :kept]]), roughness)


def first_samples(band: Band, seconds: float) -> Background:
    """Anything at all in the first samples: fitting this is leaving them out."""
    times = np.arange(_count(band, seconds)) * band.sampling.dwell_s
    shapes, sizes, _ = linalg.svd(np.exp(-2j * np.pi * np.outer(band.hz, times)), False)
    count = min(int(np.count_nonzero(sizes > 0.03 * sizes[0])), len(band.hz) // 3)
    return _background(shapes[:, :count], np.zeros(count))


def _count(band: Band, seconds: float) -> int:
    return int(np.clip(round(seconds / band.sampling.dwell_s), 1, band.sampling.n_points // 4))


def modelled_by_hsvd(band: Band, untangled: NDArray, seconds: float) -> NDArray[np.complex128]:
    """The sinusoids of backgrounds (n, time), from a stretch a few times as long as they last."""
    head = untangled[:, : max(3 * _count(band, seconds), MIN_POINTS)]
    parts = decompose(np.nan_to_num(head), band.sampling.dwell_s, _HSVD_ORDER)
    return parts.fid(untangled.shape[1], parts.damping_per_s > 0.5 / seconds)


def water_tails(band: Band, water_ppm: tuple[tuple[float, float], ...]) -> Floats:
    """(W, 2K): the principal shapes that lines near water have in the band, each at its weight."""
    if not water_ppm:
        return np.zeros((0, 2 * len(band.hz)))
    sampling = band.sampling
    low, high = map(sampling.to_hz, water_ppm[0])
    places = (low + high) / 2 + (high - low) * np.linspace(-0.2, 0.2, 9)
    rates = np.add.outer(2j * np.pi * places, [-10.0, -30.0, -90.0]).ravel()
    tails = band.spectra(np.exp(np.outer(rates, sampling.times_s())))
    shapes, sizes, _ = linalg.svd((tails - tails.mean(axis=1, keepdims=True)).T, False)
    return as_real((shapes * sizes / sizes[0])[:, :_TAILS].T)


def scalp_fat(band: Band, model: LineModel) -> Floats:
    """(W, 2K): the principal shapes of the scan's fat, or of the usual, each at its weight."""
    if (fat := model.fat) is None:
        fats = band.spectra(usual_fat(model.sampling, model.times_s))
    else:
        fats = band.spectra(fat.fids * np.exp(-2j * np.pi * fat.brain_offset_hz * model.times_s))
    shapes, sizes, _ = linalg.svd((fats - fats.mean(axis=1, keepdims=True)).T, False)
    return as_real((shapes * sizes / sizes[0])[:, :FAT_SHAPES].T)


def in_time(band: Band, inside: NDArray, left: NDArray, noise_sd: Floats) -> NDArray:
    """The background's FIDs, from its spectra in the band and what the signals leave (n, time).

    Beyond the band it is whatever is broad or stands clear of the noise there, such as water.
    """
    sampling, count = band.sampling, left.shape[1]
    brief = np.exp(-((fft.fftfreq(count) * count * sampling.dwell_s / _BROAD_S) ** 4))
    whole = fft.fft(left * (1 - brief), norm="ortho")
    power = ndimage.uniform_filter1d(whole.real**2 + whole.imag**2, 9, mode="wrap")
    whole *= power > 8 * noise_sd[:, None] ** 2
    whole += fft.fft(left * brief, norm="ortho")
    bins, to_bins = band.to_own_bins
    parts = np.nan_to_num([inside.real, inside.imag]) @ to_bins
    whole[:, bins] = parts[0] + 1j * parts[1]
    return fft.ifft(whole, norm="ortho", overwrite_x=True)
