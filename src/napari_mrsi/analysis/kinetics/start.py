"""When recovery begins. It is learned from the whole grid, whatever the mask."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.analysis.kinetics.courses import Courses
from napari_mrsi.analysis.kinetics.rates import courses_of
from napari_mrsi.analysis.kinetics.recovery import Exercise, find_exercise
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.status import Status
from napari_mrsi.model.time_course import TimeCourse
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.runtime.threads import in_blocks

_MAX_VOXELS, _FIRST_S = 1024, 0.04


def strongest_voxels(mean: Spectra) -> NDArray[np.bool_]:
    """(x, y, z) The voxels to learn from: those whose FIDs start with the most energy."""
    count, points = mean.geometry.n_voxels, max(round(_FIRST_S / mean.sampling.dwell_s), 16)
    blocks = in_blocks(np.arange(count), _MAX_VOXELS)
    energy = np.concatenate([energy_of(mean.store.read(block)[:, :points]) for block in blocks])
    chosen = np.zeros(mean.geometry.shape, bool)
    chosen.flat[np.argsort(-np.nan_to_num(energy, posinf=0), kind="stable")[:_MAX_VOXELS]] = True
    return chosen


def find_start(course: TimeCourse, sample: NDArray[np.bool_]) -> tuple[Exercise, list[Message]]:
    """``course`` has a fit of every voxel of the ``sample`` that holds a signal."""
    given_s = course.mean.settings.dynamic.start_s
    courses = courses_of(
        course, np.flatnonzero(sample & (course.mean.values.status <= Status.DOUBTFUL))
    )
    return find_exercise(courses, given_s), list(_doubt_of_start(courses, given_s))


def _doubt_of_start(courses: Courses, given_s: float | None) -> Iterator[Message]:
    """A frame's time may be that of its start or of its middle, so that much is no disagreement."""
    if given_s is None:
        return
    t, (_, found, sd) = courses.times_s, find_exercise(courses, None)
    if found > t[0] and abs(found - given_s) > 0.75 * np.median(np.diff(t)) + 3 * sd:
        text = (
            f"Recovery was given to begin at {given_s:g} s, but the data show {found:.1f} ± "
            f"{sd:.1f} s. A wrong start biases the rates and the depletion beyond their SDs. "
            "Check --start-s: it counts from the file's first frame."
        )
        yield Message.warning("recovery-start-doubted", text)
