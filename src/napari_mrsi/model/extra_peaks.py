"""Peaks that a scan holds and its model lacks, and the molecules that they may be."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.molecule_names import signals_of
from napari_mrsi.model.nuclei import PHOSPHORUS, PROTON
from napari_mrsi.model.spectra import Sampling

METHYL_COUPLING_HZ = 7.0
"""That of a CH3 group beside other protons, as in ethanol, propylene glycol and alanine."""

# Where molecules have their tall peaks, in ppm. These are commonly quoted values, and unchecked.
_CANDIDATES = {
    PROTON: (
        (0.95, "amino acids"), (1.14, "propylene glycol"), (1.18, "ethanol"),
        (1.19, "β-hydroxybutyrate"), (1.31, "lactate or lipid"), (1.47, "alanine"),
        (1.91, "acetate"), (2.22, "acetone"), (2.36, "pyruvate"), (2.40, "succinate"),
        (2.60, "citrate"), (3.34, "scyllo-inositol"), (3.42, "taurine"), (3.55, "glycine"),
        (3.65, "ethanol"), (3.76, "mannitol"), (3.87, "mannitol"),
    ),
    PHOSPHORUS: (
        (-9.7, "UDPG"), (-8.3, "NAD"), (2.9, "phosphodiesters"), (4.5, "Pi at another pH"),
        (5.8, "2,3-DPG"), (6.6, "phosphomonoesters"),
    ),
    "13C": ((163.5, "urea"),),
}  # fmt: skip
_NEAR_PPM = {PROTON: 0.06}
_NEAR_PPM_OTHERWISE = 0.7


class ExtraPeak(NamedTuple):
    """``width_hz`` is how much wider it is than the reference peak."""

    ppm: float
    width_hz: float = 0.0
    couplings_hz: tuple[float, ...] = ()

    @property
    def name(self) -> str:
        return f"Peak{self.ppm:.2f}"

    def signal(self, sampling: Sampling, times_s: Floats, echo_time_s: float) -> NDArray:
        """Return its FID for one nucleus. Its couplings are weak, and evolve during the echo."""
        fid = np.exp((2j * sampling.to_hz(self.ppm) - self.width_hz) * np.pi * times_s)
        for coupling_hz in self.couplings_hz:
            fid = fid * np.cos(np.pi * coupling_hz * (times_s + echo_time_s))
        return np.asarray(fid)

    def described(self, nucleus: str) -> str:
        """Return it in words, with the molecules that lie there, the nearest first."""
        kind = ("peak", "doublet", "triplet")[len(self.couplings_hz)]
        reach = _NEAR_PPM.get(nucleus, _NEAR_PPM_OTHERWISE)
        apart = sorted((abs(ppm - self.ppm), name) for ppm, name in _CANDIDATES.get(nucleus, ()))
        near = list(dict.fromkeys(name for distance, name in apart if distance < reach))
        text = f"a {kind} at {self.ppm:.2f} ppm"
        return f"{text} (perhaps {' or '.join(near)})" if near else text


# What tumours, abscesses and treatments add to ¹H spectra: succinate, acetate, pyruvate, acetone,
# ethanol, propylene glycol, and the two tall parts of mannitol's multiplet.
_SUCCINATE, ACETATE, _MANNITOL = ExtraPeak(2.40), ExtraPeak(1.91), ExtraPeak(3.76, 6.0)
_USUAL = (
    _SUCCINATE, ACETATE, ExtraPeak(2.36), ExtraPeak(2.22),
    ExtraPeak(1.18, 0.0, (7.1, 7.1)),
    ExtraPeak(1.14, 0.0, (6.4,)), _MANNITOL, ExtraPeak(3.87, 6.0),
)  # fmt: skip


_ABSCESS = _SUCCINATE, ACETATE


def usual_molecules_near(
    seen: ExtraPeak, names: Sequence[str], nucleus: str
) -> list[tuple[ExtraPeak, ...]]:
    """Return the usual molecules that a peak may be and that a model lacks, the nearest first.

    Mannitol is always among them: Glx takes up most of it, and the misfit then shows elsewhere.
    """
    near = [peak for peak in _USUAL if abs(peak.ppm - seen.ppm) < 2 * _NEAR_PPM[PROTON]]
    near.sort(key=lambda peak: abs(peak.ppm - seen.ppm))
    near = list(dict.fromkeys([*near, _MANNITOL]))
    return [(peak,) for peak in near if nucleus == PROTON and peak.name not in names]


def abscess_molecules(names: Sequence[str]) -> list[tuple[ExtraPeak, ...]]:
    """Return what an abscess may add to a model of brain, whatever peak was seen.

    Where acetate has passed for NAA it leaves no peak of its own, and all others seem misplaced.
    """
    if not signals_of(names, "NAA", "tNAA") or signals_of(names, "Ace") or ACETATE.name in names:
        return []
    return [(ACETATE,)] if _SUCCINATE.name in names else [(ACETATE,), (_SUCCINATE,), _ABSCESS]
