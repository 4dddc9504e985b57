"""QUEST's settings."""

from typing import Literal, Self

from pydantic import Field, model_validator

from napari_mrsi.fitters.interface import FitterOptions


class QuestOptions(FitterOptions):
    background: Literal["spline", "subtract", "constant"] = Field(
        "spline",
        title="Background",
        description="A spline whose stiffness the data choose, Subtract-QUEST, or only an offset.",
    )
    basis_lineshape: Literal["smooth", "voigt", "lorentzian", "water", "reference"] = Field(
        "smooth",
        title="Basis lineshape",
        description="The shape given to the basis: a smooth one estimated in the fit, a plain "
        "one, or that of the water scan or of a reference peak.",
    )
    normal_priors: bool = Field(
        True,
        title="Priors on minor signals",
        description="Draw the minor signals of brain weakly towards their normal ratios to "
        "creatine. Turn it off for phantoms, animals and other organs.",
    )
    macromolecules: bool = Field(
        True, title="Macromolecules and lipids", description="Simulate those that a 1H basis lacks."
    )
    own_phases: bool = Field(
        False, title="Own phases", description="Let each signal's phase differ a little."
    )
    fit_dead_time: bool = Field(
        True,
        title="Fit dead time",
        description="Estimate what is left of the delay, which shows as a first-order phase.",
    )
    low_ppm: float | None = Field(
        None, title="From", description="The low end of the fit, in ppm; 0.2 for 1H."
    )
    high_ppm: float | None = Field(
        None,
        title="To",
        description="The high end of the fit, in ppm; for 1H 4.0, or 4.2 where macromolecules "
        "are added.",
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
        title="Untangle",
        description="How long Subtract-QUEST takes the background to last, in ms.",
    )

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.low_ppm is not None and self.high_ppm is not None and self.low_ppm >= self.high_ppm:
            raise ValueError("low_ppm must be below high_ppm")
        return self
