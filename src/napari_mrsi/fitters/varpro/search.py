"""VARPRO's compiled search over the nonlinear parameters.

The model of the FID x is N(v)·c, where v holds the nonlinear parameters and c the linear ones (see
the docstring of this package). Each iteration has three steps:

1. For the trial v, solve for c and evaluate χ² (`_evaluate_functional`).
2. Eliminate c from the normal equations (`_eliminate_linear_parameters`).
3. Take a Levenberg-Marquardt step in v.

In the code, ``theta`` holds both v and c, and ``is_linear`` marks c. The model's parameters come
first. They are followed by four parameters for each nuisance line, such as residual water: the real
and the imaginary part of its amplitude, its frequency and its damping. ``hessian`` is JᵀJ and
``gradient`` is Jᵀr, for the Jacobian J and the residual r in units of the noise SD.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters import linalg
from napari_mrsi.fitters.line_groups import (
    LineGroups,
    fill_group_table,
    fill_normal_equations,
    fill_residual,
)
from napari_mrsi.fitters.varpro.columns import fill_columns, fill_gram, fill_projections
from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.jit import kernel

_CHI2_TOLERANCE = 2e-3
"""The search ends with a step that is predicted to lower χ² by less than this. Such a step changes
the parameters by about 0.05 SD."""
_NUISANCE_CHI2_TOLERANCE = 3.0
"""Unresolved nuisance lines can keep changing slowly, and their values are not reported. So a step
that lowers χ² by less than this also ends the search, if the peaks have stopped changing."""


@kernel
def fit_block(
    fids: Floats, inverse_variances: Floats, times_s: Floats, groups: LineGroups, counts: tuple,
    n_nuisance_lines: NDArray[np.intp], constraints: tuple, soft_priors: tuple, outputs: tuple,
) -> None:  # fmt: skip
    """Fit each voxel, starting from the parameters in ``outputs`` and overwriting them.

    ``fids`` is (voxel, 2, time), with the real and the imaginary parts. ``groups`` has the peaks'
    groups of lines, followed by the nuisance lines. ``soft_priors`` holds the first three arguments
    of `linalg.add_soft_priors`. The covariances cover the model's parameters only.
    """
    n_peak_groups, n_powers, max_iterations = counts
    all_is_linear, all_lower, all_upper = constraints
    thetas, covariances, converged, backgrounds = outputs
    n_reported, n_samples = covariances.shape[1], len(times_s)
    columns_re = np.empty((len(groups.index), n_samples))
    columns_im = np.empty((len(groups.index), n_samples))
    column_scratch = np.empty((3, n_samples))
    residual = np.empty((2, n_samples))

    for voxel in range(len(fids)):
        # The number of parameters depends on the number of nuisance lines in this voxel.
        n_groups = n_peak_groups + n_nuisance_lines[voxel]
        n_parameters = n_reported + 4 * n_nuisance_lines[voxel]
        theta = thetas[voxel, :n_parameters]
        is_linear = all_is_linear[:n_parameters]
        lower, upper = all_lower[voxel, :n_parameters], all_upper[voxel, :n_parameters]
        table = np.empty((n_groups, 6))
        hessian = np.empty((n_parameters, n_parameters))
        trial_hessian = np.empty((n_parameters, n_parameters))
        reduced_hessian = np.empty((n_parameters, n_parameters))
        gradient, trial_gradient = np.empty(n_parameters), np.empty(n_parameters)
        trial = theta.copy()
        max_curvature = np.zeros(n_parameters)
        scratch = np.empty((n_parameters + 2, n_parameters))
        free_indices = np.empty(n_parameters, np.intp)

        chi2 = np.inf
        predicted_decrease = np.inf
        lm_damping = 1e-4
        for step in range(max_iterations + 1):
            decrease = -1.0  # A trial that is not worth evaluating counts as a failed step.
            peak_change = 0.0  # The squared change of the model's parameters, in units of χ².
            if predicted_decrease > 0:
                trial_chi2 = _evaluate_functional(
                    fids[voxel], inverse_variances[voxel], times_s, groups, n_powers, trial,
                    is_linear, lower, upper, soft_priors,
                    (table, columns_re, columns_im, column_scratch, residual, scratch),
                    trial_hessian, trial_gradient,
                )  # fmt: skip
                decrease = chi2 - trial_chi2
                if decrease > 0:  # Accept the trial.
                    chi2 = trial_chi2
                    hessian, trial_hessian = trial_hessian, hessian
                    gradient, trial_gradient = trial_gradient, gradient
                    for i in range(n_reported):
                        peak_change += hessian[i, i] * (trial[i] - theta[i]) ** 2
                    for i in range(n_parameters):
                        theta[i] = trial[i]
                    _eliminate_linear_parameters(
                        hessian, gradient, theta, is_linear, lower, upper, reduced_hessian
                    )

            only_nuisance_changes = (
                n_nuisance_lines[voxel] > 0
                and 0 < decrease < _NUISANCE_CHI2_TOLERANCE
                and peak_change < 5 * _CHI2_TOLERANCE
            )
            if (
                only_nuisance_changes
                or 0 <= predicted_decrease < _CHI2_TOLERANCE + 1e-12 * chi2
                or not np.isfinite(chi2)
            ):
                converged[voxel] = np.isfinite(chi2)
                break
            if step:
                lm_damping = linalg.next_damping(lm_damping, decrease, predicted_decrease)
            predicted_decrease = linalg.bounded_step(
                reduced_hessian, gradient, theta, lower, upper, max_curvature, lm_damping, trial,
                scratch, free_indices,
            )  # fmt: skip
        if not np.isfinite(chi2):
            theta.fill(np.nan)
            covariances[voxel].fill(np.nan)
            continue

        # Invert the whole JᵀJ, so that the covariance includes the effect of the nuisance lines.
        for i in range(n_reported, n_parameters):
            if lower[i] == upper[i]:  # A fixed parameter adds no uncertainty.
                for j in range(n_parameters):
                    hessian[i, j] = hessian[j, i] = 0.0
        full_covariance = reduced_hessian  # This array is no longer needed, and is used again.
        linalg.invert(hessian, full_covariance)
        for i in range(n_reported):
            for j in range(n_reported):
                covariances[voxel, i, j] = full_covariance[i, j]

        if n_nuisance_lines[voxel]:
            fill_group_table(groups, theta, table)
            fill_columns(
                groups, table, times_s, columns_re, columns_im, np.empty(n_groups, np.intp),
                column_scratch,
            )  # fmt: skip
            _take_last_step(
                hessian, gradient, theta, is_linear, lower, upper, n_reported, trial, scratch
            )
            _add_nuisance_signal(
                theta[n_reported:], trial[n_reported:], columns_re[n_peak_groups:],
                columns_im[n_peak_groups:], times_s, backgrounds[voxel],
            )  # fmt: skip
            for i in range(n_reported):
                theta[i] = trial[i]


@kernel
def _take_last_step(
    hessian: Floats, gradient: Floats, theta: Floats, is_linear: NDArray[np.bool_], lower: Floats,
    upper: Floats, n_reported: int, trial: Floats, scratch: Floats,
) -> None:  # fmt: skip
    """Write to ``trial`` a step in which the nuisance lines are neither damped nor bounded.

    The derivatives of the nuisance lines thus act as further columns of N. This one step reaches
    the point that the slow iteration would reach, and gives the estimator that the covariance
    describes. The nuisance lines' entries of ``lower`` and ``upper`` are overwritten.
    """
    n_parameters = len(theta)
    lm_damping = 1e-11
    max_curvature = np.zeros(n_parameters)
    for i in range(n_parameters):
        if i < n_reported and not is_linear[i]:  # These parameters keep a damping of 0.001.
            max_curvature[i] = hessian[i, i] * 1e-3 / lm_damping
        elif i >= n_reported and lower[i] < upper[i]:
            lower[i], upper[i] = -np.inf, np.inf
    linalg.bounded_step(
        hessian, gradient, theta, lower, upper, max_curvature, lm_damping, trial, scratch,
        np.empty(n_parameters, np.intp),
    )  # fmt: skip


@kernel
def _add_nuisance_signal(
    before: Floats, after: Floats, columns_re: Floats, columns_im: Floats, times_s: Floats,
    background: NDArray,
) -> None:  # fmt: skip
    """Add the FID of the nuisance lines to ``background``.

    ``before`` and ``after`` are the lines' parameters before and after `_take_last_step`. The
    columns are those before that step, so the changes of frequency and damping enter to first
    order, as they did in the step.
    """
    for k in range(len(before) // 4):
        # The entries are 0 and 1: the complex amplitude, 2: the frequency, 3: the damping.
        old, new = before[4 * k :], after[4 * k :]
        amplitude = complex(new[0], new[1])
        slope = complex(old[0], old[1]) * complex(old[3] - new[3], 2 * np.pi * (new[2] - old[2]))
        for n in range(len(times_s)):
            background[n] += (amplitude + slope * times_s[n]) * complex(
                columns_re[k, n], columns_im[k, n]
            )


@kernel
def _evaluate_functional(
    fid: Floats, inverse_variance: float, times_s: Floats, groups: LineGroups, n_powers: int,
    theta: Floats, is_linear: NDArray[np.bool_], lower: Floats, upper: Floats, soft_priors: tuple,
    work_arrays: tuple, hessian: Floats, gradient: Floats,
) -> float:  # fmt: skip
    """Return the variable projection functional (Eq. 6) as χ², including the soft priors.

    The nonlinear parameters are read from ``theta``, and the best linear parameters are written to
    it. ``hessian`` and ``gradient`` receive the normal equations of all parameters at that point.

    The residual is computed sample by sample. With a strong water signal, the difference between
    the energies of the data and of the model would be lost in rounding errors.
    """
    table, columns_re, columns_im, column_scratch, residual, scratch = work_arrays
    prior_rows, prior_targets, prior_curvature = soft_priors
    n_groups = len(table)
    model_theta = theta[: len(prior_curvature)]  # A view without the nuisance parameters.
    lengths = np.empty(n_groups, np.intp)
    gram = np.empty((n_powers * n_groups, n_powers * n_groups), np.complex128)
    projections = np.empty(3 * n_groups, np.complex128)
    fill_group_table(groups, theta, table)
    fill_columns(groups, table, times_s, columns_re, columns_im, lengths, column_scratch)
    fill_gram(columns_re, columns_im, lengths, times_s, gram)

    # Stage 0 solves for the linear parameters. Stage 1 evaluates everything at that solution.
    chi2 = 0.0
    for stage in range(2):
        chi2 = fill_residual(table, columns_re, columns_im, fid, residual) * inverse_variance
        fill_projections(columns_re, columns_im, lengths, times_s, residual, projections)
        fill_normal_equations(
            groups, table, gram, projections, inverse_variance, stage == 0, hessian, gradient
        )
        chi2 += linalg.add_soft_priors(
            prior_rows, prior_targets, prior_curvature, model_theta, hessian, gradient
        )
        if stage == 0:
            _solve_linear_parameters(hessian, gradient, theta, is_linear, lower, upper, scratch)
            fill_group_table(groups, theta, table)
    return chi2


@kernel
def _solve_linear_parameters(
    hessian: Floats, gradient: Floats, theta: Floats, is_linear: NDArray[np.bool_], lower: Floats,
    upper: Floats, scratch: Floats,
) -> None:  # fmt: skip
    """Set the linear parameters in ``theta`` to c = N⁺x, within their bounds.

    One undamped step is exact, unless a parameter starts or ends on a bound. In that case the step
    is repeated, up to six times in all.
    """
    n_parameters = len(theta)
    low, high = np.empty(n_parameters), np.empty(n_parameters)
    trial = np.empty(n_parameters)
    max_curvature = np.zeros(n_parameters)
    free_indices = np.empty(n_parameters, np.intp)
    for i in range(n_parameters):  # Equal bounds hold the nonlinear parameters fixed.
        low[i], high[i] = (lower[i], upper[i]) if is_linear[i] else (theta[i], theta[i])
    for _ in range(6):
        decrease = linalg.bounded_step(
            hessian, gradient, theta, low, high, max_curvature, 0.0, trial, scratch, free_indices
        )
        touches_bound = False
        for i in range(n_parameters):
            if is_linear[i]:
                touches_bound |= not (
                    low[i] < min(theta[i], trial[i]) and max(theta[i], trial[i]) < high[i]
                )
                for j in range(n_parameters):
                    gradient[j] -= hessian[i, j] * (trial[i] - theta[i])
                theta[i] = trial[i]
        if not touches_bound or abs(decrease) < 1e-6:
            break


@kernel
def _eliminate_linear_parameters(
    hessian: Floats, gradient: Floats, theta: Floats, is_linear: NDArray[np.bool_], lower: Floats,
    upper: Floats, reduced: Floats,
) -> None:  # fmt: skip
    """Fill ``reduced`` with JᵀJ for Kaufman's Jacobian (1 - N N⁺) ∂N/∂v c, and update ``gradient``.

    This is Gaussian elimination of the linear parameters, whose rows and columns end up as zeros.
    An amplitude on its bound cannot adjust when v changes, so its column is left out of N N⁺.
    """
    n_parameters = len(theta)
    for i in range(n_parameters):
        for j in range(n_parameters):
            reduced[i, j] = hessian[i, j]
    for k in range(n_parameters):
        if not is_linear[k]:
            continue
        pivot_row = reduced[k]
        if lower[k] < theta[k] < upper[k] and pivot_row[k] > 1e-12 * hessian[k, k]:
            for i in range(n_parameters):
                if i > k or not is_linear[i]:
                    row = reduced[i]
                    factor = reduced[i, k] / pivot_row[k]
                    for j in range(n_parameters):
                        row[j] -= factor * pivot_row[j]
                    gradient[i] -= factor * gradient[k]
        for i in range(n_parameters):
            reduced[k, i] = reduced[i, k] = 0.0
    for i in range(n_parameters):
        if not is_linear[i]:  # Keep the diagonal positive in spite of rounding errors.
            reduced[i, i] = max(reduced[i, i], 0.0) + 1e-13 * hessian[i, i]
