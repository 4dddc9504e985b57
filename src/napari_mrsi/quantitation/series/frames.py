"""Fit all the frames of a block of voxels, with lineshapes that the frames share.

The fit of the frames' mean gives each voxel a set of signals Bₖ(t) at unit amplitude. Here a
*signal* is the sum of the lines that share one free amplitude. One of the signals, B_p, may be
*mobile*: it changes its shift and linewidth by itself, as Pi does with pH. (The package `model`
calls such a signal *moving*.) The other signals are called *steady*. The model of frame n is

    yₙ(t) = exp(iφₙ + 2πi fₙ t - δₙ t) · [ Σₖ aₙₖ Bₖ(t) + pₙ B_p(t) exp(2πi sₙ t - dₙ t) ].

The amplitudes a and p are real, are free in each frame, and may be negative. The other five
quantities are the *drift*: the phase φ, frequency f and damping δ that all signals have in common,
and the mobile signal's own frequency s and damping d. Each of them is a random walk over the
frames.

Two steps alternate. Linear least squares gives the amplitudes for the current drift. A Gauss-Newton
step then gives each frame a new, noisy estimate of its drift, which is smoothed over the frames
(smoothing.py). Large changes, which such steps would miss, are first found by searches.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Fids, Floats
from napari_mrsi.processing.noise import energy_of, power_of
from napari_mrsi.quantitation.series.smoothing import smooth_random_walk, track_peak

# The rows of a drift array (5, voxel, frame): φ in radians, f in Hz, δ in 1/s, s in Hz, d in 1/s.
N_DRIFT_ROWS = 5
COMMON_PHASE, COMMON_HZ, COMMON_DAMPING, MOBILE_HZ, MOBILE_DAMPING = range(N_DRIFT_ROWS)
MOBILE_ROWS = slice(MOBILE_HZ, MOBILE_DAMPING + 1)

_RIDGE = 1e-9
"""This keeps the linear fit of the amplitudes from being singular."""
_DAMPING_VARIANCE_FACTOR = 30.0
"""The walk of the common damping is given this many times its most likely variance. The most likely
walk would round off a sudden change of linewidth, which would then appear as one of amplitude."""
_MOBILE_PRIOR_SDS = np.array([15.0, 30.0])[:, None, None]
"""The SDs of priors on s (in Hz) and d (in 1/s), centred on zero. They keep a faint mobile signal
near its shift and linewidth in the fit of the mean."""
_MIN_SECOND_LINE_SDS = 5.0
_MIN_SECOND_LINE_FRACTION = 0.3
"""A second line of the mobile signal counts if its amplitude is above both this many SDs and this
fraction of the first line's amplitude."""
_JUMP_BINS_PER_SIDE = 20
"""The search for frequency jumps tries this many offsets on each side of zero."""
_MIN_STEP_BINS = 0.5
"""The SD of the step from frame to frame, in units of the spacing of a search's trial offsets. The
search for frequency jumps uses this SD, and the search for the mobile signal at least this SD."""


class MeanSignals(NamedTuple):
    """The signals that the fit of the frames' mean gives to a block of voxels.

    Attributes
    ----------
    times_s
        (time,) The times of the points.
    signals
        (voxel, signal, time) The Bₖ: one FID for each free amplitude, at unit amplitude.
    amplitudes
        (voxel, signal) The amplitudes in the fit of the mean.
    fixed_signal
        (voxel, time) The part of the fit that has no free amplitude, such as a background.
    mobile_index
        The index of the mobile signal, or None if there is none.
    min_damping
        (2, voxel) The lower bounds of the common damping δ (first row) and of the mobile signal's
        own damping d (second row), in 1/s.
    nuisance
        (time, vector) An orthonormal basis of signals to ignore, such as residual water.
    """

    times_s: Floats
    signals: Fids
    amplitudes: Floats
    fixed_signal: Fids
    mobile_index: int | None
    min_damping: Floats
    nuisance: Fids


class _DriftStep(NamedTuple):
    """A change of one drift quantity, and the inverse variance of that change: (voxel, frame)."""

    change: Floats
    information: Floats


class _AlignmentSteps(NamedTuple):
    """The result of matching each frame against a template.

    Attributes
    ----------
    phase, frequency
        The steps of φ and of f. The phase is measured at ``centre_time_s``, where its error is
        independent of the frequency's error.
    signal_fraction
        (voxel, frame) The fraction of the matched energy that is not due to noise.
    centre_time_s
        (voxel, 1) The mean time of the template, weighted by its power.
    """

    phase: _DriftStep
    frequency: _DriftStep
    signal_fraction: Floats
    centre_time_s: Floats


def exponentials(rate: NDArray, times_s: Floats, offset: NDArray | float = 0.0) -> Fids:
    """Return ``exp(offset + rate · t)`` for evenly spaced times, with time as a new last axis.

    For speed, the N values are computed as the outer product of two tables of about √N values.
    """
    table_size = int(len(times_s) ** 0.5) + 1
    dwell_s = times_s[1] - times_s[0]
    fine_times_s = dwell_s * np.arange(table_size)
    coarse_times_s = times_s[0] + table_size * dwell_s * np.arange(table_size)
    fine = np.exp(rate[..., None] * fine_times_s)
    coarse = np.exp(np.asarray(offset)[..., None] + rate[..., None] * coarse_times_s)
    return (coarse[..., None] * fine[..., None, :]).reshape(*rate.shape, -1)[..., : len(times_s)]


def drift_correction(drift: Floats, times_s: Floats) -> Fids:
    """Return the factors (voxel, frame, time) that remove the common phase and frequency drift."""
    return exponentials(-2j * np.pi * drift[COMMON_HZ], times_s, -1j * drift[COMMON_PHASE])


class FrameFit:
    """The current fit of the frames of a block of voxels. Its methods improve the fit in place.

    After every change of the drift, the amplitudes are fitted again.

    Parameters
    ----------
    fids
        (voxel, frame, time) The frames.
    noise_variance
        (voxel, frame) The variance of the real part of one point; infinite for a missing frame.
    mean
        The signals from the fit of the frames' mean.
    frame_times_s
        (frame,) The time at which each frame was acquired.
    drift
        (5, voxel, frame) The starting drift. This array is updated in place.

    Attributes
    ----------
    drift, drift_variance
        (5, voxel, frame) The drift and its variance.
    amplitudes
        (voxel, frame, signal) The amplitudes a and p.
    unit_covariance
        (voxel, frame, signal, signal) The amplitudes' covariance for a ``noise_variance`` of 1.
    """

    def __init__(
        self,
        fids: Fids,
        noise_variance: Floats,
        mean: MeanSignals,
        frame_times_s: Floats,
        drift: Floats,
    ) -> None:
        self._fids = fids
        self._weights = 1 / noise_variance
        self._mean = mean
        self._frame_times_s = frame_times_s
        self.n_points = fids.shape[2]
        self.drift = drift
        self.drift_variance = np.zeros(drift.shape)

        # The products of all pairs of signals, (voxel, time, pair), give each frame's Gram matrix.
        self._signals = signals = self._remove_nuisance(mean.signals)
        pair_products = (signals[:, :, None].conj() * signals[:, None]).real
        self._pair_products = pair_products.reshape(len(fids), -1, signals.shape[2]).mT
        self._fit_amplitudes()

    def _remove_nuisance(self, fids: Fids) -> Fids:
        """Return the FIDs with the nuisance signals projected out."""
        basis = self._mean.nuisance
        return fids - (fids @ basis.conj()) @ basis.T if basis.size else fids

    def _fit_amplitudes(self) -> None:
        """Fit the amplitudes of every frame by linear least squares, for the current drift.

        This also updates the aligned frames, the common decay and the mobile signal.
        """
        mean, signals = self._mean, self._signals
        times_s, mobile = mean.times_s, mean.mobile_index
        damping = self.drift[COMMON_DAMPING]
        aligned = self._fids * drift_correction(self.drift, times_s) - mean.fixed_signal[:, None]
        self._aligned = self._remove_nuisance(aligned)
        self._decay = exponentials(-damping, times_s)

        # Set up the normal equations: gram @ amplitudes = projections.
        projections = ((self._aligned * self._decay) @ signals.conj().mT).real
        gram = (self._decay**2 @ self._pair_products).reshape(*projections.shape, -1)
        if mobile is not None:  # its row and column differ from frame to frame
            rate = 2j * np.pi * self.drift[MOBILE_HZ] - self.drift[MOBILE_DAMPING] - damping
            evolution = exponentials(rate, times_s)
            self._mobile_signal = self._remove_nuisance(evolution * mean.signals[:, None, mobile])
            overlaps = ((self._mobile_signal * self._decay) @ signals.conj().mT).real
            gram[..., mobile, :] = overlaps
            gram[..., :, mobile] = overlaps
            gram[..., mobile, mobile] = energy_of(self._mobile_signal)
            projections[..., mobile] = np.vecdot(self._mobile_signal, self._aligned).real

        # The matrix is scaled to a unit diagonal before it is inverted.
        norms = np.sqrt(np.diagonal(gram, axis1=2, axis2=3)) + 1e-150
        scale = norms[..., None] * norms[..., None, :]
        ridge = _RIDGE * np.eye(projections.shape[2])
        self.unit_covariance = np.linalg.inv(gram / scale + ridge) / scale
        self.amplitudes = (self.unit_covariance @ projections[..., None])[..., 0]

    def _steady_fit(self, amplitudes: Floats) -> Fids:
        """Return the sum (voxel, frame, time) of the steady signals with these amplitudes."""
        is_steady = np.arange(amplitudes.shape[2]) != self._mean.mobile_index
        return ((amplitudes * is_steady) @ self._signals) * self._decay

    def _mobile_fit(self) -> Fids | float:
        """Return the fitted mobile signal (voxel, frame, time), or zero if there is none."""
        mobile = self._mean.mobile_index
        if mobile is None:
            return 0.0
        return self.amplitudes[..., mobile, None] * self._mobile_signal

    def energies(self) -> tuple[Floats, Floats]:
        """Return the energies (voxel, frame) of the fit and of the residual.

        The fixed signal and the nuisance signals count in neither.
        """
        fit = self._steady_fit(self.amplitudes) + self._mobile_fit()
        return energy_of(fit), energy_of(self._aligned - fit)

    def find_frequency_jumps(self, max_jump_hz: float) -> None:
        """Search for large changes of the common frequency, as when a limb moves.

        Each frame is matched against the mean's fitted spectrum, in any phase.
        """
        offsets_hz = np.linspace(-max_jump_hz, max_jump_hz, 2 * _JUMP_BINS_PER_SIDE + 1)
        mean_fit = self._mean.amplitudes[:, None] @ self._signals
        templates = mean_fit * exponentials(2j * np.pi * offsets_hz, self._mean.times_s)
        template_energy = energy_of(mean_fit)[..., None] + 1e-300
        explained_energy = power_of(self._aligned @ templates.conj().mT) / template_energy
        bins = track_peak(explained_energy * self._weights[..., None] / 2, _MIN_STEP_BINS)
        self.drift[COMMON_HZ] += max_jump_hz * (bins / _JUMP_BINS_PER_SIDE - 1)
        self._fit_amplitudes()

    def find_phase_jumps(self) -> None:
        """Estimate each frame's phase by matching the frame against the mean's steady signals."""
        mean_amplitudes = np.broadcast_to(self._mean.amplitudes[:, None], self.amplitudes.shape)
        steps = self._alignment_steps(self._steady_fit(mean_amplitudes), self._aligned, 1)
        self._apply_smoothed({COMMON_PHASE: steps.phase})
        self._fit_amplitudes()

    def find_mobile_signal(self, offsets_hz: Floats, step_hz: float) -> None:
        """Search for the mobile signal among evenly spaced trial values of s (voxel, offset).

        ``step_hz`` is the SD of the signal's usual step from one frame to the next.
        """
        without_steady = self._aligned - self._steady_fit(self.amplitudes)
        explained_energy = self._match_mobile_signal(without_steady, offsets_hz)
        spacing_hz = offsets_hz[0, 1] - offsets_hz[0, 0]
        step_bins = max(step_hz / spacing_hz, _MIN_STEP_BINS)
        bins = track_peak(explained_energy * self._weights[..., None] / 2, step_bins)
        self.drift[MOBILE_HZ] = offsets_hz[:, :1] + spacing_hz * bins
        self._fit_amplitudes()

    def mobile_splitting_hz(self, offsets_hz: Floats) -> Floats:
        """Return how far from the mobile signal the residual has a second such line, in Hz.

        A second line appears when Pi splits into pools of different pH. The result is (voxel,
        frame), and is zero where there is none. ``offsets_hz`` (voxel, offset) are the trial values
        of s.
        """
        residual = self._aligned - self._steady_fit(self.amplitudes) - self._mobile_fit()
        explained_energy = self._match_mobile_signal(residual, offsets_hz)
        second_energy = explained_energy.max(axis=2)
        first_energy = energy_of(np.asarray(self._mobile_fit()))
        is_significant = second_energy * self._weights > _MIN_SECOND_LINE_SDS**2
        is_large = second_energy > _MIN_SECOND_LINE_FRACTION**2 * first_energy
        second_hz = np.take_along_axis(offsets_hz, explained_energy.argmax(axis=2), axis=1)
        return np.abs(second_hz - self.drift[MOBILE_HZ]) * (is_significant & is_large)

    def _match_mobile_signal(self, fids: Fids, offsets_hz: Floats) -> Floats:
        """Return the energy (voxel, frame, offset) that a positive mobile signal would explain."""
        mean = self._mean
        usual_damping = np.median(self.drift[MOBILE_DAMPING], axis=1, keepdims=True)
        rate = 2j * np.pi * offsets_hz - usual_damping
        templates = exponentials(rate, mean.times_s) * mean.signals[:, None, mean.mobile_index]
        return np.maximum((fids @ templates.conj().mT).real, 0) ** 2 / energy_of(templates)[:, None]

    def refine_drift(self, frame_weights: Floats | None = None) -> None:
        """Take one smoothed Gauss-Newton step in all the drift quantities.

        If the frames' weights in their mean are given, the weighted mean of δ is kept at zero. The
        frames then have, on average, the linewidths of the mean's fit.
        """
        has_mobile = self._mean.mobile_index is not None
        steady_fit = self._steady_fit(self.amplitudes)

        # The template has the frame's own amplitudes, without negative ones. A trace of the mean's
        # amplitudes keeps it from being zero.
        template = self._steady_fit(
            np.maximum(self.amplitudes, 0) + 1e-3 * self._mean.amplitudes[:, None]
        )
        # Of amplitudes that are fitted to pure noise, half are positive and so enter the template.
        n_fitted = self.amplitudes.shape[2] / 2
        alignment = self._alignment_steps(template, self._aligned - self._mobile_fit(), n_fitted)

        # The amplitudes were fitted to each frame, so only the residual informs on the damping.
        residual = self._aligned - self._mobile_fit() - steady_fit
        steps = {
            COMMON_PHASE: alignment.phase,
            COMMON_HZ: alignment.frequency,
            COMMON_DAMPING: self._damping_step(steady_fit, residual, alignment),
        }
        if has_mobile:
            steps[MOBILE_HZ], steps[MOBILE_DAMPING] = self._mobile_steps(residual)
        del residual  # it is as large as the frames, and the next fit needs the memory

        previous_hz = self.drift[COMMON_HZ].copy()
        self._apply_smoothed(steps)
        # The phase was measured at the centre time, whereas φ is the phase at time zero.
        frequency_change_hz = self.drift[COMMON_HZ] - previous_hz
        self.drift[COMMON_PHASE] -= 2 * np.pi * frequency_change_hz * alignment.centre_time_s

        if frame_weights is not None:
            mean_damping = (self.drift[COMMON_DAMPING] @ frame_weights)[:, None]
            self.drift[COMMON_DAMPING] -= mean_damping
            if has_mobile:  # its total damping, δ + d, stays the same
                self.drift[MOBILE_DAMPING] += mean_damping
        damping_rows = (COMMON_DAMPING, MOBILE_DAMPING)
        for row, lower_bound in zip(damping_rows, self._mean.min_damping, strict=True):
            self.drift[row] = np.maximum(self.drift[row], lower_bound[:, None])
        self._fit_amplitudes()

    def _alignment_steps(self, template: Fids, fids: Fids, n_fitted: float) -> _AlignmentSteps:
        """Return the steps of φ and f that align each frame with its template.

        ``n_fitted`` is the χ² that the template is expected to gain from having been fitted to the
        same noise.
        """
        times_s = self._mean.times_s
        power = power_of(template)
        energy = power.sum(axis=2) + 1e-300
        centre_time_s = (power.sum(axis=1) @ times_s / energy.sum(axis=1))[:, None]
        relative_times_s = times_s - centre_time_s
        time_variance = (power @ relative_times_s[..., None] ** 2)[..., 0] / energy + 1e-30

        # The information on the phase is the χ² of the match, less what noise alone would give: 2
        # for a complex amplitude, and n_fitted.
        match = np.vecdot(template, fids)
        match_chi2 = power_of(match) / energy * self._weights
        information = np.maximum(match_chi2 - 2 - n_fitted, 0)

        # The frequency is the slope of the phase over time. Its step is limited to one radian over
        # the template's duration.
        first_moment = np.vecdot(template * relative_times_s[:, None], fids)
        curvature = 2 * np.pi * time_variance * power_of(match) + 1e-300
        step_hz = (first_moment * match.conj()).imag / curvature
        max_step_hz = 1 / (2 * np.pi * np.sqrt(time_variance))
        step_hz = np.clip(step_hz, -max_step_hz, max_step_hz)

        return _AlignmentSteps(
            phase=_DriftStep(np.angle(match), information),
            frequency=_DriftStep(step_hz, information * 4 * np.pi**2 * time_variance),
            signal_fraction=information / (match_chi2 + 1e-300),
            centre_time_s=centre_time_s,
        )

    def _damping_step(self, fit: Fids, residual: Fids, alignment: _AlignmentSteps) -> _DriftStep:
        """Return the Gauss-Newton step of δ, given the fit of the steady signals."""
        times_s = self._mean.times_s
        power = power_of(fit)
        # The second term allows for the part of the change that the amplitudes can absorb.
        energy = power.sum(axis=2) + 1e-300
        curvature = power @ times_s**2 - (power @ times_s) ** 2 / energy + 1e-300
        step = -np.vecdot(fit * times_s, residual).real / curvature
        max_step = 1 / alignment.centre_time_s
        information = curvature * self._weights * alignment.signal_fraction
        return _DriftStep(np.clip(step, -max_step / 4, max_step), information)

    def _mobile_steps(self, residual: Fids) -> tuple[_DriftStep, _DriftStep]:
        """Return the Gauss-Newton steps of s and of d, including their priors.

        The arrays with a first axis of length 2 have s first and d second.
        """
        mobile, times_s = self._mean.mobile_index, self._mean.times_s
        amplitude = self.amplitudes[..., mobile]
        # A frame gives no information unless the mobile signal is more than 1 SD above zero.
        unit_variance = self.unit_covariance[..., mobile, mobile]
        amplitude_chi2 = np.maximum(amplitude, 0) ** 2 * self._weights / unit_variance
        signal_fraction = np.maximum(1 - 1 / (amplitude_chi2 + 1e-300), 0)

        power = power_of(self._mobile_signal)
        energy = power.sum(axis=2)
        second_moment = power @ times_s**2
        curvatures = np.array(
            [4 * np.pi**2 * second_moment, second_moment - (power @ times_s) ** 2 / energy]
        )
        gradient = np.vecdot(self._mobile_signal * times_s, residual)
        gradient = gradient / np.where(signal_fraction > 0, amplitude, np.inf)
        steps = np.array([2 * np.pi * gradient.imag, -gradient.real]) / curvatures
        # Over the signal's duration, a step may change the phase by at most one radian, and the
        # exponent of the decay by at most 0.5.
        inverse_duration = np.sqrt(energy / second_moment)
        max_steps = np.array([1 / (2 * np.pi), 0.5])[:, None, None] * inverse_duration
        steps = np.clip(steps, -max_steps, max_steps)
        data_information = curvatures * amplitude**2 * self._weights * signal_fraction

        # The prior's information is divided among the frames, so that it counts only once.
        prior_information = 1 / (len(self._frame_times_s) * _MOBILE_PRIOR_SDS**2)
        information = data_information + prior_information
        steps = (
            data_information * steps - prior_information * self.drift[MOBILE_ROWS]
        ) / information
        return _DriftStep(steps[0], information[0]), _DriftStep(steps[1], information[1])

    def _apply_smoothed(self, steps: dict[int, _DriftStep]) -> None:
        """Add the steps to their rows of the drift, and smooth those rows over the frames."""
        rows = list(steps)
        changes = np.array([step.change for step in steps.values()])
        information = np.array([step.information for step in steps.values()])
        if COMMON_PHASE in steps:
            # Unwrap the new phases, so that the walk has no jumps of 2π.
            index = rows.index(COMMON_PHASE)
            is_measured = information[index] > 0
            new_phase = np.unwrap(self.drift[COMMON_PHASE] + changes[index] * is_measured, axis=1)
            changes[index] = new_phase - self.drift[COMMON_PHASE]

        information = information + 1e-12 * information.mean(axis=2, keepdims=True) + 1e-30
        is_damping = np.equal(rows, COMMON_DAMPING)
        variance_factor = np.where(is_damping, _DAMPING_VARIANCE_FACTOR, 1.0)[:, None]
        smoothed, variance = smooth_random_walk(
            self.drift[rows] + changes, information, self._frame_times_s, variance_factor
        )

        total_information = information.sum(axis=2, keepdims=True)
        has_information = total_information > 1e-20
        self.drift[rows] = np.where(has_information, smoothed, self.drift[rows])
        # The variance of the walk's average is left out, since the mean's fit already includes it.
        average_variance = 1 / total_information
        self.drift_variance[rows] = np.maximum(variance - average_variance, 0) * has_information
