"""The error that a list of peaks gives all voxels, where the scan's lines are not of its shape.

A shim makes real lines lopsided, and a peak then takes in a part of its neighbour. So the scan's
mean is fitted again, with a smooth change of shape that all peaks share. What that does to the
amplitudes is taken as their error.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.amares import Amares, AmaresOptions
from napari_mrsi.fitters.interface import Block
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, PHASE, Adaptation, LineModel
from napari_mrsi.quantitation.choice import Score
from napari_mrsi.quantitation.pattern import Pattern, lineshape_changes
from napari_mrsi.quantitation.starts import soft_cost

_CHANGE_SD = 0.15
"""The size of each change of shape before the data are seen, as `quest` allows it."""


def lineshape_error(model: LineModel, mean: Block) -> Adaptation:
    """Return the shared error, or none if the other shape does not fit clearly better.

    Peaks with phases of their own, as citrate's, cannot be told from a change of shape.
    """
    if len(np.unique(model.index[PHASE, model.sizing])) > 1:
        return Adaptation()
    fitter = Amares(model, AmaresOptions())
    changes = _CHANGE_SD * (lineshape_changes(Pattern(model), model.sampling.n_points)[1:] - 1)
    changes = np.vstack([changes, 1j * changes])

    def score(theta: Floats, sizes: Floats) -> Score:
        fit = model.fids(theta)[None] * (1 + sizes @ changes)
        priors = soft_cost(model, theta) + sizes @ sizes
        return Score.of_fit(fit, mean.fids - fit, mean.noise_sd, priors)

    plain = theta = fitter.fit(mean).theta[0]
    sizes = np.zeros(len(changes))
    before = score(plain, sizes)
    for _ in range(3):
        if not np.isfinite(theta).all():
            return Adaptation()
        sizes = _best_sizes(model, theta, changes, mean)
        without_change = mean.fids - model.fids(theta) * (sizes @ changes)
        theta = fitter.fit(replace(mean, fids=without_change, start=theta[None])).theta[0]
    amplitudes = model.lines(plain)[AMPLITUDE]
    if not (amplitudes @ model.sizing > 0 and score(theta, sizes).beats(before, 1, len(changes))):
        return Adaptation()
    errors = (model.lines(theta)[AMPLITUDE] - amplitudes) / (amplitudes @ model.sizing)
    return Adaptation(covariance=tuple(map(tuple, np.outer(errors, errors).tolist())))


def _best_sizes(model: LineModel, theta: Floats, changes: NDArray, mean: Block) -> Floats:
    """Return the sizes of the changes by one Gauss-Newton step, in which θ may move too."""
    fit, is_free = model.fids(theta), (model.lower < theta) & (theta < model.upper)
    slopes = np.vstack([model.jacobian(model.lines(theta))[is_free], fit * changes])
    slopes /= mean.noise_sd
    n_free, n_changes = int(is_free.sum()), len(changes)
    # The rows are the samples' real and imaginary parts, the soft priors, and the changes' priors.
    design = np.vstack([
        slopes.view(float).T,
        np.pad(model.soft_rows[:, is_free], ((0, 0), (0, n_changes))),
        np.pad(np.eye(n_changes), ((0, 0), (n_free, 0))),
    ])  # fmt: skip
    residual = (mean.fids[0] - fit) / mean.noise_sd
    misses = model.soft_targets - model.soft_rows @ theta
    wanted = np.concatenate([residual.view(float), misses, np.zeros(n_changes)])
    units = np.linalg.norm(design, axis=0) + 1e-300
    return np.asarray(np.linalg.lstsq(design / units, wanted)[0] / units)[n_free:]
