"""ATP as the weighted mean of its three resonances."""

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.covariances import variances
from napari_mrsi.model.names import find
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.model.values import VoxelValues

ATP_RESONANCES = ("gATP", "aATP", "bATP")
_FROM_GAMMA_PPM, _ATP_REACH_HZ = (0.0, -5.05, -13.7), 30.0
"""Where the resonances lie, and how far a multiplet reaches from there."""


def atp_resonances(metabolites: tuple[str, ...]) -> tuple[str, ...]:
    """The names that γ-, α- and β-ATP have here; empty unless all three are fitted."""
    names = tuple(name for wanted in ATP_RESONANCES if (name := find(wanted, metabolites)))
    return names if len(names) == len(ATP_RESONANCES) else ()


def atp_weights(metabolites: tuple[str, ...], values: VoxelValues, sampling: Sampling) -> Floats:
    """(x, y, z, M) Each resonance counts by the inverse of its variance."""
    places = [metabolites.index(name) for name in atp_resonances(metabolites)]
    chosen = np.isin(np.arange(len(metabolites)), places)
    variance = variances(values.amplitude_covariance)
    # What the receiver has filtered out is fitted as a precise zero, and anywhere.
    cut_off = np.zeros(variance.shape, bool)
    hz = sampling.to_hz(values.shift_ppm[..., places[:1]] + _FROM_GAMMA_PPM[: len(places)])
    cut_off[..., places] = np.abs(hz) + _ATP_REACH_HZ > sampling.bandwidth_hz / 2
    with np.errstate(all="ignore"):
        weights = np.where(chosen & ~cut_off, 1 / variance, 0.0)
        weights /= weights.sum(axis=-1, keepdims=True)
    return np.where(np.isfinite(weights), weights, chosen / len(ATP_RESONANCES))


def weighting_variance(weights: Floats, values: VoxelValues) -> Floats:
    """The variance that the noise in these weights adds to ATP.

    A multiplet's variance goes about as its fitted width to the power 1.5. That moves the weighted
    mean only as far as the three resonances disagree.
    """
    with np.errstate(all="ignore"):
        mean = np.nansum(weights * values.amplitude, axis=-1, keepdims=True)
        relative_sd = np.minimum(1.5 * values.linewidth_sd / values.linewidth_hz, 1.0)
        return np.nansum((weights * (values.amplitude - mean) * relative_sd) ** 2, axis=-1)
