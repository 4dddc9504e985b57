"""The rules that give a fitted voxel its reasons for doubt. docs/uncertainty.md lists them.

Each rule sets one flag of `Reason`, and a voxel with any flag is doubtful. (voxels.py clears the
flag of a weak reference if it is the only one and two other signals are precise.) Several rules
look only at the *key metabolites*: the reference, and the metabolites of the default ratios. The
*default ratios* are those that the prior lists or, for a basis set, the usual ones
(`sums.usual_ratios`). A *side* is the numerator or the denominator of a default ratio, and may be a
sum of metabolites. The manual calls the metabolites of the default ratios the *main signals*.

voxels.py and grid.py add the reasons that depend on the search for a voxel's offset, on the voxel's
position or neighbours, or on the whole scan.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Estimates
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BASELINE,
    DAMPING,
    FREQUENCY,
    GAUSS,
    LineModel,
    voigt_linewidth_hz,
)
from napari_mrsi.model.status import Reason
from napari_mrsi.model.verdict import MAX_SD_PERCENT
from napari_mrsi.quantitation.choice import SIGNIFICANT_CHI2, SIGNIFICANT_SDS
from napari_mrsi.quantitation.residuals import ResidualStatistics

MAX_UNWANTED_ENERGY_RATIO = 25.0
"""The largest energy of all fitted signals together, relative to that of the key metabolites.
Beyond this, a 20% error in the model of another signal, such as fat, outweighs the key metabolites.
It also limits the reference's energy relative to that of the other key metabolites."""
MAX_MISFIT_FRACTION = 0.05
"""The largest misfit (the residual's energy in excess of the noise), as a fraction of the signal's
energy. The imperfect lineshapes of real spectra leave less than this."""
_MAX_SIGNAL_OVER_KEY_ENERGY = 4.0
"""In that fraction, the signal's energy counts only up to this many times the key metabolites'
energy. Otherwise, fat that has been fitted by one of the lines would make the misfit look small."""
_MAX_SHIFT_LINEWIDTHS = 6.0
"""How far a line with unbounded shift may be from its starting shift. A line that is further away
has been fitted to another peak."""


class StatusRules:
    """Computes the reasons for doubt of fitted voxels, for one model.

    Parameters
    ----------
    model
        The fitted model.
    ratio_sides
        (ratio, 2, metabolite) Marks the numerator and the denominator of each default ratio.
    signal_norms
        (metabolite,) The norm of each metabolite's FID at unit amplitude.
    is_fitted
        (metabolite,) Whether each metabolite lies in the ranges of ppm that are fitted.

    Attributes
    ----------
    has_signal_pairs
        Whether the default ratios have two sides with no metabolite in common. If they do, a voxel
        is ill-determined unless the ratio of some such pair is precise.
    """

    def __init__(
        self,
        model: LineModel,
        ratio_sides: NDArray[np.bool_],
        signal_norms: Floats,
        is_fitted: NDArray[np.bool_],
    ) -> None:
        self.model = model
        self._signal_norms = signal_norms
        self._is_fitted = is_fitted

        # (side, metabolite): the numerators and the denominators alternate.
        self._sides = (ratio_sides & is_fitted).reshape(-1, len(is_fitted)).astype(float)
        is_reference = np.arange(len(is_fitted)) == model.reference_index
        self._is_key = self._sides.any(axis=0) | is_reference
        self._max_pair_relative_sd = _max_pair_relative_sds(self._sides)
        self.has_signal_pairs = bool(self._max_pair_relative_sd.any())

        # A lower bound is harmless for an amplitude of zero, which is a valid result. It is also
        # harmless for the Lorentzian or the Gaussian part of a Voigt line, since either may vanish.
        self._is_lower_bound_harmless = (model.parameter_kind == AMPLITUDE) & (model.lower == 0)
        if GAUSS in model.parameter_kind and DAMPING in model.parameter_kind:
            self._is_lower_bound_harmless |= np.isin(model.parameter_kind, (DAMPING, GAUSS))

        # (line, parameter): which parameters each line of a metabolite depends on.
        line_uses_parameter = (
            model.table_derivative.any(axis=0) & (model.metabolite_of_line != BASELINE)[:, None]
        )
        self._metabolite_uses_parameter = model.membership @ line_uses_parameter > 0
        is_metabolite_parameter = line_uses_parameter.any(axis=0)
        self._max_parameter_change = _max_parameter_changes(model, is_metabolite_parameter)
        self._is_metabolite_prior = ~model.soft_rows[:, ~is_metabolite_parameter].any(axis=1)

    def reasons(
        self,
        estimates: Estimates,
        amplitude: Floats,
        covariance: Floats,
        statistics: ResidualStatistics,
    ) -> NDArray[np.uint16]:
        """Return each voxel's `Reason` flags.

        ``amplitude`` is (voxel, metabolite), and ``covariance`` is that of the amplitudes.
        """
        model, theta = self.model, estimates.theta

        # Presence is judged by the matched-filter SNR, and not by the SD. Whether a line exists
        # does not depend on how well its area is known.
        detection_limit = SIGNIFICANT_SDS * statistics.noise_sd[:, None]
        is_present = (np.abs(amplitude) * self._signal_norms > detection_limit) & self._is_fitted
        is_reference_weak = (
            ~is_present[:, model.reference_index] & self._is_fitted[model.reference_index]
        )
        affects_present_signal = is_present @ self._metabolite_uses_parameter

        is_at_lower_bound = (theta <= model.lower) & ~self._is_lower_bound_harmless
        is_at_bound = (is_at_lower_bound | (theta >= model.upper)) & affects_present_signal

        key_energy = ((amplitude * self._signal_norms)[:, self._is_key] ** 2).sum(axis=1)
        counted_energy = statistics.signal_energy
        if self._is_key.sum() > 1:
            counted_energy = np.minimum(counted_energy, _MAX_SIGNAL_OVER_KEY_ENERGY * key_energy)

        has_strong_baseline = self._baseline_dominates(theta)
        lacks_pair = np.zeros(len(theta), bool)
        if self.has_signal_pairs:
            has_strong_baseline |= statistics.signal_energy > MAX_UNWANTED_ENERGY_RATIO * key_energy
            lacks_pair = ~self._has_precise_pair(amplitude, covariance)

        amplitude_sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        has_infinite_sd = (np.isinf(amplitude_sd) & self._is_fitted).any(axis=1)

        rules = {
            Reason.AT_A_BOUND: is_at_bound.any(axis=1),
            Reason.POOR_RESIDUAL: statistics.misfit > MAX_MISFIT_FRACTION * counted_energy,
            Reason.WEAK_REFERENCE: is_reference_weak,
            Reason.ILL_DETERMINED: has_infinite_sd | lacks_pair,
            Reason.UNUSUAL_LINES: self._has_unusual_lines(theta, affects_present_signal),
            Reason.NOT_CONVERGED: ~estimates.converged,
            Reason.STRONG_BASELINE: has_strong_baseline,
            Reason.LONE_PEAK: lacks_pair & self._has_only_reference(amplitude, covariance),
        }
        flags = [np.where(applies, reason.value, 0) for reason, applies in rules.items()]
        return np.sum(flags, axis=0, dtype=np.uint16)

    def _has_unusual_lines(
        self, theta: Floats, affects_present_signal: NDArray[np.bool_]
    ) -> NDArray[np.bool_]:
        """Return whether each fit is far from the soft priors, or has shifted a free line far.

        In such a fit, a line has often been fitted to another metabolite's peak or to fat.
        """
        deviations = theta @ self.model.soft_rows.T - self.model.soft_targets
        squares = deviations[:, self._is_metabolite_prior] ** 2
        n_priors = squares.shape[1]
        contradicts_priors = squares.sum(axis=1) > n_priors + SIGNIFICANT_CHI2
        is_too_far = np.abs(theta - self.model.start) > self._max_parameter_change
        return np.asarray(contradicts_priors | (is_too_far & affects_present_signal).any(axis=1))

    def _has_precise_pair(self, amplitude: Floats, covariance: Floats) -> NDArray[np.bool_]:
        """Return whether, in each voxel, the ratio of at least one pair of sides is precise.

        One pair is enough, because a tissue may well lack the other signals.
        """
        covariance = np.nan_to_num(covariance, posinf=1e100)
        variance = np.diagonal(covariance, axis1=1, axis2=2)
        has_pair = np.zeros(len(amplitude), bool)
        # Each side is tried as a plain sum, and as a sum weighted by the inverse variances. With
        # those weights one precise term is enough, such as one of the three resonances of ATP.
        for term_weights in (np.ones(amplitude.shape), 1 / (variance + 1e-300)):
            sides = self._sides * term_weights[:, None]  # (voxel, side, metabolite)
            side_values = sides @ amplitude[..., None]
            sides = sides / np.where(side_values > 0, side_values, np.nan)

            # These variances are all relative: they are divided by the squared values.
            side_covariance = sides @ covariance @ sides.mT
            side_variance = np.diagonal(side_covariance, axis1=1, axis2=2)
            first_variance, second_variance = side_variance[:, None], side_variance[..., None]
            ratio_variance = first_variance + second_variance - 2 * side_covariance
            # An error that both sides share cancels in their ratio, but it leaves open whether
            # either is present. So the ratio keeps at least half the larger variance of the two.
            larger_variance = np.maximum(first_variance, second_variance)
            ratio_variance = np.maximum(ratio_variance, larger_variance / 2)
            has_pair |= (ratio_variance < self._max_pair_relative_sd**2).any(axis=(1, 2))
        return has_pair

    def _has_only_reference(self, amplitude: Floats, covariance: Floats) -> NDArray[np.bool_]:
        """Return whether each ¹H voxel has a strong reference (NAA) and no other key metabolite.

        No tissue looks like that, but fat that has been mistaken for NAA does.
        """
        reference, norms = self.model.reference_index, self._signal_norms
        is_other_key = self._is_key & (np.arange(len(norms)) != reference)
        variance = np.diagonal(covariance, axis1=1, axis2=2)
        other_energy = np.sum(((amplitude**2 + variance) * norms**2)[:, is_other_key], axis=1)
        reference_energy = (amplitude[:, reference] * norms[reference]) ** 2
        is_alone = reference_energy > MAX_UNWANTED_ENERGY_RATIO * other_energy
        return is_alone & self.model.sampling.nucleus_profile.has_water_and_fat

    def _baseline_dominates(self, theta: Floats) -> NDArray[np.bool_]:
        """Return whether, in each voxel, one baseline peak has more energy than all metabolites.

        That matters because a baseline peak is only a rough model of its signal.
        """
        model = self.model
        is_baseline = model.is_baseline_peak
        if not is_baseline.any():
            return np.zeros(len(theta), bool)
        lines = model.lines(theta)
        # This is proportional to the energy of a Lorentzian line after the delay. Adding 1/s to the
        # decay rate keeps the energy of an undamped line finite.
        decay_rate = np.pi * voigt_linewidth_hz(lines[:, DAMPING], lines[:, GAUSS]) + 1
        energy = lines[:, AMPLITUDE] ** 2 * np.exp(-2 * decay_rate * model.delay_s) / decay_rate
        return energy[:, is_baseline].max(axis=1) > energy[:, ~is_baseline].sum(axis=1)


def _max_pair_relative_sds(sides: Floats) -> Floats:
    """Return the relative SD (side, side) below which the ratio of two sides counts as precise.

    A default ratio has the limit `MAX_SD_PERCENT`, and any other pair must be twice as precise. The
    limit is zero, so that it is never met, if the two sides share a metabolite or if one side is
    empty.
    """
    n_shared = sides @ sides.T
    n_terms = np.diag(n_shared)
    is_pair = (n_shared == 0) & (np.outer(n_terms, n_terms) > 0)
    ratio_index = np.arange(len(sides)) // 2
    is_default_ratio = ratio_index[:, None] == ratio_index
    limits = MAX_SD_PERCENT / 100 / np.where(is_default_ratio, 1, 2)
    return np.where(is_pair, limits, 0.0)


def _max_parameter_changes(model: LineModel, is_metabolite_parameter: NDArray[np.bool_]) -> Floats:
    """Return how far each parameter may be from its starting value without raising doubt.

    The limit is finite only for a metabolite's frequency that lacks a lower or an upper bound.
    """
    start_lines = model.lines(model.start)
    two_bins_hz = 2 / np.ptp(model.times_s)
    linewidths_hz = voigt_linewidth_hz(start_lines[DAMPING], start_lines[GAUSS]) + two_bins_hz
    # For each parameter, the widest line whose frequency it sets; zero if it sets none.
    sets_frequency = model.table_derivative[FREQUENCY].astype(bool)
    widest_hz = np.where(sets_frequency, linewidths_hz[:, None], 0.0).max(axis=0)
    is_limited = (widest_hz > 0) & np.isinf(model.upper - model.lower) & is_metabolite_parameter
    return np.where(is_limited, _MAX_SHIFT_LINEWIDTHS * widest_hz, np.inf)
