"""Values with their SDs, and the propagation of errors to sums and ratios of amplitudes.

Errors are propagated to first order. If the amplitudes have the covariance C, a function of them
with the gradient g has the variance gᵀ C g.

The last axis of ``values``, ``weights`` and ``gradient`` runs over the M metabolites, and
``covariance`` is (..., M, M). Any leading axes are voxels. Each function reads only the metabolites
that have a weight, so a NaN or an infinite variance of another metabolite does no harm.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats


class Estimate(NamedTuple):
    """The pair of maps ``value`` and ``sd``, in the same units. NaN where there is no value."""

    value: Floats
    sd: Floats

    def __repr__(self) -> str:
        has_value = np.isfinite(self.value)
        value = sd = np.nan
        if has_value.any():
            value, sd = (np.median(np.asarray(array)[has_value]) for array in self)
        return f"<Estimate {np.shape(self.value)}: median {value:.3g}, median SD {sd:.2g}>"

    @property
    def sd_percent(self) -> Floats:
        """The SD in per cent of the value, which is what papers call the CRLB in per cent."""
        with np.errstate(all="ignore"):
            return 100 * self.sd / np.abs(self.value)


def weighted_sum(weights: NDArray, values: Floats, covariance: Floats) -> Estimate:
    """Return the weighted sum of the values, with its SD."""
    return Estimate(_sum_values(weights, values), propagated_sd(weights, covariance))


def ratio_of_sums(
    numerator_weights: NDArray, denominator_weights: NDArray, values: Floats, covariance: Floats
) -> Estimate:
    """Return the ratio of two weighted sums, with its SD; NaN where the denominator is zero."""
    used = _nonzero_indices((numerator_weights != 0) | (denominator_weights != 0))
    numerator_weights = numerator_weights[..., used]
    denominator_weights = denominator_weights[..., used]
    values = values[..., used]
    covariance = covariance[..., used[:, None], used]

    with np.errstate(all="ignore"):
        denominator = _sum_values(denominator_weights, values)
        denominator = np.where(denominator == 0, np.nan, denominator)
        ratio = _sum_values(numerator_weights, values) / denominator
        gradient = numerator_weights - ratio[..., None] * denominator_weights
        gradient = gradient / denominator[..., None]

    # Where the ratio is NaN the whole gradient is NaN, as if every metabolite had a weight.
    gradient = np.where((numerator_weights != 0) | (denominator_weights != 0), gradient, 0.0)
    return Estimate(ratio, propagated_sd(gradient, covariance))


def covariance_of_sums(
    first_weights: NDArray, second_weights: NDArray, covariance: Floats
) -> Floats:
    """Return the covariance between two weighted sums of the same values.

    Infinite elements of the covariance count as zero here, since the SDs of the sums show them.
    """
    used = _nonzero_indices((first_weights != 0) | (second_weights != 0))
    covariance = covariance[..., used[:, None], used]
    finite_covariance = np.where(np.isinf(covariance), 0.0, covariance)
    return np.einsum(
        "...i,...ij,...j->...",
        first_weights[..., used],
        finite_covariance,
        second_weights[..., used],
    )


def propagated_sd(gradient: NDArray, covariance: NDArray) -> Floats:
    """Return the SD of a function that has this gradient with respect to the values.

    The SD is infinite only if the function depends on a value whose variance is infinite.
    """
    used = _nonzero_indices(gradient)
    gradient = gradient[..., used]
    covariance = covariance[..., used[:, None], used]
    is_infinite = np.isinf(covariance)

    with np.errstate(all="ignore"):
        finite_covariance = np.where(is_infinite, 0.0, covariance)
        variance = np.einsum("...i,...ij,...j->...", gradient, finite_covariance, gradient)
        has_infinite_variance = np.diagonal(is_infinite, axis1=-2, axis2=-1)
        is_unbounded = (has_infinite_variance & (gradient != 0)).any(axis=-1)
        sd = np.sqrt(np.maximum(variance, 0))
        return np.where(is_unbounded & ~np.isnan(variance), np.inf, sd)


def _nonzero_indices(weights: NDArray) -> NDArray[np.intp]:
    """Return the indices of the metabolites whose weight is not zero in at least one voxel."""
    return np.flatnonzero((weights != 0).reshape(-1, weights.shape[-1]).any(axis=0))


def _sum_values(weights: NDArray, values: Floats) -> Floats:
    """Return the weighted sum over the metabolites, in which a weight of zero ignores a NaN.

    A metabolite outside the fitted range of the spectrum is NaN. It must spoil only the sums that
    include it.
    """
    used = _nonzero_indices(weights)
    weights, values = weights[..., used], values[..., used]
    return np.where(weights != 0, weights * values, 0.0).sum(axis=-1)
