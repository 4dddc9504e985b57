"""A map as the quotient of two signals that add up over a voxel's tissues."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.fit_maps import map_of, maps_of
from napari_mrsi.model.map import Kind, Map
from napari_mrsi.model.molecule_names import molecule_of
from napari_mrsi.model.names import parse_ratio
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


def spectrum_sizes(fit: Fit) -> Floats:
    """Of the usable voxels: what the error that all voxels share is in proportion to."""
    has_fat = fit.data.sampling.profile.shared_widths
    counted = [not (has_fat and molecule_of(name) == "Lip") for name in fit.metabolites]
    return np.nansum(fit.values.amplitude[fit.usable] * counted, axis=-1)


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
        moments, common = np.array(np.broadcast_arrays(*noise)), _common_error(fit, shown)
        shares = _MAX_COMMON_SHARE * moments[::2] / np.outer(common[::2], sizes**2)
        moments -= np.outer(common, np.nan_to_num(np.fmin.reduce(shares, initial=1.0)) * sizes**2)
        yield Sums(shown, sides, moments, common)


def _common_error(fit: Fit, shown: Map) -> Floats:
    """AA, AB and BB of what the survey could not learn of a basis set."""
    if shown.kind is Kind.AMPLITUDE:
        return _common_moments(fit, shown.name)
    if shown.kind is Kind.RATIO:
        return _common_moments(fit, *parse_ratio(shown.name, fit.names))
    terms = shown.terms
    if terms is None or terms.multiple_of not in fit.names or not np.nansum(terms.above**2):
        return np.zeros(3)
    amplitude = map_of(fit, terms.multiple_of, Kind.AMPLITUDE).value[fit.usable]
    scale = np.nansum(terms.above**2) / np.sum((amplitude * np.isfinite(terms.above)) ** 2)
    return _common_moments(fit, terms.multiple_of) * scale


def _common_moments(fit: Fit, *sides: str) -> Floats:
    count, of_lines = len(fit.metabolites), fit.scan_model.adaptation.covariance
    if not of_lines:
        return np.zeros(3)
    members = fit.curves.metabolite[: len(of_lines)] == np.arange(count)[:, None]
    shared = members @ np.array(of_lines) @ members.T
    weights = [fit.weights(side).reshape(-1, count).mean(axis=0) for side in sides]
    above, below = (*weights, np.zeros(count))[:2]
    return np.array([above @ shared @ above, above @ shared @ below, below @ shared @ below])
