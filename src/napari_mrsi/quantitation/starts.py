"""Starting values for the fit of each voxel.

In a first fit, the shifts, linewidths and phases start from the same values in every voxel. They
come from a fit of the aligned mean spectrum of the scan's strongest voxels (`fit_mean_for_start`).
The amplitudes start from a linear least-squares fit to the voxel's own FID (`Starter`). A peak
whose shift is only loosely constrained, such as Pi, is called *mobile* here, and is also searched
for in each voxel.

``theta`` is always a vector of the model's free parameters, or one such vector for each voxel.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Block, Estimates, Fitter
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, BASELINE, DAMPING, FREQUENCY, GAUSS, PHASE, LineModel
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.quantitation.choice import chi2_threshold
from napari_mrsi.quantitation.evaluation import fits_and_residuals, score_fit, soft_prior_chi2
from napari_mrsi.quantitation.pattern import Pattern, phase_ramps

_SINGLE_TEST_CHI2 = chi2_threshold()
"""The threshold of a single test, about 11. A peak must lower χ² by this much to start from another
shift, or to count as present in the mean spectrum. Its square root is also how far a mobile peak is
searched for, in SDs of the peak's soft prior."""
_RIDGE = 1e-3
"""The regularisation of the linear fit. Without it, overlapping lines could start with large
amplitudes of opposite signs."""
_MIN_START_FRACTION = 0.02
"""The smallest start of a non-negative signal, as a fraction of the voxel's largest signal. A line
that started at zero amplitude would have no derivative with respect to its shift or linewidth."""
_MEAN_LINEWIDTH_FACTORS = (1.0, 2.5)
"""The mean spectrum is fitted from the model's starting linewidths times each of these factors."""


class Starter:
    """Computes the starting parameters of aligned voxels.

    All voxels share the shifts, linewidths and phases of ``theta``. Each gets its own amplitudes,
    and may get its own shift for a mobile peak.
    """

    def __init__(self, pattern: Pattern, theta: Floats) -> None:
        self.pattern = pattern
        self.theta = theta
        model = pattern.model
        self._is_amplitude = model.parameter_kind == AMPLITUDE

        # A "signal" of the linear fit is the sum of the lines that share one free amplitude, scaled
        # to unit norm.
        line_signals = _unit_line_signals(pattern, theta)
        signals = model.table_derivative[AMPLITUDE][:, self._is_amplitude].T @ line_signals
        self._fixed_signal = model.constant_term[AMPLITUDE] @ line_signals
        self._norms = np.sqrt(energy_of(signals)) + 1e-150
        signals /= self._norms[:, None]
        self._signals = signals

        gram = (signals.conj() @ signals.T).real + _RIDGE * np.eye(len(signals))
        self._pseudoinverse = np.linalg.solve(gram, signals.conj()).T
        self._mobile_peaks = list(_find_mobile_peaks(pattern, theta, signals))

    def starts(self, fids: NDArray, noise_sd: Floats) -> Floats:
        """Return the starting parameters (voxel, parameter) for aligned FIDs (voxel, time)."""
        model = self.pattern.model
        cropped = self.pattern.crop(fids) - self._fixed_signal
        coefficients = (cropped @ self._pseudoinverse).real
        starts = np.tile(self.theta, (len(fids), 1))

        for peak in self._mobile_peaks:
            # Subtract all the other signals, and fit this peak alone at each trial shift.
            others = np.maximum(coefficients, 0)
            others[:, peak.signal_index] = 0
            products = (cropped - others @ self._signals) @ peak.conjugate_signals
            trial_coefficients = np.maximum(products.real, 0)
            gains = (trial_coefficients / noise_sd[:, None]) ** 2 - peak.prior_chi2

            best_trial = gains.argmax(axis=1)
            unshifted_gain = gains[:, np.abs(peak.shifts_hz).argmin()]
            is_shifted = gains.max(axis=1) > unshifted_gain + _SINGLE_TEST_CHI2
            trials = best_trial[is_shifted]
            starts[is_shifted, peak.parameter_index] += peak.shifts_hz[trials]
            coefficients[is_shifted, peak.signal_index] = trial_coefficients[is_shifted, trials]

        floor = _MIN_START_FRACTION * np.abs(coefficients).max(axis=1, keepdims=True, initial=0)
        is_non_negative = model.lower[self._is_amplitude] >= 0
        coefficients = np.where(is_non_negative, np.maximum(coefficients, floor), coefficients)
        starts[:, self._is_amplitude] = coefficients / self._norms
        return np.clip(starts, model.lower, model.upper)


class _MobilePeak(NamedTuple):
    """A peak, such as Pi, that may lie too far from its starting shift for a fit to find it.

    Attributes
    ----------
    parameter_index
        The index of the peak's frequency among the model's parameters.
    signal_index
        The index of the peak among the signals of the linear fit.
    shifts_hz
        (trial,) The trial shifts, relative to the starting shift.
    conjugate_signals
        (time, trial) The complex conjugate of the peak's signal at each trial shift.
    prior_chi2
        (trial,) The χ² of the soft priors at each trial shift.
    """

    parameter_index: int
    signal_index: int
    shifts_hz: Floats
    conjugate_signals: NDArray
    prior_chi2: Floats


def _find_mobile_peaks(pattern: Pattern, theta: Floats, signals: NDArray) -> Iterator[_MobilePeak]:
    """Yield the peaks whose soft prior on the shift has an SD of more than half a linewidth.

    A peak qualifies only if all its lines share one free amplitude, and none is a baseline peak.
    """
    model = pattern.model
    amplitude_parameters = np.flatnonzero(model.parameter_kind == AMPLITUDE).tolist()
    inverse_sds = np.linalg.norm(model.soft_rows, axis=0)
    for parameter in np.flatnonzero((model.parameter_kind == FREQUENCY) & (inverse_sds > 0)):
        is_peak_line = model.parameter_index[FREQUENCY] == parameter
        is_loose = inverse_sds[parameter] * pattern.linewidth_hz < 2
        is_metabolite = (model.metabolite_of_line[is_peak_line] != BASELINE).all()
        peak_amplitudes = set(model.parameter_index[AMPLITUDE, is_peak_line].tolist())
        if not (is_loose and is_metabolite and len(peak_amplitudes) == 1):
            continue
        amplitude_parameter = peak_amplitudes.pop()
        if amplitude_parameter < 0:  # the amplitude is fixed
            continue

        # Search within the bounds, up to 3.3 times the soft prior's SD from the starting shift.
        max_shift_hz = np.sqrt(_SINGLE_TEST_CHI2) / inverse_sds[parameter]
        bounds_hz = np.array([model.lower[parameter], model.upper[parameter]]) - theta[parameter]
        shifts_hz = pattern.offsets(*np.clip(bounds_hz, -max_shift_hz, max_shift_hz))

        signal_index = amplitude_parameters.index(amplitude_parameter)
        ramps = phase_ramps(shifts_hz, np.zeros(len(shifts_hz)), pattern.times_s)
        trial_signals = signals[signal_index] * ramps
        trial_thetas = np.tile(theta, (len(shifts_hz), 1))
        trial_thetas[:, parameter] += shifts_hz
        prior_chi2 = soft_prior_chi2(model, trial_thetas)
        yield _MobilePeak(
            int(parameter), signal_index, shifts_hz, trial_signals.conj().T, prior_chi2
        )


def _unit_line_signals(pattern: Pattern, theta: Floats) -> NDArray:
    """Return the FID (line, time) of each line at unit amplitude, cropped as the data are."""
    model = pattern.model
    lines = model.lines(theta)
    lines[AMPLITUDE] = 1.0
    return pattern.crop(model.line_fids(lines, len(pattern.times_s)))


def start_with_scaled_linewidths(model: LineModel, factor: float) -> Floats:
    """Return the model's starting parameters, with the free linewidths multiplied by a factor."""
    # The Gaussian decay parameter is proportional to the square of the linewidth.
    factors = np.select(
        [model.parameter_kind == DAMPING, model.parameter_kind == GAUSS], [factor, factor**2], 1.0
    )
    return np.clip(model.start * factors, model.lower, model.upper)


def fit_mean_for_start(
    fitter: Fitter, pattern: Pattern, mean_fid: NDArray, noise_sd: float, water: NDArray | None
) -> Floats:
    """Return the parameters from which every voxel starts, by fitting the aligned mean FID.

    The mean is fitted from several sets of starting values, and the best fit is used. If all these
    fits fail, the result is the model's own starting values.
    """
    model = fitter.model
    guesses = [start_with_scaled_linewidths(model, factor) for factor in _MEAN_LINEWIDTH_FACTORS]
    if np.count_nonzero(model.parameter_kind == PHASE) > 1:
        guesses += [_with_estimated_phases(pattern, guess, mean_fid) for guess in guesses]
    starts = np.vstack(
        [Starter(pattern, guess).starts(mean_fid[None], np.array([noise_sd])) for guess in guesses]
    )

    # The block has one copy of the mean for each set of starting values.
    n_starts = len(starts)
    waters = None if water is None else np.tile(water, (n_starts, 1))
    block = Block(np.tile(mean_fid, (n_starts, 1)), np.full(n_starts, noise_sd), starts, waters)
    estimates = fitter.fit(block)
    best = _choose_best_fit(fitter, block, estimates)
    if best is None:
        return model.start

    # A line that is not significant in the mean has no reliable shift or linewidth. So parameters
    # that belong only to such lines keep the model's starting values.
    theta = estimates.theta[best]
    jacobian = model.table_derivative[AMPLITUDE]
    amplitude_variance = np.einsum("lp,pq,lq->l", jacobian, estimates.covariance[best], jacobian)
    is_present = model.lines(theta)[AMPLITUDE] ** 2 > _SINGLE_TEST_CHI2 * amplitude_variance
    return np.where(model.table_derivative[:, is_present].any(axis=(0, 1)), theta, model.start)


def _choose_best_fit(fitter: Fitter, block: Block, estimates: Estimates) -> int | None:
    """Return the index of the best of several fits of one FID, or None if they all failed.

    Two peaks that have swapped their shifts fit just as well. So among the fits that are not
    clearly worse than the one with the lowest χ², the fit whose shifts have changed least wins.
    """
    model = fitter.model
    n_fits = len(block.fids)
    fits, residuals = fits_and_residuals(model, block.fids, estimates)
    all_scores = score_fit(fitter, estimates, fits, residuals, block.noise_sd)
    # All these fits use the same model, so the model's misfit favours none of them.
    all_scores = all_scores._replace(misfit=np.zeros(n_fits))
    scores = [all_scores.take(slice(index, index + 1)) for index in range(n_fits)]

    lowest = min(scores, key=lambda score: np.nan_to_num(score.chi2[0], nan=np.inf))
    if not np.isfinite(lowest.chi2[0]):
        return None
    total_shift_hz = np.abs(estimates.theta - model.start)[
        :, model.parameter_kind == FREQUENCY
    ].sum(axis=1)
    is_worse = [lowest.clearly_beats(score, n_fits) or np.isnan(score.chi2[0]) for score in scores]
    return int(np.where(is_worse, np.inf, total_shift_hz).argmin())


def _with_estimated_phases(pattern: Pattern, theta: Floats, fid: NDArray) -> Floats:
    """Return a copy of ``theta`` whose free phases come from a complex linear fit to the FID."""
    model = pattern.model
    phase_parameters = np.flatnonzero(model.parameter_kind == PHASE)
    # The lines that share a phase are summed into one signal.
    has_phase = model.parameter_index[PHASE] == phase_parameters[:, None]
    signals = (has_phase * model.lines(theta)[AMPLITUDE]) @ _unit_line_signals(pattern, theta)
    coefficients = np.linalg.lstsq(signals.T, pattern.crop(fid[None])[0])[0]

    new_theta = theta.copy()
    new_theta[phase_parameters] += np.angle(coefficients)
    return np.clip(new_theta, model.lower, model.upper)
