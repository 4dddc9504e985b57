"""Fast Fourier transforms for QUEST's compiled loops, which cannot call those of NumPy or SciPy.

Both transforms use the Cooley-Tukey algorithm with decimation in frequency. They work in place, and
the length N must be a power of two. The result is left in bit-reversed order: frequency index k is
at the position ``bit_reversed_indices(N)[k]``.

The argument ``twiddles`` holds exp(-2πi k / N) for k below N / 2. Indices are converted to unsigned
integers, because that lets the compiler vectorise the loops.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.runtime.jit import kernel

Complexes = NDArray[np.complex128]


def bit_reversed_indices(length: int) -> NDArray[np.intp]:
    """Return each index below ``length`` with the order of its binary digits reversed."""
    bit_positions = np.arange(length.bit_length() - 1)
    bits = (np.arange(length)[:, None] >> bit_positions) & 1
    return bits @ (1 << bit_positions[::-1])


@kernel
def transform_vector(values: Complexes, twiddles: Complexes) -> None:
    """Replace a complex vector by its discrete Fourier transform, in bit-reversed order."""
    length = len(values)
    half_block = length // 2
    while half_block:
        stride = length // (2 * half_block)
        for start in range(0, length, 2 * half_block):
            for k in range(half_block):
                i, j = np.uintp(start + k), np.uintp(start + k + half_block)
                a, b = values[i], values[j]
                values[i], values[j] = a + b, (a - b) * twiddles[np.uintp(k * stride)]
        half_block //= 2


@kernel
def transform_columns(columns: NDArray[np.float32], twiddles: Complexes) -> None:
    """Replace each column by its discrete Fourier transform, in bit-reversed order.

    ``columns`` is (sample, 2, column), with the real and the imaginary parts on the middle axis.
    Each pass does two stages of the algorithm at once (radix 4). It combines four samples x0 to x3
    that lie a quarter of a block apart. With s = x0 + x2, t = x1 + x3, u = x0 - x2 and
    v = -i (x1 - x3), they become

        s + t,    (s - t)·w²,    (u + v)·w,    (u - v)·w³

    where w is the twiddle factor.
    """
    length, _, n_columns = columns.shape
    flat = columns.reshape(-1)
    im_offset = np.uintp(n_columns)  # The distance in flat from a real to its imaginary part.
    row_size = np.uintp(2 * n_columns)
    block = length
    while block >= 4:
        stride = length // block
        quarter = np.uintp(block // 4) * row_size
        for start in range(0, length, block):
            for k in range(block // 4):
                w1, w2 = np.complex64(twiddles[k * stride]), np.complex64(twiddles[2 * k * stride])
                w3 = w1 * w2
                first = np.uintp(start + k) * row_size
                x0 = flat[first : first + row_size]
                x1 = flat[first + quarter : first + quarter + row_size]
                first += quarter + quarter
                x2 = flat[first : first + row_size]
                x3 = flat[first + quarter : first + quarter + row_size]
                for r in range(im_offset):  # r indexes a real part, and i its imaginary part.
                    i = r + im_offset
                    s_re, s_im = x0[r] + x2[r], x0[i] + x2[i]
                    t_re, t_im = x1[r] + x3[r], x1[i] + x3[i]
                    u_re, u_im = x0[r] - x2[r], x0[i] - x2[i]
                    v_re, v_im = x1[i] - x3[i], x3[r] - x1[r]
                    x0[r], x0[i] = s_re + t_re, s_im + t_im
                    re, im = s_re - t_re, s_im - t_im
                    x1[r], x1[i] = re * w2.real - im * w2.imag, re * w2.imag + im * w2.real
                    re, im = u_re + v_re, u_im + v_im
                    x2[r], x2[i] = re * w1.real - im * w1.imag, re * w1.imag + im * w1.real
                    re, im = u_re - v_re, u_im - v_im
                    x3[r], x3[i] = re * w3.real - im * w3.imag, re * w3.imag + im * w3.real
        block //= 4

    # If the length is an odd power of two, one stage on pairs of samples remains.
    for start in range(0, length if block == 2 else 0, 2):
        a, b = columns[start].reshape(-1), columns[start + 1].reshape(-1)
        for r in range(row_size):
            a[r], b[r] = a[r] + b[r], a[r] - b[r]
