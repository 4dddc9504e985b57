"""The common error: the part of the model's error that is the same in all voxels.

Averaging voxels reduces the noise, but not this error, so the SDs of regional values treat the two
separately. The survey estimates the covariance of the common error between the fitted lines, for a
spectrum whose amplitudes add up to 1. In a voxel, the error is proportional to the voxel's total
amplitude.
"""

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.fit_maps import map_of
from napari_mrsi.model.map import Map, MapKind
from napari_mrsi.model.names import molecule_of, parse_ratio


def total_amplitudes(fit: Fit) -> Floats:
    """Return the sum of the amplitudes as (usable voxel,). ¹H lipids are left out."""
    excludes_lipids = fit.data.sampling.nucleus_profile.has_shared_linewidths
    is_included = [not (excludes_lipids and molecule_of(name) == "Lip") for name in fit.metabolites]
    return np.nansum(fit.values.amplitude[fit.usable] * is_included, axis=-1)


def common_error(fit: Fit, source: Map) -> Floats:
    """Return var(A), cov(A, B) and var(B) of the common error, for a map that is a quotient A / B.

    The three numbers hold for a total amplitude of 1. An amplitude map has no B, so its last two
    numbers are zero. If ``source`` is a derived map, it must hold only the usable voxels. All three
    are zero if the survey found no common error, or if a derived map is not a concentration.
    """
    if source.kind is MapKind.AMPLITUDE:
        return _common_moments(fit, source.name)
    if source.kind is MapKind.RATIO:
        return _common_moments(fit, *parse_ratio(source.name, fit.names))

    # Of the derived maps, only a multiple of an amplitude (a concentration) gets a common error.
    terms = source.terms
    if terms is None or terms.multiple_of not in fit.names or not np.nansum(terms.numerator**2):
        return np.zeros(3)
    amplitude = map_of(fit, terms.multiple_of, MapKind.AMPLITUDE).value[fit.usable]
    squared_factor = np.nansum(terms.numerator**2) / np.sum(
        (amplitude * np.isfinite(terms.numerator)) ** 2
    )
    return _common_moments(fit, terms.multiple_of) * squared_factor


def _common_moments(fit: Fit, numerator: str, denominator: str | None = None) -> Floats:
    """Return var(A), cov(A, B) and var(B) for two sums of metabolites, such as ``"NAA+NAAG"``."""
    line_covariance = fit.scan_model.adaptation.covariance
    if not line_covariance:
        return np.zeros(3)
    n_metabolites = len(fit.metabolites)
    # (metabolite, line): whether the line belongs to the metabolite
    membership = (
        fit.curves.metabolite_of_line[: len(line_covariance)] == np.arange(n_metabolites)[:, None]
    )
    covariance = membership @ np.array(line_covariance) @ membership.T

    def mean_weights(expression: str) -> Floats:
        """Return each metabolite's weight in a sum. The weights of ATP differ between voxels."""
        return fit.metabolite_weights(expression).reshape(-1, n_metabolites).mean(axis=0)

    a = mean_weights(numerator)
    b = np.zeros(n_metabolites) if denominator is None else mean_weights(denominator)
    return np.array([a @ covariance @ a, a @ covariance @ b, b @ covariance @ b])
