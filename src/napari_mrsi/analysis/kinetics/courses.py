"""What every kinetic model is given, and what it returns."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.estimate import Estimate
from napari_mrsi.model.names import find
from napari_mrsi.runtime.errors import MrsiError


class Courses(NamedTuple):
    """The amplitudes of n voxels or regions.

    Attributes
    ----------
    amplitude, covariance
        (n, frame, M), NaN in a missing frame; and (n, frame, M, M), of the error that is each
        frame's own.
    scale_covariance
        (n, M, M) Of the relative error that all frames share.
    pi_ppm
        (n, frame) Pi's distance from PCr, if both are fitted.
    pi_in_voxels
        (n, frame) Whether a region's voxels show Pi one by one, and not only in their sum.
    """

    names: tuple[str, ...]
    times_s: Floats
    amplitude: Floats
    covariance: Floats
    scale_covariance: Floats
    pi_ppm: Estimate | None = None
    pi_in_voxels: NDArray[np.bool_] | bool = True

    def of(self, index: int) -> tuple[Floats, Floats]:
        """One metabolite's amplitudes and their inverse variances, both zero where unknown."""
        values, variance = self.amplitude[..., index], self.covariance[..., index, index]
        known = np.isfinite(values) & (variance > 0)
        return np.where(known, values, 0.0), np.where(known, 1 / np.where(known, variance, 1), 0.0)


class Rate(NamedTuple):
    """(n,) each; ``method`` states the formula and its constants."""

    value: Floats
    sd: Floats
    determined: NDArray[np.bool_]
    unit: str
    method: str


class Kinetics(NamedTuple):
    """The first of the ``rates`` is the main one. ``fitted`` has the model's amplitudes
    (n, frame) by metabolite, with NaN in the frames that it does not describe."""

    rates: dict[str, Rate]
    fitted: dict[str, Floats]


def place_of(names: tuple[str, ...], *spellings: str) -> int | None:
    name = next(filter(None, (find(each, names) for each in spellings)), None)
    return None if name is None else names.index(name)


def needed(names: tuple[str, ...], kinetics: str, *spellings: str) -> int:
    if (place := place_of(names, *spellings)) is None:
        cause = f"--kinetics {kinetics} needs a signal named {spellings[0]}, and the fit has none"
        raise MrsiError(cause, f"Choose a prior with it; this one has {', '.join(names[:12])}")
    return place


def misfit_gain(squares: Floats, freedom: Floats) -> Floats:
    """What variances are multiplied by where the model leaves more than the noise."""
    return np.maximum(squares / np.maximum(freedom, 1), 1.0)
