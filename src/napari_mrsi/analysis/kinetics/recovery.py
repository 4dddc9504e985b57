"""PCr's recovery after exercise, which ends at t₀:

    PCr(t) = PCr_∞ - ΔPCr · exp(-(t - t₀) / τ)

The initial rate is ΔPCr / τ. τ grows as the pH at the end of exercise falls, and the initial rate
does not (Roussel et al., Biochim Biophys Acta 2000, doi:10.1016/S0005-2728(99)00111-5, abstract).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.analysis.kinetics.courses import Courses, Kinetics, Rate, needed, place_of
from napari_mrsi.analysis.kinetics.exponential import WILD, fit_exponential
from napari_mrsi.analysis.titration import ph
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.verdict import MAX_PH_SD
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.phosphorus import PhosphorusConstants

ACID_PH = 6.8
"""Our own threshold for the warning: the effect on τ sets in gradually."""
_FEWEST_FRAMES = 5
SEEN_SDS = 3.0
_OVERSHOOT = 0.1
"""First frames that lie further below the last, as a share of the recovery, are not at rest."""
_SLACK_S = 1.0
"""A frame that lies so shortly before a start that was found still counts."""


class Exercise(NamedTuple):
    """In s. ``begins`` is that of the first frame if no rest is seen."""

    begins: float
    ends: float
    ends_sd: float


def find_exercise(courses: Courses, ends_s: float | None) -> Exercise:
    """From the course that the voxels share: rest, a fall, and the recovery."""
    from scipy.ndimage import median_filter
    from scipy.optimize import least_squares

    t = courses.times_s
    if ends_s is not None and (t >= ends_s).sum() < _FEWEST_FRAMES:
        cause = f"Fewer than {_FEWEST_FRAMES} frames follow the start of recovery at {ends_s:g} s"
        raise MrsiError(cause, f"Check --start-s: the frames run from {t[0]:g} to {t[-1]:g} s")
    values, weights = courses.of(needed(courses.names, "recovery", "PCr"))
    if not weights.any() or (ends_s is not None and ends_s <= t[1]):
        return Exercise(t[0], t[0] if ends_s is None else ends_s, 0.0)
    shared, sureness = _shared_course(values, weights)
    used = sureness > 0
    around = median_filter(shared, 3, mode="mirror")
    used[1:] &= (np.abs(shared - around) < np.ptp(around) / 2 + 5)[1:]  # a corrupted frame
    span, step = np.ptp(t), np.median(np.diff(t))

    def misses(x: Floats) -> Floats:
        rest, lowest, plateau, share, ends, bend, log_tau = x
        ends = ends if ends_s is None else ends_s
        begins = t[0] + share * (ends - t[0])
        done = np.clip((t - begins) / (ends - begins + 1e-9), 0, 1)
        fall = rest + (lowest - rest) * np.expm1(-bend * done) / np.expm1(-bend)
        rise = plateau + (lowest - plateau) * np.exp(-np.maximum(t - ends, 0) / np.exp(log_tau))
        return ((np.where(t < ends, fall, rise) - shared) * sureness)[used]

    filled = np.interp(t, t[used], shared[used])
    smooth = np.convolve(np.pad(filled, 1, "edge"), np.ones(3) / 3, "valid")
    latest = t[max(len(t) - _FEWEST_FRAMES, 1)]
    deepest = min(t[smooth.argmin()], latest)
    late = t[np.flatnonzero(smooth < smooth.min() + 0.25 * np.ptp(smooth) + 1e-9)[-1]]
    low = [-np.inf] * 3 + [0, t[0], -6, np.log(step / 2)]
    high = [np.inf] * 3 + [0.98, latest, 30, np.log(5 * span)]
    starts = (
        np.clip([smooth[0], smooth.min(), smooth[-1], share, ends, 2, np.log(span / 8)], low, high)
        for ends in (deepest, late - step / 2, late - 2.5 * step)
        for share in (0.2, 0.6)
    )
    fits = (
        least_squares(misses, x, bounds=(low, high), x_scale="jac", max_nfev=60) for x in starts
    )
    best = min(fits, key=lambda fit: fit.cost)
    gain = max(2 * best.cost / max(used.sum() - 7, 1), 1)
    ends, sd = ends_s, 0.0
    if ends is None:
        ends, sd = best.x[4], np.sqrt(gain * np.linalg.pinv(best.jac.T @ best.jac)[4, 4])
    rest, lowest, plateau, share = best.x[:4]
    recovered = plateau + (lowest - plateau) * np.exp((ends - t[-1]) / np.exp(best.x[6]))
    seen = SEEN_SDS * gain**0.5
    if rest - lowest > seen and recovered - rest < max(_OVERSHOOT * (recovered - lowest), seen):
        return Exercise(t[0] + share * (ends - t[0]), float(ends), float(min(sd, span)))
    # It begins during the exercise, or with the recovery.
    only = fit_exponential(t[used] - t[0], shared[None, used], sureness[None, used] ** 2).curve[0]
    squares = np.sum(((only - shared[used]) * sureness[used]) ** 2)
    if ends_s is None and squares - 2 * best.cost < seen**2:
        return Exercise(t[0], t[0], 0.0)
    if ends_s is None and ends < t[0] + 2.5 * step:  # these frames may not be in a steady state
        return Exercise(t[0], t[0], float(ends - t[0]))
    return Exercise(t[0], float(ends), float(min(sd, span)))


def _shared_course(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The change that the voxels have in common, in units of its usual SD; and each frame's
    inverse SD in those units."""
    taken = weights > 0
    usual = weights.sum(axis=1, keepdims=True) / np.maximum(taken.sum(axis=1, keepdims=True), 1)
    level = np.average(values, 1, weights + 1e-300, keepdims=True)
    changes = (values - level) * taken * np.sqrt(usual)
    voxels = np.linalg.svd(changes, full_matrices=False)[0][:, 0]
    voxels = np.maximum(voxels * np.sign(voxels.sum() or 1), 0)
    voxels /= np.linalg.norm(voxels)
    variance = voxels**2 @ (usual / np.where(taken, weights, np.inf))
    return voxels @ changes, np.where(variance > 0, variance, np.inf) ** -0.5


def recovery(courses: Courses, exercise: Exercise, constants: PhosphorusConstants) -> Kinetics:
    t, (begins, ends, ends_sd) = courses.times_s, exercise
    place = needed(courses.names, "recovery", "PCr")
    values, weights = courses.of(place)
    # A frame from before the true end would bend the curve, and leaving one out only adds noise.
    slack = min(np.diff(t).min() / 4, _SLACK_S) if ends_sd else 1e-6
    after, at_rest = t >= ends + min(ends_sd, np.ptp(t) / 20) - slack, t < begins - 1e-6
    after[-_FEWEST_FRAMES:] = True
    fit = fit_exponential(t[after] - ends, values[:, after], weights[:, after])
    plateau, gap, tau = fit.values.T
    known, timed = fit.determined & (gap > 0), ends_sd / tau
    if rested := bool(at_rest.any()):
        own, sure = values[:, at_rest], weights[:, at_rest]
        misses = np.abs(own - np.median(own, axis=1, keepdims=True)) * np.sqrt(sure)
        sure = sure * (misses <= WILD * np.maximum(np.median(misses, axis=1, keepdims=True), 1))
        rest_variance = 1 / sure.sum(axis=1)
        rest = (sure * own).sum(axis=1) * rest_variance
        left = (plateau - gap) / rest
        depletion_sd = np.hypot(fit.sd_of(1, -1, 0), left * np.sqrt(rest_variance)) / rest
        rate_sd = np.hypot(fit.sd_of(0, 1, -gap / tau), gap * np.sqrt(rest_variance) / rest)
    else:
        rest, left = plateau, 1 - gap / plateau
        depletion_sd = fit.sd_of(-gap / plateau, 1, 0) / plateau
        rate_sd = fit.sd_of(-gap / plateau, 1, -gap / tau)
    depletion_sd, rate_sd = (
        np.hypot(depletion_sd, timed * gap / rest),
        np.hypot(rate_sd, timed * gap),
    )
    of_rest = "that at rest" if rested else "PCr_∞, since no frame at rest was found"
    formula = f"PCr_∞ - ΔPCr·exp(-(t - t₀)/τ), fitted from t₀ = {ends:.4g} s on"
    tau_sd = np.maximum(fit.sd_of(0, 0, 1), tau * ~known)
    rates = {
        "tau_s": Rate(tau, tau_sd, known, "s", formula),
        "depletion_percent": Rate(
            100 * (1 - left), 100 * np.abs(depletion_sd), known, "%",
            f"PCr lost at t₀, of {of_rest}"
        ),
        "initial_rate_percent_per_s": Rate(
            100 * gap / tau / rest, 100 * np.abs(rate_sd / tau / rest), known, "%/s",
            f"ΔPCr/τ, in per cent of {of_rest}",
        ),
    }  # fmt: skip
    if courses.pi_ppm is not None:
        rates |= _ph_rates(courses, at_rest, exercise, constants)
    curve = np.full(values.shape, np.nan)
    curve[:, after] = fit.curve
    return Kinetics(rates, {courses.names[place]: curve})


def _ph_rates(
    courses: Courses, at_rest: NDArray[np.bool_], exercise: Exercise, constants: PhosphorusConstants
) -> dict[str, Rate]:
    """Pi's shift is smoothed over the frames already, so averaging does not lessen its SD."""
    assert courses.pi_ppm is not None
    ppm, ppm_sd = courses.pi_ppm
    size, weights = courses.of(place_of(courses.names, "Pi", "Pin") or 0)
    frames = np.arange(len(at_rest))
    near = np.abs(frames - frames[:, None]) <= 1

    def seen(chosen: NDArray) -> NDArray[np.bool_]:
        return (size * weights) @ chosen > SEEN_SDS * np.sqrt(weights @ chosen)

    def rate(distance: Floats, sd: Floats, there: NDArray[np.bool_], when: str) -> Rate:
        value, slope = ph(distance, constants)
        sd = np.abs(slope) * sd
        there = there & np.isfinite(value) & (sd < MAX_PH_SD)
        return Rate(value, np.where(there, sd, np.fmax(sd, 0.5)), there, "", f"pH {when}")

    rows, clear = np.arange(len(ppm)), seen(near)
    rates = {}
    if at_rest.any():
        shares = np.nan_to_num(ppm_sd**-2.0) * at_rest + 1e-300
        mean = np.average(np.nan_to_num(ppm), 1, shares)
        sd = np.sqrt(np.average(np.nan_to_num(ppm_sd**2), 1, shares))
        rates["ph_rest"] = rate(mean, sd, seen(at_rest), "in the frames before exercise")
    t = courses.times_s
    end = int(np.abs(t - exercise.ends).argmin())
    slopes = np.nan_to_num(np.abs(np.gradient(ppm, t, axis=1)[:, end]))
    sd = np.hypot(ppm_sd[:, end], slopes * np.hypot(exercise.ends_sd, t[end] - exercise.ends))
    rates["ph_end"] = rate(ppm[:, end], sd, clear[:, end], "in the frame nearest to t₀")
    # Where Pi is not seen, its place errs alike in all voxels, and a minimum would seek that out.
    clear = clear & courses.pi_in_voxels
    lowest = np.where(clear & np.isfinite(ppm), ppm + ppm_sd, np.inf).argmin(axis=1)
    # A frame with an unsure pH, as from a split Pi, may hide a lower one.
    hidden = ppm[rows, lowest] - np.where(clear, np.nan_to_num(ppm - ppm_sd), np.inf).min(axis=1)
    sd, there = np.fmax(ppm_sd[rows, lowest], hidden / 2), np.asarray(clear.any(axis=1))
    rates["ph_lowest"] = rate(ppm[rows, lowest], sd, there, "at its lowest, where Pi is seen")
    return rates
