"""Extra peaks: peaks that are present in a scan but missing from its prior knowledge or basis set.

Tumours, abscesses and drugs can add such peaks. The survey, which looks at the whole scan before
the voxels are fitted, searches the residuals for them (`quantitation.survey.extra_peaks`). This
module defines an extra peak, and lists the molecules that commonly cause one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.names import molecule_indices
from napari_mrsi.model.nuclei import PHOSPHORUS, PROTON
from napari_mrsi.model.spectra import Sampling

METHYL_COUPLING_HZ = 7.0
"""The J-coupling of a CH3 group to adjacent protons, as in ethanol, propylene glycol or alanine."""

# The shifts, in ppm, of the tall peaks of molecules that a warning may suggest to the user. These
# are commonly quoted values, and have not been checked against a source.
_SUGGESTED_MOLECULES = {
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
_MAX_PROTON_DISTANCE_PPM = 0.06
"""A molecule is suggested for a ¹H peak if their shifts differ by less than this."""
_MAX_OTHER_NUCLEI_DISTANCE_PPM = 0.7
"""The same limit for all other nuclei."""


class ExtraPeak(NamedTuple):
    """A singlet or a weakly coupled multiplet that can be added to a prior or a basis set."""

    ppm: float
    extra_linewidth_hz: float = 0.0
    """How much wider this peak is than the reference peak of the prior or the basis."""
    couplings_hz: tuple[float, ...] = ()
    """The J-couplings: none for a singlet, one for a doublet and two for a triplet."""

    @property
    def name(self) -> str:
        """The name under which the peak is reported, such as ``Peak2.40``."""
        return f"Peak{self.ppm:.2f}"

    def fid(self, sampling: Sampling, times_s: Floats, echo_time_s: float) -> NDArray:
        """Return the peak's FID for one nucleus, including J-evolution during the echo time."""
        fid = np.exp((2j * sampling.to_hz(self.ppm) - self.extra_linewidth_hz) * np.pi * times_s)
        for coupling_hz in self.couplings_hz:
            fid = fid * np.cos(np.pi * coupling_hz * (times_s + echo_time_s))
        return np.asarray(fid)

    def describe(self, nucleus: str) -> str:
        """Return a phrase such as "a peak at 2.40 ppm (perhaps succinate or pyruvate)".

        The molecule with the nearest shift is named first.
        """
        multiplicity = ("peak", "doublet", "triplet")[len(self.couplings_hz)]
        text = f"a {multiplicity} at {self.ppm:.2f} ppm"

        limit = _MAX_PROTON_DISTANCE_PPM if nucleus == PROTON else _MAX_OTHER_NUCLEI_DISTANCE_PPM
        molecules = _SUGGESTED_MOLECULES.get(nucleus, ())
        by_distance = sorted((abs(ppm - self.ppm), name) for ppm, name in molecules)
        nearby = list(dict.fromkeys(name for distance, name in by_distance if distance < limit))
        return f"{text} (perhaps {' or '.join(nearby)})" if nearby else text


# The peaks that tumours, abscesses and treatments commonly add to ¹H spectra. The survey tries each
# at its known shift.
ACETATE = ExtraPeak(1.91)
_SUCCINATE = ExtraPeak(2.40)
_MANNITOL = ExtraPeak(3.76, 6.0)
_USUAL_PROTON_PEAKS = (
    _SUCCINATE,
    ACETATE,
    ExtraPeak(2.36),  # pyruvate
    ExtraPeak(2.22),  # acetone
    ExtraPeak(1.18, couplings_hz=(7.1, 7.1)),  # ethanol
    ExtraPeak(1.14, couplings_hz=(6.4,)),  # propylene glycol
    _MANNITOL,
    ExtraPeak(3.87, 6.0),  # the other tall part of mannitol's multiplet
)


def usual_molecules_near(
    observed: ExtraPeak, model_names: Sequence[str], nucleus: str
) -> list[tuple[ExtraPeak, ...]]:
    """Return the common ¹H molecules that could explain an observed peak, the nearest first.

    Each item of the list is one candidate for the survey to fit: a tuple of the peaks to add, here
    always a single peak. Peaks that the model already has are left out.

    Mannitol is a candidate wherever the observed peak lies. The fit of Glx absorbs most of
    mannitol's signal, and the misfit then appears at another shift.
    """
    if nucleus != PROTON:
        return []

    def distance_ppm(peak: ExtraPeak) -> float:
        return abs(peak.ppm - observed.ppm)

    max_distance_ppm = 2 * _MAX_PROTON_DISTANCE_PPM
    peaks = [peak for peak in _USUAL_PROTON_PEAKS if distance_ppm(peak) < max_distance_ppm]
    peaks.sort(key=distance_ppm)
    if _MANNITOL not in peaks:
        peaks.append(_MANNITOL)
    return [(peak,) for peak in peaks if peak.name not in model_names]


def abscess_molecules(model_names: Sequence[str]) -> list[tuple[ExtraPeak, ...]]:
    """Return the candidates for a brain abscess: acetate, succinate, and the two together.

    They are tried wherever the observed peak lies. If the fit has mistaken acetate for NAA, the
    residual has no peak at acetate's shift, and all the other peaks seem to be displaced.

    The list is empty unless the model is for brain (it has NAA) and lacks acetate.
    """
    is_brain = bool(molecule_indices(model_names, "NAA", "tNAA"))
    has_acetate = bool(molecule_indices(model_names, "Ace")) or ACETATE.name in model_names
    if not is_brain or has_acetate:
        return []
    if _SUCCINATE.name in model_names:
        return [(ACETATE,)]
    return [(ACETATE,), (_SUCCINATE,), (_SUCCINATE, ACETATE)]
