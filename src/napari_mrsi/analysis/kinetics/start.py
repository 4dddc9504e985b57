"""Finding the start of PCr recovery for a whole scan.

The start of recovery is the end of the exercise. The settings call it ``start_s``, and `Exercise`
calls it ``end_s``. It is the same for all voxels. It is estimated from the strongest voxels of the
whole grid, so a mask does not change it. ``exercise.py`` has the model for these voxels.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.analysis.kinetics.courses import Courses
from napari_mrsi.analysis.kinetics.exercise import find_exercise
from napari_mrsi.analysis.kinetics.rates import voxel_courses
from napari_mrsi.analysis.kinetics.recovery import Exercise
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.status import Status
from napari_mrsi.model.time_course import TimeCourse
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.runtime.threads import in_blocks

_MAX_VOXELS = 1024
"""The start is estimated from at most this many voxels."""
_FID_SEGMENT_S = 0.04
"""Voxels are ranked by the energy in this first part of the FID, which is at least 16 samples."""


def strongest_voxels(mean: Spectra) -> NDArray[np.bool_]:
    """Return a mask (x, y, z) of the voxels to use. ``mean`` is the mean of the frames."""
    n_points = max(round(_FID_SEGMENT_S / mean.sampling.dwell_s), 16)
    blocks = in_blocks(np.arange(mean.geometry.n_voxels), _MAX_VOXELS)
    energy = np.concatenate([energy_of(mean.store.read(block)[:, :n_points]) for block in blocks])
    strongest_first = np.argsort(-np.nan_to_num(energy, posinf=0), kind="stable")
    mask = np.zeros(mean.geometry.shape, bool)
    mask.flat[strongest_first[:_MAX_VOXELS]] = True
    return mask


def find_recovery_start(
    course: TimeCourse, mask: NDArray[np.bool_]
) -> tuple[Exercise, list[Message]]:
    """Return the timing of the exercise, and a warning if the user's start disagrees with the data.

    ``course`` must have a fit of every voxel in the ``mask`` that holds a signal. If the user has
    set the start of recovery, it is used as given, even with the warning.
    """
    user_start_s = course.mean.settings.dynamic.start_s
    is_fitted = course.mean.values.status <= Status.DOUBTFUL
    courses = voxel_courses(course, np.flatnonzero(mask & is_fitted))
    return find_exercise(courses, user_start_s), list(_check_user_start(courses, user_start_s))


def _check_user_start(courses: Courses, user_start_s: float | None) -> Iterator[Message]:
    """Yield a warning if the data show another start of recovery than the user's."""
    if user_start_s is None:
        return
    _, estimate_s, sd_s = find_exercise(courses, None)
    # A frame's time may be that of its start or of its middle, so part of a frame is tolerated.
    tolerance_s = 0.75 * np.median(np.diff(courses.times_s)) + 3 * sd_s
    if estimate_s > courses.times_s[0] and abs(estimate_s - user_start_s) > tolerance_s:
        text = (
            f"The start of recovery was set to {user_start_s:g} s, but the data show "
            f"{estimate_s:.1f} ± {sd_s:.1f} s. A wrong start biases the rates and the depletion "
            "beyond their SDs. Check --start-s: it counts from the file's first frame."
        )
        yield Message.warning("recovery-start-doubted", text)
