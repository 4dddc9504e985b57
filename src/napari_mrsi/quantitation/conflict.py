"""Increase a voxel's SDs where its data contradict the soft priors on shifts and linewidths.

Soft priors steady a noisy fit, but they bias a voxel whose tissue is unusual. To allow for that, we
assume that one voxel in ten is of an unusual tissue, for which the priors are four times looser.
The estimates themselves are not changed. Their covariance is increased by the error that the usual
priors would cause in such a tissue, times the probability that the voxel is of that tissue.

No second fit is needed. Let C be the fit's covariance, A the rows of a group of soft priors (scaled
to unit SD), and z the fit's deviations from those priors, in SDs. Loosening the priors by the
factor k removes the fraction λ = 1 - 1/k² of their precision. To first order, with
D = I/λ - A C Aᵀ:

    change of the estimates      Δθ = C Aᵀ D⁻¹ z
    change of the covariance     ΔC = C Aᵀ D⁻¹ A C
    log of the Bayes factor      (zᵀ D⁻¹ z - log det(λ k² D)) / 2

The covariance gains p (Δθ Δθᵀ + ΔC). Here p is the posterior probability of the unusual tissue,
rescaled so that it is zero unless the data have raised that probability. A tissue may be unusual in
up to four ways (`_prior_groups`). Each way has its own group of priors and its own p, and their
gains are added.
"""

from dataclasses import replace

import numpy as np

from napari_mrsi.fitters.interface import Estimates
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.atp import atp_resonances
from napari_mrsi.model.lines import FREQUENCY, LineModel

_UNUSUAL_FRACTION = 0.1
"""The probability that a voxel is unusual in one given way, before its data are seen."""
_LOOSENING_FACTOR = 4.0
"""k: the SDs of the soft priors are this many times larger in an unusual tissue."""
_MAX_LOG_BAYES_FACTOR = 30
"""This limit keeps the exponential from overflowing."""


def with_prior_conflict_error(model: LineModel, estimates: Estimates) -> Estimates:
    """Return the estimates with a covariance that allows for an unusual tissue."""
    if not model.soft_constraints:
        return estimates
    covariance = np.nan_to_num(estimates.covariance)
    deviations = np.nan_to_num(estimates.theta @ model.soft_rows.T - model.soft_targets)
    extra_covariance = sum(
        _extra_covariance(covariance, group @ model.soft_rows, deviations @ group.T)
        for group in _prior_groups(model)
    )
    return replace(estimates, covariance=estimates.covariance + extra_covariance)


def _prior_groups(model: LineModel) -> list[Floats]:
    """Return a matrix for each way in which a tissue may be unusual.

    A tissue may differ in all its shifts, in all its linewidths, in the linewidth of the reference
    peak alone, or in the linewidth of ATP alone. The rows of a matrix are the combinations of the
    model's soft priors that are loosened for that tissue.
    """
    shift_rows = [prior.soft_row for prior in model.soft_constraints if prior.quantity == FREQUENCY]
    linewidth_rows = [
        prior.soft_row for prior in model.soft_constraints if prior.quantity != FREQUENCY
    ]
    identity = np.eye(len(model.soft_rows))
    groups = [identity[rows] for rows in (shift_rows, linewidth_rows) if rows]

    # A soft prior has a negative coefficient for the parameter that it is relative to. So the
    # reference linewidth is the parameter with the largest number of negative coefficients.
    linewidth_priors = model.soft_rows[linewidth_rows]
    reference_parameter = np.count_nonzero(linewidth_priors < 0, axis=0).argmax()
    is_reference_parameter = np.arange(len(model.start)) == reference_parameter
    is_atp_line = np.isin(model.names, atp_resonances(model.names)) @ model.membership > 0
    is_atp_parameter = model.table_derivative[:, is_atp_line].any(axis=(0, 1))

    for is_changed in (is_reference_parameter, is_atp_parameter):
        # This is how the deviations from the linewidth priors change with those parameters.
        direction = linewidth_priors @ is_changed
        if direction.any():
            groups.append(direction[None] @ identity[linewidth_rows] / np.linalg.norm(direction))
    return groups


def _extra_covariance(covariance: Floats, prior_rows: Floats, deviations: Floats) -> Floats:
    """Return p (Δθ Δθᵀ + ΔC) for one group of soft priors, as (voxel, parameter, parameter).

    ``covariance`` is C, ``prior_rows`` is A (prior, parameter), and ``deviations`` is z (voxel,
    prior).
    """
    removed_precision = 1 - _LOOSENING_FACTOR**-2  # λ
    cross_covariance = covariance @ prior_rows.T  # C Aᵀ

    # Work in the eigenvectors of A C Aᵀ, in which D is diagonal.
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(prior_rows @ cross_covariance))
    d = 1 / removed_precision - np.clip(eigenvalues, 0, 1)
    z = np.einsum("vr,vrk->vk", deviations, eigenvectors)
    cross_covariance = cross_covariance @ eigenvectors

    log_determinant_terms = np.log(removed_precision * d * _LOOSENING_FACTOR**2)
    log_bayes_factor = (z**2 / d - log_determinant_terms).sum(axis=1) / 2
    prior_odds = _UNUSUAL_FRACTION / (1 - _UNUSUAL_FRACTION)
    odds = prior_odds * np.exp(np.minimum(log_bayes_factor, _MAX_LOG_BAYES_FACTOR))
    p = np.maximum(odds / (1 + odds) - _UNUSUAL_FRACTION, 0) / (1 - _UNUSUAL_FRACTION)

    theta_change = cross_covariance @ (z / d)[..., None]
    return p[:, None, None] * (
        theta_change @ theta_change.mT + (cross_covariance / d[:, None]) @ cross_covariance.mT
    )
