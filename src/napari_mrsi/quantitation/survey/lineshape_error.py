"""Estimate the error of the amplitudes that arises when the true lineshape is not the model's.

An imperfect shim makes measured lines asymmetric. A symmetric model peak then takes in a part of
its neighbour, and this error is the same in all voxels. To measure it, the scan's mean spectrum is
fitted twice: with the plain model ŷ(t), and with a smooth change of shape that all peaks share,

    ŷ(t) · (1 + Σₖ cₖ gₖ(t)).

The gₖ are slow real and imaginary functions that are zero at the first point, and each real
coefficient cₖ has the prior N(0, 1). The difference between the amplitudes of the two fits is taken
as their error, and is later added to the covariance of every voxel, scaled to that voxel's total
signal.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.amares import Amares, AmaresOptions
from napari_mrsi.fitters.interface import Block
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, PHASE, Adaptation, LineModel
from napari_mrsi.quantitation.choice import Score
from napari_mrsi.quantitation.evaluation import soft_prior_chi2
from napari_mrsi.quantitation.pattern import Pattern, lineshape_basis

_SHAPE_CHANGE_SD = 0.15
"""The scale of each gₖ, which is its expected size before the data are seen. It equals the largest
SD that the fitter `quest` allows for its own lineshape."""
_N_ROUNDS = 3
"""The number of times that the coefficients cₖ and the model's parameters are fitted in turn."""


def estimate_lineshape_error(model: LineModel, mean: Block) -> Adaptation:
    """Return the covariance of the error that all voxels share, given their mean spectrum.

    The covariance is (line, line), for amplitudes that are divided by the total amplitude. The
    result is empty if the fits fail, or if the changed lineshape does not fit clearly better. It is
    also empty if the peaks have separate phases, as citrate's do, because those phases cannot be
    distinguished from a change of shape.
    """
    if len(np.unique(model.parameter_index[PHASE, model.counts_as_signal])) > 1:
        return Adaptation()
    fitter = Amares(model, AmaresOptions())
    # The first cosine is constant, so it changes no shape and is left out.
    cosines = lineshape_basis(Pattern(model), model.sampling.n_points)[1:]
    real_changes = _SHAPE_CHANGE_SD * (cosines - 1)
    shape_changes = np.vstack([real_changes, 1j * real_changes])  # the gₖ, as (k, time)

    def score(theta: Floats, coefficients: Floats) -> Score:
        fit = model.fids(theta)[None] * (1 + coefficients @ shape_changes)
        prior_chi2 = soft_prior_chi2(model, theta) + coefficients @ coefficients
        return Score.from_fit(fit, mean.fids - fit, mean.noise_sd, prior_chi2)

    plain_theta = fitter.fit(mean).theta[0]
    plain_score = score(plain_theta, np.zeros(len(shape_changes)))

    theta = plain_theta
    for _ in range(_N_ROUNDS):
        if not np.isfinite(theta).all():
            return Adaptation()
        coefficients = _fit_coefficients(model, theta, shape_changes, mean)
        corrected_fids = mean.fids - model.fids(theta) * (coefficients @ shape_changes)
        theta = fitter.fit(replace(mean, fids=corrected_fids, start=theta[None])).theta[0]

    plain_amplitudes = model.lines(plain_theta)[AMPLITUDE]
    total_amplitude = plain_amplitudes @ model.counts_as_signal
    if not total_amplitude > 0:  # this form also catches NaN
        return Adaptation()
    changed_score = score(theta, coefficients)
    if not changed_score.clearly_beats(plain_score, degrees_of_freedom=len(shape_changes)):
        return Adaptation()
    errors = (model.lines(theta)[AMPLITUDE] - plain_amplitudes) / total_amplitude
    return Adaptation(covariance=tuple(map(tuple, np.outer(errors, errors).tolist())))


def _fit_coefficients(
    model: LineModel, theta: Floats, shape_changes: NDArray, mean: Block
) -> Floats:
    """Return the coefficients cₖ from one Gauss-Newton step that starts at cₖ = 0.

    The parameters in ``theta`` that are not at a bound may change in the same step, but their
    changes are not returned.
    """
    fit = model.fids(theta)
    is_free = (model.lower < theta) & (theta < model.upper)
    n_free = int(is_free.sum())
    n_changes = len(shape_changes)
    derivatives = np.vstack([model.jacobian(model.lines(theta))[is_free], fit * shape_changes])
    derivatives /= mean.noise_sd

    # The rows are the points' real and imaginary parts, the soft priors, and the priors on cₖ.
    design = np.vstack(
        [
            derivatives.view(float).T,
            np.pad(model.soft_rows[:, is_free], ((0, 0), (0, n_changes))),
            np.pad(np.eye(n_changes), ((0, 0), (n_free, 0))),
        ]
    )
    data_residual = (mean.fids[0] - fit) / mean.noise_sd
    prior_residual = model.soft_targets - model.soft_rows @ theta
    residual = np.concatenate([data_residual.view(float), prior_residual, np.zeros(n_changes)])

    column_norms = np.linalg.norm(design, axis=0) + 1e-300
    step = np.linalg.lstsq(design / column_norms, residual)[0] / column_norms
    return np.asarray(step)[n_free:]
