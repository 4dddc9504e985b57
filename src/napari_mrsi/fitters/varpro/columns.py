"""The columns of VARPRO's matrix N, and the inner products that replace the Jacobian.

Each column of N is the FID of one group of lines, such as a multiplet, with an amplitude of 1 (see
`line_groups`). Every derivative of the model is a multiple of a column times 1, t or t², so the
normal equations need only the inner products that are computed here.

The columns are stored as two arrays (group, time), with the real and the imaginary parts.
``lengths`` (group,) says how many samples each column lasts; its later samples are zero.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.line_groups import LineGroups
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import DAMPING, FREQUENCY, GAUSS
from napari_mrsi.model.synthesis import fill_gaussian_decay, fill_geometric_series
from napari_mrsi.runtime.jit import kernel

_MAX_DECAY = 16.0
"""A column is cut off where it has decayed to exp(-16). The cut is so late because water may be
10⁵ times as large as the noise."""


@kernel
def fill_columns(
    groups: LineGroups, table: Floats, times_s: Floats, columns_re: Floats, columns_im: Floats,
    lengths: NDArray[np.intp], scratch: Floats,
) -> None:  # fmt: skip
    """Fill the columns and their ``lengths`` for the values in the group table ``table``.

    ``scratch`` is work space of shape (3, time).
    """
    delay_s, dwell_s = times_s[0], times_s[1] - times_s[0]
    line_re, line_im, envelope = scratch[0], scratch[1], scratch[2]
    envelope_beta = np.nan
    for k in range(len(table)):
        d, beta = table[k, DAMPING], table[k, GAUSS]
        # Solve d·t + β·t² = _MAX_DECAY for t, and convert t to a number of samples.
        denominator = max(d, 0.0) + np.sqrt(max(d, 0.0) ** 2 + 4 * max(beta, 0.0) * _MAX_DECAY)
        decay_length = 2 * _MAX_DECAY / (denominator * dwell_s) + 1
        length = lengths[k] = int(decay_length) if decay_length < len(times_s) else len(times_s)
        if beta != envelope_beta:  # Groups with the same β share their Gaussian envelope.
            envelope_beta = beta
            fill_gaussian_decay(beta, delay_s, dwell_s, envelope, len(times_s))

        column_re, column_im = columns_re[k], columns_im[k]
        column_re.fill(0.0)
        column_im.fill(0.0)
        for line in range(groups.first_line[k], groups.first_line[k + 1]):
            rate = complex(-d, 2 * np.pi * (table[k, FREQUENCY] + groups.line_offset_hz[line]))
            first_sample = groups.line_weight[line] * np.exp(rate * delay_s)
            fill_geometric_series(first_sample, rate * dwell_s, line_re, line_im, length)
            for n in range(length):
                column_re[n] += line_re[n] * envelope[n]
                column_im[n] += line_im[n] * envelope[n]


@kernel
def _moments(
    a_re: Floats, a_im: Floats, b_re: Floats, b_im: Floats, times_s: Floats, length: int,
    needs_high_powers: bool,
) -> tuple[complex, complex, complex, complex, complex]:  # fmt: skip
    """Return the sums of tᵖ·conj(a)·b over the first ``length`` samples, for p from 0 to 4.

    The sums for p = 3 and p = 4 are left at zero unless ``needs_high_powers`` is set.
    """
    x0 = x1 = x2 = x3 = x4 = y0 = y1 = y2 = y3 = y4 = 0.0
    for n in range(length):
        # conj(a)·b = x + iy
        x, y = a_re[n] * b_re[n] + a_im[n] * b_im[n], a_re[n] * b_im[n] - a_im[n] * b_re[n]
        t = times_s[n]
        t2 = t * t
        x0, x1, x2 = x0 + x, x1 + t * x, x2 + t2 * x
        y0, y1, y2 = y0 + y, y1 + t * y, y2 + t2 * y
        if needs_high_powers:
            t3, t4 = t2 * t, t2 * t2
            x3, x4, y3, y4 = x3 + t3 * x, x4 + t4 * x, y3 + t3 * y, y4 + t4 * y
    return complex(x0, y0), complex(x1, y1), complex(x2, y2), complex(x3, y3), complex(x4, y4)


@kernel
def fill_gram(
    columns_re: Floats, columns_im: Floats, lengths: NDArray[np.intp], times_s: Floats,
    gram: NDArray,
) -> None:  # fmt: skip
    """Fill ``gram`` with the inner products among the columns times 1, t and t².

    The index ``p * n_groups + k`` stands for tᵖ times column k. If ``gram`` has only two rows for
    each group, t² is left out.
    """
    n_groups = len(lengths)
    n_powers = len(gram) // n_groups
    for k in range(n_groups):
        for m in range(k, n_groups):
            moments = _moments(
                columns_re[k], columns_im[k], columns_re[m], columns_im[m], times_s,
                min(lengths[k], lengths[m]), n_powers > 2,
            )  # fmt: skip
            for p in range(n_powers):
                for q in range(n_powers):
                    gram[p * n_groups + k, q * n_groups + m] = moments[p + q]
                    gram[q * n_groups + m, p * n_groups + k] = np.conj(moments[p + q])


@kernel
def fill_projections(
    columns_re: Floats, columns_im: Floats, lengths: NDArray[np.intp], times_s: Floats,
    residual: Floats, projections: NDArray,
) -> None:  # fmt: skip
    """Fill ``projections`` with the inner products of the residual and the columns times 1, t, t².

    ``residual`` is (2, time): the real and the imaginary part. The order is that of `fill_gram`.
    """
    n_groups = len(lengths)
    for k in range(n_groups):
        # The last argument is always False. A literal False would compile _moments a second time.
        moments = _moments(
            columns_re[k], columns_im[k], residual[0], residual[1], times_s, lengths[k],
            n_groups < 0,
        )  # fmt: skip
        for p in range(3):
            projections[p * n_groups + k] = moments[p]
