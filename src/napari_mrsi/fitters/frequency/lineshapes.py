"""Lorentzian, Gaussian and Voigt lineshapes as they appear in a discrete Fourier transform (DFT).

Time is counted in samples n here. Take a line at the frequency fₖ, with the Lorentzian damping d
and the Gaussian damping β, sampled with the dwell time Δt. Its DFT at the frequency f is the sum of

    g(n) = exp(-x n - b n²),    x = x0 + iω,    x0 = (d - 2πi fₖ) Δt,    ω = 2π f Δt,    b = β Δt²

The derivatives with respect to the frequency and the dampings need the sums of n·g and n²·g. These
three sums are the moments 0, 1 and 2. The functions here add ``weight`` times the moments to the
array ``moments`` (6, bin). Its rows are the real and the imaginary part of moment 0, then of moment
1, then of moment 2. A bin is one point of the DFT.

The DFT differs from the continuous lineshape in three ways, and all three are included: an offset
of half the first sample, the tails that are aliased at the edges of the spectrum, and the ripple of
a truncated FID.
"""

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.jit import kernel

_WING_START = 4.0
"""The wings of a Voigt line are where |x| / 2√b exceeds this value. There, a continued fraction
gives the lineshape to within 1e-7."""
_WEIDEMAN_TERMS = 24
_WEIDEMAN_L = float(np.sqrt(_WEIDEMAN_TERMS / np.sqrt(2)))
"""The length scale L of Weideman's series for the Faddeeva function (SIAM J Numer Anal 1994)."""


def _weideman_coefficients() -> Floats:
    """Return the coefficients of the polynomial in Weideman's series, the highest power first."""
    n_points = 4 * _WEIDEMAN_TERMS
    t = _WEIDEMAN_L * np.tan(np.pi * np.fft.fftfreq(n_points))
    transform = np.fft.fft(np.exp(-(t**2)) * (_WEIDEMAN_L**2 + t**2))
    return transform.real[_WEIDEMAN_TERMS:0:-1] / n_points


_WEIDEMAN_COEFFICIENTS = _weideman_coefficients()


@kernel
def _reciprocal(z: complex) -> complex:
    """Return 1 / z. Unlike complex division, this has no branch, so loops can be vectorised."""
    inverse_square = 1 / (z.real**2 + z.imag**2)
    return complex(z.real * inverse_square, -z.imag * inverse_square)


@kernel
def _scale(factor: float, z: complex) -> complex:
    """Return z times a real factor, with two multiplications instead of a complex product."""
    return complex(factor * z.real, factor * z.imag)


@kernel
def add_line(
    x0: complex, b: float, weight: complex, n_points: int, axis: Floats, moments: Floats,
    scratch: Floats,
) -> None:  # fmt: skip
    """Add the moments of one line whose FID has ``n_points`` samples.

    ``axis`` is (3, bin): ω in radians per sample, cos ω and sin ω. ``scratch`` is work space with
    the shape of ``moments``.
    """
    # With no damping at all, the sum would be infinite at the frequency of the line.
    x0 = complex(max(x0.real, 1e-3 / n_points), x0.imag)
    _add_untruncated_line(x0, b, weight, axis, moments)
    end_value = np.exp(-(x0 + b * n_points) * n_points)
    if abs(end_value) < 1e-7:
        return

    # Subtract the part after the last sample. That tail is again a line, with a faster decay.
    scratch.fill(0.0)
    _add_untruncated_line(x0 + 2 * b * n_points, b, -weight * end_value, axis, scratch)
    for part in range(2):  # The real and the imaginary part.
        tail0, tail1, tail2 = scratch[part], scratch[2 + part], scratch[4 + part]
        moment0, moment1, moment2 = moments[part], moments[2 + part], moments[4 + part]
        for j in range(len(tail0)):  # Sample n of the tail is sample n + n_points of the FID.
            moment0[j] += tail0[j]
            moment1[j] += tail1[j] + n_points * tail0[j]
            moment2[j] += tail2[j] + n_points * (2 * tail1[j] + n_points * tail0[j])


@kernel
def _add_untruncated_line(
    x0: complex, b: float, weight: complex, axis: Floats, moments: Floats
) -> None:
    """Add the moments of a line with infinitely many samples.

    The line is treated as Lorentzian if its Gaussian damping is slight, or if it decays within one
    sample.
    """
    if b < 1e-4 * x0.real**2 or x0.real > 1:
        _add_lorentzian(x0, b, weight, axis[1], axis[2], moments)
    else:
        _add_voigt(x0, b, weight, axis[0], moments)


@kernel
def _add_lorentzian(
    x0: complex, b: float, weight: complex, cos: Floats, sin: Floats, moments: Floats
) -> None:
    """Add the moments of a Lorentzian line, which are geometric series in q = exp(-x).

    A slight Gaussian damping b is included to first order, in moment 0 only.
    """
    step_factor = np.exp(-x0)
    re0, im0 = moments[0], moments[1]
    re1, im1 = moments[2], moments[3]
    re2, im2 = moments[4], moments[5]
    for j in range(len(cos)):
        q = step_factor * complex(cos[j], -sin[j])
        geometric_sum = _reciprocal(complex(1 - q.real, -q.imag))
        moment0 = weight * geometric_sum
        moment1 = moment0 * q * geometric_sum
        moment2 = moment1 * complex(2 * geometric_sum.real - 1, 2 * geometric_sum.imag)
        re0[j] += moment0.real - b * moment2.real
        im0[j] += moment0.imag - b * moment2.imag
        re1[j] += moment1.real
        im1[j] += moment1.imag
        re2[j] += moment2.real
        im2[j] += moment2.imag


@kernel
def _add_voigt(x0: complex, b: float, weight: complex, omega: Floats, moments: Floats) -> None:
    """Add the moments of a Voigt or Gaussian line.

    Each moment is an integral M(p) = ∫ nᵖ g(n) dn from 0 to ∞, plus the terms of the
    Euler-Maclaurin formula that turn an integral into a sum. The integrals obey

        p·M(p-1) = x·M(p) + 2b·M(p+1),    and    1 = x·M(0) + 2b·M(1)

    In the wings of the line, this recurrence is stable from high p downwards. Near the centre, M(0)
    comes from the Faddeeva function, and the recurrence is used upwards.
    """
    re0, im0 = moments[0], moments[1]
    re1, im1 = moments[2], moments[3]
    re2, im2 = moments[4], moments[5]
    wing_x_squared = 4 * b * _WING_START**2

    # Add the Euler-Maclaurin terms in all bins, and the integrals in the wings.
    for j in range(len(omega)):
        x = complex(x0.real, _wrap_angle(x0.imag + omega[j]))
        m0, m1, m2 = 1 + 0j, 0j, 0j  # These end as M(0), M(1) and M(2), up to a common factor.
        for p in range(8, 0, -1):
            m0, m1, m2 = _scale(1 / p, x * m0 + _scale(2 * b, m1)), m0, m1
        norm = (
            _reciprocal(x * m0 + _scale(2 * b, m1))
            if x.real**2 + x.imag**2 >= wing_x_squared
            else 0j
        )
        x2 = x * x
        high_terms = 1 / 30240 + x2 * (-1 / 1209600 + x2 * (1 / 47900160 - _scale(5.28419e-10, x2)))
        moment0 = m0 * norm + 0.5 + x * (1 / 12 + b / 120 + x2 * (-1 / 720 + x2 * high_terms))
        moment1 = m1 * norm - 1 / 12 + x2 * (1 / 240 + x2 * (-1 / 6048 + _scale(1 / 172800, x2)))
        moment2 = m2 * norm + x * (-1 / 120 + _scale(1 / 1512, x2))
        moment0, moment1, moment2 = weight * moment0, weight * moment1, weight * moment2
        re0[j] += moment0.real
        im0[j] += moment0.imag
        re1[j] += moment1.real
        im1[j] += moment1.imag
        re2[j] += moment2.real
        im2[j] += moment2.imag

    # Add the integrals near the centre of the line.
    sqrt_b = np.sqrt(b)
    for j in range(len(omega)):
        x = complex(x0.real, _wrap_angle(x0.imag + omega[j]))
        if x.real**2 + x.imag**2 < wing_x_squared:
            moment0 = weight * _scale(
                np.sqrt(np.pi) / (2 * sqrt_b), _erfcx(_scale(0.5 / sqrt_b, x))
            )
            moment1 = _scale(0.5 / b, weight - x * moment0)
            moment2 = _scale(0.5 / b, moment0 - x * moment1)
            re0[j] += moment0.real
            im0[j] += moment0.imag
            re1[j] += moment1.real
            im1[j] += moment1.imag
            re2[j] += moment2.real
            im2[j] += moment2.imag


@kernel
def _wrap_angle(angle: float) -> float:
    """Return the equivalent angle between -π and π."""
    return angle - 2 * np.pi * np.floor(angle / (2 * np.pi) + 0.5)


@kernel
def _erfcx(z: complex) -> complex:
    """Return exp(z²)·erfc(z) for Re z ≥ 0, by Weideman's series for the Faddeeva function w(iz).

    SciPy has this function, but compiled loops cannot call it.
    """
    reciprocal = _reciprocal(_WEIDEMAN_L + z)
    ratio = (_WEIDEMAN_L - z) * reciprocal
    polynomial = 0j
    for coefficient in _WEIDEMAN_COEFFICIENTS:
        polynomial = polynomial * ratio + coefficient
    return (2 * polynomial * reciprocal + 1 / np.sqrt(np.pi)) * reciprocal
