"""The scale, the width and the phases of a basis set, read from its singlets."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_mrsi.model.arrays import Floats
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
_OTHER_SINGLETS = [("Cr", 3.913), ("PCr", 3.93), ("tCr", 3.028), ("tCr", 3.92), ("tNAA", 2.01)]
"""Their phases can be trusted, though not their sizes."""
_HEAD_S, _MIN_LONE_SHARE = 5e-3, 0.97
"""A signal is one line if, over its first 5 ms, one frequency has this share of its energy."""
_PASSED_PPM = 0.12
_AGREE = 1.35


class Singlet(NamedTuple):
    """``spin_amplitude`` is what one of its protons gives at time zero."""

    name: str
    spin_amplitude: float
    damping_per_s: float


class _Envelope(NamedTuple):
    """The complex logarithm of a line's envelope at time zero, and its slope there in 1/s."""

    level: complex
    slope: complex


def singlets(basis: BasisSet) -> list[Singlet]:
    """Each known singlet of the basis, the most trustworthy first."""
    if not basis.sampling.profile.water_standard:
        return []
    return [
        Singlet(basis.names[row], float(np.exp(line.level.real)) / protons, -line.slope.real)
        for molecule, (ppm, protons) in SINGLETS.items()
        for row in signals_of(basis.names, molecule)[:1]
        if (line := _envelope(basis, row, ppm))
    ]


def singlet_phases(basis: BasisSet) -> tuple[Floats, Floats]:
    """The frequency in Hz of each singlet, and its phase at the basis's first sample."""
    if not basis.sampling.profile.water_standard:
        return _phases_of_lone_lines(basis)
    places = [(molecule, ppm) for molecule, (ppm, _) in SINGLETS.items()] + _OTHER_SINGLETS
    from_first_sample = replace(basis, delay_s=0.0)
    lines = [
        (basis.sampling.to_hz(ppm) + line.slope.imag / (2 * np.pi), line.level.imag)
        for molecule, ppm in places
        for row in signals_of(basis.names, molecule)[:1]
        if (line := _envelope(from_first_sample, row, ppm))
    ]
    hz, phases = np.reshape(lines, (-1, 2)).T
    return hz, phases


def _phases_of_lone_lines(basis: BasisSet) -> tuple[Floats, Floats]:
    """Of the signals that start as one line, as a narrow multiplet does too."""
    dwell_s = basis.sampling.dwell_s
    heads = basis.fids[:, : max(round(_HEAD_S / dwell_s), 4)]
    steps = np.angle(np.vecdot(heads[:, :-1], heads[:, 1:]))
    still = heads * np.exp(-1j * np.outer(steps, np.arange(heads.shape[1])))
    sums = still.sum(axis=1)
    lone = np.abs(sums) ** 2 > _MIN_LONE_SHARE * heads.shape[1] * np.vecdot(heads, heads).real
    return steps[lone] / (2 * np.pi * dwell_s), np.angle(sums[lone])


def _envelope(basis: BasisSet, row: int, ppm: float) -> _Envelope | None:
    """None if the signal has no line there, or is too short.

    The line is isolated by a Gaussian filter, and the logarithm of its envelope is followed back to
    time zero by a parabola, which holds for any Voigt shape.
    """
    sampling, fid = basis.sampling, basis.fids[row]
    t = sampling.times_s(basis.delay_s)
    blur_s = 1 / (2 * np.pi * _PASSED_PPM * sampling.frequency_mhz)
    first, last = t[0] + 3.5 * blur_s, t[-1] - 3.5 * blur_s
    if last - first < 2 * blur_s:
        return None
    at = np.linspace(first, min(last, first + 12 * blur_s), 24)
    filters = np.exp(-0.5 * ((t - at[:, None]) / blur_s) ** 2)
    filters /= filters.sum(axis=1, keepdims=True)
    line = filters @ (fid * np.exp(-2j * np.pi * sampling.to_hz(ppm) * t))
    if np.abs(line[0]) < 0.02 * np.abs(fid).max() or not line.all():
        return None
    logarithm = np.log(np.abs(line)) + 1j * np.unwrap(np.angle(line))
    bend, slope, level = np.polyfit(at, logarithm, 2, w=np.abs(line / line[0]))
    level -= (slope**2 / 2 + bend) * blur_s**2  # what the filter did to it
    return _Envelope(complex(level), complex(slope))


def out_of_scale(found: list[Singlet]) -> Singlet | None:
    """A singlet that shows the signals not to be for one and the same concentration."""
    sizes = np.array([singlet.spin_amplitude for singlet in found])
    apart = np.abs(np.log(sizes / sizes[:1]))
    return found[apart.argmax()] if apart.max(initial=0) > np.log(_AGREE) else None


@lru_cache(maxsize=2)
def is_molar(basis: BasisSet) -> bool:
    """Whether its amplitudes count molecules, as they do unless its singlets say otherwise."""
    return out_of_scale(singlets(basis)) is None
