"""Removes the effect of a minor metabolite's prior from that metabolite's reported amplitude.

The priors on the minor metabolites are meant to stabilise the neighbouring signals. Each minor
metabolite itself is reported with the amplitude and the variance that the fit would give without
its prior. No second fit is needed, because one prior is a rank-one term of the curvature of χ².

Let a be the amplitudes and C their covariance. A prior with the weight w (an inverse variance) adds
w·m² to χ², where m = rowᵀa - target. With c = C·row and s = rowᵀc, removing the prior gives

    a → a + c·w·m / (1 - w·s),        C → C + c·cᵀ·w / (1 - w·s)

Only the entries of the prior's metabolite are changed. Its neighbours keep their fitted values.
"""

import numpy as np

from napari_mrsi.fitters.quest.evidence import Constraints
from napari_mrsi.fitters.quest.solve import Solution
from napari_mrsi.model.arrays import Floats


def corrections_without_priors(
    solution: Solution, constraints: Constraints, prior_indices: list[int]
) -> tuple[Floats, Floats]:
    """Return what to add to each amplitude, and to its variance, to remove the listed ratio priors.

    Both arrays are (voxel, signal).
    """
    n_signals = constraints.ratio_denominators.shape[1]
    signals = constraints.ratio_signal[prior_indices]
    rows = constraints.ratio_rows[prior_indices]
    weights = solution.ratio_weights[:, prior_indices]
    amplitudes = solution.p[:, :n_signals]
    covariance = np.nan_to_num(solution.covariance[:, :n_signals, :n_signals])

    def update_terms(amplitude_covariance: Floats) -> tuple[Floats, Floats]:
        """Return c at the prior's signal, and w / (1 - w·s), for each voxel and each prior."""
        c = rows @ amplitude_covariance
        c_of_signal = c[:, np.arange(len(signals)), signals]
        return c_of_signal, weights / np.maximum(1 - weights * np.vecdot(c, rows), 1e-6)

    amplitude_changes, added_variances = np.zeros((2, *amplitudes.shape))
    c_of_signal, gain = update_terms(covariance)
    added_variances[:, signals] = gain * c_of_signal**2

    # A signal whose amplitude is zero cannot compensate by becoming negative, so it is held fixed.
    c_of_signal, gain = update_terms(_covariance_with_zeros_fixed(covariance, amplitudes))
    deviations = amplitudes @ rows.T - solution.ratio_targets[:, prior_indices]
    amplitude_changes[:, signals] = np.maximum(
        c_of_signal * gain * deviations, -amplitudes[:, signals]
    )
    return amplitude_changes, added_variances


def _covariance_with_zeros_fixed(covariance: Floats, amplitudes: Floats) -> Floats:
    """Return the conditional covariance of the amplitudes, given those that are zero."""
    is_zero, is_positive = amplitudes <= 0, amplitudes > 0
    identity = np.eye(amplitudes.shape[1])
    with_zeros = np.where(is_zero[:, None, :], covariance, 0.0)
    # The covariance among the zero amplitudes is padded with ones on the diagonal, so that all
    # voxels have matrices of the same size. A small ridge keeps these matrices invertible.
    among_zeros = np.where(is_zero[:, :, None], with_zeros, 0.0)
    among_zeros += np.where(is_positive[:, None, :], identity, 0.0)
    among_zeros += 1e-9 * identity * (among_zeros + 1e-100)
    return covariance - with_zeros @ np.linalg.solve(among_zeros, with_zeros.mT)
