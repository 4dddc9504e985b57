"""Compiled linear algebra on small matrices, for the inner loops of all fitters.

The module has the Levenberg-Marquardt step within bounds, the rule for its damping, and the matrix
inversion that gives covariances. Most functions write into arrays that the caller supplies.

Notation: θ (``theta``) is the vector of free parameters, r is the residual (data minus model), and
J is the Jacobian of the model. Both r and J are in units of the noise SD, so that χ² = rᵀr. The
normal equations of a step are ``JᵀJ · step = Jᵀr``. In the code, ``hessian`` is JᵀJ and
``gradient`` is Jᵀr, which points in the direction of falling χ².
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.jit import kernel

UNDETERMINED_VARIANCE = 1e200
"""The variance that is reported for a parameter that has no effect on the model."""
_RIDGE = 1e-11
"""The smallest pivot of a Cholesky factorisation. `invert` also adds it to the unit diagonal."""


@kernel
def _subtract_rows(factors: Floats, rows: Floats, start: int, target: Floats) -> None:
    """Subtract ``factors @ rows[:, start:]`` from ``target``, four rows at a time for speed."""
    n_unrolled = len(factors) // 4 * 4
    first_column = np.uintp(start)
    for i in range(0, n_unrolled, 4):
        a, b, c, d = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        for j in range(np.uintp(len(target))):  # Unsigned indices let the loop vectorise.
            k = first_column + j
            target[j] -= (
                a * rows[i, k] + b * rows[i + 1, k] + c * rows[i + 2, k] + d * rows[i + 3, k]
            )
    for i in range(n_unrolled, len(factors)):
        a = factors[i]
        for j in range(np.uintp(len(target))):
            target[j] -= a * rows[i, first_column + j]


@kernel
def cholesky(matrix: Floats, size: int) -> None:
    """Overwrite the upper triangle of ``matrix`` with its Cholesky factor U, where UᵀU = matrix.

    Only the first ``size`` rows and columns are used, and their diagonal must be 1. On return, the
    diagonal holds the reciprocals of U's diagonal. A pivot below `_RIDGE` is raised to that value,
    so a singular matrix gives huge variances instead of an error.
    """
    for k in range(size):
        row = matrix[k, k:size]
        _subtract_rows(matrix[:k, k], matrix[:k], k, row)
        reciprocal = 1 / np.sqrt(max(row[0], _RIDGE))
        for j in range(len(row)):
            row[j] *= reciprocal
        row[0] = reciprocal


@kernel
def solve_cholesky(u: Floats, b: Floats, size: int) -> None:
    """Overwrite b with the solution x of UᵀU x = b, where U is the result of `cholesky`."""
    for k in range(size):  # Forward substitution.
        value = b[k] * u[k, k]
        b[k] = value
        for j in range(k + 1, size):
            b[j] -= value * u[k, j]
    for k in range(size - 1, -1, -1):  # Back substitution.
        value = b[k]
        for j in range(k + 1, size):
            value -= u[k, j] * b[j]
        b[k] = value * u[k, k]


@kernel
def invert(information: Floats, covariance: Floats) -> None:
    """Fill ``covariance`` with the inverse of a Fisher information matrix.

    The matrix is first scaled to a unit diagonal, so the units of the parameters do not matter.

    A combination of parameters that the data cannot determine gets about 10¹¹ times the variance
    that it would have without correlations. This variance is kept finite so that other combinations
    of the same parameters, such as the sum of two identical signals, still get a correct variance.
    """
    size = len(information)
    scaling = np.empty(size)
    for i in range(size):
        scaling[i] = 1 / np.sqrt(max(information[i, i], 1 / UNDETERMINED_VARIANCE))
    u = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            u[i, j] = information[i, j] * scaling[i] * scaling[j]
        u[i, i] = 1 + _RIDGE
    cholesky(u, size)

    # The covariance is rootᵀ·root, where root is U⁻ᵀ with the scaling undone.
    root = np.zeros((size, size))
    for i in range(size):
        row = root[i]
        row[i] = scaling[i]
        # Taking 16 rows at a time skips most of the zeros above the diagonal.
        for start in range(0, i, 16):
            stop = min(start + 16, i)
            _subtract_rows(u[start:stop, i], root[start:stop], 0, row[:stop])
        for j in range(i + 1):
            row[j] *= u[i, i]
    if size:
        np.dot(root.T, root, covariance)


def invert_each(information: Floats) -> Floats:
    """Return the result of `invert` for each matrix of a stack (voxel, parameter, parameter)."""
    covariance = np.empty(information.shape)
    _invert_each(np.ascontiguousarray(information), covariance)
    return covariance


@kernel
def _invert_each(information: Floats, covariance: Floats) -> None:
    """Run the compiled loop of `invert_each`."""
    for voxel in range(len(information)):
        invert(information[voxel], covariance[voxel])


@kernel
def bounded_step(
    hessian: Floats, gradient: Floats, theta: Floats, lower: Floats, upper: Floats,
    max_curvature: Floats, lm_damping: float, trial: Floats, scratch: Floats,
    free_indices: NDArray[np.intp],
) -> float:  # fmt: skip
    """Take a Levenberg-Marquardt step within the bounds, and return the predicted decrease of χ².

    The step starts at ``theta``, and the new parameter values are written to ``trial``. A parameter
    that lies on a bound and is pushed outwards stays on the bound. A parameter that the step takes
    past a bound is put on the bound, and the step of the other parameters is solved again.

    Parameters
    ----------
    max_curvature
        The largest diagonal element of JᵀJ that each parameter has had in this fit. The caller
        sets it to zero before the first step, and this function updates it.
    lm_damping
        The Levenberg-Marquardt damping. ``lm_damping * max_curvature`` is added to the diagonal.
    scratch, free_indices
        Work arrays, of shape (P + 2, P) and (P,) for P parameters.
    """
    n_parameters = len(theta)
    step, scaling = scratch[n_parameters], scratch[n_parameters + 1]
    n_free = 0
    for i in range(n_parameters):
        max_curvature[i] = max(max_curvature[i], hessian[i, i])
        trial[i] = theta[i]
        is_blocked = theta[i] <= lower[i] if gradient[i] < 0 else theta[i] >= upper[i]
        if max_curvature[i] > 0 and not is_blocked:
            free_indices[n_free] = i
            n_free += 1

    for attempt in range(4):  # Each attempt fixes the parameters that have crossed a bound.
        # Solve the damped normal equations of the free parameters, scaled to a unit diagonal.
        for a in range(n_free):
            i = free_indices[a]
            trial[i] = theta[i]
            scaling[a] = 1 / np.sqrt(hessian[i, i] + lm_damping * max_curvature[i])
        for a in range(n_free):
            row = hessian[free_indices[a]]
            right_side = gradient[free_indices[a]]
            if attempt:  # Account for the parameters that earlier attempts moved onto a bound.
                for j in range(n_parameters):
                    right_side -= row[j] * (trial[j] - theta[j])
            step[a] = right_side * scaling[a]
            for b in range(a + 1, n_free):
                scratch[a, b] = row[free_indices[b]] * scaling[a] * scaling[b]
            scratch[a, a] = 1.0
        cholesky(scratch, n_free)
        solve_cholesky(scratch, step, n_free)

        n_still_free = 0
        for a in range(n_free):
            i = free_indices[a]
            unbounded = theta[i] + step[a] * scaling[a]
            trial[i] = min(max(unbounded, lower[i]), upper[i])
            if trial[i] == unbounded:
                free_indices[n_still_free] = i
                n_still_free += 1
        if n_still_free == n_free:
            break
        n_free = n_still_free

    # The linearised model predicts a decrease of stepᵀ (2 Jᵀr - JᵀJ step).
    predicted_decrease = 0.0
    for i in range(n_parameters):
        slope = 2 * gradient[i]
        for j in range(n_parameters):
            slope -= hessian[i, j] * (trial[j] - theta[j])
        predicted_decrease += slope * (trial[i] - theta[i])
    return predicted_decrease


@kernel
def next_damping(lm_damping: float, decrease: float, predicted_decrease: float) -> float:
    """Return the Levenberg-Marquardt damping for the next step, by Nielsen's rule.

    The closer the actual decrease of χ² came to the predicted decrease, the smaller the new damping
    is. One step lowers the damping at most tenfold, and a failed step raises it eightfold.
    """
    if not (decrease > 0 and predicted_decrease > 0):
        return max(8 * lm_damping, 1e-3)
    return max(lm_damping * max(0.1, 1 - (2 * decrease / predicted_decrease - 1) ** 3), 1e-9)


@kernel
def add_soft_priors(
    rows: Floats, targets: Floats, curvature: Floats, theta: Floats, hessian: Floats,
    gradient: Floats,
) -> float:  # fmt: skip
    """Add the soft priors to ``hessian`` and ``gradient``, and return the priors' part of χ².

    That part is ``|rows @ theta - targets|²``. ``curvature`` must be ``rows.T @ rows``.
    """
    chi2 = 0.0
    for r in range(len(rows)):
        deviation = targets[r]
        for j in range(len(theta)):
            deviation -= rows[r, j] * theta[j]
        chi2 += deviation * deviation
        for j in range(len(theta)):
            gradient[j] += rows[r, j] * deviation
    if len(rows):
        for i in range(len(theta)):
            for j in range(len(theta)):
                hessian[i, j] += curvature[i, j]
    return chi2


@kernel
def fill_lines(
    index: NDArray[np.intp], scale: Floats, offset: Floats, theta: Floats, lines: Floats
) -> None:
    """Fill the table ``lines`` (5, line) for one voxel's parameters, as `LineModel.lines` does.

    The five rows are the amplitude, the frequency, the Lorentzian damping, the Gaussian damping and
    the phase. Each entry is ``scale · θ[index] + offset``, and an index of -1 marks a constant.
    """
    for row in range(5):
        for line in range(lines.shape[1]):
            i = index[row, line]
            lines[row, line] = offset[row, line] + (scale[row, line] * theta[i] if i >= 0 else 0.0)
