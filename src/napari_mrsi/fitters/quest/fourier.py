"""Fast Fourier transforms that compiled loops can call, for lengths that are powers of two."""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.runtime.jit import kernel

Complexes = NDArray[np.complex128]


def bit_reversed(size: int) -> NDArray[np.intp]:
    bits = size.bit_length() - 1
    return ((np.arange(size)[:, None] >> np.arange(bits)) & 1) @ (1 << np.arange(bits)[::-1])


@kernel
def transform_one(values: Complexes, twiddles: Complexes) -> None:
    """The DFT in place; it ends bit-reversed."""
    size = len(values)
    half = size // 2
    while half:
        stride = size // (2 * half)
        for start in range(0, size, 2 * half):
            for k in range(half):
                upper, lower = np.uintp(start + k), np.uintp(start + k + half)
                a, b = values[upper], values[lower]
                values[upper], values[lower] = a + b, (a - b) * twiddles[np.uintp(k * stride)]
        half //= 2


@kernel
def transform(work: NDArray[np.float32], twiddles: Complexes) -> None:
    """The same down the columns of (T, 2, C) real and imaginary parts, two stages at a time."""
    size, _, width = work.shape
    flat, one, two = work.reshape(-1), np.uintp(width), np.uintp(2 * width)
    span = size
    while span >= 4:
        stride, quarter = size // span, np.uintp(span // 4) * two
        for start in range(0, size, span):
            for k in range(span // 4):
                w1, w2 = np.complex64(twiddles[k * stride]), np.complex64(twiddles[2 * k * stride])
                w3, first = w1 * w2, np.uintp(start + k) * two
                r0, r1 = flat[first : first + two], flat[first + quarter : first + quarter + two]
                first += quarter + quarter
                r2, r3 = flat[first : first + two], flat[first + quarter : first + quarter + two]
                for c in range(one):
                    d = c + one
                    sr, si, tr, ti = r0[c] + r2[c], r0[d] + r2[d], r1[c] + r3[c], r1[d] + r3[d]
                    ur, ui, vr, vi = r0[c] - r2[c], r0[d] - r2[d], r1[d] - r3[d], r3[c] - r1[c]
                    r0[c], r0[d] = sr + tr, si + ti
                    x, y = sr - tr, si - ti
                    r1[c], r1[d] = x * w2.real - y * w2.imag, x * w2.imag + y * w2.real
                    x, y = ur + vr, ui + vi
                    r2[c], r2[d] = x * w1.real - y * w1.imag, x * w1.imag + y * w1.real
                    x, y = ur - vr, ui - vi
                    r3[c], r3[d] = x * w3.real - y * w3.imag, x * w3.imag + y * w3.real
        span //= 4
    for start in range(0, size if span == 2 else 0, 2):
        upper, lower = work[start].reshape(-1), work[start + 1].reshape(-1)
        for c in range(two):
            upper[c], lower[c] = upper[c] + lower[c], upper[c] - lower[c]
