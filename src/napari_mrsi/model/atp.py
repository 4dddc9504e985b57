"""One amplitude for ATP, from its three ³¹P resonances.

γ-, α- and β-ATP are fitted as separate metabolites. Each comes from one phosphorus nucleus of the
molecule, so each measures the same amount. The amplitude reported as "ATP" is their mean, weighted
by the inverse of their variances::

    ATP = Σₖ wₖ aₖ,    wₖ ∝ 1 / var(aₖ),    Σₖ wₖ = 1
"""

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.covariances import variances
from napari_mrsi.model.names import match_name
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.model.values import VoxelValues

ATP_RESONANCES = ("gATP", "aATP", "bATP")
_SHIFTS_FROM_GAMMA_PPM = (0.0, -5.05, -13.7)
"""The shifts of γ-, α- and β-ATP, relative to γ-ATP."""
_MULTIPLET_HALF_RANGE_HZ = 30.0
"""How far an ATP multiplet extends on either side of its centre."""
_LINEWIDTH_EXPONENT = 1.5
"""The variance of a multiplet's amplitude grows roughly as its fitted linewidth to this power."""


def atp_resonances(metabolites: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of γ-, α- and β-ATP as they are spelt among the metabolites.

    The tuple is empty unless all three resonances are present.
    """
    matches = (match_name(resonance, metabolites) for resonance in ATP_RESONANCES)
    names = tuple(name for name in matches if name)
    return names if len(names) == len(ATP_RESONANCES) else ()


def atp_weights(metabolites: tuple[str, ...], values: VoxelValues, sampling: Sampling) -> Floats:
    """Return the weight of each metabolite in ATP, as (x, y, z, metabolite).

    Only the three resonances have weights. They are weighted equally in a voxel whose variances
    give no finite weights.
    """
    atp_indices = [metabolites.index(name) for name in atp_resonances(metabolites)]
    is_atp = np.isin(np.arange(len(metabolites)), atp_indices)
    variance = variances(values.amplitude_covariance)

    # A resonance that the receiver has filtered out is fitted as zero with a small variance, so it
    # must be excluded. Its fitted shift is arbitrary, so its shift is predicted from γ-ATP's.
    gamma_ppm = values.shift_ppm[..., atp_indices[:1]]
    expected_hz = sampling.to_hz(gamma_ppm + _SHIFTS_FROM_GAMMA_PPM[: len(atp_indices)])
    outer_edge_hz = np.abs(expected_hz) + _MULTIPLET_HALF_RANGE_HZ
    is_outside_band = np.zeros(variance.shape, bool)
    is_outside_band[..., atp_indices] = outer_edge_hz > sampling.bandwidth_hz / 2

    with np.errstate(all="ignore"):
        weights = np.where(is_atp & ~is_outside_band, 1 / variance, 0.0)
        weights /= weights.sum(axis=-1, keepdims=True)
    equal_weights = is_atp / len(ATP_RESONANCES)
    return np.where(np.isfinite(weights), weights, equal_weights)


def variance_from_noisy_weights(weights: Floats, values: VoxelValues) -> Floats:
    """Return the variance (x, y, z) that the noise in `atp_weights` adds to ATP.

    The weights depend on the fitted linewidths, which are noisy. An error in a weight changes the
    mean in proportion to the difference between that resonance's amplitude and the mean.
    """
    with np.errstate(all="ignore"):
        mean = np.nansum(weights * values.amplitude, axis=-1, keepdims=True)
        weight_relative_sd = np.minimum(
            _LINEWIDTH_EXPONENT * values.linewidth_sd / values.linewidth_hz, 1.0
        )
        return np.nansum((weights * (values.amplitude - mean) * weight_relative_sd) ** 2, axis=-1)
