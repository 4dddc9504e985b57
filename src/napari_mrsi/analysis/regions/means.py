"""The weighted mean of a map's voxels, and their spread.

A mean of ratios is too high by the relative variance of the denominators, and has no SD at all
once a denominator can be zero. So each voxel's two terms are divided by its denominator, or by ten
times its noise if that is more, and the mean is the quotient of their sums. Strong voxels then
give the plain mean of their ratios, and weak ones the ratio of their summed signals.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.map import Map

_CLEAR_SDS = 10.0
"""A denominator of so many SDs biases its ratio by 1%."""


class Means(NamedTuple):
    """Of some regions.

    Attributes
    ----------
    counted
        (region, voxel) The weights of the voxels that have the map.
    gain, share
        (voxel,) What a voxel's terms are multiplied by; and its denominator after that, up to 1.
    """

    value: Floats
    spread: Floats
    counted: sparse.csr_array
    gain: Floats
    share: Floats


def weighted_means(shown: Map, noise_sd: Floats, weights: sparse.csr_array) -> Means:
    """``shown`` and the spectra's ``noise_sd`` are flat, and ``weights`` is (region, voxel)."""
    above, below, gain = shown.value, 1.0, np.ones(len(noise_sd))
    has_value = np.isfinite(above + (0 if shown.sd is None else shown.sd))
    if (terms := shown.terms) is not None:
        above, below = terms.above, terms.below
        has_value = np.isfinite(above + below + terms.above_sd + terms.below_sd)
        # A voxel's own SD rises with its fitted amplitude, so the floor follows the noise instead.
        per_noise = np.broadcast_to(terms.below_sd / noise_sd, has_value.shape)[has_value]
        floor = _CLEAR_SDS * noise_sd * (np.median(per_noise) if per_noise.size else 0)
        gain = 1 / np.maximum(below, floor)
    has_value &= np.isfinite(gain) & shown.usable
    gain, above, share = (np.where(has_value, x, 0) for x in (gain, above * gain, below * gain))
    counted = sparse.csr_array(weights * has_value)
    counted.eliminate_zeros()
    value = counted @ above / (counted @ share)
    squares = counted @ above**2 - 2 * value * (counted @ (above * share))
    squares += value**2 * (counted @ share**2)
    total = counted.sum(axis=1)
    bessel = 1 - counted.power(2).sum(axis=1) / total**2
    spread = np.sqrt(np.maximum(squares, 0) / (counted @ share**2) / bessel)
    spread[np.diff(counted.indptr) < 2] = np.nan
    return Means(value, spread, counted, gain, share)
