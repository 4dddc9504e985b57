"""The macromolecules of human brain, as a table of lines that follows field and echo time.

`python -m benchmarks.macromolecules` fits the table to metabolite-nulled scans: STEAM at 3 T and
7 T by Ivan Tkáč (Cudalbu et al., NMR Biomed 2021;34:e4393), and five echo times at 9.4 T by
Murali-Manohar et al. (Magn Reson Med 2020;84:542), both under the BSD-3 licence.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import BasisSet, BroadLine
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.model.widths import GAUSS_PER_HZ2


class _Row(NamedTuple):
    """``coupling_hz`` widens a line in quadrature. ``size`` is at no echo time, and ``t2_ms`` is
    how it falls with echo time, its couplings included. That was measured at 9.4 T alone."""

    name: str
    ppm: float
    width_ppm: float
    coupling_hz: float
    size: float
    t2_ms: float


_TABLE = (
    _Row("MM09", 0.908, 0.114, 9, 1.00, 34),
    _Row("MM12", 1.198, 0.108, 7, 0.45, 32),
    _Row("MM14", 1.393, 0.109, 11, 0.79, 29),
    _Row("MM17", 1.625, 0.190, 3, 1.26, 17),
    _Row("MM20", 1.874, 0.297, 10, 1.74, 14),
    _Row("MM20", 2.039, 0.157, 6, 1.34, 17),
    _Row("MM23", 2.233, 0.132, 19, 0.99, 19),
    _Row("MM23", 2.361, 0.181, 17, 0.82, 14),
    _Row("MM23", 2.528, 0.000, 18, 0.13, 14),
    _Row("MM23", 2.648, 0.261, 5, 1.09, 14),
    _Row("MM30", 2.973, 0.118, 4, 0.72, 18),
    _Row("MM32", 3.189, 0.148, 29, 0.65, 17),
    _Row("MM38", 3.579, 0.220, 4, 0.53, 14),
    _Row("MM38", 3.797, 0.205, 18, 0.62, 29),
    _Row("MM38", 3.937, 0.155, 24, 0.73, 12),
    _Row("MM38", 4.281, 0.168, 65, 1.27, 10),
)
_LONGEST_ECHO_MS = 60.0
_DETAIL_RANGE_PPM, _DETAIL_FLOOR = (0.7, 4.3), 0.3
DETAIL_PPM = 0.14
"""The width of the details that a fit may change. Narrower ones would take metabolites' signal."""
DAMPING_PER_S = 25.0
"""How much faster than metabolites their FIDs decay."""
SPREADS = {
    "MM12": ("MM09", 0.15), "MM14": ("MM09", 0.15), "MM20": ("MM09", 0.3), "MM17": ("MM20", 0.2),
    "MM23": ("MM20", 0.15), "MM30": ("MM20", 0.2), "MM32": ("MM20", 0.4), "MM38": ("MM20", 0.35),
}  # fmt: skip
"""The group that each follows best, and the relative SD of their ratio between measurements."""


def profile(frequency_mhz: float, echo_time_s: float) -> tuple[BroadLine, ...]:
    """Beyond the measured echo times it keeps its shape; little of it is left there."""
    echo_ms = min(1e3 * echo_time_s, _LONGEST_ECHO_MS)
    return tuple(
        BroadLine(
            row.name,
            row.ppm,
            float(np.hypot(row.width_ppm * frequency_mhz, row.coupling_hz)),
            float(row.size * np.exp(-echo_ms / row.t2_ms)),
        )
        for row in _TABLE
    )


def echo_time_of(basis: BasisSet) -> float:
    """In s. A file that states none is most likely for 30 ms."""
    return 0.0 if basis.sequence == "pulse-acquire" else basis.echo_time_s or 0.03


def details(
    groups: NDArray, names: Sequence[str], sampling: Sampling, times_s: Floats, width_ppm: float
) -> list[BroadLine]:
    """A comb of lines that can reshape a profile, whose groups have these FIDs. Each is about as
    tall as the profile is there, and is named for the group that is tallest there."""
    ppm = np.arange(*_DETAIL_RANGE_PPM, 0.75 * width_ppm).tolist()
    comb = [BroadLine("", at, width_ppm * sampling.frequency_mhz, 1.0) for at in ppm]
    matched = broad_signals(comb, sampling, times_s, DAMPING_PER_S).conj()
    heights = (matched @ groups.T).real / np.vecdot(matched, matched).real[:, None]
    sizes = np.hypot(heights.sum(axis=1), _DETAIL_FLOOR * heights.sum(axis=1).max())
    return [
        line._replace(name=names[group], size=size)
        for line, group, size in zip(comb, heights.argmax(axis=1), sizes.tolist(), strict=True)
    ]


def broad_signals(
    lines: Sequence[BroadLine], sampling: Sampling, times_s: Floats, damping_per_s: float
) -> NDArray[np.complex128]:
    """Each line's FID (line, time), at its size."""
    ppm, width_hz, size = np.array([line[1:] for line in lines]).T[..., None]
    rate = 2j * np.pi * sampling.to_hz(ppm) - damping_per_s - GAUSS_PER_HZ2 * width_hz**2 * times_s
    return size * np.exp(rate * times_s)
