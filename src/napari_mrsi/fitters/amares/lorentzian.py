"""AMARES's normal equations for Lorentzian lines, computed without building the Jacobian.

The normal equations are JᵀJ and Jᵀr, for the Jacobian J and the residual r. Sample n of a
Lorentzian line is its first sample times zⁿ, where z = exp((2πi f - d)·dwell) for the frequency f
and the damping d. Each derivative of the line is a multiple of the line, or of t times the line.

Every entry of JᵀJ is therefore a sum over n of nᵖ·zⁿ with p = 0, 1 or 2, where z is now the product
for two lines. These sums, the moments, have closed forms. The FID y enters only through two
projections for each line: the sums of conj(z)ⁿ·yₙ and of n·conj(z)ⁿ·yₙ.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, DAMPING, FREQUENCY, PHASE
from napari_mrsi.runtime.jit import kernel

ROW_LENGTH = 32
"""The FID is reshaped into rows of this many samples, so that one matrix product gives all its
projections. `_project` relies on the value being 2⁵."""


@kernel
def _moments(z: complex, z_end: complex, n_samples: int) -> tuple[complex, complex, complex]:
    """Return the sums of zⁿ, n·zⁿ and n²·zⁿ over the samples. ``z_end`` is ``z**n_samples``."""
    denominator = 1 - z
    squared_magnitude = denominator.real**2 + denominator.imag**2
    if squared_magnitude * n_samples**2 > 0.04:
        reciprocal = np.conj(denominator) * (1 / squared_magnitude)
        last_n = n_samples - 1.0
        sum0 = (1 - z_end) * reciprocal
        sum1 = (sum0 - 1 - last_n * z_end) * reciprocal
        return sum0, sum1, (2 * sum1 - sum0 + 1 - last_n * last_n * z_end) * reciprocal

    # z is so close to 1 that the closed forms would lose their precision, so sum term by term.
    sum0, sum1, sum2 = 0j, 0j, 0j
    z_power = 1 + 0j
    for n in range(n_samples):
        sum0 += z_power
        sum1 += n * z_power
        sum2 += n * n * z_power
        z_power *= z
    return sum0, sum1, sum2


@kernel
def _project(fid_rows: NDArray, z: NDArray, projection0: NDArray, projection1: NDArray) -> None:
    """Fill ``projection0`` with Σ conj(z)ⁿ·yₙ and ``projection1`` with Σ n·conj(z)ⁿ·yₙ, per line.

    ``fid_rows`` is the FID y as a matrix, in which sample n = row · ROW_LENGTH + column.
    """
    n_lines, n_rows = len(z), len(fid_rows)
    row_factor = np.conj(z)
    z_power = np.ones(n_lines, np.complex128)
    for _ in range(5):  # Squaring five times gives the power ROW_LENGTH.
        for line in range(n_lines):
            row_factor[line] *= row_factor[line]

    # Sum over the rows by a matrix product. The second half of the weights is multiplied by row.
    weights = np.empty((n_rows, 2 * n_lines), np.complex128)
    for row in range(n_rows):
        for line in range(n_lines):
            value = z_power[line]
            weights[row, line] = value
            weights[row, n_lines + line] = complex(value.real * row, value.imag * row)
            # Tiny values are set to zero, because subnormal numbers are slow.
            z_power[line] = value * row_factor[line] if abs(value.real) > 1e-100 else 0j
    column_sums = np.dot(fid_rows.T, weights)

    # Sum over the columns by Horner's rule.
    for line in range(n_lines):
        projection0[line], projection1[line] = 0j, 0j
    for column in range(ROW_LENGTH - 1, -1, -1):
        for line in range(n_lines):
            plain, times_row = column_sums[column, line], column_sums[column, n_lines + line]
            times_n = complex(
                column * plain.real + ROW_LENGTH * times_row.real,
                column * plain.imag + ROW_LENGTH * times_row.imag,
            )
            projection0[line] = projection0[line] * np.conj(z[line]) + plain
            projection1[line] = projection1[line] * np.conj(z[line]) + times_n


@kernel
def fill_normal_equations(
    fid_rows: NDArray, n_samples: int, data_energy: float, lines: Floats, index: NDArray[np.intp],
    scale: Floats, delay_s: float, dwell_s: float, hessian: Floats, gradient: Floats,
) -> float:  # fmt: skip
    """Fill ``hessian`` with JᵀJ and ``gradient`` with Jᵀr, and return the residual sum of squares.

    ``fid_rows`` is the FID, padded with zeros and reshaped into rows of `ROW_LENGTH` samples.
    ``data_energy`` is the FID's sum of squares. ``lines`` is the table of lines (5, line).
    ``index`` and ``scale`` say how that table depends on the parameters, as in `LineModel`.
    """
    n_lines, n_parameters = lines.shape[1], len(gradient)
    work = np.empty((5, n_lines), np.complex128)
    z, z_end, first_sample, projection0, projection1 = work[0], work[1], work[2], work[3], work[4]
    for k in range(n_lines):
        rate = complex(-lines[DAMPING, k], 2 * np.pi * lines[FREQUENCY, k])
        z[k], z_end[k] = np.exp(rate * dwell_s), np.exp(rate * (dwell_s * n_samples))
        first_sample[k] = np.exp(1j * lines[PHASE, k] + rate * delay_s)
    _project(fid_rows, z, projection0, projection1)

    # A line has four derivatives, in the slots 0 to 3: by its amplitude a, phase, damping and
    # frequency. They are the line of amplitude 1, times a real factor, times 1, i, t and i·t.
    # A fixed quantity gets the parameter index n_parameters, whose sums are never read.
    parameter = np.empty((n_lines, 4), np.intp)
    factor = np.empty((n_lines, 4))
    sum_of_squares = data_energy
    for k in range(n_lines):
        a = lines[AMPLITUDE, k]
        for slot, row, value in (
            (0, AMPLITUDE, 1.0), (1, PHASE, a), (2, DAMPING, -a), (3, FREQUENCY, 2 * np.pi * a)
        ):  # fmt: skip
            parameter[k, slot] = index[row, k] if index[row, k] >= 0 else n_parameters
            factor[k, slot] = value * scale[row, k]
        # From here on, the projections are the inner products with the line and with t·line.
        projection1[k] = np.conj(first_sample[k]) * (
            delay_s * projection0[k] + dwell_s * projection1[k]
        )
        projection0[k] *= np.conj(first_sample[k])
        sum_of_squares -= a * projection0[k].real

    # Visit each pair of lines once. JᵀJ is half_hessian plus its transpose, so the product of a
    # line with itself counts half. The same loop subtracts the model from the projections.
    half_hessian = np.zeros((n_parameters + 1, n_parameters + 1))
    for k in range(n_lines):
        for m in range(k, n_lines):
            sum0, sum1, sum2 = _moments(
                np.conj(z[k]) * z[m], np.conj(z_end[k]) * z_end[m], n_samples
            )
            pair_factor = np.conj(first_sample[k]) * first_sample[m] * (0.5 if m == k else 1.0)
            # These are the sums of conj(line k) · line m, times 1, t and t².
            moment0 = pair_factor * sum0
            moment1 = pair_factor * (delay_s * sum0 + dwell_s * sum1)
            moment2 = pair_factor * (
                delay_s**2 * sum0 + 2 * delay_s * dwell_s * sum1 + dwell_s**2 * sum2
            )
            projection0[k] -= lines[AMPLITUDE, m] * moment0
            projection1[k] -= lines[AMPLITUDE, m] * moment1
            projection0[m] -= lines[AMPLITUDE, k] * np.conj(moment0)
            projection1[m] -= lines[AMPLITUDE, k] * np.conj(moment1)
            _add_products(half_hessian, parameter, factor, k, m, 0, 0, moment0)
            _add_products(half_hessian, parameter, factor, k, m, 0, 2, moment1)
            _add_products(half_hessian, parameter, factor, k, m, 2, 0, moment1)
            _add_products(half_hessian, parameter, factor, k, m, 2, 2, moment2)

    # The projections are now those of the residual, so they give Jᵀr.
    padded_gradient = np.zeros(n_parameters + 1)
    for k in range(n_lines):
        sum_of_squares -= lines[AMPLITUDE, k] * projection0[k].real
        padded_gradient[parameter[k, 0]] += factor[k, 0] * projection0[k].real
        padded_gradient[parameter[k, 1]] += factor[k, 1] * projection0[k].imag
        padded_gradient[parameter[k, 2]] += factor[k, 2] * projection1[k].real
        padded_gradient[parameter[k, 3]] += factor[k, 3] * projection1[k].imag
    for i in range(n_parameters):
        gradient[i] = padded_gradient[i]
        for j in range(n_parameters):
            hessian[i, j] = half_hessian[i, j] + half_hessian[j, i]
    return sum_of_squares


@kernel
def _add_products(
    matrix: Floats, parameter: NDArray[np.intp], factor: Floats, k: int, m: int, i: int, j: int,
    moment: complex,
) -> None:  # fmt: skip
    """Add to ``matrix`` the four products of two derivatives of line k with two of line m.

    The derivatives are those in the slots i and i + 1 of line k, and j and j + 1 of line m. The
    second of each pair has an extra imaginary unit, so one complex moment gives all four products.
    """
    matrix[parameter[k, i], parameter[m, j]] += factor[k, i] * factor[m, j] * moment.real
    matrix[parameter[k, i], parameter[m, j + 1]] -= factor[k, i] * factor[m, j + 1] * moment.imag
    matrix[parameter[k, i + 1], parameter[m, j]] += factor[k, i + 1] * factor[m, j] * moment.imag
    matrix[parameter[k, i + 1], parameter[m, j + 1]] += (
        factor[k, i + 1] * factor[m, j + 1] * moment.real
    )
