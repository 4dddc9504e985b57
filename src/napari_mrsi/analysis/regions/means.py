"""The weighted mean of a map over the voxels of each region, and the spread of those voxels.

A plain mean of ratios A / B is too high by the relative variance of the denominators, and has no
finite SD once a denominator can be zero. So the mean is calculated as

    Σ w·s·A / Σ w·s·B,   with the scaling s = 1 / max(B, 10 · SD of B)

where w is the overlap of the voxel with the region. For strong voxels this is the plain weighted
mean of their ratios. For weak voxels it is the ratio of their summed signals.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.map import Map

_DENOMINATOR_FLOOR_SDS = 10.0
"""The floor under B in the scaling, in SDs of B. A denominator of 10 SDs biases its ratio by 1%."""


class WeightedMeans(NamedTuple):
    """The means of one map in some regions, with the weights behind them.

    Attributes
    ----------
    value, spread
        (region,) The mean, and the SD between the region's voxels. The mean is NaN if no voxel has
        a value, and the SD is NaN if fewer than two have one.
    weights
        (region, voxel) The overlap w, without the voxels in which the map has no value.
    scaling
        (voxel,) The factor s; zero in a voxel without a value.
    scaled_denominator
        (voxel,) The product s·B, which is 1 in a strong voxel and less in a weak voxel.
    """

    value: Floats
    spread: Floats
    weights: sparse.csr_array
    scaling: Floats
    scaled_denominator: Floats


def weighted_means(source: Map, noise_sd: Floats, overlap: sparse.csr_array) -> WeightedMeans:
    """Return the mean of a map in each region.

    The arrays of ``source`` and the spectra's ``noise_sd`` are (voxel,), and ``overlap`` is
    (region, voxel). A map that is no quotient gets the plain weighted mean.
    """
    terms = source.terms
    if terms is None:
        numerator, denominator = source.value, 1.0
        has_value = np.isfinite(numerator + (0 if source.sd is None else source.sd))
        scaling = np.ones(len(noise_sd))
    else:
        numerator, denominator = terms.numerator, terms.denominator
        has_value = np.isfinite(numerator + denominator + terms.numerator_sd + terms.denominator_sd)
        # A voxel's own SD of B rises with its fitted amplitude. The floor must not, so it uses the
        # voxel's noise level times the median ratio of that SD to the noise level.
        sd_per_noise = np.broadcast_to(terms.denominator_sd / noise_sd, has_value.shape)[has_value]
        median_sd_per_noise = np.median(sd_per_noise) if sd_per_noise.size else 0
        floor = _DENOMINATOR_FLOOR_SDS * noise_sd * median_sd_per_noise
        scaling = 1 / np.maximum(denominator, floor)

    has_value &= np.isfinite(scaling) & source.usable
    scaled_numerator = np.where(has_value, numerator * scaling, 0)
    scaled_denominator = np.where(has_value, denominator * scaling, 0)
    scaling = np.where(has_value, scaling, 0)
    weights = sparse.csr_array(overlap * has_value)
    weights.eliminate_zeros()
    mean = weights @ scaled_numerator / (weights @ scaled_denominator)

    # The sum of squares Σ w·(s·A - mean·s·B)² is expanded, so that sparse products can be used.
    cross_sum = weights @ (scaled_numerator * scaled_denominator)
    denominator_squares = weights @ scaled_denominator**2
    sum_of_squares = weights @ scaled_numerator**2 - 2 * mean * cross_sum
    sum_of_squares += mean**2 * denominator_squares
    total_weight = weights.sum(axis=1)
    bessel_correction = 1 - weights.power(2).sum(axis=1) / total_weight**2
    spread = np.sqrt(np.maximum(sum_of_squares, 0) / denominator_squares / bessel_correction)
    spread[voxel_counts(weights) < 2] = np.nan
    return WeightedMeans(mean, spread, weights, scaling, scaled_denominator)


def voxel_counts(weights: sparse.csr_array) -> NDArray[np.intp]:
    """Return the number of voxels in each region, from sparse weights (region, voxel)."""
    return np.diff(weights.indptr)
