"""A time course's kinetic model, for its voxels and for its regions."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.analysis.kinetics.courses import Courses, Kinetics, place_of
from napari_mrsi.analysis.kinetics.pyruvate import pyruvate
from napari_mrsi.analysis.kinetics.recovery import (
    ACID_PH,
    SEEN_SDS,
    Exercise,
    find_exercise,
    recovery,
)
from napari_mrsi.analysis.kinetics.uptake import uptake
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.estimate import Estimate, propagated_sd
from napari_mrsi.model.map import Kind, Map
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import find
from napari_mrsi.model.status import Status
from napari_mrsi.model.time_course import TimeCourse
from napari_mrsi.model.timing import Timing
from napari_mrsi.model.values import QUALITY_MAPS
from napari_mrsi.model.verdict import Verdict
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import in_blocks
from napari_mrsi.settings.fit import Method

_STILL_HZ = 0.01


def model_for(
    method: Method, timing: Timing, exercise: Exercise | None
) -> Callable[[Courses], Kinetics] | None:
    asked = method.dynamic
    if asked.kinetics == "recovery" and exercise is not None:
        return partial(recovery, exercise=exercise, constants=method.phosphorus)
    if asked.kinetics == "pyruvate":
        return partial(pyruvate, timing=timing, t1_s=method.phosphorus.t1_s, start_s=asked.start_s)
    return partial(uptake, start_s=asked.start_s) if asked.kinetics == "uptake" else None


def check_kinetics(method: Method, timing: Timing, names: tuple[str, ...]) -> None:
    """Raise now what the kinetics would raise after the fit."""
    typed = [*timing.flips_deg, *method.phosphorus.t1_s] * (method.dynamic.kinetics == "pyruvate")
    for name in typed:
        if name and not find(name, names):
            cause = f"A flip angle or a T1 is given for '{name}', which is not fitted"
            raise MrsiError(cause, f"Choose from {', '.join(names[:12])}")
    shape = (0, len(timing.times_s), len(names))
    none = Courses(
        names, timing.times_s, np.zeros(shape), np.zeros((*shape, len(names))),
        np.zeros((0, len(names), len(names))),
    )  # fmt: skip
    if method.dynamic.kinetics == "recovery":
        find_exercise(none, method.dynamic.start_s)
    elif model := model_for(method, timing, None):
        model(none)


def courses_of(course: TimeCourse, voxels: NDArray[np.intp]) -> Courses:
    at, names = np.unravel_index(voxels, course.data.geometry.shape), course.mean.metabolites
    values, scale = course.values, course.scale_covariance[at]
    amplitude = values.amplitude[at]
    shared = scale[:, None] * amplitude[..., None] * amplitude[..., None, :]
    pi, pcr, distance = place_of(names, "Pi", "Pin"), place_of(names, "PCr"), None
    if pi is not None and pcr is not None:
        gradient = np.eye(len(names))[pi] - np.eye(len(names))[pcr]
        shifts = values.shift_ppm[at]
        sd = propagated_sd(gradient, values.shift_covariance[at])
        distance = Estimate(shifts[..., pi] - shifts[..., pcr], sd)
    # A width that drifts errs alike in neighbouring frames. Over the time of a rate it is then as
    # good as free, which doubles an amplitude's variance.
    widths = np.nan_to_num(np.diff(values.quality[at][..., QUALITY_MAPS.index("linewidth_hz")]))
    drifts = np.abs(widths).sum(axis=1) > _STILL_HZ
    covariance = (values.amplitude_covariance[at] - shared) * (1 + drifts[:, None, None, None])
    return Courses(names, course.timing.times_s, amplitude, covariance, scale, distance)


def _model_of(course: TimeCourse) -> Callable[[Courses], Kinetics] | None:
    exercise_s = course.mean.scan_model.exercise_s
    exercise = Exercise(*exercise_s) if exercise_s else None
    return model_for(course.mean.settings.method, course.timing, exercise)


def with_rates(course: TimeCourse) -> TimeCourse:
    """A time course with its kinetics. A rate that is undetermined says nothing of the voxel."""
    if (model := _model_of(course)) is None:
        return course
    spectra, shape = course.mean.values, course.data.geometry.shape
    fitted = np.flatnonzero(spectra.status <= Status.DOUBTFUL)
    with np.errstate(all="ignore"):
        parts = [model(courses_of(course, v)) for v in in_blocks(fitted, 512) or [fitted]]

    def placed(pieces: list[NDArray], blank: float = np.nan) -> NDArray:
        whole = np.full((int(np.prod(shape)), *pieces[0].shape[1:]), blank)
        whole[fitted] = np.concatenate(pieces)
        return whole.reshape(*shape, *whole.shape[1:])

    rates = {}
    for name, first in parts[0].rates.items():
        pieces = [part.rates[name] for part in parts]
        value, sd = placed([rate.value for rate in pieces]), placed([rate.sd for rate in pieces])
        determined = placed([rate.determined for rate in pieces], False)
        shown = Map(name, value, sd, first.unit, first.method, Kind.RATE)
        rates[name] = shown.judged(spectra.status, spectra.reason, determined)
    curves = {name: placed([part.fitted[name] for part in parts]) for name in parts[0].fitted}
    course = replace(course, rates=rates, kinetic_curves=curves)
    return replace(course, mean=course.mean.with_messages(*_messages(course)))


def of_regions(course: TimeCourse, weights: NDArray, noise_gain: Floats) -> Kinetics | None:
    """The kinetics of each region's mean course, for ``weights`` (region, usable voxel).

    ``noise_gain`` is how many times the variance of such a mean exceeds that of independent voxels.
    """
    if (model := _model_of(course)) is None:
        return None
    own = courses_of(course, np.flatnonzero(course.mean.usable))
    shares = np.nan_to_num(weights / weights.sum(axis=1, keepdims=True))

    def mixed(factors: Floats, values: NDArray) -> Floats:
        return np.tensordot(factors, np.nan_to_num(values, posinf=1e200), 1)

    squares = shares**2 * np.nan_to_num(noise_gain)[:, None]
    missing = mixed(shares, np.isnan(own.amplitude)) > 0
    amplitude = np.where(missing, np.nan, mixed(shares, own.amplitude))
    distance, is_seen = None, np.ones(1, bool)
    if own.pi_ppm is not None:  # each voxel counts by its Pi, as in a spectrum
        place = place_of(own.names, "Pi", "Pin")
        pi = np.fmax(own.amplitude[..., place], 0) + 1e-300
        total, sd = mixed(shares, pi), np.minimum(own.pi_ppm.sd, 1)
        ppm = mixed(shares, pi * own.pi_ppm.value) / total
        distance = Estimate(ppm, np.sqrt(mixed(squares, (pi * sd) ** 2)) / total)
        is_seen = mixed(shares, pi**2 > SEEN_SDS**2 * own.covariance[..., place, place]) > 0.5
    covariances = mixed(squares, own.covariance), mixed(squares, own.scale_covariance)
    return model(Courses(own.names, own.times_s, amplitude, *covariances, distance, is_seen))


def _messages(course: TimeCourse) -> Iterator[Message]:
    rates, exercise_s = course.rates, course.mean.scan_model.exercise_s
    first = next(iter(rates.values()))
    yield Message.note("kinetics", f"{first.name} is from {first.method}.")
    if exercise_s and course.mean.settings.dynamic.start_s is None:
        _, ends, sd = exercise_s
        text = f"Recovery was found to begin at {ends:.1f} ± {sd:.1f} s; --start-s sets that."
        if ends == course.timing.times_s[0]:
            text = "Recovery seems to begin with the first frame; --start-s sets that."
        yield Message.note("recovery-start", text)
    if exercise_s and exercise_s[0] == course.timing.times_s[0]:
        text = "No frame at rest was found, so the depletion is measured from the recovered PCr."
        yield Message.note("no-rest", text)
    if "ph_end" in rates:
        ph = rates["ph_end"].estimate
        sure = (rates["ph_end"].status == Verdict.OK) & (rates["tau_s"].status == Verdict.OK)
        if acid := int(np.sum(sure & (ph.value + ph.sd < ACID_PH))):
            text = (
                f"In {acid} of {sure.sum()} voxels, pH is under {ACID_PH} at the end of exercise. "
                "Acidosis lengthens τ, so compare it only at a like pH, or use the initial rate."
            )
            yield Message.warning("acidosis", text)
