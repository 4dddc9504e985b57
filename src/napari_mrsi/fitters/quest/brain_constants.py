"""Normal values for the ¹H spectrum of human brain, which QUEST uses as starts and as priors.

docs/quest-method.md gives the sources. Signal names that start with "MM" are macromolecules.
"""

from typing import NamedTuple

CREATINE_MILLIMOLAR = 8.0
"""The normal concentration of total creatine."""
MAJOR_MILLIMOLAR = {
    "NAA": 10.0, "NAAG": 1.5, "Cr": 4.0, "PCr": 4.0, "GPC": 1.0, "PCh": 0.6, "Cho": 0.3,
    "Ins": 6.0, "Glu": 9.0, "Gln": 4.0, "tNAA": 11.5, "tCr": 8.0, "tCho": 1.6, "Glx": 13.0,
    "Cit": 8.0,
}  # fmt: skip
"""The concentrations of the major metabolites. They are starting values only, and no priors."""
MINOR_MILLIMOLAR = {
    "Ala": 0.8, "Asc": 1.0, "Asp": 1.2, "GABA": 1.6, "Glc": 1.0, "Gly": 0.7, "GSH": 2.0,
    "Lac": 0.4, "PE": 1.3, "Ser": 0.4, "sIns": 0.45, "Tau": 1.2,
}  # fmt: skip
"""The concentrations of the minor metabolites, each the middle of its published normal range. They
are also the centres of the priors on these metabolites."""


class LipidLine(NamedTuple):
    """One line of a lipid signal. Lines with the same ``name`` form one signal."""

    name: str
    ppm: float
    width_ppm: float
    protons: int


LIPID_LINES = (
    LipidLine("Lip13", 1.29, 0.0, 2),
    LipidLine("Lip09", 0.89, 0.0, 3),
    LipidLine("Lip20", 2.03, 0.05, 2),
    LipidLine("Lip20", 2.25, 0.0, 1),
    LipidLine("Lip20", 1.59, 0.05, 1),
)
"""The lines of a fatty acid chain with about ten plain CH2 groups. Lip13 is those groups, Lip09 is
the end of the chain, and Lip20 is the groups beside the ester and beside a double bond."""
LIPID_RATIOS = {"Lip09": (0.12, 0.1), "Lip20": (0.15, 0.1)}
"""The expected amplitude of each lipid signal relative to Lip13, and the SD of that ratio."""
LIPID_COUPLING_HZ = 12.0
"""The Gaussian linewidth that represents the unresolved J-couplings of a lipid line."""
LIPID_DAMPING_PER_S = 45.0
"""The Lorentzian damping of the lipid signals, in addition to that of the metabolites."""

MACROMOLECULE_PROTONS = {"MM09": 3, "MM12": 3, "MM14": 3}
"""The number of protons that an amplitude of 1 represents in these macromolecule signals."""
DEFAULT_MACROMOLECULE_PROTONS = 2
"""The number of protons that an amplitude of 1 represents in all other macromolecule signals."""
MM09_OVER_CREATINE = 1.3
"""The amplitude of MM09 relative to creatine at an echo time of zero; a starting value only."""
CREATINE_CH2_PPM = 3.92
"""The chemical shift of the CH2 singlet of creatine."""
