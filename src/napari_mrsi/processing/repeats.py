"""Tests on the spectra of a series of transients, to find out whether they are plain repeats.

Only plain repeats may be aligned and averaged. The tests find the other cases:

- the transients are the steps of a *cycle* that repeats after 2, 4 or 8 transients, as in
  add-subtract localisation (ISIS, SPECIAL), where only the sum of a cycle is the voxel's signal;
- the transients are one signal at phases that cancel;
- a few transients are corrupted, as by motion;
- all transients differ from one another.

``transients.py`` acts on the answers.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from napari_mrsi.model.arrays import Fids, Floats
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.noise import complex_noise_variance, power_of
from napari_mrsi.processing.registration import soft_onset
from napari_mrsi.processing.steps import sample_along_dimension

_CYCLE_LENGTHS = (2, 4, 8)
"""The lengths of an add-subtract cycle that localises along one, two or three axes."""
MIN_TRANSIENTS_FOR_OUTLIERS = 4
"""Among fewer transients than this, a corrupted one cannot be identified."""
_APODISATION_DECAY_S = 0.04
"""The default time constant of the exponential apodisation before spectra are compared."""
_MAX_P_VALUE = 1e-3
"""The significance level of the test for a cycle."""
_MIN_CYCLE_DIFFERENCE = 0.15
"""The smallest difference between the steps of a cycle, as a fraction of the signal. Aligning
transients that differ by less changes their sum by only about 1%."""
_MIN_OUTLIER_DIFFERENCE = 0.2
"""The smallest difference of a corrupted transient from the median, as a fraction of the signal."""
_MAX_REPEAT_DIFFERENCE = 0.25
"""The largest typical difference of repeats from their median, as a fraction of the signal."""
_EQUAL_MAGNITUDE_TOLERANCE = 0.02
"""Transients whose magnitudes differ by less than this fraction count as equally strong."""


@dataclass(frozen=True, eq=False)
class TransientSpectra:
    """The spectra of each transient of a scan, from a sample of its voxels."""

    spectra: Fids
    """(transient, bin). The frequency bins of all sampled voxels are joined along the last axis."""
    variance: Floats
    """(bin,) The variance of the complex noise."""

    @classmethod
    def from_scan(
        cls,
        data: Spectra,
        extra_axis: int,
        range_ppm: tuple[float, float] | None,
        decay_s: float = _APODISATION_DECAY_S,
    ) -> "TransientSpectra":
        """Return the spectra along the extra dimension ``data.extra_dims[extra_axis]``.

        Only ``range_ppm`` is kept, or the whole spectrum if that is None. ``decay_s`` is the time
        constant of the apodisation; infinity turns it off.
        """
        fids = sample_along_dimension(data, extra_axis)  # (transient, voxel, time)
        sampling = data.sampling
        apodisation = np.exp(-sampling.times_s() / decay_s)
        if range_ppm:
            apodisation = apodisation * soft_onset(sampling)
        low_ppm, high_ppm = range_ppm or (-np.inf, np.inf)
        ppm = fft.ifftshift(sampling.ppm_axis())
        spectra = fft.fft(fids * apodisation)[..., (low_ppm <= ppm) & (ppm <= high_ppm)]

        fid_variances = complex_noise_variance(fids.reshape(-1, fids.shape[2])).reshape(
            fids.shape[:2]
        )
        if fids.size:
            voxel_variances = np.median(fid_variances[fids.any(axis=(1, 2))], axis=0)
        else:
            voxel_variances = fid_variances[0]
        bin_variances = np.repeat(voxel_variances * (apodisation**2).sum(), spectra.shape[2])
        return cls(spectra.reshape(len(fids), -1), bin_variances)

    @property
    def is_acquired(self) -> NDArray[np.bool_]:
        """(transient,) False for a transient of zeros, as a scan that was stopped early has."""
        return np.count_nonzero(self.spectra, axis=1) > 0

    def peaks_only(self) -> "TransientSpectra":
        """Return the acquired transients, in the bins whose total power is 6 SD above the noise."""
        spectra = self.spectra[self.is_acquired]
        count = max(len(spectra), 1)
        is_peak = power_of(spectra).sum(axis=0) > (count + 6 * count**0.5) * self.variance
        return TransientSpectra(spectra[:, is_peak], self.variance[is_peak])


def cycle_length(transients: TransientSpectra) -> int:
    """Return the number of transients after which the series repeats; 1 if no cycle is found.

    A cycle can be found only if the series holds it at least twice.
    """
    spectra = transients.peaks_only().spectra
    length = 1
    for period in _CYCLE_LENGTHS:
        if _has_period(spectra, period, length, _MIN_CYCLE_DIFFERENCE):
            length = period
    return length


def differ_only_in_phase(transients: TransientSpectra, period: int) -> bool:
    """Return whether the steps of a cycle are the same signal at phases that cancel.

    This happens if the receiver phase of a phase cycle was not applied. Add-subtract steps may
    cancel too, but they also differ in magnitude.
    """
    peaks = transients.peaks_only()
    spectra = peaks.spectra
    if not spectra.size or len(spectra) < period:
        return False
    cycles = spectra[: len(spectra) // period * period].reshape(-1, period, spectra.shape[1])
    steps_cancel = power_of(cycles.mean(axis=1)).mean() < 0.25 * power_of(cycles).mean()

    magnitudes = np.linalg.norm(spectra, axis=1, keepdims=True)
    if len(cycles) == 1:  # too few for the F-test
        noise_sd = np.sqrt(peaks.variance.mean())
        tolerance = max(_EQUAL_MAGNITUDE_TOLERANCE * magnitudes.mean(), 4 * noise_sd)
        return bool(steps_cancel and magnitudes.std() < tolerance)
    return bool(steps_cancel and not _has_period(magnitudes, period, 1, _EQUAL_MAGNITUDE_TOLERANCE))


def _has_period(values: NDArray, period: int, shorter_period: int, min_difference: float) -> bool:
    """Return whether values (transient, bin) follow ``period`` better than ``shorter_period``.

    An F-test compares two models, each with one mean for every step of its period. All bins
    together count as one degree of freedom, because a phase jitter changes them all at once. The
    steps must also differ by more than the fraction ``min_difference`` of the signal.
    """
    count = len(values) // period * period
    if count < 2 * period or not values.size:
        return False
    cycles = values[:count].reshape(-1, period // shorter_period, shorter_period, values.shape[1])
    step_means = cycles.mean(axis=0)

    # The sums of squares between the steps and within them, and their degrees of freedom.
    squares_between = len(cycles) * power_of(step_means - step_means.mean(axis=0)).sum()
    squares_within = power_of(cycles - step_means).sum() + 1e-300
    dof_between = period - shorter_period
    dof_within = count - period
    f_statistic = (squares_between / dof_between) / (squares_within / dof_within)

    is_large = squares_between > min_difference**2 * power_of(cycles).sum()
    return bool(is_large and special.fdtrc(dof_between, dof_within, f_statistic) < _MAX_P_VALUE)


def find_outliers(transients: TransientSpectra) -> NDArray[np.bool_]:
    """Return, for each aligned transient, whether it is far from the median spectrum.

    Its squared distance must exceed the typical (median) one by the largest of these margins:

    - twice the typical squared distance (from about that margin, a transient worsens the mean);
    - 12 median absolute deviations of the squared distances;
    - the energy of the signal, multiplied by ``_MIN_OUTLIER_DIFFERENCE**2``.
    """
    is_outlier = np.zeros(len(transients.spectra), bool)
    spectra = transients.spectra[transients.is_acquired]
    if len(spectra) < MIN_TRANSIENTS_FOR_OUTLIERS:
        return is_outlier
    squared_distances, median_energy = _distances_from_median(spectra)
    typical = np.median(squared_distances)
    deviation = np.median(np.abs(squared_distances - typical))
    # The median of n values has π/2 times the noise variance of their mean.
    noise_energy = transients.variance.sum() * np.pi / 2 / len(spectra)
    signal_energy = max(median_energy - noise_energy, 0.0)
    margin = max(2 * typical, 12 * deviation, _MIN_OUTLIER_DIFFERENCE**2 * signal_energy)
    is_outlier[transients.is_acquired] = squared_distances > typical + margin
    return is_outlier


def differ_too_much(transients: TransientSpectra) -> bool:
    """Return whether most aligned transients still differ from the median more than repeats do."""
    peaks = transients.peaks_only()
    if not peaks.spectra.size:
        return False
    squared_distances, median_energy = _distances_from_median(peaks.spectra)
    limit = 3 * peaks.variance.sum() + _MAX_REPEAT_DIFFERENCE**2 * median_energy
    return bool(np.median(squared_distances) > limit)


def relative_magnitude_range(transients: TransientSpectra) -> float:
    """Return the range of the transients' magnitudes, as a fraction of the largest magnitude.

    The range is first reduced by 5 SDs of the noise, so the result can be negative.
    """
    peaks = transients.peaks_only()
    if not peaks.spectra.size:
        return 0.0
    magnitudes = np.linalg.norm(peaks.spectra, axis=1)
    return float((np.ptp(magnitudes) - 5 * np.sqrt(peaks.variance.max())) / magnitudes.max())


def _distances_from_median(spectra: Fids) -> tuple[Floats, float]:
    """Return (each spectrum's squared distance from the median spectrum, the median's energy)."""
    median = np.median(spectra.real, axis=0) + 1j * np.median(spectra.imag, axis=0)
    return power_of(spectra - median).sum(axis=1), float(power_of(median).sum())
