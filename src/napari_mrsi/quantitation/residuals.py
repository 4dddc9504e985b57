"""Estimate the noise, and the model's misfit, from the residual of a fit.

The residual is measured in the part of the spectrum where the model's lines lie, which is widened
if it has too few bins. It gives:

- the noise level, to which the SDs are scaled;
- the *misfit*, which is the residual's energy in excess of the noise. A wrong model leaves a
  residual mainly at the start of the FID, where the signal is, so the misfit is measured there;
- the SNR and the R factor.

The receiver's filter makes the noise *coloured*: its power varies slowly across the spectrum. Lines
are narrow compared with that variation, so each line is treated as if it lay in white noise of the
level at its own frequency.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from napari_mrsi.fitters.ranges import Ranges, within
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import BASELINE, FREQUENCY, LineModel
from napari_mrsi.processing.noise import (
    energy_of,
    periodogram,
    power_of,
    variance_from_median_power,
)
from napari_mrsi.quantitation.choice import SIGNIFICANT_CHI2, SIGNIFICANT_SDS, chi2_threshold
from napari_mrsi.quantitation.pattern import Pattern

_N_LAGS = 8
"""The noise's colour is described by its autocorrelation at this many lags."""
_MIN_POINTS_PER_LAG = 16
"""With fewer points than this for each lag, the noise is assumed to be white."""
_MIN_RELATIVE_NOISE_POWER = 0.05
"""The lowest noise power at any frequency, relative to the mean over the spectrum."""
_MAX_NOISE_VARIANCE_RATIO = 1.5
"""The noise variance is the residual's variance, but at most this many times the variance at the
end of the FID."""
_APODISED_VARIANCE_RATIO = 4.0
"""If the first points of the residual have more than this many times the noise variance, the FID is
taken to have been apodised."""
_MARGIN_LINEWIDTHS = 4
"""The measured part of the spectrum extends this far beyond the outermost lines."""
_MIN_BINS = 256
"""The smallest number of spectral bins in which the whole residual is measured."""
_MIN_EARLY_POINTS = 64
"""The shortest segment at the start of the residual in which the misfit is measured."""
_MIN_SPARE_EARLY_BINS = 24
"""The spectrum of that segment needs this many more bins than the model has parameters."""


def noise_autocorrelation(residuals: NDArray) -> NDArray:
    """Return the noise's autocorrelation at lags of 1, 2, ... points, pooled over the voxels.

    ``residuals`` is (voxel, time), and its first quarter is not used. The result is zero from the
    first lag that is not significant, and at all lags if the residuals are too short. It is
    normalised so that lag 0 would be 1.
    """
    tails = residuals[:, residuals.shape[1] // 4 :]
    if tails.shape[1] < _MIN_POINTS_PER_LAG * _N_LAGS or not len(tails):
        return np.zeros(_N_LAGS, complex)
    power = periodogram(tails)
    pooled_power = (power / (np.median(power, axis=1, keepdims=True) + 1e-300)).mean(axis=0)

    # A running median removes any peaks that remain in the residual.
    median_bins = (len(pooled_power) // 16) | 1  # an odd number
    smooth_power = ndimage.median_filter(pooled_power, median_bins, mode="wrap")
    correlations = fft.ifft(smooth_power)[1 : _N_LAGS + 1] / (smooth_power.mean() + 1e-300)

    # The first lag is tested in every scan, so it has the stricter threshold. A later lag is tested
    # only if all the earlier lags are significant.
    thresholds = np.array([SIGNIFICANT_CHI2] + [chi2_threshold()] * (_N_LAGS - 1))
    is_significant = power_of(correlations) * tails.size > thresholds
    return correlations * np.logical_and.accumulate(is_significant)


class ResidualStatistics(NamedTuple):
    """The measures of the residuals of a block of voxels. Each array has one value per voxel.

    Attributes
    ----------
    sum_of_squares
        The residual's sum of squares, by which two fits of one voxel are compared. It covers the
        whole spectrum, unless the fitter fits only some ranges of ppm.
    noise_sd
        The SD of the noise in the real part of one point.
    variance
        The variance to which the SDs of the fit are scaled. It is ``noise_sd`` squared, or more
        where the model is inadequate or the FID was apodised.
    misfit
        The residual's energy in excess of the noise, or zero if that excess is not significant.
    signal_energy
        The energy (sum of squared magnitudes) of the fitted metabolite signal, in the measured part
        of the spectrum and corrected for the noise's colour.
    r_factor
        The norm of the residual, divided by the norm of the data minus the baseline.
    snr
        The height of the fitted magnitude spectrum, divided by the SD of the real part of the
        spectrum's noise.
    """

    sum_of_squares: Floats
    noise_sd: Floats
    variance: Floats
    misfit: Floats
    signal_energy: Floats
    r_factor: Floats
    snr: Floats


class ResidualAnalyser:
    """Measures the residuals of one scan's voxels.

    Parameters
    ----------
    pattern
        The model's expected spectrum.
    ranges_ppm
        The ranges that the fitter fits. It is empty if the whole spectrum is fitted.
    nuisance_ppm
        The ranges to ignore, such as that of residual water.
    noise_correlations
        The result of `noise_autocorrelation` for this scan.
    offset_hz
        The scan's typical frequency offset, which alignment has removed from the residuals.
    apodisation
        (time,) The apodisation with which the spectra are displayed. It affects only the SNR.
    """

    def __init__(
        self,
        pattern: Pattern,
        ranges_ppm: Ranges,
        nuisance_ppm: Ranges,
        noise_correlations: NDArray,
        offset_hz: float,
        apodisation: Floats,
    ) -> None:
        self.model = model = pattern.model
        self._ranges_ppm = ranges_ppm
        self._nuisance_ppm = nuisance_ppm
        self._noise_correlations = noise_correlations
        self._offset_hz = offset_hz
        self._apodisation = None
        if not (apodisation == 1).all():  # it is scaled so that it leaves the noise SD unchanged
            self._apodisation = apodisation / np.sqrt(np.mean(apodisation**2))
        self._n_parameters = _effective_parameter_count(model, ranges_ppm)

        frequencies_hz = line_frequencies_hz(model)[model.metabolite_of_line != BASELINE]
        margin_hz = _MARGIN_LINEWIDTHS * pattern.linewidth_hz
        self._lines_range_hz = frequencies_hz.min() - margin_hz, frequencies_hz.max() + margin_hz

        n_points = model.sampling.n_points
        self._whole_bins = self._choose_bins(n_points, _MIN_BINS)
        ppm = model.sampling.to_ppm(fft.fftfreq(n_points, model.sampling.dwell_s))
        self._is_in_ranges = within(ppm, ranges_ppm)

        # The early segment is the pattern's lifetime, doubled until its spectrum has enough bins.
        min_bins = len(model.start) + _MIN_SPARE_EARLY_BINS
        n_early = min(fft.next_fast_len(max(len(pattern.times_s), _MIN_EARLY_POINTS)), n_points)
        while len(self._choose_bins(n_early, min_bins)[0]) < min_bins and n_early < n_points:
            n_early = min(2 * n_early, n_points)
        self._n_early_points = n_early
        self._early_bins = self._choose_bins(n_early, min_bins)

    def relative_noise_power(self, frequency_hz: Floats) -> Floats:
        """Return the noise power at frequencies of the aligned spectrum, relative to its mean."""
        cycles_per_point = (frequency_hz + self._offset_hz) * self.model.sampling.dwell_s
        lags = np.arange(1, _N_LAGS + 1)
        waves = np.exp(-2j * np.pi * np.multiply.outer(cycles_per_point, lags))
        power = 1 + 2 * (waves @ self._noise_correlations).real
        return np.maximum(power, _MIN_RELATIVE_NOISE_POWER)

    def _choose_bins(self, n_points: int, min_bins: int) -> tuple[NDArray[np.intp], Floats]:
        """Return the bins to measure in an FFT of ``n_points`` points, and their weights.

        The bins cover the model's lines. If there are fewer than ``min_bins``, the nearest usable
        bins are added. The weights undo the scaling of the FFT and the colour of the noise.
        """
        sampling = self.model.sampling
        hz = fft.fftfreq(n_points, sampling.dwell_s)
        is_usable = ~within(sampling.to_ppm(hz), self._nuisance_ppm)
        if self._ranges_ppm:
            is_usable &= within(sampling.to_ppm(hz), self._ranges_ppm)
        bins = np.flatnonzero(is_usable) if is_usable.sum() > 3 else np.arange(n_points)

        low_hz, high_hz = self._lines_range_hz
        distance_hz = np.maximum(low_hz - hz[bins], hz[bins] - high_hz)  # negative inside
        n_bins = max(min_bins, np.count_nonzero(distance_hz <= 0))
        bins = np.sort(bins[np.argsort(distance_hz)[:n_bins]])
        return bins, 1 / (n_points * self.relative_noise_power(hz[bins]))

    def _degrees_of_freedom(self, bins: NDArray, n_parameters: Floats | None) -> Floats:
        """Return the residual's degrees of freedom in these bins, each of which is complex."""
        n_fitted = self._n_parameters if n_parameters is None else n_parameters
        return np.maximum(2 * len(bins) - n_fitted, len(bins) / 2)

    def analyse(
        self, residuals: NDArray, fits: NDArray, rough_noise_sd: Floats, n_parameters: Floats | None
    ) -> ResidualStatistics:
        """Return the statistics of aligned residuals (voxel, time). This overwrites ``fits``.

        ``fits`` are the fitted metabolite signals, and ``rough_noise_sd`` is the SD of the real
        part, from the end of each FID. ``n_parameters`` is each voxel's effective number of
        parameters, if the fitter reports it.
        """
        bins, weights = self._whole_bins
        full_spectrum = fft.fft(residuals)
        apodised_spectrum = None
        if self._apodisation is not None:
            apodised_spectrum = fft.fft(fits * self._apodisation)[:, bins]
        residual_spectrum = full_spectrum[:, bins]
        fit_spectrum = fft.fft(fits, overwrite_x=True)[:, bins]

        if self._ranges_ppm:
            # Signals outside the fitted ranges would leak into the shorter FFTs below.
            residuals = fft.ifft(full_spectrum * self._is_in_ranges)
            sum_of_squares = energy_of(residual_spectrum) / residuals.shape[1]
        else:
            sum_of_squares = energy_of(residuals)

        degrees_of_freedom = self._degrees_of_freedom(bins, n_parameters)
        residual_variance = power_of(residual_spectrum) @ weights / degrees_of_freedom
        max_noise_variance = _MAX_NOISE_VARIANCE_RATIO * rough_noise_sd**2
        noise_variance = np.minimum(residual_variance, max_noise_variance)
        early_variance, misfit = self._measure_misfit(residuals, noise_variance, n_parameters)
        unapodised_variance = self._variance_before_apodisation(residuals, noise_variance)

        displayed_spectrum = fit_spectrum if apodised_spectrum is None else apodised_spectrum
        peak_height = np.sqrt(power_of(displayed_spectrum).max(axis=1))
        data_energy = energy_of(residual_spectrum + fit_spectrum)
        return ResidualStatistics(
            sum_of_squares=sum_of_squares,
            noise_sd=np.sqrt(noise_variance),
            variance=np.max([residual_variance, early_variance, unapodised_variance], axis=0),
            misfit=misfit,
            signal_energy=power_of(fit_spectrum) @ weights,
            r_factor=np.sqrt(energy_of(residual_spectrum) / data_energy),
            snr=peak_height / np.sqrt(noise_variance / weights.mean()),
        )

    def _measure_misfit(
        self, residuals: NDArray, noise_variance: Floats, n_parameters: Floats | None
    ) -> tuple[Floats, Floats]:
        """Return the variance at the start of each residual, and the misfit.

        The variance equals the noise variance unless it exceeds that by more than chance allows.
        """
        bins, weights = self._early_bins
        degrees_of_freedom = self._degrees_of_freedom(bins, n_parameters)
        energy = power_of(fft.fft(residuals[:, : self._n_early_points])[:, bins]) @ weights
        excess = energy / degrees_of_freedom - noise_variance
        excess_sd = np.sqrt(2 / degrees_of_freedom) * noise_variance

        # The excess is ignored below 2 SD, and counts in full above 3 SD.
        variance = noise_variance + excess * np.clip(excess / excess_sd - 2, 0, 1)
        misfit = np.where(excess > SIGNIFICANT_SDS * excess_sd, excess * degrees_of_freedom, 0.0)
        return variance, misfit

    def _variance_before_apodisation(self, residuals: NDArray, noise_variance: Floats) -> Floats:
        """Return the noise variance in the first points of an apodised FID, or zero for other FIDs.

        An apodisation damps the later noise, so only the first points show the true noise level.
        """
        n_first = max(self._n_early_points // 4, 24)
        first_variance = variance_from_median_power(
            power_of(fft.fft(residuals[:, :n_first], norm="ortho"))
        )
        is_apodised = first_variance > _APODISED_VARIANCE_RATIO * noise_variance
        return np.where(is_apodised, first_variance, 0.0)


def _effective_parameter_count(model: LineModel, ranges_ppm: Ranges) -> float:
    """Return how many degrees of freedom a fit of this model takes from the residual."""
    # A parameter with a soft prior takes less than a whole degree of freedom, and counts as half.
    count = len(model.start) - 0.5 * min(len(model.soft_rows), len(model.start))
    if ranges_ppm:  # only the parameters of lines inside the fitted ranges count
        is_inside = within(model.sampling.to_ppm(line_frequencies_hz(model)), ranges_ppm)
        count *= model.table_derivative[:, is_inside].any(axis=(0, 1)).mean()
    return count


def line_frequencies_hz(model: LineModel) -> Floats:
    """Return each line's starting frequency, in Hz from the centre of the spectrum."""
    return model.sampling.to_hz(model.origin_ppm) + model.lines(model.start)[FREQUENCY]
