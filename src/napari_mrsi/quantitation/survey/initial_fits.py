"""Quick least-squares fits of a few strong voxels, by which a survey tests its guesses.

They are by AMARES whichever fitter was chosen, so that all fitters are given the same findings.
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
from napari_mrsi.quantitation.pattern import Pattern, rotations
from napari_mrsi.quantitation.starts import Starter, soft_cost

FEW = 16
"""So many voxels are fitted to compare candidates."""


class Sample(NamedTuple):
    """Some voxels of a scan, the strongest first, with all of their samples."""

    fids: NDArray[np.complex128]
    noise_sd: Floats
    voxels: NDArray[np.intp]

    def take(self, which: slice | NDArray) -> "Sample":
        return Sample(self.fids[which], self.noise_sd[which], self.voxels[which])


class InitialFit(NamedTuple):
    """``fits`` reach back over the skipped samples."""

    score: Score
    fits: NDArray[np.complex128]


def initial_fit(
    model: LineModel, sample: Sample, skip: int, span_hz: tuple[float, float]
) -> InitialFit:
    """Align the voxels within the span of offsets, and fit them."""
    shortened = model.window(skip, model.sampling.n_points)
    pattern, fids = Pattern(shortened), sample.fids[:, skip:]
    match = pattern.match(fids, pattern.offsets(*span_hz))
    turns = rotations(match.offset_hz, match.phase, model.times_s)
    aligned = fids * turns[:, skip:].conj()
    block = Block(
        aligned, sample.noise_sd, Starter(pattern, model.start).starts(aligned, sample.noise_sd)
    )
    theta = Amares(shortened, AmaresOptions(max_iterations=8)).fit(block).theta
    fits = sum_lines(model.lines(theta), model.times_s) * turns
    kept = fits[:, skip:]
    score = Score.of_fit(kept, fids - kept, sample.noise_sd, soft_cost(model, theta))
    return InitialFit(score, fits)
