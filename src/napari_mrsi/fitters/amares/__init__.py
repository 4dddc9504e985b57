"""AMARES: least squares in the time domain under prior knowledge.

Vanhamme, van den Boogaart and Van Huffel, J Magn Reson 1997;129:35. With t in seconds from the
excitation, the model is

    ŷ(t) = Σₖ aₖ exp(iφₖ) exp(2πi fₖ t - dₖ t - βₖ t²)

where line k has the amplitude aₖ, the phase φₖ, the frequency fₖ, the Lorentzian damping dₖ and the
Gaussian damping βₖ. For samples yₙ with the weights wₙ and the noise SD σ, the fit minimises
``Σₙ wₙ² |yₙ - ŷ(tₙ)|² / σ²`` plus the soft priors, within the bounds, by Levenberg-Marquardt steps.
The covariance is the Cramér-Rao bound; with weights it is that of the weighted estimator.

The iteration is in `solve`. Its normal equations come from `lorentzian` for unweighted Lorentzian
lines, and from `voigt` in all other cases.
"""

import numpy as np
from pydantic import Field

from napari_mrsi.fitters.interface import Block, Estimates, Fitter, FitterOptions, Iterations


class AmaresOptions(FitterOptions):
    """The settings of AMARES."""

    weighted_points: int = Field(
        0,
        ge=0,
        le=4096,
        title="Weighted points",
        description="The number of points at the start of the FID that get less weight in the fit. "
        "The weights rise as a quarter of a sine wave.",
    )
    max_iterations: Iterations = 100


class Amares(Fitter):
    """The AMARES fitter, set up for one model."""

    title = "AMARES"
    summary = "Time-domain least squares: the fastest, and the most precise if the model is right."
    citation = (
        "Vanhamme L, van den Boogaart A, Van Huffel S. Improved method for accurate and efficient "
        "quantification of MRS data with use of prior knowledge. J Magn Reson 1997;129:35-43."
    )
    Options = AmaresOptions

    def fit(self, block: Block) -> Estimates:
        """Fit each voxel of the block by weighted least squares."""
        from napari_mrsi.fitters.amares.solve import fit_least_squares

        n_weighted = min(self.options.weighted_points, block.fids.shape[1])
        weights = np.sin(np.pi / 2 * np.arange(1, n_weighted + 1) / (n_weighted + 1))
        return fit_least_squares(block, self.model, weights, self.options.max_iterations)
