"""The macromolecule signal of the human brain, at any field strength and echo time.

The *profile* is the whole signal: a table of broad lines. Lines with the same name, such as MM20,
form a *group*. *Detail lines* are further, evenly spaced lines with which a fit can adjust the
shape of the profile.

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
from napari_mrsi.model.lines import BETA_PER_HZ2
from napari_mrsi.model.spectra import Sampling


class _TabulatedLine(NamedTuple):
    """One line of the profile, in a form that is independent of field strength and echo time."""

    name: str
    """The name of the line's group."""
    ppm: float
    width_ppm: float
    """The part of the Gaussian linewidth that grows with the field strength."""
    coupling_hz: float
    """The part of the linewidth that is due to couplings. The two parts add in quadrature."""
    amplitude: float
    """The amplitude at an echo time of zero, relative to MM09."""
    t2_ms: float
    """The apparent T2, which includes the effect of couplings. It was measured at 9.4 T only."""


_TABLE = (
    _TabulatedLine("MM09", 0.908, 0.114, 9, 1.00, 34),
    _TabulatedLine("MM12", 1.198, 0.108, 7, 0.45, 32),
    _TabulatedLine("MM14", 1.393, 0.109, 11, 0.79, 29),
    _TabulatedLine("MM17", 1.625, 0.190, 3, 1.26, 17),
    _TabulatedLine("MM20", 1.874, 0.297, 10, 1.74, 14),
    _TabulatedLine("MM20", 2.039, 0.157, 6, 1.34, 17),
    _TabulatedLine("MM23", 2.233, 0.132, 19, 0.99, 19),
    _TabulatedLine("MM23", 2.361, 0.181, 17, 0.82, 14),
    _TabulatedLine("MM23", 2.528, 0.000, 18, 0.13, 14),
    _TabulatedLine("MM23", 2.648, 0.261, 5, 1.09, 14),
    _TabulatedLine("MM30", 2.973, 0.118, 4, 0.72, 18),
    _TabulatedLine("MM32", 3.189, 0.148, 29, 0.65, 17),
    _TabulatedLine("MM38", 3.579, 0.220, 4, 0.53, 14),
    _TabulatedLine("MM38", 3.797, 0.205, 18, 0.62, 29),
    _TabulatedLine("MM38", 3.937, 0.155, 24, 0.73, 12),
    _TabulatedLine("MM38", 4.281, 0.168, 65, 1.27, 10),
)
_MAX_ECHO_MS = 60.0
"""The longest echo time to which the table applies."""
_DEFAULT_ECHO_S = 0.03
"""The most likely echo time of a basis file that states none."""
_DETAIL_RANGE_PPM = (0.7, 4.3)
"""The range that the detail lines cover."""
_DETAIL_SPACING = 0.75
"""The distance between detail lines, as a fraction of their linewidth."""
_MIN_DETAIL_HEIGHT = 0.3
"""The height of a detail line where the profile is zero, relative to the profile's maximum."""
DETAIL_LINEWIDTH_PPM = 0.14
"""The linewidth of the detail lines in a fit. Narrower lines would absorb metabolite signal."""
DAMPING_PER_S = 25.0
"""How much faster the FIDs of macromolecules decay than those of metabolites."""
GROUP_RATIO_PRIORS = {
    "MM12": ("MM09", 0.15), "MM14": ("MM09", 0.15), "MM20": ("MM09", 0.3), "MM17": ("MM20", 0.2),
    "MM23": ("MM20", 0.15), "MM30": ("MM20", 0.2), "MM32": ("MM20", 0.4), "MM38": ("MM20", 0.35),
}  # fmt: skip
"""For each group: the group to which its amplitude is most closely proportional, and the relative
SD of the ratio of the two between measurements."""


def profile(frequency_mhz: float, echo_time_s: float) -> tuple[BroadLine, ...]:
    """Return the macromolecule lines at this spectrometer frequency and echo time.

    Beyond the measured echo times the profile is held constant. Little signal remains there.
    """
    echo_ms = min(1e3 * echo_time_s, _MAX_ECHO_MS)
    return tuple(
        BroadLine(
            line.name,
            line.ppm,
            float(np.hypot(line.width_ppm * frequency_mhz, line.coupling_hz)),
            float(line.amplitude * np.exp(-echo_ms / line.t2_ms)),
        )
        for line in _TABLE
    )


def echo_time_of(basis: BasisSet) -> float:
    """Return the echo time of a basis set in s, or a default if the basis states none."""
    if basis.sequence == "pulse-acquire":
        return 0.0
    return basis.echo_time_s or _DEFAULT_ECHO_S


def make_detail_lines(
    group_fids: NDArray,
    group_names: Sequence[str],
    sampling: Sampling,
    times_s: Floats,
    width_ppm: float,
) -> list[BroadLine]:
    """Return evenly spaced lines of linewidth ``width_ppm``, with which a fit can adjust a profile.

    ``group_fids`` (group, time) are the groups of the profile. Each detail line is about as tall as
    the profile at its shift, and has the name of the group that is tallest there.
    """
    shifts_ppm = np.arange(*_DETAIL_RANGE_PPM, _DETAIL_SPACING * width_ppm).tolist()
    lines = [BroadLine("", ppm, width_ppm * sampling.frequency_mhz, 1.0) for ppm in shifts_ppm]

    # The height of a group at a line is the least-squares amplitude of that line alone.
    filters = broad_signals(lines, sampling, times_s, DAMPING_PER_S).conj()
    group_heights = (filters @ group_fids.T).real / np.vecdot(filters, filters).real[:, None]
    profile_heights = group_heights.sum(axis=1)
    amplitudes = np.hypot(profile_heights, _MIN_DETAIL_HEIGHT * profile_heights.max())
    tallest_groups = group_heights.argmax(axis=1)
    return [
        line._replace(name=group_names[group], amplitude=amplitude)
        for line, group, amplitude in zip(lines, tallest_groups, amplitudes.tolist(), strict=True)
    ]


def broad_signals(
    lines: Sequence[BroadLine], sampling: Sampling, times_s: Floats, damping_per_s: float
) -> NDArray[np.complex128]:
    """Return the FIDs (line, time) of Gaussian lines, with an additional Lorentzian damping."""
    columns = np.array([(line.ppm, line.linewidth_hz, line.amplitude) for line in lines]).T
    ppm, width_hz, amplitude = columns[..., None]
    rate = 2j * np.pi * sampling.to_hz(ppm) - damping_per_s - BETA_PER_HZ2 * width_hz**2 * times_s
    return amplitude * np.exp(rate * times_s)
