"""The settings of the QUEST fitter, which docs/quest.md explains for users."""

from typing import Literal, Self

from pydantic import Field, model_validator

from napari_mrsi.fitters.interface import FitterOptions


class QuestOptions(FitterOptions):
    """The settings of QUEST."""

    background: Literal["spline", "subtract", "constant"] = Field(
        "spline",
        title="Background",
        description="The model of the baseline. spline: a spline whose stiffness is estimated from "
        "the data. subtract: Subtract-QUEST, which estimates the baseline from the first points of "
        "the FID. constant: only an offset.",
    )
    basis_lineshape: Literal["smooth", "voigt", "lorentzian", "water", "reference"] = Field(
        "smooth",
        title="Basis lineshape",
        description="The lineshape that is applied to the basis. smooth: a Voigt line times a "
        "smooth, fitted correction. voigt, lorentzian: no correction. water: the lineshape of the "
        "water scan. reference: the lineshape of a reference peak.",
    )
    normal_priors: bool = Field(
        True,
        title="Priors on minor signals",
        description="Draw the minor signals of brain weakly towards their normal ratios to "
        "creatine. Turn it off for phantoms, animals and other organs.",
    )
    macromolecules: bool = Field(
        True,
        title="Macromolecules and lipids",
        description="Add simulated macromolecule and lipid signals if a 1H basis lacks them.",
    )
    own_phases: bool = Field(
        False, title="Separate phases", description="Let each signal's phase differ a little."
    )
    fit_dead_time: bool = Field(
        True,
        title="Fit dead time",
        description="Estimate any remaining acquisition delay, which shows as a first-order phase.",
    )
    low_ppm: float | None = Field(
        None,
        title="From",
        description="The low end of the fitted range, in ppm; by default 0.2 for 1H.",
    )
    high_ppm: float | None = Field(
        None,
        title="To",
        description="The high end of the fitted range, in ppm; by default 4.0 for 1H, or 4.2 if "
        "macromolecules are added.",
    )
    reference_signal: str | None = Field(
        None,
        title="Reference signal",
        description="The signal whose main peak gives the reference lineshape and the quality "
        "maps; by default NAA, or else creatine.",
    )
    untangle_ms: float = Field(
        10.0,
        gt=0,
        le=100,
        title="Background length",
        description="For Subtract-QUEST: the time within which the background decays, in ms.",
    )

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        """Raise an error unless the low end of the fitted range is below its high end."""
        if self.low_ppm is not None and self.high_ppm is not None and self.low_ppm >= self.high_ppm:
            raise ValueError("low_ppm must be below high_ppm")
        return self
