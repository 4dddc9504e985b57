"""The rule that decides whether one fit is clearly better than another.

Many choices are made by fitting each candidate and comparing χ²: the sign of the frequency axis,
the acquisition delay, the range of frequency offsets, the use of baseline peaks, a voxel's offset,
the soft priors that were learned from the scan, and extra peaks.

The simpler or more likely candidate is kept unless another candidate is *clearly better*:

    fall of χ²  >  noise threshold + margin for the model's error

The noise threshold is the fall that noise alone exceeds in one choice of a thousand, allowing for
the number of candidates that were tried. The margin is a quarter of the better candidate's
*misfit*, which is the energy of its residual in excess of the noise. The misfit counts as at least
0.1% of the signal's energy.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from napari_mrsi.model.arrays import Floats
from napari_mrsi.processing.noise import energy_of, power_of

_FALSE_ALARM_RATE = 1e-3
"""The probability that noise alone decides a choice, however many candidates were tried."""
_MISFIT_MARGIN_FRACTION = 0.25
"""The margin for the model's error, as a fraction of the better candidate's misfit. A signal that
neither candidate models can favour the wrong candidate by this much."""
MIN_MODEL_ERROR = 1e-3
"""The smallest misfit that is assumed for any model of a real spectrum, as a fraction of the
signal's energy. The search for extra peaks also uses it: as the ridge of its regression and,
except in ¹H, as the least that an unnamed peak in most voxels must explain."""
MIN_RIVAL_FRACTION = 0.6
"""A candidate is worth fitting if its quick match reaches this fraction of the best match. In
survey/screen.py, a trial peak is dropped if one of the model's peaks explains this much of it."""
MINOR_FRACTION = 0.1
"""A match with less than this fraction of a stronger match's χ² may be only the tail of the
stronger match. In survey/screen.py, a new peak is local if the median voxel has less than this
fraction of the mean gain of the voxels that are chosen to test the peak."""
LIFETIME_ENERGY_FRACTION = 0.98
"""A signal's lifetime ends when this fraction of its energy has passed. The later points of the FID
are mostly noise."""
_NOMINAL_GRID_VOXELS = 2000
"""A test that is applied to every voxel counts as this many trials. The number is fixed, so that a
voxel's result depends neither on the size of the grid nor on a mask."""


def chi2_threshold(n_trials: float = 1, degrees_of_freedom: float = 1) -> float:
    """Return the fall of χ² that noise alone exceeds only once in a thousand choices.

    ``n_trials`` is the number of candidates that were tried (a Bonferroni correction), and
    ``degrees_of_freedom`` is the number of free parameters that each candidate adds.
    """
    return float(chdtri(degrees_of_freedom, _FALSE_ALARM_RATE / n_trials))


SIGNIFICANT_CHI2 = chi2_threshold(_NOMINAL_GRID_VOXELS)
"""The threshold of a test that is applied to every voxel, as a χ²: about 25."""
SIGNIFICANT_SDS = SIGNIFICANT_CHI2**0.5
"""The same threshold as a number of SDs: about 5."""


class Score(NamedTuple):
    """How well one candidate fits a set of voxels.

    Each array has one value per voxel, in units of that voxel's noise variance. This is the
    variance of the real part, so noise alone adds 2 to χ² for each complex point.

    Attributes
    ----------
    chi2
        The residual's sum of squares, plus the χ² of the soft priors.
    misfit
        The energy of the residual in excess of the noise.
    signal_energy
        The energy of the fitted signal.
    """

    chi2: Floats
    misfit: Floats
    signal_energy: Floats

    @classmethod
    def from_fit(
        cls, fits: NDArray, residuals: NDArray, noise_sd: Floats, prior_chi2: Floats
    ) -> "Score":
        """Return the score of fitted FIDs and their residuals, both (voxel, time).

        The misfit is measured during the signal's lifetime (at most the first half of the FID),
        against the noise level in the second half of the residual. Every voxel is given the mean
        misfit of all the voxels, because the estimate from a single voxel is poor.
        """
        variance = noise_sd**2
        half = residuals.shape[1] // 2
        residual_power = np.nan_to_num(power_of(residuals)) / variance[:, None]

        cumulative_energy = np.cumsum(np.nansum(power_of(fits) / variance[:, None], axis=0))
        is_in_lifetime = cumulative_energy < LIFETIME_ENERGY_FRACTION * cumulative_energy[-1]
        lifetime_points = min(np.count_nonzero(is_in_lifetime) + 1, half)

        noise_energy = lifetime_points * residual_power[:, half:].mean(axis=1).sum()
        total_misfit = max(residual_power[:, :lifetime_points].sum() - noise_energy, 0.0)
        n_voxels = len(residual_power)
        return cls(
            chi2=energy_of(residuals) / variance + prior_chi2,
            misfit=np.full(n_voxels, total_misfit / n_voxels),
            signal_energy=energy_of(fits) / variance,
        )

    def take(self, index: slice | NDArray) -> "Score":
        """Return the score of the voxels that ``index`` selects."""
        return Score._make(values[index] for values in self)

    def gain_over(self, rival: "Score") -> float:
        """Return the rival's χ² minus this χ², summed over the voxels that both have fitted."""
        return float(np.nansum(rival.chi2 - self.chi2))

    def clearly_beats(
        self, rival: "Score", n_trials: float = 1, degrees_of_freedom: float = 1
    ) -> bool:
        """Return whether this candidate is clearly better than the rival, over all the voxels."""
        noise_threshold = chi2_threshold(n_trials, degrees_of_freedom)
        required_gain = noise_threshold + np.nansum(self.model_error_margin())
        return bool(self.gain_over(rival) > required_gain)

    def clearly_beats_per_voxel(self, rival: "Score", n_trials: float = 1) -> NDArray[np.bool_]:
        """Return, for each voxel, whether this candidate is clearly better than the rival."""
        required_gain = chi2_threshold(n_trials) + self.model_error_margin()
        return np.asarray(rival.chi2 - self.chi2 > required_gain)

    def model_error_margin(self) -> Floats:
        """Return, for each voxel, the fall of χ² that errors of the model alone could cause."""
        misfit = np.maximum(self.misfit, MIN_MODEL_ERROR * self.signal_energy)
        return _MISFIT_MARGIN_FRACTION * misfit
