"""The scale and the width of a ¹H basis set, read from singlets whose protons are known."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.molecule_names import signals_of

# Shift in ppm and protons, the most isolated first.
SINGLETS = {
    "Cr": (3.027, 3),
    "PCr": (3.029, 3),
    "NAA": (2.008, 3),
    "sIns": (3.34, 6),
    "Gly": (3.548, 2),
    "Ace": (1.904, 3),
    "PCh": (3.208, 9),
    "Cho": (3.185, 9),
    "GPC": (3.212, 9),
}
_PASSED_PPM = 0.12
_AGREE = 1.35


class Singlet(NamedTuple):
    """``spin_amplitude`` is what one of its protons gives at time zero."""

    name: str
    spin_amplitude: float
    damping_per_s: float


def singlets(basis: BasisSet) -> list[Singlet]:
    """Each known singlet of the basis, the most trustworthy first.

    A line is isolated by a Gaussian filter, and the logarithm of its envelope is followed back to
    time zero by a parabola, which holds for any Voigt shape.
    """
    sampling = basis.sampling
    if not sampling.profile.water_standard:
        return []
    t = sampling.times_s(basis.delay_s)
    blur_s = 1 / (2 * np.pi * _PASSED_PPM * sampling.frequency_mhz)
    first, last = t[0] + 3.5 * blur_s, t[-1] - 3.5 * blur_s
    if last - first < 2 * blur_s:
        return []
    at = np.linspace(first, min(last, first + 12 * blur_s), 24)
    filters = np.exp(-0.5 * ((t - at[:, None]) / blur_s) ** 2)
    filters /= filters.sum(axis=1, keepdims=True)
    found = []
    for molecule, (ppm, protons) in SINGLETS.items():
        for row in signals_of(basis.names, molecule)[:1]:
            line = filters @ (basis.fids[row] * np.exp(-2j * np.pi * sampling.to_hz(ppm) * t))
            if np.abs(line[0]) < 0.02 * np.abs(basis.fids[row]).max() or not line.all():
                continue
            logarithm = np.log(np.abs(line)) + 1j * np.unwrap(np.angle(line))
            bend, slope, level = np.polyfit(at, logarithm, 2, w=np.abs(line / line[0]))
            level -= (slope**2 / 2 + bend) * blur_s**2  # what the filter did to it
            spin = float(np.exp(level.real)) / protons
            found.append(Singlet(basis.names[row], spin, float(-slope.real)))
    return found


def out_of_scale(found: list[Singlet]) -> Singlet | None:
    """A singlet that shows the signals not to be for one and the same concentration."""
    sizes = np.array([singlet.spin_amplitude for singlet in found])
    apart = np.abs(np.log(sizes / sizes[:1]))
    return found[apart.argmax()] if apart.max(initial=0) > np.log(_AGREE) else None


@lru_cache(maxsize=2)
def is_molar(basis: BasisSet) -> bool:
    """Whether its amplitudes count molecules, as they do unless its singlets say otherwise."""
    return out_of_scale(singlets(basis)) is None
