"""What a fit's residual says of the noise, and of the model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from napari_mrsi.fitters.ranges import Ranges, within
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import BASELINE, FREQUENCY, LineModel
from napari_mrsi.processing.noise import energy_of, median_variance, periodogram, power_of
from napari_mrsi.quantitation.choice import CLEAR_CHI2, CLEAR_SDS, beyond_chance
from napari_mrsi.quantitation.pattern import Pattern

_LAGS = 8
_MOST_OVER_ROUGH = 1.5
"""The residual's variance counts as noise up to this many times that of the FID's end."""
_FADED = 4.0
"""First samples with this many times the variance of the rest show that the noise is uneven."""


def autocorrelation(residuals: NDArray) -> NDArray:
    """The noise's correlation at lags 1, 2, ..., pooled; zero where chance could explain it."""
    tails = residuals[:, residuals.shape[1] // 4 :]
    if tails.shape[1] < 16 * _LAGS or not len(tails):
        return np.zeros(_LAGS, complex)
    power = periodogram(tails)
    pooled = (power / (np.median(power, axis=1, keepdims=True) + 1e-300)).mean(axis=0)
    # A running median drops what is left of the lines.
    smooth = ndimage.median_filter(pooled, len(pooled) // 16 | 1, mode="wrap")
    lags = fft.ifft(smooth)[1 : _LAGS + 1] / (smooth.mean() + 1e-300)
    # Every scan's first lag is tried. The later ones are tried only where that is clear.
    chi2 = np.array([CLEAR_CHI2] + [beyond_chance()] * (_LAGS - 1))
    return lags * np.cumprod(power_of(lags) * tails.size > chi2)


class Residual(NamedTuple):
    """What each voxel's residual says.

    Attributes
    ----------
    squares
        The sum of squares by which two fits of one voxel are compared.
    variance
        What the SDs are to be scaled to: the noise's, or more where the model is inadequate.
    misfit, signal
        The residual's energy beyond the noise's (zero if chance could explain it), and the fit's.
    """

    squares: Floats
    noise_sd: Floats
    variance: Floats
    misfit: Floats
    signal: Floats
    r_factor: Floats
    snr: Floats


class ResidualJudge:
    """Measures residuals in the part of the spectrum where the model's lines lie.

    The receiver's filter colours the noise. Lines are narrow against that colour, so each sees
    white noise at the level of its own place in the spectrum.
    """

    def __init__(
        self, pattern: Pattern, ranges_ppm: Ranges, nuisance_ppm: Ranges, lags: NDArray,
        offset_hz: float, window: Floats,
    ) -> None:  # fmt: skip
        self.model = model = pattern.model
        self._lags, self._offset_hz = lags, offset_hz
        self._window = None if (window == 1).all() else window / np.sqrt(np.mean(window**2))
        self._ranges, self._nuisance = ranges_ppm, nuisance_ppm
        places = line_places_hz(model)[model.metabolite != BASELINE]
        self._span = places.min() - 4 * pattern.width_hz, places.max() + 4 * pattern.width_hz
        # Parameters that a soft prior holds take up less than a degree of freedom.
        self._fitted = len(model.start) - 0.5 * min(len(model.soft_rows), len(model.start))
        if ranges_ppm:  # lines elsewhere take none from the ranges
            inside = within(model.sampling.to_ppm(line_places_hz(model)), ranges_ppm)
            self._fitted *= model.matrix[:, inside].any(axis=(0, 1)).mean()
        count, dwell_s = model.sampling.n_points, model.sampling.dwell_s
        self._early = min(fft.next_fast_len(max(len(pattern.times_s), 64)), count)
        self._whole_bins = self._bins(count, 256)
        wanted = len(model.start) + 24
        while len(self._bins(self._early, wanted)[0]) < wanted and self._early < count:
            self._early = min(2 * self._early, count)
        self._early_bins = self._bins(self._early, wanted)
        self._in_ranges = within(model.sampling.to_ppm(fft.fftfreq(count, dwell_s)), ranges_ppm)

    def colour(self, frequency_hz: Floats) -> Floats:
        """The noise's power at frequencies of the aligned spectrum, over its mean power."""
        turns = (frequency_hz + self._offset_hz) * self.model.sampling.dwell_s
        waves = np.exp(-2j * np.pi * np.multiply.outer(turns, np.arange(1, _LAGS + 1)))
        return np.maximum(1 + 2 * (waves @ self._lags).real, 0.05)

    def _bins(self, count: int, at_least: int) -> tuple[NDArray[np.intp], Floats]:
        """The bins of the lines' span, widened to so many, and the weights that whiten them."""
        sampling = self.model.sampling
        hz = fft.fftfreq(count, sampling.dwell_s)
        usable = ~within(sampling.to_ppm(hz), self._nuisance)
        if self._ranges:
            usable &= within(sampling.to_ppm(hz), self._ranges)
        bins = np.flatnonzero(usable) if usable.sum() > 3 else np.arange(count)
        beyond = np.maximum(self._span[0] - hz[bins], hz[bins] - self._span[1])
        bins = np.sort(bins[np.argsort(beyond)[: max(at_least, np.count_nonzero(beyond <= 0))]])
        return bins, 1 / (count * self.colour(hz[bins]))

    def _freedom(self, bins: NDArray, spent: Floats | None) -> Floats:
        return np.maximum(2 * len(bins) - (self._fitted if spent is None else spent), len(bins) / 2)

    def judge(
        self, residuals: NDArray, fits: NDArray, rough_sd: Floats, spent: Floats | None
    ) -> Residual:
        """``fits`` is overwritten."""
        bins, weights = self._whole_bins
        spectrum = fft.fft(residuals)
        shown = None if self._window is None else fft.fft(fits * self._window)[:, bins]
        left, fitted = spectrum[:, bins], fft.fft(fits, overwrite_x=True)[:, bins]
        if self._ranges:  # what lies outside them would leak into the shorter transforms
            residuals = fft.ifft(spectrum * self._in_ranges)
        whole = power_of(left) @ weights / self._freedom(bins, spent)
        noise = np.minimum(whole, _MOST_OVER_ROUGH * rough_sd**2)

        # A wrong model shows where the signal lives, at the start.
        early_bins, early_weights = self._early_bins
        freedom = self._freedom(early_bins, spent)
        early = power_of(fft.fft(residuals[:, : self._early])[:, early_bins]) @ early_weights
        chance = np.sqrt(2 / freedom) * noise
        excess = early / freedom - noise
        beyond_chance = excess * np.clip(excess / chance - 2, 0, 1)
        # A window has damped the later noise, and the first samples show what it was.
        opening = power_of(fft.fft(residuals[:, : max(self._early // 4, 24)], norm="ortho"))
        at_first = median_variance(opening)
        windowed = np.where(at_first > _FADED * noise, at_first, 0.0)
        height = np.sqrt(power_of(fitted if shown is None else shown).max(axis=1))
        return Residual(
            squares=energy_of(left) / residuals.shape[1] if self._ranges else energy_of(residuals),
            noise_sd=np.sqrt(noise),
            variance=np.max([whole, noise + beyond_chance, windowed], axis=0),
            misfit=np.where(excess > CLEAR_SDS * chance, excess * freedom, 0.0),
            signal=power_of(fitted) @ weights,
            r_factor=np.sqrt(energy_of(left) / energy_of(left + fitted)),
            snr=height / np.sqrt(noise / weights.mean()),
        )


def line_places_hz(model: LineModel) -> Floats:
    """Each line's starting place in the spectrum."""
    return model.sampling.to_hz(model.origin_ppm) + model.lines(model.start)[FREQUENCY]
