"""The Levenberg-Marquardt iteration of the frequency-domain fitter, for a block of voxels.

The model is a sum over groups of lines, such as multiplets (see `line_groups`). The columns are the
spectra of each group's FID times 1, t and t². Their inner products give the normal equations:
``hessian`` is JᵀJ and ``gradient`` is Jᵀr, for the Jacobian J and the residual r.

A bin is one point of the spectrum. In the compiled loops, a complex spectrum is an array (2, bin)
with the real and the imaginary part.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.fitters import linalg
from napari_mrsi.fitters.frequency.lineshapes import add_line
from napari_mrsi.fitters.interface import Block, Estimates
from napari_mrsi.fitters.line_groups import (
    LineGroups,
    count_time_powers,
    fill_group_table,
    fill_normal_equations,
    fill_residual,
    group_lines,
    split_complex,
)
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import DAMPING, FREQUENCY, GAUSS, LineModel
from napari_mrsi.runtime.jit import kernel

_CHI2_TOLERANCE = 2e-3
"""The fit ends with a step that is predicted to lower χ² by less than this. Such a step changes the
parameters by about 0.05 SD."""


def fit_spectra(
    block: Block,
    model: LineModel,
    fitted_bins: NDArray[np.intp],
    peak_free_bins: NDArray[np.intp],
    splines: Floats,
    model_has_offset: bool,
    max_iterations: int,
) -> Estimates:
    """Fit each voxel's spectrum. A fitted baseline is returned as the background.

    Parameters
    ----------
    fitted_bins
        The indices of the bins to fit.
    peak_free_bins
        The indices of the bins whose mean is subtracted from the spectrum first. It may be empty.
    splines
        (spline, fitted bin) An orthonormal basis for the baseline. It may have no rows.
    model_has_offset
        Whether the lineshapes include the offset of a discrete spectrum: half the first sample.
    """
    n_points = model.sampling.n_points
    has_baseline = len(splines) > 0
    spectra = fft.fft(block.fids)
    offset_variance = 0.0  # In units of the noise variance of one bin.
    if len(peak_free_bins):
        spectra -= spectra[:, peak_free_bins].mean(axis=1, keepdims=True)
        # The noise of the measured offset is the same in all bins. A baseline absorbs it.
        if not has_baseline:
            offset_variance = 1 / len(peak_free_bins)

    omega = 2 * np.pi * fft.fftfreq(n_points)[fitted_bins]
    omitted_fraction = 0.0 if model_has_offset else 0.5
    theta = np.array(block.start, np.float64, order="C")
    covariance = np.empty((*theta.shape, theta.shape[1]))
    converged = np.zeros(len(theta), np.bool_)
    # With any other layout in memory, numba would compile the fitter a second time.
    data = np.ascontiguousarray(split_complex(spectra[:, fitted_bins]))
    _fit_block(
        data,
        1 / (n_points * np.square(block.noise_sd, dtype=np.float64)),
        group_lines(model),
        (np.array([omega, np.cos(omega), np.sin(omega)]), splines),
        (float(model.delay_s), float(model.sampling.dwell_s), omitted_fraction, offset_variance),
        (n_points, count_time_powers(model), max_iterations),
        (model.lower, model.upper),
        (model.soft_rows, model.soft_targets, model.soft_rows.T @ model.soft_rows),
        (theta, covariance, converged),
    )
    if not has_baseline:
        return Estimates(theta, covariance, converged)

    # The lines have now been subtracted from data. Its projection on the splines is the baseline.
    baselines = spectra  # This array is used again, to save memory.
    baselines[:] = 0
    baselines[:, fitted_bins] = (data[:, 0] + 1j * data[:, 1]) @ splines.T @ splines
    return Estimates(theta, covariance, converged, fft.ifft(baselines, overwrite_x=True))


@kernel
def _fit_block(
    spectra: Floats, inverse_variances: Floats, groups: LineGroups, bin_arrays: tuple,
    constants: tuple, counts: tuple, bounds: tuple, soft_priors: tuple, outputs: tuple,
) -> None:  # fmt: skip
    """Fit each voxel, starting from the parameters in ``outputs`` and overwriting them.

    ``spectra`` is (voxel, 2, bin). If a baseline is fitted, the fitted lines are subtracted from
    ``spectra`` in place.
    """
    axis, splines = bin_arrays
    _, _, _, offset_variance = constants
    n_points, n_powers, max_iterations = counts
    lower, upper = bounds
    prior_rows, prior_targets, prior_curvature = soft_priors
    thetas, covariances, converged = outputs
    n_groups, n_parameters, n_bins = len(groups.index), thetas.shape[1], spectra.shape[2]

    # These work arrays serve all voxels. The extra last column holds the residual.
    table = np.empty((n_groups, 6))
    columns = np.empty((2, n_powers * n_groups + 1, n_bins))
    gram = np.empty((n_powers * n_groups + 1, n_powers * n_groups + 1), np.complex128)
    residual = np.empty((2, n_bins))
    moments = np.empty((2, 6, n_bins))
    hessian = np.empty((n_parameters, n_parameters))
    trial_hessian = np.empty((n_parameters, n_parameters))
    gradient, trial_gradient = np.empty(n_parameters), np.empty(n_parameters)
    trial = np.empty(n_parameters)
    max_curvature = np.empty(n_parameters)
    scratch = np.empty((n_parameters + 2, n_parameters))
    free_indices = np.empty(n_parameters, np.intp)
    projections = np.empty(len(gram), np.complex128)
    # This is always False. A literal False would compile fill_normal_equations a second time.
    linear_only = n_points < 0

    for voxel in range(len(spectra)):
        theta, inverse_variance = thetas[voxel], inverse_variances[voxel]
        for i in range(n_parameters):
            trial[i] = theta[i]
            max_curvature[i] = 0.0
        chi2 = np.inf
        predicted_decrease = np.inf
        lm_damping = 1e-3
        for step in range(max_iterations + 1):
            decrease = -1.0  # A trial that is not worth evaluating counts as a failed step.
            if predicted_decrease > 0:
                fill_group_table(groups, trial, table)
                _fill_columns(groups, table, axis, constants, n_points, columns, moments)
                fill_residual(table, columns[0], columns[1], spectra[voxel], residual)
                _fill_gram(columns, residual, splines, gram, projections)
                fill_normal_equations(
                    groups, table, gram, projections, inverse_variance, linear_only, trial_hessian,
                    trial_gradient,
                )  # fmt: skip
                # The last projection is the residual's sum of squares.
                trial_chi2 = projections[-1].real * inverse_variance + linalg.add_soft_priors(
                    prior_rows, prior_targets, prior_curvature, trial, trial_hessian, trial_gradient
                )
                decrease = chi2 - trial_chi2
                if decrease > 0:  # Accept the trial.
                    chi2 = trial_chi2
                    hessian, trial_hessian = trial_hessian, hessian
                    gradient, trial_gradient = trial_gradient, gradient
                    for i in range(n_parameters):
                        theta[i] = trial[i]
            if not np.isfinite(chi2):
                theta.fill(np.nan)
                break

            # Compute the next trial. If the step is small, take it and stop.
            if step:
                lm_damping = linalg.next_damping(lm_damping, decrease, predicted_decrease)
            predicted_decrease = linalg.bounded_step(
                hessian, gradient, theta, lower, upper, max_curvature, lm_damping, trial, scratch,
                free_indices,
            )  # fmt: skip
            if 0 <= predicted_decrease < _CHI2_TOLERANCE + 1e-12 * chi2:
                converged[voxel] = True
                for i in range(n_parameters):
                    theta[i] = trial[i]
                break
        covariance = covariances[voxel]
        linalg.invert(hessian, covariance)

        # A baseline and a measured offset both need the columns at the final parameters.
        if not (offset_variance or len(splines)):
            continue
        fill_group_table(groups, theta, table)
        _fill_columns(groups, table, axis, constants, n_points, columns, moments)
        if len(splines):
            fill_residual(table, columns[0], columns[1], spectra[voxel], spectra[voxel])
            continue

        # Propagate the noise of the measured offset. First find how much each parameter changes if
        # the real or the imaginary part of the offset is wrong by 1.
        sensitivity = scratch
        for part in range(2):
            residual.fill(0.0)
            residual[part].fill(1.0)
            _fill_gram(columns, residual, splines, gram, projections)
            fill_normal_equations(
                groups, table, gram, projections, inverse_variance, linear_only, hessian, gradient
            )
            for i in range(n_parameters):
                sensitivity[part, i] = 0.0
                for j in range(n_parameters):
                    sensitivity[part, i] += covariance[i, j] * gradient[j]
        for i in range(n_parameters):
            for j in range(n_parameters):
                both = sensitivity[0, i] * sensitivity[0, j] + sensitivity[1, i] * sensitivity[1, j]
                covariance[i, j] += both * offset_variance / inverse_variance


@kernel
def _fill_columns(
    groups: LineGroups, table: Floats, axis: Floats, constants: tuple, n_points: int,
    columns: Floats, moments: Floats,
) -> None:  # fmt: skip
    """Fill ``columns`` (2, column, bin) with the spectra of each group's FID times 1, t and t².

    t is the time since the excitation. Column ``p * n_groups + k`` has the power p and the group k.
    ``omitted_fraction`` of the first sample is subtracted from the lineshapes: 0.5 removes the
    offset of a discrete spectrum, and 0 keeps it. ``moments`` (2, 6, bin) is work space.
    """
    delay_s, dwell_s, omitted_fraction = constants[0], constants[1], constants[2]
    n_groups = len(table)
    for k in range(n_groups):
        d, beta = table[k, DAMPING], max(table[k, GAUSS], 0.0)
        moments[0].fill(0.0)
        group_first_sample = 0j
        for line in range(groups.first_line[k], groups.first_line[k + 1]):
            rate = complex(d, -2 * np.pi * (table[k, FREQUENCY] + groups.line_offset_hz[line]))
            first_sample = groups.line_weight[line] * np.exp(-(rate + beta * delay_s) * delay_s)
            x0 = (rate + 2 * beta * delay_s) * dwell_s
            add_line(x0, beta * dwell_s**2, first_sample, n_points, axis, moments[0], moments[1])
            group_first_sample += first_sample

        # The moments are sums over powers of the sample index n. Convert to t = delay + n·dwell.
        for part in range(2):  # The real and the imaginary part.
            offset = omitted_fraction * (
                group_first_sample.imag if part else group_first_sample.real
            )
            moment0, moment1, moment2 = moments[0, part], moments[0, 2 + part], moments[0, 4 + part]
            spectrum, times_t = columns[part, k], columns[part, n_groups + k]
            for j in range(len(spectrum)):
                spectrum[j] = moment0[j] - offset
                times_t[j] = delay_s * spectrum[j] + dwell_s * moment1[j]
            if columns.shape[1] > 3 * n_groups:  # The columns for t² exist only if β is fitted.
                times_t2 = columns[part, 2 * n_groups + k]
                for j in range(len(spectrum)):
                    times_t2[j] = (
                        delay_s * (times_t[j] + dwell_s * moment1[j]) + dwell_s**2 * moment2[j]
                    )


@kernel
def _fill_gram(
    columns: Floats, residual: Floats, splines: Floats, gram: NDArray, projections: NDArray
) -> None:
    """Fill ``gram`` with the inner products of the columns, after copying the residual to the last.

    ``projections`` receives the inner products with the residual. The baseline is linear in its
    coefficients, so it is fitted here by removing the splines' part from each inner product.
    """
    n_columns = columns.shape[1]
    for part in range(2):
        for j in range(residual.shape[1]):
            columns[part, n_columns - 1, j] = residual[part, j]

    rows = columns.reshape(2 * n_columns, columns.shape[2])  # All real, then all imaginary parts.
    products = np.dot(rows, rows.T)
    if len(splines):
        spline_coefficients = np.dot(rows, splines.T)
        baseline_products = np.dot(spline_coefficients, spline_coefficients.T)
        for i in range(2 * n_columns):
            for j in range(2 * n_columns):
                products[i, j] -= baseline_products[i, j]
    for i in range(n_columns):
        for j in range(n_columns):
            gram[i, j] = complex(
                products[i, j] + products[n_columns + i, n_columns + j],
                products[i, n_columns + j] - products[n_columns + i, j],
            )
        projections[i] = gram[i, n_columns - 1]
