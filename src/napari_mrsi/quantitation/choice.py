"""The one way to choose: propose candidates, fit each, and compare their penalised χ².

The mirror, the delay, the band, baseline peaks, a voxel's offset, the learned priors and an extra
peak are all chosen so. The simpler or more likely candidate stays, unless another lowers χ² by more
than chance could among all that were tried, and by more than the model's own errors could.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from napari_mrsi.model.arrays import Floats
from napari_mrsi.processing.noise import energy_of, power_of

_FALSE_ALARM = 1e-3
"""How often noise alone may win a choice, however many candidates were tried."""
_MISFIT_SHARE = 0.25
"""Of the misfit that the better candidate leaves. What neither candidate models can favour the
wrong one by this much."""
MODEL_ERROR = 1e-3
"""Of the signal's energy: the least misfit that any model of a real spectrum is taken to have."""
RIVAL_SHARE = 0.6
"""A candidate is worth a fit if a quick match gives it this share of the best match."""
MINOR_SHARE = 0.1
"""A match with under this share of another's χ² may be no more than that one's tail."""
LIVED = 0.98
"""A signal lasts until this share of its energy has passed; what follows is mostly noise."""
_LARGE_GRID = 2000
"""What is judged in every voxel counts as tried this often, so that neither the size of the grid
nor a mask changes a voxel."""


def beyond_chance(tried: float = 1, freedom: float = 1) -> float:
    """Return the fall of χ² that noise does not give in so many tries, each with so many more
    free parameters."""
    return float(chdtri(freedom, _FALSE_ALARM / tried))


CLEAR_CHI2 = beyond_chance(_LARGE_GRID)
CLEAR_SDS = CLEAR_CHI2**0.5
"""The level of a test that every voxel takes: 5 SD."""


class Score(NamedTuple):
    """How well a candidate fits each of some voxels, in units of their noise's variance.

    Attributes
    ----------
    chi2
        The residual's, with that of the soft priors.
    misfit
        The part of it that is not noise.
    signal
        The energy of what was fitted.
    """

    chi2: Floats
    misfit: Floats
    signal: Floats

    @classmethod
    def of_fit(cls, fits: NDArray, residuals: NDArray, noise_sd: Floats, priors: Floats) -> "Score":
        """The misfit is what the residuals hold beyond their noise while the signal lasts. It is
        shared out among the voxels, because one voxel alone measures it badly."""
        variance, half = noise_sd**2, residuals.shape[1] // 2
        power = np.nan_to_num(power_of(residuals)) / variance[:, None]
        so_far = np.cumsum(np.nansum(power_of(fits) / variance[:, None], axis=0))
        lasts = min(np.count_nonzero(so_far < LIVED * so_far[-1]) + 1, half)
        misfit = max(power[:, :lasts].sum() - lasts * power[:, half:].mean(axis=1).sum(), 0.0)
        return cls(
            energy_of(residuals) / variance + priors,
            np.full(len(power), misfit / len(power)),
            energy_of(fits) / variance,
        )

    def take(self, which: slice | NDArray) -> "Score":
        return Score._make(values[which] for values in self)

    def gain_over(self, other: "Score") -> float:
        """Return how much lower χ² is than the other's, in the voxels that both have fitted."""
        return float(np.nansum(other.chi2 - self.chi2))

    def beats(self, other: "Score", tried: float = 1, freedom: float = 1) -> bool:
        """Return whether this candidate is clearly the better one, for all the voxels together."""
        needed = beyond_chance(tried, freedom) + np.nansum(self.allowance())
        return bool(self.gain_over(other) > needed)

    def beats_in_each(self, other: "Score", tried: float = 1) -> NDArray[np.bool_]:
        """Return the voxels in which this candidate is clearly the better one."""
        return np.asarray(other.chi2 - self.chi2 > beyond_chance(tried) + self.allowance())

    def allowance(self) -> Floats:
        """Return the fall of χ² in each voxel that errors of the model could bring."""
        return _MISFIT_SHARE * np.maximum(self.misfit, MODEL_ERROR * self.signal)
