"""AMARES's normal equations for lines of any shape (Lorentzian, Gaussian, Voigt) and any weights.

The normal equations are JᵀJ and Jᵀr, for the Jacobian J and the residual r. Unlike `lorentzian`,
this module builds J sample by sample. To save time, it stops where the lines have decayed.

A line is ``a · exp(iφ + 2πi f t - d t - β t²)``. Its derivatives with respect to φ, f, d and β are
the line times i, 2πi·t, -t and -t². A complex signal is stored as one real row: first the real
parts of all samples, then the imaginary parts.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, DAMPING, FREQUENCY, GAUSS, PHASE
from napari_mrsi.model.synthesis import fill_gaussian_decay, fill_line_fid
from napari_mrsi.runtime.jit import kernel

_MAX_DECAY = 7.0
"""A line is cut off where it has decayed to exp(-7). That omits a millionth of its energy."""


@kernel
def _line_length(lines: Floats, line: int, dwell_s: float, max_length: int) -> int:
    """Return the number of samples until a line has decayed, rounded up to a multiple of 16."""
    d, beta = max(lines[DAMPING, line], 0.0), max(lines[GAUSS, line], 0.0)
    # This solves d·t + β·t² = _MAX_DECAY for t.
    length = 2 * _MAX_DECAY / (d + np.sqrt(d * d + 4 * beta * _MAX_DECAY)) / dwell_s
    return min((int(length) // 16 + 1) * 16, max_length) if length < max_length else max_length


@kernel
def _add_to_row(
    row: Floats, re: Floats, im: Floats, re_factor: float, im_factor: float, length: int
) -> None:
    """Add ``re_factor · re`` to the row's real half, and ``im_factor · im`` to its other half."""
    imaginary_half = row[len(row) // 2 :]
    for n in range(length):
        row[n] += re_factor * re[n]
    for n in range(length):
        imaginary_half[n] += im_factor * im[n]


@kernel
def _gram_matrix(rows: Floats) -> Floats:
    """Return ``rows @ rows.T``, with two extra rows and columns that the caller must ignore.

    Only one triangle is computed, in tiles of 3 × 3 whose nine sums fit in the CPU's registers.
    """
    last_row = len(rows) - 1
    products = np.empty((last_row + 3, last_row + 3))
    for i in range(0, last_row + 1, 3):
        a0, a1, a2 = rows[i], rows[min(i + 1, last_row)], rows[min(i + 2, last_row)]
        for j in range(i, last_row + 1, 3):
            b0, b1, b2 = rows[j], rows[min(j + 1, last_row)], rows[min(j + 2, last_row)]
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
            for n in range(len(a0)):
                s0, s1, s2 = s0 + a0[n] * b0[n], s1 + a0[n] * b1[n], s2 + a0[n] * b2[n]
                s3, s4, s5 = s3 + a1[n] * b0[n], s4 + a1[n] * b1[n], s5 + a1[n] * b2[n]
                s6, s7, s8 = s6 + a2[n] * b0[n], s7 + a2[n] * b1[n], s8 + a2[n] * b2[n]
            for k, value in enumerate((s0, s1, s2, s3, s4, s5, s6, s7, s8)):
                products[i + k // 3, j + k % 3] = products[j + k % 3, i + k // 3] = value
    return products


@kernel
def fill_normal_equations(
    fid: NDArray, energy: float, weights: Floats, lines: Floats, index: NDArray[np.intp],
    scale: Floats, peak_of_line: NDArray[np.intp], delay_s: float, dwell_s: float, buffer: Floats,
    hessian: Floats, gradient: Floats,
) -> float:  # fmt: skip
    """Fill ``hessian`` with JᵀJ and ``gradient`` with Jᵀr, and return the residual sum of squares.

    ``weights`` apply to the first samples, and ``energy`` is the weighted FID's sum of squares.
    ``lines`` is the table of lines (5, line). ``index`` and ``scale`` say how that table depends on
    the parameters, as in `LineModel`. ``buffer`` is work space for 2 (P + 8) values per sample,
    where P is the number of parameters.
    """
    n_parameters, n_lines = len(gradient), lines.shape[1]
    n_samples = min(len(weights), len(fid))
    for line in range(n_lines):
        n_samples = max(n_samples, _line_length(lines, line, dwell_s, len(fid)))

    rows = buffer[: 2 * n_samples * (n_parameters + 8)].reshape(n_parameters + 8, 2 * n_samples)
    jacobian = rows[: n_parameters + 1]  # One row for each parameter, and then the residual.
    jacobian.fill(0.0)
    residual = rows[n_parameters]
    envelope = rows[n_parameters + 1]
    times_s = rows[n_parameters + 2]
    line_re, line_im = rows[n_parameters + 3], rows[n_parameters + 4]
    peak_re, peak_im = rows[n_parameters + 5], rows[n_parameters + 6]

    # The residual starts as the data. After this loop, energy covers only the later samples, where
    # the model is taken to be zero.
    for n in range(n_samples):
        times_s[n] = delay_s + n * dwell_s
        weight = weights[n] if n < len(weights) else 1.0
        residual[n], residual[n_samples + n] = weight * fid[n].real, weight * fid[n].imag
        energy -= residual[n] ** 2 + residual[n_samples + n] ** 2

    beta = np.nan
    line = 0
    while line < n_lines:  # Each pass handles all lines of one peak.
        if lines[GAUSS, line] != beta:  # The envelope is the Gaussian decay times the weights.
            beta = lines[GAUSS, line]
            fill_gaussian_decay(beta, delay_s, dwell_s, envelope, n_samples)
            for n in range(min(len(weights), n_samples)):
                envelope[n] *= weights[n]

        # The lines of a multiplet differ only in their frequency and in their fraction of the
        # amplitude, so all derivatives follow from the sum of the lines.
        first_line = line
        length = _line_length(lines, line, dwell_s, n_samples)
        fractions = scale[AMPLITUDE] if index[AMPLITUDE, first_line] >= 0 else lines[AMPLITUDE]
        fill_line_fid(
            lines, first_line, fractions[first_line], delay_s, dwell_s, peak_re, peak_im, length
        )
        line += 1
        while line < n_lines and peak_of_line[line] == peak_of_line[first_line]:
            fill_line_fid(lines, line, fractions[line], delay_s, dwell_s, line_re, line_im, length)
            for n in range(length):
                peak_re[n] += line_re[n]
                peak_im[n] += line_im[n]
            line += 1
        for n in range(length):
            peak_re[n] *= envelope[n]
            peak_im[n] *= envelope[n]

        # Subtract the peak from the residual, and add its derivatives to the Jacobian.
        a = lines[AMPLITUDE, first_line] / fractions[first_line] if fractions[first_line] else 0.0
        _add_to_row(residual, peak_re, peak_im, -a, -a, length)
        if index[AMPLITUDE, first_line] >= 0:
            _add_to_row(jacobian[index[AMPLITUDE, first_line]], peak_re, peak_im, 1.0, 1.0, length)
        for quantity in (PHASE, FREQUENCY, DAMPING, GAUSS):
            if quantity in (FREQUENCY, GAUSS):  # f and d need t·peak, and β needs t²·peak.
                for n in range(length):
                    peak_re[n] *= times_s[n]
                    peak_im[n] *= times_s[n]
            if index[quantity, first_line] < 0:
                continue
            derivative = jacobian[index[quantity, first_line]]
            factor = a * scale[quantity, first_line]
            if quantity in (DAMPING, GAUSS):
                _add_to_row(derivative, peak_re, peak_im, -factor, -factor, length)
            else:  # Multiplying by i swaps the real and the imaginary part, and changes one sign.
                factor *= 2 * np.pi if quantity == FREQUENCY else 1.0
                _add_to_row(derivative, peak_im, peak_re, -factor, factor, length)

    products = _gram_matrix(jacobian)
    for i in range(n_parameters):
        gradient[i] = products[n_parameters, i]
        for j in range(n_parameters):
            hessian[i, j] = products[i, j]
    return products[n_parameters, n_parameters] + energy
