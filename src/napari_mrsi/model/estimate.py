"""A number with its uncertainty."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats


class Estimate(NamedTuple):
    """The pair of maps ``value`` and ``sd``, in the same units. NaN where there is no value."""

    value: Floats
    sd: Floats

    def __repr__(self) -> str:
        known = np.isfinite(self.value)
        value, sd = (np.median(np.asarray(each)[known]) if known.any() else np.nan for each in self)
        return f"<Estimate {np.shape(self.value)}: median {value:.3g}, median SD {sd:.2g}>"

    @property
    def sd_percent(self) -> Floats:
        """The SD in per cent of the value, which is what papers call the CRLB in per cent."""
        with np.errstate(all="ignore"):
            return 100 * self.sd / np.abs(self.value)


def covariance_of(one: NDArray, other: NDArray, covariance: Floats) -> Floats:
    """Of two weighted sums. An infinite variance shows in their own SDs, and is left out here."""
    used = _used((one != 0) | (other != 0))
    covariance = covariance[..., used[:, None], used]
    finite = np.where(np.isinf(covariance), 0.0, covariance)
    return np.einsum("...i,...ij,...j->...", one[..., used], finite, other[..., used])


def propagated_sd(gradient: NDArray, covariance: NDArray) -> Floats:
    """The SD of a function with this gradient (..., M), to first order.

    An infinite variance counts only where the function depends on it.
    """
    used = _used(gradient)
    gradient, covariance = gradient[..., used], covariance[..., used[:, None], used]
    infinite = np.isinf(covariance)
    with np.errstate(all="ignore"):
        finite = np.where(infinite, 0.0, covariance)
        variance = np.einsum("...i,...ij,...j->...", gradient, finite, gradient)
        unbounded = (np.diagonal(infinite, axis1=-2, axis2=-1) & (gradient != 0)).any(axis=-1)
        return np.where(unbounded & ~np.isnan(variance), np.inf, np.sqrt(np.maximum(variance, 0)))


def _used(weights: NDArray) -> NDArray[np.intp]:
    return np.flatnonzero((weights != 0).reshape(-1, weights.shape[-1]).any(axis=0))


def linear(weights: NDArray, values: Floats, covariance: Floats) -> Estimate:
    """A weighted sum of values (..., M)."""
    return Estimate(_weighted(weights, values), propagated_sd(weights, covariance))


def _weighted(weights: NDArray, values: Floats) -> Floats:
    # A value that is missing, outside a fitted range, corrupts only the sums that hold it.
    used = _used(weights)
    weights, values = weights[..., used], values[..., used]
    return np.where(weights != 0, weights * values, 0.0).sum(axis=-1)


def quotient(above: NDArray, below: NDArray, values: Floats, covariance: Floats) -> Estimate:
    """The ratio of two weighted sums; NaN where the denominator is zero."""
    used = _used((above != 0) | (below != 0))
    above, below, values = above[..., used], below[..., used], values[..., used]
    covariance = covariance[..., used[:, None], used]
    with np.errstate(all="ignore"):
        denominator = _weighted(below, values)
        denominator = np.where(denominator == 0, np.nan, denominator)
        value = _weighted(above, values) / denominator
        gradient = (above - value[..., None] * below) / denominator[..., None]
    # NaN in a voxel with no value would make every metabolite look used.
    gradient = np.where((above != 0) | (below != 0), gradient, 0.0)
    return Estimate(value, propagated_sd(gradient, covariance))
