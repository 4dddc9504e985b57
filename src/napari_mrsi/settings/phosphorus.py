"""The settings for quantities derived from a ³¹P fit: pH, Mg²⁺ and corrected ratios."""

from pydantic import Field, PositiveFloat

from napari_mrsi.settings.declared import Declared


class PhosphorusConstants(Declared):
    """The constants for pH, Mg²⁺, and the corrections for saturation and for blood."""

    saturation_correction: bool | None = Field(
        None,
        title="Correct for saturation",
        description="Add ratios corrected for partial saturation; by default wherever TR, the flip "
        "angle and the T1s are known.",
    )
    t1_s: dict[str, PositiveFloat] = Field(
        default_factory=dict,
        title="T1",
        description="The T1 of each metabolite in s, such as PCr=5.8; by default from a table for "
        "the prior's tissue and the field strength. Also used by --kinetics pyruvate.",
    )
    blood_atp_per_dpg: float = Field(
        0.11,
        ge=0,
        le=1,
        title="Blood ATP per DPG",
        description="The signal of one ATP resonance in blood, divided by that of both lines of "
        "2,3-DPG (no unit). 0 turns the blood correction off.",
    )
    ph_pka: float = Field(6.75, title="pKa of Pi", description="For pH: phosphate's pKa (no unit).")
    ph_acid_ppm: float = Field(
        3.27, title="Pi in acid", description="For pH: the shift of acidic Pi from PCr, in ppm."
    )
    ph_base_ppm: float = Field(
        5.69, title="Pi in base", description="For pH: the shift of basic Pi from PCr, in ppm."
    )
    mg_pk: float = Field(
        4.24, title="Mg constant", description="For Mg²⁺: the constant term of pMg (no unit)."
    )
    mg_free_ppm: float = Field(
        -18.58, title="Free β-ATP", description="For Mg²⁺: β-ATP's shift with no Mg, in ppm."
    )
    mg_bound_ppm: float = Field(
        -15.74, title="Bound β-ATP", description="For Mg²⁺: β-ATP's shift in excess Mg, in ppm."
    )
    alpha_atp_ppm: float = Field(
        -7.52,
        title="α-ATP's shift",
        description="The shift of α-ATP, in ppm. It is the shift reference in voxels with no PCr.",
    )


class PhosphorusSettings(PhosphorusConstants):
    """The ³¹P constants, plus the repetition time and flip angle, which a header may lack."""

    tr_s: float | None = Field(
        None, ge=0.005, le=120, title="TR", description="The repetition time, in s."
    )
    flip_angle_deg: float | None = Field(
        None, gt=0, lt=180, title="Flip angle", description="The flip angle, in degrees."
    )
    flip_angle_file: str | None = Field(
        None, title="Flip angle map", description="An image of the flip angle, in degrees."
    )
