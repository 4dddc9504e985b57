"""The constants and properties that differ between nuclei, in one table.

Other modules look up a property here, such as whether water may dominate the spectrum, instead of
testing for a particular nucleus.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from napari_mrsi.settings.simulation import PulseSequence

PROTON = "1H"
PHOSPHORUS = "31P"


@dataclass(frozen=True, eq=False)
class NucleusProfile:
    """The properties of one nucleus. The defaults suit a nucleus with a wide range of shifts."""

    mhz_per_tesla: float = math.nan
    """The gyromagnetic ratio, γ/2π."""
    default_preset: str | None = None
    """The preset of prior knowledge that is fitted if the user chooses none."""
    water_ppm: float | None = None
    """The chemical shift of water, for a nucleus that has a water signal."""
    has_water_and_fat: bool = False
    """Whether water, fat and macromolecules, which a list of peaks does not model, may be stronger
    than the metabolites."""
    supports_water_reference: bool = False
    """Whether a water scan can give concentrations. That needs singlets whose numbers of nuclei
    are known (`model.singlets`)."""
    is_phosphorus: bool = False
    """Whether pH, Mg²⁺ and the corrections for saturation and blood can be computed."""
    is_tracer: bool = False
    """Whether the signal comes from a labelled substrate, so that a series is a time course."""
    has_shared_linewidths: bool = False
    """Whether the shim sets all the linewidths. If not, each molecule has its own T2, and a shift
    that depends on pH."""
    default_sequence: PulseSequence = "pulse-acquire"
    """The sequence that is assumed if neither the header nor the user names one."""
    typical_bandwidth_ppm: float = 100.0
    """A typical spectral width."""
    metabolite_range_ppm: tuple[float, float] | None = None
    """The range in which the metabolites' peaks lie, whichever prior knowledge is used."""
    alignment_range_ppm: tuple[float, float] | None = None
    """The range on which FIDs are aligned, if the signals outside it vary from FID to FID."""
    moving_peak_range_ppm: tuple[float, float] | None = None
    """The range of a peak that can move and become the tallest peak, as Pi does in ischaemia."""
    max_offset_ppm: float = 3.0
    """The largest frequency offset of a voxel that is searched. It allows for a poorly set
    frequency, but is less than the distance to the next peak."""
    max_drift_ppm: float = 2.0
    """The largest frequency offset that is searched between two FIDs of one scan."""
    shift_sd_ppm: float = 0.1
    """The typical SD of a peak's shift relative to the reference peak."""
    landmarks_ppm: Mapping[str, float] = field(default_factory=dict)
    """The shift of the tallest line of well-known basis signals, by normalised name. A basis set's
    frequency axis is checked against these shifts."""
    landmark_tolerance_ppm: float = 0.6
    """How far such a line may lie from its listed shift."""

    @property
    def centre_ppm(self) -> float:
        """The default shift at zero frequency: that of water, as in NIfTI-MRS, or else 0."""
        return self.water_ppm or 0.0


NUCLEUS_PROFILES = {
    PROTON: NucleusProfile(
        mhz_per_tesla=42.577,
        default_preset="brain-1h",
        water_ppm=4.65,
        has_water_and_fat=True,
        supports_water_reference=True,
        has_shared_linewidths=True,
        default_sequence="press",
        typical_bandwidth_ppm=20.0,
        metabolite_range_ppm=(0.2, 4.2),
        alignment_range_ppm=(1.85, 4.15),
        max_offset_ppm=0.4,
        max_drift_ppm=0.3,
        shift_sd_ppm=0.01,
        landmarks_ppm={
            "naa": 2.008, "naag": 2.042, "cr": 3.027, "cre": 3.027, "pcr": 3.029, "cho": 3.185,
            "ch": 3.185, "gpc": 3.212, "pch": 3.208, "pcho": 3.208, "sins": 3.34, "scyllo": 3.34,
            "gly": 3.548, "lac": 1.314, "ala": 1.467,
        },
        landmark_tolerance_ppm=0.12,
    ),
    "2H": NucleusProfile(
        mhz_per_tesla=6.536,
        default_preset="glucose-2h",
        water_ppm=4.8,
        is_tracer=True,
        max_offset_ppm=0.7,
        max_drift_ppm=0.3,
        shift_sd_ppm=0.03,
    ),
    "13C": NucleusProfile(mhz_per_tesla=10.708, default_preset="pyruvate-13c", is_tracer=True),
    PHOSPHORUS: NucleusProfile(
        mhz_per_tesla=17.235,
        default_preset="heart-31p",
        is_phosphorus=True,
        typical_bandwidth_ppm=60.0,
        moving_peak_range_ppm=(3.3, 5.7),
        landmarks_ppm={
            "pcr": 0.0, "pi": 4.84, "gatp": -2.5, "aatp": -7.55, "batp": -16.2, "pe": 6.77,
            "pc": 6.23, "gpe": 3.49, "gpc": 2.94,
        },
    ),
    "129XE": NucleusProfile(mhz_per_tesla=11.777),
}  # fmt: skip
_DEFAULT_PROFILE = NucleusProfile()


def profile_of(nucleus: str) -> NucleusProfile:
    """Return the profile of a nucleus such as "31P", or the defaults if it is not in the table."""
    return NUCLEUS_PROFILES.get(nucleus, _DEFAULT_PROFILE)
