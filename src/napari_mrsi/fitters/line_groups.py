"""Groups the lines of a model, and builds the normal equations from the groups' signals.

VARPRO and the frequency-domain fitter use this module. Lines that share their damping and phase,
and whose amplitude ratios and spacing are fixed, form one group. A multiplet is the usual example.
The model is a sum over the groups, of a complex coefficient c times the group's signal b:

    c = (a + iq) exp(iφ),    b(t) = Σ weight · exp(2πi (f + line offset) t - d t - β t²)

The second sum is over the lines of the group. Every derivative of the model is a multiple of b, t·b
or t²·b of some group. These signals are called the columns. The normal equations (JᵀJ and Jᵀr, for
the Jacobian J and the residual r) therefore follow from the inner products of the columns, in the
time domain or in the frequency domain.

A group table (group, 6) holds the values of a, f, d, β, φ and q for each group, in that order.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, DAMPING, FREQUENCY, GAUSS, PHASE, LineModel
from napari_mrsi.runtime.jit import kernel

QUADRATURE = 5
"""The index of q in a group table. q is zero, unless VARPRO fits a complex amplitude a + iq."""


class LineGroups(NamedTuple):
    """The lines of a model in groups, and how each group depends on the free parameters θ.

    Attributes
    ----------
    index, scale, offset
        (group, 6) Each entry of the group table is ``scale · θ[index] + offset``. An index of -1
        marks a constant.
    first_line
        (group + 1,) Group k has the lines ``first_line[k]`` to ``first_line[k + 1] - 1``.
    line_weight
        (line,) The weight of each line in the signal of its group.
    line_offset_hz
        (line,) The frequency of each line, relative to the frequency f of its group.
    """

    index: NDArray[np.intp]  # type: ignore[assignment]
    scale: Floats
    offset: Floats
    first_line: NDArray[np.intp]
    line_weight: Floats
    line_offset_hz: Floats


def group_lines(model: LineModel) -> LineGroups:
    """Return the model's lines in groups."""
    add_q_column = (0, 0), (0, 1)
    index = np.pad(model.parameter_index.T, add_q_column, constant_values=-1)
    scale = np.pad(model.parameter_scale.T, add_q_column)
    offset = np.pad(model.constant_term.T, add_q_column)

    # Take each line's weight out of its amplitude, so that the lines of a multiplet become equal.
    weights = np.where(scale[:, AMPLITUDE] != 0, scale[:, AMPLITUDE], offset[:, AMPLITUDE])
    for array in (scale, offset):
        array[:, AMPLITUDE] /= np.where(weights == 0, 1, weights)

    # Lines that now differ only in their frequency offset form a group. The first is its leader.
    keys = np.hstack([index, scale, np.delete(offset, FREQUENCY, axis=1)])
    _, leaders, group_of_line = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    group_of_line = group_of_line.ravel()  # NumPy 2.0.0 returns a column.
    order = np.argsort(group_of_line, kind="stable")
    offsets_hz = offset[:, FREQUENCY] - offset[leaders[group_of_line], FREQUENCY]
    return LineGroups(
        index=np.ascontiguousarray(index[leaders]),
        scale=np.ascontiguousarray(scale[leaders]),
        offset=np.ascontiguousarray(offset[leaders]),
        first_line=np.searchsorted(group_of_line[order], np.arange(len(leaders) + 1)),
        line_weight=weights[order],
        line_offset_hz=offsets_hz[order],
    )


def count_time_powers(model: LineModel) -> int:
    """Return how many columns a group needs: b and t·b, and also t²·b if a β is fitted."""
    return 3 if GAUSS in model.parameter_kind else 2


@kernel
def fill_group_table(groups: LineGroups, theta: Floats, table: Floats) -> None:
    """Fill the group table for the parameters ``theta``. A shorter table gets the first groups."""
    for k in range(len(table)):
        for quantity in range(6):
            i = groups.index[k, quantity]
            table[k, quantity] = groups.offset[k, quantity] + (
                groups.scale[k, quantity] * theta[i] if i >= 0 else 0.0
            )


@kernel
def coefficient(table: Floats, k: int) -> complex:
    """Return the complex coefficient c of group k."""
    return complex(table[k, AMPLITUDE], table[k, QUADRATURE]) * np.exp(1j * table[k, PHASE])


@kernel
def fill_normal_equations(
    groups: LineGroups, table: Floats, gram: NDArray, projections: NDArray, inverse_variance: float,
    linear_only: bool, hessian: Floats, gradient: Floats,
) -> None:  # fmt: skip
    """Fill ``hessian`` with JᵀJ and ``gradient`` with Jᵀr, both times ``inverse_variance``.

    ``gram`` has the inner products of the columns with each other, and ``projections`` has their
    inner products with the residual. In both, the first factor is the conjugated one. The column
    with the index ``p * n_groups + k`` is tᵖ times the signal of group k.

    If ``linear_only`` is set, only the derivatives with respect to a and q are included.
    """
    # List the derivatives. Each belongs to one parameter, and is a factor times one column.
    n_groups = len(table)
    parameter = np.empty(6 * n_groups, np.intp)
    column = np.empty(6 * n_groups, np.intp)
    factor = np.empty(6 * n_groups, np.complex128)
    n_derivatives = 0
    for k in range(n_groups):
        phase_factor = np.exp(1j * table[k, PHASE])
        c = coefficient(table, k)
        for quantity in range(6):
            if groups.index[k, quantity] < 0 or (linear_only and AMPLITUDE < quantity < QUADRATURE):
                continue
            power, derivative = 0, phase_factor  # These hold for the amplitude.
            if quantity == QUADRATURE:
                derivative = 1j * phase_factor
            elif quantity == PHASE:
                derivative = 1j * c
            elif quantity == FREQUENCY:
                power, derivative = 1, 2j * np.pi * c
            elif quantity != AMPLITUDE:  # d or β
                power = 1 if quantity == DAMPING else 2
                derivative = -c
            parameter[n_derivatives] = groups.index[k, quantity]
            column[n_derivatives] = power * n_groups + k
            factor[n_derivatives] = derivative * groups.scale[k, quantity]
            n_derivatives += 1

    hessian.fill(0.0)
    gradient.fill(0.0)
    for i in range(n_derivatives):
        conjugate_factor = np.conj(factor[i]) * inverse_variance
        gradient[parameter[i]] += (conjugate_factor * projections[column[i]]).real
        hessian_row, gram_row = hessian[parameter[i]], gram[column[i]]
        for j in range(n_derivatives):
            hessian_row[parameter[j]] += (conjugate_factor * gram_row[column[j]] * factor[j]).real


@kernel
def fill_residual(
    table: Floats, signals_re: Floats, signals_im: Floats, data: Floats, residual: Floats
) -> float:
    """Fill ``residual`` with the data minus the model, and return its sum of squares.

    ``signals_re`` and ``signals_im`` (group, point) are the real and imaginary parts of the groups'
    signals b. ``data`` and ``residual`` are (2, point): the real part, then the imaginary part.
    """
    n_points = data.shape[1]
    residual_re, residual_im = residual[0], residual[1]
    for n in range(n_points):
        residual_re[n], residual_im[n] = data[0, n], data[1, n]
    for k in range(len(table)):
        c = coefficient(table, k)
        b_re, b_im = signals_re[k], signals_im[k]
        for n in range(n_points):
            residual_re[n] -= c.real * b_re[n] - c.imag * b_im[n]
            residual_im[n] -= c.real * b_im[n] + c.imag * b_re[n]
    sum_of_squares = 0.0
    for n in range(n_points):
        sum_of_squares += residual_re[n] ** 2 + residual_im[n] ** 2
    return sum_of_squares


def split_complex(values: NDArray) -> Floats:
    """Return complex values (voxel, point) as real and imaginary parts (voxel, 2, point).

    The compiler can vectorise loops over arrays of this form.
    """
    return np.stack([values.real, values.imag], axis=1, dtype=np.float64)
