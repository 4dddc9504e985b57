"""The model for the recovery of PCr after an exercise that ends at the time t₀.

    PCr(t) = PCr_∞ - ΔPCr · exp(-(t - t₀) / τ)

The results are τ, the depletion of PCr at t₀, the initial rate ΔPCr / τ, and the pH at rest, at t₀
and at its lowest. τ grows as the pH at the end of exercise falls, but the initial rate does not
change (Roussel et al., Biochim Biophys Acta 2000, doi:10.1016/S0005-2728(99)00111-5, abstract).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.analysis.kinetics.courses import Courses, Kinetics, Rate, find_index, require_index
from napari_mrsi.analysis.kinetics.exponential import OUTLIER_SDS, fit_exponential
from napari_mrsi.analysis.titration import ph
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.verdict import MAX_PH_SD
from napari_mrsi.settings.phosphorus import PhosphorusConstants

MIN_RECOVERY_FRAMES = 5
"""The recovery is fitted to at least this many frames."""
DETECTION_SDS = 3.0
"""A signal or a change counts as detected if it is larger than this many SDs."""
_MAX_EARLY_S = 1.0
"""If t₀ is estimated, the fit of the recovery starts about one SD after it. A frame up to this much
before that start is still used, or up to a quarter of the shortest frame interval if that is less.
"""
_UNDETERMINED_PH_SD = 0.5
"""An undetermined pH gets at least this SD."""


class Exercise(NamedTuple):
    """When the exercise starts and ends, and the SD of its end t₀.

    If no rest was found before the exercise, ``start_s`` is the time of the first frame.
    """

    start_s: float
    end_s: float
    end_sd_s: float


def fit_recovery(courses: Courses, exercise: Exercise, constants: PhosphorusConstants) -> Kinetics:
    """Return τ, the depletion and the initial rate of each course, and its pH if Pi is fitted.

    The depletion and the initial rate are in per cent of the resting PCr, or of PCr_∞ if no frame
    is at rest.
    """
    times_s = courses.times_s
    pcr_index = require_index(courses.names, "recovery", "PCr")
    pcr, weights = courses.amplitudes_and_weights(pcr_index)
    is_at_rest = times_s < exercise.start_s - 1e-6
    is_recovering = _recovery_frames(times_s, exercise)

    fit = fit_exponential(
        times_s[is_recovering] - exercise.end_s, pcr[:, is_recovering], weights[:, is_recovering]
    )
    plateau, rise, tau = fit.parameters.T
    is_determined = fit.is_determined & (rise > 0)
    # An undetermined τ gets an SD of at least 100%.
    tau_sd = np.maximum(fit.propagate_sd(d_tau=1), tau * ~is_determined)

    # The depletion and the initial rate are relative to the resting PCr. `rate_sd` is still to be
    # divided by τ and by the resting PCr.
    if is_at_rest.any():
        resting_pcr, resting_variance = _resting_level(pcr[:, is_at_rest], weights[:, is_at_rest])
        resting_sd = np.sqrt(resting_variance)
        remaining_fraction = (plateau - rise) / resting_pcr
        end_level_sd = fit.propagate_sd(d_plateau=1, d_rise=-1)
        depletion_sd = np.hypot(end_level_sd, remaining_fraction * resting_sd) / resting_pcr
        rate_sd = np.hypot(
            fit.propagate_sd(d_rise=1, d_tau=-rise / tau), rise * resting_sd / resting_pcr
        )
        baseline = "the resting PCr"
    else:
        resting_pcr = plateau
        remaining_fraction = 1 - rise / plateau
        depletion_sd = fit.propagate_sd(d_plateau=-rise / plateau, d_rise=1) / plateau
        rate_sd = fit.propagate_sd(d_plateau=-rise / plateau, d_rise=1, d_tau=-rise / tau)
        baseline = "PCr_∞, since no frame at rest was found"

    # An error in t₀ changes the fitted rise by the fraction (error / τ).
    timing_sd = exercise.end_sd_s / tau * rise
    depletion_sd = np.hypot(depletion_sd, timing_sd / resting_pcr)
    rate_sd = np.hypot(rate_sd, timing_sd)

    formula = f"PCr_∞ - ΔPCr·exp(-(t - t₀)/τ), fitted from t₀ = {exercise.end_s:.4g} s on"
    rates = {
        "tau_s": Rate(tau, tau_sd, is_determined, "s", formula),
        "depletion_percent": Rate(
            100 * (1 - remaining_fraction),
            100 * np.abs(depletion_sd),
            is_determined,
            "%",
            f"the loss of PCr at t₀, in per cent of {baseline}",
        ),
        "initial_rate_percent_per_s": Rate(
            100 * rise / tau / resting_pcr,
            100 * np.abs(rate_sd / tau / resting_pcr),
            is_determined,
            "%/s",
            f"ΔPCr/τ, in per cent of {baseline}",
        ),
    }
    if courses.pi_shift_ppm is not None:
        rates |= _ph_values(courses, is_at_rest, exercise, constants)

    curve = np.full(pcr.shape, np.nan)
    curve[:, is_recovering] = fit.curve
    description = (
        "The time constant τ of PCr recovery was obtained from a mono-exponential fit to the PCr "
        f"amplitudes after the end of exercise, at {exercise.end_s:.4g} s."
    )
    return Kinetics(rates, {courses.names[pcr_index]: curve}, description)


def _recovery_frames(times_s: Floats, exercise: Exercise) -> NDArray[np.bool_]:
    """Return whether each frame is used for the fit of the recovery.

    A frame from before the true end of exercise would bias the fit, whereas leaving out a good
    frame only adds noise. So the frames start about one SD after an estimated end. The last
    `MIN_RECOVERY_FRAMES` frames are always used.
    """
    margin_s = min(exercise.end_sd_s, np.ptp(times_s) / 20)
    tolerance_s = min(np.diff(times_s).min() / 4, _MAX_EARLY_S) if exercise.end_sd_s else 1e-6
    is_recovering = times_s >= exercise.end_s + margin_s - tolerance_s
    is_recovering[-MIN_RECOVERY_FRAMES:] = True
    return is_recovering


def _resting_level(amplitudes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the weighted mean of the frames at rest, without outliers, and its variance.

    ``amplitudes`` and their inverse variances ``weights`` are (course, frame).
    """
    median = np.median(amplitudes, axis=1, keepdims=True)
    deviations = np.abs(amplitudes - median) * np.sqrt(weights)
    max_deviation = OUTLIER_SDS * np.maximum(np.median(deviations, axis=1, keepdims=True), 1)
    weights = weights * (deviations <= max_deviation)
    variance = 1 / weights.sum(axis=1)
    return (weights * amplitudes).sum(axis=1) * variance, variance


def _ph_values(
    courses: Courses,
    is_at_rest: NDArray[np.bool_],
    exercise: Exercise,
    constants: PhosphorusConstants,
) -> dict[str, Rate]:
    """Return the pH at rest, at the end of exercise, and at its lowest.

    The pH at rest is left out if no frame is at rest.
    """
    assert courses.pi_shift_ppm is not None
    shift_ppm, shift_sd = courses.pi_shift_ppm
    pi, weights = courses.amplitudes_and_weights(find_index(courses.names, "Pi", "Pin") or 0)

    def detects_pi(frame_mask: NDArray) -> NDArray[np.bool_]:
        """Return whether the weighted mean of Pi over the frames in a mask is significant."""
        return (pi * weights) @ frame_mask > DETECTION_SDS * np.sqrt(weights @ frame_mask)

    def to_ph(shift: Floats, sd: Floats, has_pi: NDArray[np.bool_], when: str) -> Rate:
        value, slope = ph(shift, constants)
        ph_sd = np.abs(slope) * sd
        is_determined = has_pi & np.isfinite(value) & (ph_sd < MAX_PH_SD)
        ph_sd = np.where(is_determined, ph_sd, np.fmax(ph_sd, _UNDETERMINED_PH_SD))
        return Rate(value, ph_sd, is_determined, "", f"pH {when}")

    # (course, frame): whether Pi is detected in the frame together with its two neighbours
    frames = np.arange(len(is_at_rest))
    has_pi = detects_pi(np.abs(frames - frames[:, None]) <= 1)
    rates = {}

    if is_at_rest.any():
        # The shift of Pi is already smoothed over the frames, so averaging does not reduce its SD.
        frame_weights = np.nan_to_num(shift_sd**-2.0) * is_at_rest + 1e-300
        rest_shift = np.average(np.nan_to_num(shift_ppm), 1, frame_weights)
        rest_sd = np.sqrt(np.average(np.nan_to_num(shift_sd**2), 1, frame_weights))
        rates["ph_rest"] = to_ph(
            rest_shift, rest_sd, detects_pi(is_at_rest), "in the frames before exercise"
        )

    # The SD at the end of exercise includes the change of the shift over the error in time.
    times_s = courses.times_s
    end_frame = int(np.abs(times_s - exercise.end_s).argmin())
    ppm_per_s = np.nan_to_num(np.abs(np.gradient(shift_ppm, times_s, axis=1)[:, end_frame]))
    time_error_s = np.hypot(exercise.end_sd_s, times_s[end_frame] - exercise.end_s)
    end_sd = np.hypot(shift_sd[:, end_frame], ppm_per_s * time_error_s)
    rates["ph_end"] = to_ph(
        shift_ppm[:, end_frame], end_sd, has_pi[:, end_frame], "in the frame nearest to t₀"
    )

    # Where single voxels do not show Pi, its fitted shift has a similar error in all of them. The
    # search for a region's minimum would pick out such frames, so they are left out.
    is_candidate = has_pi & courses.has_pi_in_voxels
    upper_bounds = np.where(is_candidate & np.isfinite(shift_ppm), shift_ppm + shift_sd, np.inf)
    at_lowest = np.arange(len(shift_ppm)), upper_bounds.argmin(axis=1)
    # A frame with an uncertain pH, as from a split Pi peak, may hide a lower value.
    lower_bounds = np.where(is_candidate, np.nan_to_num(shift_ppm - shift_sd), np.inf)
    possible_drop = shift_ppm[at_lowest] - lower_bounds.min(axis=1)
    rates["ph_lowest"] = to_ph(
        shift_ppm[at_lowest],
        np.fmax(shift_sd[at_lowest], possible_drop / 2),
        np.asarray(is_candidate.any(axis=1)),
        "at its lowest, among the frames in which Pi is detected",
    )
    return rates
