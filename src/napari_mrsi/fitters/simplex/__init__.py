"""The simplex method: a Nelder-Mead search that fits the phased absorption spectrum.

Lenkinski, Allman, Scheiner and Deming, Magn Reson Med 1989;10:338. The spectrum is phased, and only
its real part is fitted. For P parameters, a simplex is a set of P + 1 trial parameter vectors, its
vertices. The search keeps replacing the worst vertex, to minimise the R factor between the observed
and the calculated spectrum:

    R = √( Σ(obs - calc)² / Σ obs² )                                                  (Eq. 1)

As in the paper, the lines start too wide on purpose, and the search stops when R changes by less
than 0.0001. A simplex can collapse before it reaches the minimum. So a new simplex is built at the
best vertex, until such a restart no longer improves the fit. The search uses the Jacobian only to
choose the edges of each new simplex.

If the acquisition was delayed, phasing leaves a sinc function under each line. The sum of these
functions, the sinc baseline, is calculated from the fitted lines and subtracted from the data. The
lines are then fitted again, until the baseline changes by less than the noise.

The covariance is that of a least-squares fit to the fitted points of the real spectrum.

The module `absorption` calculates the spectrum, `search` moves the simplex, and `solve` prepares
the data and computes the covariance.
"""

from functools import cached_property
from typing import TYPE_CHECKING

from pydantic import Field

from napari_mrsi.fitters.interface import Block, Estimates, Fitter, FitterOptions
from napari_mrsi.fitters.ranges import PeakRanges

if TYPE_CHECKING:
    from napari_mrsi.fitters.simplex.solve import SimplexSolver


class SimplexOptions(FitterOptions):
    """The settings of the simplex fitter."""

    ranges_ppm: PeakRanges = ()
    fix_frequencies: bool = Field(
        False,
        title="Fix frequencies",
        description="Fix the peaks at the prior's shifts plus each voxel's frequency offset.",
    )
    widening: float = Field(
        2.0,
        ge=1,
        le=10,
        title="Initial widening",
        description="The factor by which the starting linewidths are multiplied before the search.",
    )
    sinc_rounds: int = Field(
        4,
        ge=0,
        le=50,
        title="Sinc rounds",
        description="The maximum number of rounds in which the sinc baseline of a delayed "
        "acquisition is estimated and subtracted. The final search refines that baseline. With 0, "
        "it is not corrected.",
    )
    r_tolerance: float = Field(
        1e-4,
        gt=0,
        le=0.1,
        title="R tolerance",
        description="The largest change of the R factor at which the search may stop.",
    )
    max_restarts: int = Field(
        60,
        ge=0,
        le=1000,
        title="Restarts",
        description="The maximum number of times that the search restarts with a new simplex.",
    )


class Simplex(Fitter):
    """The simplex fitter, set up for one model."""

    title = "Simplex"
    summary = "A simplex search on the absorption spectrum: slow, but useful for comparison."
    citation = (
        "Lenkinski RE, Allman T, Scheiner JD, Deming SN. An automated iterative algorithm for the "
        "quantitative analysis of in vivo spectra based on the simplex optimization method. "
        "Magn Reson Med 1989;10:338-348."
    )
    Options = SimplexOptions
    slowness = 32

    @property
    def ranges_ppm(self) -> tuple[tuple[float, float], ...]:
        """Return the ranges that the user chose to fit, if any."""
        return self.options.ranges_ppm

    @cached_property
    def _solver(self) -> "SimplexSolver":
        """Return the solver. It is imported on first use, because it loads compiled code."""
        from napari_mrsi.fitters.simplex.solve import SimplexSolver

        return SimplexSolver(self)

    def fit(self, block: Block) -> Estimates:
        """Fit the absorption spectrum of each voxel of the block."""
        return self._solver.fit(block)
