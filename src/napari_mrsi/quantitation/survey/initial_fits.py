"""Quick least-squares fits of a few strong voxels, by which the survey compares its candidates.

For example, the survey fits the same voxels with two acquisition delays and compares the scores.
These fits always use AMARES, whichever fitter was chosen, so that all fitters of a list of peaks
are given the same delay and the same first points.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.amares import Amares, AmaresOptions
from napari_mrsi.fitters.interface import Block
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import LineModel
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.quantitation.choice import Score
from napari_mrsi.quantitation.evaluation import soft_prior_chi2
from napari_mrsi.quantitation.pattern import Pattern, phase_ramps
from napari_mrsi.quantitation.starts import Starter

N_TEST_VOXELS = 16
"""The number of voxels that the survey fits to compare candidates."""
_MAX_ITERATIONS = 8
"""The number of steps after which a quick fit is stopped."""


class VoxelSample(NamedTuple):
    """Some voxels of a scan, before alignment. In the survey's sample, the best match is first.

    Attributes
    ----------
    fids
        (voxel, time)
    noise_sd
        (voxel,) The noise SD of the real part of one point, estimated from the end of each FID.
    voxels
        (voxel,) The flat index of each voxel in the grid.
    """

    fids: NDArray[np.complex128]
    noise_sd: Floats
    voxels: NDArray[np.intp]

    def take(self, index: slice | NDArray) -> "VoxelSample":
        """Return the voxels that ``index`` selects."""
        return VoxelSample(self.fids[index], self.noise_sd[index], self.voxels[index])


class InitialFit(NamedTuple):
    """The result of a quick fit.

    Attributes
    ----------
    score
        How well the voxels were fitted.
    fits
        (voxel, time) The fitted FIDs, at the offsets and phases of the data. They are extrapolated
        back over the skipped points.
    """

    score: Score
    fits: NDArray[np.complex128]


def initial_fit(
    model: LineModel, sample: VoxelSample, skip: int, range_hz: tuple[float, float]
) -> InitialFit:
    """Align the voxels and fit them, without their first ``skip`` points.

    ``range_hz`` is the range of frequency offsets that is searched for the alignment.
    """
    shortened_model = model.for_samples(skip, model.sampling.n_points)
    pattern = Pattern(shortened_model)
    fids = sample.fids[:, skip:]
    match = pattern.match(fids, pattern.offsets(*range_hz))
    ramps = phase_ramps(match.offset_hz, match.phase, model.times_s)
    aligned = fids * ramps[:, skip:].conj()

    starts = Starter(pattern, model.start).starts(aligned, sample.noise_sd)
    fitter = Amares(shortened_model, AmaresOptions(max_iterations=_MAX_ITERATIONS))
    theta = fitter.fit(Block(aligned, sample.noise_sd, starts)).theta

    fits = sum_lines(model.lines(theta), model.times_s) * ramps
    residuals = fids - fits[:, skip:]
    prior_chi2 = soft_prior_chi2(model, theta)
    return InitialFit(Score.from_fit(fits[:, skip:], residuals, sample.noise_sd, prior_chi2), fits)
