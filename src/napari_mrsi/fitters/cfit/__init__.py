"""CFIT: fits each line as a circle in the complex plane, and the baseline as a smooth curve.

Gabr, Ouwerkerk and Bottomley, J Magn Reson 2006;179:152. Take a Lorentzian line with the amplitude
aₖ, the phase φₖ, the frequency fₖ in Hz and the damping dₖ in 1/s. As the frequency f runs through
the spectrum, the line draws a circle of radius rₖ = aₖ/2dₖ in the complex plane. The phase only
rotates this circle about the origin. With p = 2π(f - fₖ)/dₖ, the model spectrum is

    S(f) = Σₖ 2rₖ exp(iφₖ) / (1 + ip) + baseline(f)                                 (Eq. A.2)

The fit error e = data - S acts as a force on each circle. It is split into a radial component
(away from the origin), an orthogonal component (at right angles to the radial one) and a tangential
component (along the circle). With a Lorentzian weighting function w of half the line's width, each
iteration changes the parameters by

    Δrₖ ∝ ∫ w e_radial df          Δfₖ ∝ ∫ w e_tangential df                        (Eqs. 4, 5)
    Δφₖ ∝ ∫ w e_orthogonal df      Δdₖ ∝ ∫ w p e_tangential df                      (Eqs. 6, 7)

Soft priors add spring forces (Eq. 8). The baseline is a "snake": an elastic curve that is fitted to
the error in every iteration. The fit ends when the areas of the lines stop changing. Because of the
weighting, this equilibrium is not the least-squares minimum. Its covariance follows from how the
noise shifts the balance of the forces.

`solve` runs the steps of the fit. `phases` finds the starting phases, `forces` and `coefficients`
give the forces, `snake` gives the baseline, and `motion` iterates to the equilibrium. `plane`
computes the curves that the viewer draws.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from napari_mrsi.fitters.interface import Block, Estimates, Fitter, FitterOptions, Iterations
from napari_mrsi.fitters.ranges import PpmRanges
from napari_mrsi.model.lines import BASELINE, DAMPING, GAUSS, voigt_linewidth_hz

if TYPE_CHECKING:
    from napari_mrsi.fitters.cfit.solve import CfitSolver

_PAPER_FILTER_HZ = 10.0
"""The line broadening of the exponential filter in the paper."""
_BASELINE_ROLL_PERIOD_HZ = 1 / 1.5e-3
"""Corrupted samples last for about the first 1.5 ms of a FID. The baseline roll that they cause
therefore has no period shorter than this."""
_MIN_SNAKE_LINEWIDTHS, _MAX_SNAKE_LINEWIDTHS = 10.0, 30.0
"""The limits of the default `Cfit.snake_hz`, in units of the prior's median linewidth."""


def default_filter_hz(linewidth_hz: float) -> float:
    """Return the paper's line broadening, or less if that would more than double the linewidth."""
    return min(_PAPER_FILTER_HZ, linewidth_hz)


class CfitOptions(FitterOptions):
    """The settings of CFIT."""

    ranges_ppm: PpmRanges = Field(
        (),
        title="Ranges",
        description="The parts of the spectrum to fit, in ppm; by default the whole spectrum.",
    )
    zero_fill: int = Field(
        8,
        ge=1,
        le=16,
        title="Zero-filling",
        description="The factor by which each FID is lengthened with zeros.",
    )
    filter_hz: float | None = Field(
        None,
        ge=0,
        le=200,
        title="Exponential filter",
        description="Line broadening in Hz, which the reported linewidths do not include; by "
        "default 10, or the prior's median linewidth if that is less.",
    )
    window_width: float = Field(
        0.5,
        ge=0.2,
        le=2,
        title="Weighting width",
        description="The width of the function that weights the forces on a circle, relative to "
        "the linewidth.",
    )
    snake: bool = Field(
        True, title="Snake", description="Fit a smooth, elastic baseline, which CFIT calls a snake."
    )
    snake_hz: float | None = Field(
        None,
        ge=1,
        le=1e6,
        title="Snake's stiffness",
        description="The period, in Hz, of a baseline ripple that the snake follows with half its "
        "height; larger is stiffer. By default 667, limited to 10 to 30 times the prior's median "
        "linewidth.",
    )
    area_tolerance: float = Field(
        1e-3,
        gt=0,
        le=0.1,
        title="Area tolerance",
        description="The fit may stop when no area changes by more than this fraction in one step.",
    )
    max_iterations: Iterations = 100


class Cfit(Fitter):
    """The CFIT fitter, set up for one model."""

    title = "CFIT"
    summary = "Circles in the complex plane, with a baseline: for rolling baselines and artefacts."
    citation = (
        "Gabr RE, Ouwerkerk R, Bottomley PA. Quantifying in vivo MR spectra with circles. "
        "J Magn Reson 2006;179:152-163."
    )
    Options = CfitOptions
    slowness = 8

    @property
    def ranges_ppm(self) -> tuple[tuple[float, float], ...]:
        """Return the ranges that the user chose to fit, if any."""
        return self.options.ranges_ppm

    @property
    def notes(self) -> tuple[str, ...]:
        """Return a sentence for the report about the filter and the baseline."""
        if self.options.snake:
            baseline = (
                "the baseline was modelled as an active contour (snake) with a cut-off period of "
                f"{self.snake_hz:.0f} Hz"
            )
        else:
            baseline = "no baseline was modelled"
        return (
            f"For CFIT, an exponential filter of {self.filter_hz:.3g} Hz was applied, and "
            f"{baseline}.",
        )

    @property
    def filter_hz(self) -> float:
        """Return the line broadening of the exponential filter: the user's, or the default."""
        if self.options.filter_hz is None:
            return default_filter_hz(self._median_linewidth_hz)
        return self.options.filter_hz

    @property
    def snake_hz(self) -> float:
        """Return the period of a baseline ripple that the snake follows with half its height."""
        if self.options.snake_hz is not None:
            return self.options.snake_hz
        min_hz = _MIN_SNAKE_LINEWIDTHS * self._median_linewidth_hz
        max_hz = _MAX_SNAKE_LINEWIDTHS * self._median_linewidth_hz
        return min(max(_BASELINE_ROLL_PERIOD_HZ, min_hz), max_hz)

    @property
    def _median_linewidth_hz(self) -> float:
        """Return the metabolites' median starting linewidth, or the resolution if that is more."""
        model = self.model
        lines = model.lines(model.start)[:, model.metabolite_of_line != BASELINE]
        resolution_hz = model.sampling.bandwidth_hz / model.sampling.n_points
        return max(
            float(np.median(voigt_linewidth_hz(lines[DAMPING], lines[GAUSS]))), resolution_hz
        )

    @cached_property
    def _solver(self) -> "CfitSolver":
        """Return the solver. It is imported on first use, because it loads compiled code."""
        from napari_mrsi.fitters.cfit.solve import CfitSolver

        return CfitSolver(self)

    @property
    def idle_options(self) -> dict[str, str]:
        """Return the name of each option that has no effect in this fit, with the reason."""
        return {} if self.options.snake else {"snake_hz": "the snake is turned off"}

    def fit(self, block: Block) -> Estimates:
        """Fit the circles and the baseline of each voxel of the block."""
        return self._solver.fit(block)
