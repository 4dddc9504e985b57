"""AMARES's Levenberg-Marquardt iteration, for a block of voxels.

Each iteration computes χ² and the normal equations (JᵀJ and Jᵀr, for the Jacobian J and the
residual r) at the trial parameters. The trial is accepted if χ² has decreased, and
`linalg.bounded_step` then gives the next trial. The inverse of the last JᵀJ is the covariance.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters import linalg
from napari_mrsi.fitters.amares import lorentzian, voigt
from napari_mrsi.fitters.interface import Block, Estimates
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import GAUSS, LineModel
from napari_mrsi.runtime.jit import kernel

_CHI2_TOLERANCE = 2e-3
"""The fit ends with a step that is predicted to lower χ² by less than this. Such a step changes the
parameters by about 0.05 SD."""
_MAX_CHI2_TOLERANCE = 3e-2
"""Lines that are mostly noise make a fit converge slowly. So after the first few iterations, the
tolerance grows with each iteration, up to this value."""


def fit_least_squares(
    block: Block, model: LineModel, weights: Floats, max_iterations: int
) -> Estimates:
    """Fit each voxel. ``weights`` apply to the first samples; later samples have the weight 1."""
    fids = np.ascontiguousarray(block.fids, np.complex128)
    theta = np.array(block.start, np.float64, order="C")
    is_weighted = len(weights) > 0
    has_gaussian_damping = model.parameter_scale[GAUSS].any() or model.constant_term[GAUSS].any()
    has_closed_form = not (is_weighted or has_gaussian_damping)

    def iterate(sample_weights: Floats, max_steps: int) -> tuple[Floats, NDArray[np.bool_]]:
        """Improve ``theta`` in place, and return each voxel's JᵀJ and whether it converged."""
        information = np.empty((*theta.shape, theta.shape[1]))
        converged = np.zeros(len(theta), np.bool_)
        first_samples = fids[:, : len(sample_weights)]
        energy_lost_by_weights = np.abs(first_samples) ** 2 @ (1 - sample_weights**2)
        energies = np.vecdot(fids, fids).real - energy_lost_by_weights
        _levenberg_marquardt(
            (fids, energies, 1 / block.noise_sd.astype(np.float64) ** 2),
            lorentzian.ROW_LENGTH if has_closed_form else None,
            None if has_closed_form else sample_weights,
            (model.parameter_index, model.parameter_scale, model.constant_term, model.peak_of_line),
            (model.soft_rows, model.soft_targets, model.soft_rows.T @ model.soft_rows),
            (model.lower, model.upper),
            (float(model.delay_s), float(model.sampling.dwell_s)),
            max_steps,
            (theta, information, converged),
        )
        return information, converged

    information, converged = iterate(weights, max_iterations)
    covariance = linalg.invert_each(information)
    if is_weighted:
        # With weights W on white noise, the covariance is (JᵀW²J)⁻¹ (JᵀW⁴J) (JᵀW²J)⁻¹.
        # A run of zero steps with the squared weights gives the middle factor.
        middle_factor, _ = iterate(weights**2, 0)
        covariance = covariance @ middle_factor @ covariance
    return Estimates(theta, covariance, converged)


@kernel
def _levenberg_marquardt(
    data: tuple, row_length: int | None, weights: Floats | None, line_mapping: tuple,
    soft_priors: tuple, bounds: tuple, timing: tuple, max_steps: int, outputs: tuple,
) -> None:  # fmt: skip
    """Fit each voxel, starting from the parameters in ``outputs`` and overwriting them.

    Exactly one of ``row_length`` and ``weights`` is None. With ``row_length`` the normal equations
    come from `lorentzian`, and with ``weights`` from `voigt`. Numba drops a branch whose argument
    is None, so each of the two modules is compiled only if it is used.
    """
    fids, energies, inverse_variances = data
    index, scale, offset, peak_of_line = line_mapping
    prior_rows, prior_targets, prior_curvature = soft_priors
    lower, upper = bounds
    delay_s, dwell_s = timing
    thetas, hessians, converged = outputs
    n_samples, n_parameters = fids.shape[1], thetas.shape[1]

    # These work arrays serve all voxels. The FID's length is rounded up to whole rows.
    padded_fid = np.zeros(
        -(-n_samples // lorentzian.ROW_LENGTH) * lorentzian.ROW_LENGTH, np.complex128
    )
    voigt_buffer = np.empty(2 * n_samples * (n_parameters + 8))
    lines = np.empty((5, scale.shape[1]))
    trial_hessian = np.empty((n_parameters, n_parameters))
    scratch = np.empty((n_parameters + 2, n_parameters))
    gradient, trial_gradient = np.empty(n_parameters), np.empty(n_parameters)
    trial = np.empty(n_parameters)
    max_curvature = np.empty(n_parameters)
    free_indices = np.empty(n_parameters, np.intp)

    for voxel in range(len(fids)):
        theta, hessian = thetas[voxel], hessians[voxel]
        energy, inverse_variance = energies[voxel], inverse_variances[voxel]
        for n in range(n_samples):
            padded_fid[n] = fids[voxel, n]
        for i in range(n_parameters):
            trial[i] = theta[i]
            max_curvature[i] = 0.0
        # On data without noise, rounding errors limit how far χ² can decrease.
        chi2_rounding_error = 1e-13 * energy * inverse_variance
        chi2 = np.inf
        predicted_decrease = 1.0
        lm_damping = 1e-3
        for step in range(max_steps + 1):
            # Evaluate χ² and the normal equations at the trial parameters.
            linalg.fill_lines(index, scale, offset, trial, lines)
            sum_of_squares = 0.0
            if row_length is not None:
                sum_of_squares = lorentzian.fill_normal_equations(
                    padded_fid.reshape(-1, row_length), n_samples, energy, lines, index, scale,
                    delay_s, dwell_s, trial_hessian, trial_gradient,
                )  # fmt: skip
            if weights is not None:
                sum_of_squares = voigt.fill_normal_equations(
                    fids[voxel], energy, weights, lines, index, scale, peak_of_line, delay_s,
                    dwell_s, voigt_buffer, trial_hessian, trial_gradient,
                )  # fmt: skip
            for i in range(n_parameters):
                trial_gradient[i] *= inverse_variance
                for j in range(n_parameters):
                    trial_hessian[i, j] *= inverse_variance
            trial_chi2 = sum_of_squares * inverse_variance + linalg.add_soft_priors(
                prior_rows, prior_targets, prior_curvature, trial, trial_hessian, trial_gradient
            )

            # Accept the trial if it is better. The starting values are always accepted.
            if step:
                lm_damping = linalg.next_damping(lm_damping, chi2 - trial_chi2, predicted_decrease)
            if trial_chi2 < chi2 or not step:
                chi2 = trial_chi2
                for i in range(n_parameters):
                    theta[i], gradient[i] = trial[i], trial_gradient[i]
                    for j in range(n_parameters):
                        hessian[i, j] = trial_hessian[i, j]
            if step == max_steps or not np.isfinite(chi2):
                break

            # Compute the next trial. If the step is small, take it and stop.
            predicted_decrease = linalg.bounded_step(
                hessian, gradient, theta, lower, upper, max_curvature, lm_damping, trial, scratch,
                free_indices,
            )  # fmt: skip
            tolerance = min(_CHI2_TOLERANCE * 1.5 ** max(step - 4.0, 0.0), _MAX_CHI2_TOLERANCE)
            if 0 <= predicted_decrease < max(tolerance, chi2_rounding_error):
                converged[voxel] = True
                for i in range(n_parameters):
                    theta[i] = trial[i]
                break
        if not np.isfinite(chi2):
            theta.fill(np.nan)
