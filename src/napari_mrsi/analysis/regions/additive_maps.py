"""Each map as a quotient A / B of two signals that are additive over the tissues in a voxel.

A ratio such as Cho/NAA is not additive: the ratio of a voxel with two tissues is not the sum of
their ratios. Its numerator A and its denominator B are additive. So regions average and unmix A and
B, and divide afterwards.

Throughout this package, the *moments* of an error are the three numbers var(A), cov(A, B) and
var(B), along the first axis of an array.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_mrsi.analysis.common_error import common_error, total_amplitudes
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.fit_maps import maps_of
from napari_mrsi.model.map import Map, MapKind
from napari_mrsi.model.verdict import RatioTerms

VARIANCES = np.s_[::2]
"""Selects var(A) and var(B) from an array of moments."""
_MAX_COMMON_FRACTION = 0.9
"""At most this fraction of a voxel's variance is attributed to the common error. That error is only
as exact as the fit's noise level, so some of the variance must remain as noise."""


class AdditiveMap(NamedTuple):
    """A map with its signals A and B, in the usable voxels only.

    For an amplitude map, B is zero. For a map that is no quotient of additive signals, such as a
    tissue fraction, all fields but ``map`` are None.

    Attributes
    ----------
    signals
        (2, voxel) A and B.
    noise_moments
        (3, voxel) The moments of the noise.
    common_moments
        (3,) The moments of the error that all voxels have in common (see `analysis.common_error`),
        for a voxel whose summed amplitudes (`total_amplitudes`) are 1. They scale with the square
        of that sum.
    """

    map: Map
    signals: Floats | None = None
    noise_moments: Floats | None = None
    common_moments: Floats | None = None

    @property
    def is_quotient(self) -> bool:
        """Return whether the map has a denominator B."""
        return self.map.terms is not None


def difference_variance(moments: Floats, quotient: Floats) -> Floats:
    """Return the variance of A - quotient·B. Divided by B², this is the variance of A / B."""
    return moments[0] - 2 * quotient * moments[1] + quotient**2 * moments[2]


def additive_maps_of(fit: Fit) -> Iterator[AdditiveMap]:
    """Yield the ratios, the derived maps and the amplitudes of a fit."""
    totals = total_amplitudes(fit)
    for grid_map in maps_of(fit, MapKind.RATIO, MapKind.DERIVED, MapKind.AMPLITUDE):
        usable_map = grid_map.subset(fit.usable)
        is_amplitude = usable_map.kind is MapKind.AMPLITUDE
        terms = (
            RatioTerms(*usable_map.estimate, denominator=0.0) if is_amplitude else usable_map.terms
        )
        if terms is None:
            yield AdditiveMap(usable_map)
            continue

        signals = np.array(np.broadcast_arrays(terms.numerator, terms.denominator))
        moments = np.array(
            np.broadcast_arrays(
                terms.numerator_sd**2, terms.covariance, np.square(terms.denominator_sd)
            )
        )
        # The SDs of the fit include the common error. Subtract it, to leave only the noise.
        common_moments = common_error(fit, usable_map)
        common_variances = np.outer(common_moments[VARIANCES], totals**2)
        max_factors = _MAX_COMMON_FRACTION * moments[VARIANCES] / common_variances
        factor = np.nan_to_num(np.fmin.reduce(max_factors, initial=1.0))
        moments -= np.outer(common_moments, factor * totals**2)
        yield AdditiveMap(usable_map, signals, moments, common_moments)
