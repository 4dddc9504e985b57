"""A map as the quotient of two signals that add up over a voxel's tissues."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_mrsi.analysis.common_error import common_error, spectrum_sizes
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.fit_maps import maps_of
from napari_mrsi.model.map import Kind, Map
from napari_mrsi.model.verdict import Terms

_MAX_COMMON_SHARE = 0.9
"""Of a variance. That error is only as exact as the fit's noise level, so some noise stays."""


class Sums(NamedTuple):
    """A map is A / B. Everything is of the n voxels that are usable.

    Attributes
    ----------
    shown
        The map itself.
    sides, noise
        (2, n) A and B; (3, n) their variances and their covariance, as AA, AB and BB. An amplitude
        has no B, which is zero then. Neither is known for a map that does not add up.
    common
        (3,) The same of the error that all voxels share, for a spectrum of unit size.
    """

    shown: Map
    sides: Floats | None = None
    noise: Floats | None = None
    common: Floats | None = None

    @property
    def is_quotient(self) -> bool:
        return self.shown.terms is not None


def spread_at(moments: Floats, quotient: Floats) -> Floats:
    """The mean square of A - quotient·B, from AA, AB and BB along the first axis."""
    return moments[0] - 2 * quotient * moments[1] + quotient**2 * moments[2]


def sums_of(fit: Fit) -> Iterator[Sums]:
    """The ratios, the derived maps and the amplitudes."""
    sizes = spectrum_sizes(fit)
    for whole in maps_of(fit, Kind.RATIO, Kind.DERIVED, Kind.AMPLITUDE):
        shown = whole.part(fit.usable)
        terms = Terms(*shown.estimate, 0.0) if shown.kind is Kind.AMPLITUDE else shown.terms
        if terms is None:
            yield Sums(shown)
            continue
        sides = np.array(np.broadcast_arrays(terms.above, terms.below))
        noise = terms.above_sd**2, terms.covariance, np.square(terms.below_sd)
        moments, common = np.array(np.broadcast_arrays(*noise)), common_error(fit, shown)
        shares = _MAX_COMMON_SHARE * moments[::2] / np.outer(common[::2], sizes**2)
        moments -= np.outer(common, np.nan_to_num(np.fmin.reduce(shares, initial=1.0)) * sizes**2)
        yield Sums(shown, sides, moments, common)
