"""The error that a model gives all voxels alike, and that no averaging lessens."""

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.fit_maps import map_of
from napari_mrsi.model.map import Kind, Map
from napari_mrsi.model.molecule_names import molecule_of
from napari_mrsi.model.names import parse_ratio


def spectrum_sizes(fit: Fit) -> Floats:
    """Of the usable voxels: what the error that all voxels share is in proportion to."""
    has_fat = fit.data.sampling.profile.shared_widths
    counted = [not (has_fat and molecule_of(name) == "Lip") for name in fit.metabolites]
    return np.nansum(fit.values.amplitude[fit.usable] * counted, axis=-1)


def common_error(fit: Fit, shown: Map) -> Floats:
    """For a map A / B, the variances and the covariance AA, AB and BB, at a spectrum size of 1."""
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
