"""CFIT's circles, and the directions of the error forces on them (Gabr's Eqs. 4 to 7, Appendix A).

The spectrum of a Lorentzian line is a circle in the complex plane. The fit error (data minus model)
acts on it with a force for each quantity of the line: amplitude, frequency, Lorentzian damping,
Gaussian damping and phase. Each force is the inner product of the error with a complex vector over
the points of the spectrum. This module computes those vectors, which are called the force weights.
It also computes the circles themselves and their derivatives.

A complex vector is stored as an array (2, point), with the real and the imaginary part. A line is
given as its Lorentzian components, whose samples are A·zⁿ for n below N (see `lorentzians`).
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.cfit.coefficients import BENDING, RADIAL, STRETCHING, TANGENTIAL
from napari_mrsi.fitters.lorentzians import END_FACTOR, FIRST_SAMPLE, STEP_FACTOR
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BETA_PER_HZ2,
    DAMPING,
    FREQUENCY,
    GAUSS,
    PHASE,
    VOIGT_LINEAR,
    VOIGT_SQUARE,
)
from napari_mrsi.runtime.jit import kernel

HZ, W_RE, W_IM, W_END_RE, W_END_IM = range(5)
"""The rows of the axis (5, point): the frequency f, then the real and imaginary parts of
w = exp(-2πi f·dwell) and of wᴺ."""
N_CIRCLE_VECTORS = 9
"""The number of complex vectors in a circle's work array: one for each of the five quantities of a
line, and then one for each of the four directions of `fill_force_weights`."""


@kernel
def effective_damping(lines: Floats, k: int, timing: tuple[float, float, int, float]) -> float:
    """Return the damping, in 1/s, of a Lorentzian as wide as line k is in the filtered spectrum."""
    delay_s, dwell_s, n_samples, filter_per_s = timing
    beta = max(lines[GAUSS, k], 0.0)
    d = max(lines[DAMPING, k], 0.0) + 2 * beta * delay_s + filter_per_s
    voigt = VOIGT_LINEAR * d + np.sqrt(VOIGT_SQUARE * d * d + np.pi**2 * beta / BETA_PER_HZ2)
    return max(voigt, 4 / (n_samples * dwell_s))  # The truncation of the FID also widens a line.


@kernel
def subtract_circle(
    components: NDArray, n_components: int, axis: Floats, amplitude: float, error: Floats
) -> None:
    """Subtract the spectrum of one line (Eq. A.2) from ``error``.

    Each component contributes A (1 - zᴺwᴺ) / (1 - z·w), times ``amplitude``.
    """
    w_re, w_im, w_end_re, w_end_im = axis[W_RE], axis[W_IM], axis[W_END_RE], axis[W_END_IM]
    error_re, error_im = error[0], error[1]
    for j in range(n_components):
        first_sample = amplitude * components[FIRST_SAMPLE, j]
        z = components[STEP_FACTOR, j]
        end_sample = first_sample * components[END_FACTOR, j]
        for m in range(len(error_re)):
            denominator = 1 - z * complex(w_re[m], w_im[m])
            inverse_square = 1 / (denominator.real**2 + denominator.imag**2)
            product = (first_sample - end_sample * complex(w_end_re[m], w_end_im[m])) * np.conj(
                denominator
            )
            error_re[m] -= product.real * inverse_square
            error_im[m] -= product.imag * inverse_square


@kernel
def fill_derivatives(
    components: NDArray, n_components: int, axis: Floats, n_samples: int, dwell_s: float,
    vectors: Floats,
) -> None:  # fmt: skip
    """Fill the first five ``vectors`` with the derivatives of a line's spectrum by its quantities.

    The line has the amplitude 1, so ``vectors[AMPLITUDE]`` is also its spectrum. Time is counted
    from the first sample.
    """
    w_re, w_im, w_end_re, w_end_im = axis[W_RE], axis[W_IM], axis[W_END_RE], axis[W_END_IM]
    re0, im0 = vectors[AMPLITUDE, 0], vectors[AMPLITUDE, 1]
    re1, im1 = vectors[DAMPING, 0], vectors[DAMPING, 1]
    re2, im2 = vectors[GAUSS, 0], vectors[GAUSS, 1]
    for m in range(len(w_re)):
        re0[m] = im0[m] = re1[m] = im1[m] = re2[m] = im2[m] = 0.0

    # The derivatives by the amplitude and the two dampings are the FID times 1, -t and -t².
    last_n = n_samples - 1.0
    for j in range(n_components):
        first_sample = components[FIRST_SAMPLE, j]
        z, z_end = components[STEP_FACTOR, j], components[END_FACTOR, j]
        factor1, factor2 = -dwell_s * first_sample, -(dwell_s**2) * first_sample
        for m in range(len(w_re)):
            denominator = 1 - z * complex(w_re[m], w_im[m])
            inverse_square = 1 / (denominator.real**2 + denominator.imag**2)
            inverse = complex(denominator.real * inverse_square, -denominator.imag * inverse_square)
            end0 = z_end * complex(w_end_re[m], w_end_im[m])
            end1 = complex(last_n * end0.real, last_n * end0.imag)
            # These are the sums of (zw)ⁿ, n (zw)ⁿ and n² (zw)ⁿ over the samples.
            s0 = (1 - end0) * inverse
            s1 = (s0 - 1 - end1) * inverse
            s2 = (s1 + s1 - s0 + 1 - complex(last_n * end1.real, last_n * end1.imag)) * inverse
            s0, s1, s2 = s0 * first_sample, s1 * factor1, s2 * factor2
            re0[m] += s0.real
            im0[m] += s0.imag
            re1[m] += s1.real
            im1[m] += s1.imag
            re2[m] += s2.real
            im2[m] += s2.imag

    # The derivatives by the phase and the frequency are imaginary multiples of two of these.
    for quantity, re, im, factor in ((PHASE, re0, im0, 1.0), (FREQUENCY, re1, im1, -2 * np.pi)):
        target_re, target_im = vectors[quantity, 0], vectors[quantity, 1]
        for m in range(len(re)):
            target_re[m], target_im[m] = -factor * im[m], factor * re[m]


@kernel
def fill_force_weights(
    first_sample: complex, centre_hz: float, damping: float, weighting_width: float,
    coefficients: Floats, hz: Floats, dwell_s: float, vectors: Floats,
) -> None:  # fmt: skip
    """Fill the first five ``vectors`` with the force weights of one circle's five quantities.

    At each point, a force weight is a direction in the complex plane times a weighting function.
    With p = 2π(f - fₖ)/dₖ (Eq. A.1), that function is the Lorentzian
    ``1 / (1 + (p / weighting_width)²)`` (Eqs. A.14 to A.17). fₖ is ``centre_hz`` and dₖ is
    ``damping``. The phase of ``first_sample`` gives the orientation of the circle.

    Each quantity uses a combination of four directions. The module `coefficients` describes the
    directions, and gives the ``coefficients`` (quantity, direction) of the combinations.
    """
    diameter = first_sample * (1 / (damping * dwell_s))
    bandwidth_hz = 1 / dwell_s
    p_per_hz = 2 * np.pi / damping
    inverse_width2 = 1 / weighting_width**2
    radial, tangential, stretching, bending = vectors[5], vectors[6], vectors[7], vectors[8]

    for m in range(len(hz)):
        offset_hz = hz[m] - centre_hz
        # The spectrum is periodic, so the offset is taken from the nearest alias of the line.
        p = p_per_hz * (offset_hz - bandwidth_hz * np.rint(offset_hz * dwell_s))
        weight, absorption = 1 / (1 + inverse_width2 * p * p), 1 / (1 + p * p)
        # The chord points from the origin to this point of the circle.
        chord = diameter * complex(weight, -weight * p)
        radial[0, m] = chord.real * np.sqrt(absorption)
        radial[1, m] = chord.imag * np.sqrt(absorption)
        # The radius points there from the circle's centre. It is rotated into the tangent below.
        radius = chord * complex(absorption, -absorption * p)
        tangential[0, m], tangential[1, m] = radius.real, radius.imag
    for m in range(len(hz)):
        offset_hz = hz[m] - centre_hz
        p = p_per_hz * (offset_hz - bandwidth_hz * np.rint(offset_hz * dwell_s))
        re, im = tangential[0, m], tangential[1, m]
        factor = -2 / (1 + p * p)
        stretching[0, m], stretching[1, m] = -p * im, p * re
        bending[0, m], bending[1, m] = factor * (re + p * im), factor * (im - p * re)

    # The coefficients are for a line of damping 1, so each quantity needs a change of units.
    for quantity, unit in (
        (AMPLITUDE, 1.0), (DAMPING, 1 / damping), (GAUSS, 1 / damping**2), (PHASE, 1.0),
        (FREQUENCY, p_per_hz),
    ):  # fmt: skip
        is_rotated = quantity in (PHASE, FREQUENCY)
        c_radial = unit * coefficients[quantity, RADIAL]
        c_tangential = unit * coefficients[quantity, TANGENTIAL]
        c_stretching = unit * coefficients[quantity, STRETCHING]
        c_bending = unit * coefficients[quantity, BENDING]
        for part in range(2):  # The real and the imaginary part.
            target = vectors[quantity, part]
            if is_rotated:  # Multiplying by i swaps the two parts, and negates the new real part.
                sign = 2.0 * part - 1
                radial_part, tangential_part = radial[1 - part], tangential[1 - part]
                for m in range(len(hz)):
                    target[m] = sign * (
                        c_radial * radial_part[m] + c_tangential * tangential_part[m]
                    )
            else:
                radial_part = radial[part]
                stretching_part = stretching[part]
                bending_part = bending[part]
                for m in range(len(hz)):
                    target[m] = (
                        c_radial * radial_part[m]
                        + c_stretching * stretching_part[m]
                        + c_bending * bending_part[m]
                    )


@kernel
def add_scaled(target: Floats, source: Floats, factor: float) -> None:
    """Add ``factor`` times the complex vector ``source`` to ``target``."""
    for part in range(2 if factor else 0):  # A factor of zero skips the work.
        target_part, source_part = target[part], source[part]
        for m in range(len(target_part)):
            target_part[m] += factor * source_part[m]


@kernel
def add_to_parameters(
    vectors: Floats, amplitude: float, index: NDArray[np.intp], scale: Floats, k: int,
    delay_s: float, parameter_vectors: Floats,
) -> None:  # fmt: skip
    """Add the ``vectors`` of line k's five quantities to those of the free parameters.

    This is the chain rule, and it serves for derivatives and for force weights alike. Tied lines
    share a parameter, so their forces add up. ``index`` and ``scale`` are those of `LineModel`.

    The vectors count time from the first sample, but the parameters refer to the excitation,
    ``delay_s`` earlier. So the frequency also changes the phase of the circle, and the dampings
    also change its amplitude.
    """
    for quantity in range(5):
        if index[quantity, k] < 0:
            continue
        target = parameter_vectors[index[quantity, k]]
        factor = scale[quantity, k] * (1.0 if quantity == AMPLITUDE else amplitude)
        add_scaled(target, vectors[quantity], factor)
        if quantity == FREQUENCY:
            add_scaled(target, vectors[PHASE], factor * 2 * np.pi * delay_s)
        elif quantity == DAMPING:
            add_scaled(target, vectors[AMPLITUDE], -factor * delay_s)
        elif quantity == GAUSS:
            add_scaled(target, vectors[DAMPING], factor * 2 * delay_s)
            add_scaled(target, vectors[AMPLITUDE], -factor * delay_s**2)
