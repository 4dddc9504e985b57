"""The simplex fitter's calculated absorption spectrum, its misfit to the data, and its Jacobian.

The spectrum is calculated at the points of a twofold zero-filling, because only then does the real
part hold all the information of the complex FID. Each line is a sum of Lorentzian components (see
`lorentzians`). A component with the N samples A·zⁿ has the spectrum

    A (1 - zᴺwᴺ) / (1 - z·w),    w = exp(-2πi f·dwell)

wᴺ is 1 at the even points of the transform and -1 at the odd points. The even points are stored
first.

Numba's loops take two tuples, which `search.search_block` builds:

``spectrum_model``
    What is needed to calculate a spectrum: the ``parameter_index``, ``parameter_scale`` and
    ``constant_term`` of the `LineModel`, the axis, the number of even points, the ``timing`` of
    `split_lines`, and four work arrays.
``penalties``
    What is needed to penalise a vertex: the lower and upper bounds, the weight of each bound's
    penalty, the rows and targets of the soft priors, and two work arrays.
"""

import numpy as np

from napari_mrsi.fitters import linalg
from napari_mrsi.fitters.lorentzians import END_FACTOR, FIRST_SAMPLE, STEP_FACTOR, split_lines
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, DAMPING, FREQUENCY, GAUSS, PHASE
from napari_mrsi.runtime.jit import kernel

COS, SIN, PHASING_RE, PHASING_IM = range(4)
"""The rows of the axis (4, point): the real and imaginary part of 1/w, and those of the factor that
corrects the first-order phase."""


@kernel
def calculate_spectrum(
    theta: Floats, with_sinc_baseline: bool, spectrum_model: tuple, spectrum: Floats
) -> None:
    """Fill ``spectrum`` with the phased real spectrum of the lines, for the parameters ``theta``.

    If ``with_sinc_baseline`` is set, this is the spectrum of the delayed acquisition after a
    first-order phase correction. Otherwise it is the spectrum that an acquisition without delay
    would give. The difference between the two is the sinc baseline.
    """
    index, scale, offset, axis, n_even, timing, lines, components, n_components, sums = (
        spectrum_model
    )
    delay_s, dwell_s, n_samples, _ = timing
    linalg.fill_lines(index, scale, offset, theta, lines)
    split_lines(
        lines, (delay_s if with_sinc_baseline else 0.0, dwell_s, n_samples, 0.0), components,
        n_components,
    )  # fmt: skip

    # Sum A (1 - zᴺwᴺ) / (1/w - z) over the components. Row 0 of sums is real, row 1 imaginary.
    n_points = np.uint64(len(spectrum))
    half_first_sample = 0j
    for m in range(n_points):
        sums[0, m], sums[1, m] = 0.0, 0.0
    for k in range(lines.shape[1]):
        for j in range(n_components[k]):
            first_sample = lines[AMPLITUDE, k] * components[k, FIRST_SAMPLE, j]
            z = components[k, STEP_FACTOR, j]
            half_first_sample += 0.5 * first_sample
            even_numerator = first_sample * (1 - components[k, END_FACTOR, j])
            odd_numerator = first_sample * (1 + components[k, END_FACTOR, j])
            for m in range(n_points):
                numerator = even_numerator if m < n_even else odd_numerator
                re, im = axis[COS, m] - z.real, axis[SIN, m] - z.imag  # The denominator.
                inverse_square = 1 / (re * re + im * im)
                sums[0, m] += (numerator.real * re + numerator.imag * im) * inverse_square
                sums[1, m] += (numerator.imag * re - numerator.real * im) * inverse_square

    # Multiply by 1/w, and give the first sample half its weight, as it has in the data.
    for m in range(n_points):
        value = (
            complex(sums[0, m], sums[1, m]) * complex(axis[COS, m], axis[SIN, m])
            - half_first_sample
        )
        phased = value.real * axis[PHASING_RE, m] - value.imag * axis[PHASING_IM, m]
        spectrum[m] = phased if with_sinc_baseline else value.real


@kernel
def evaluate_chi2(
    vertex: Floats, observed: Floats, inverse_variance: float, with_sinc_baseline: bool,
    spectrum_model: tuple, penalties: tuple,
) -> float:  # fmt: skip
    """Return χ² of a vertex: Σ(obs - calc)² over the noise variance, plus the soft priors.

    A parameter beyond a bound is evaluated on the bound. A penalty that grows with the square of
    the excess is added, which pushes the simplex back.
    """
    lower, upper, bound_weights, prior_rows, prior_targets, theta, calculated = penalties
    chi2 = 0.0
    for i in range(len(theta)):
        theta[i] = min(max(vertex[i], lower[i]), upper[i])
        chi2 += bound_weights[i] * (vertex[i] - theta[i]) ** 2
    for r in range(len(prior_targets)):
        deviation = prior_targets[r]
        for i in range(len(theta)):
            deviation -= prior_rows[r, i] * theta[i]
        chi2 += deviation * deviation

    calculate_spectrum(theta, with_sinc_baseline, spectrum_model, calculated)
    sum_of_squares = 0.0
    for m in range(len(observed)):
        sum_of_squares += (observed[m] - calculated[m]) ** 2
    chi2 += inverse_variance * sum_of_squares
    return chi2 if chi2 < np.inf else np.inf  # NaN becomes infinity, so that it ranks as worst.


@kernel
def fill_linear_ranges(theta: Floats, spectrum_model: tuple, linear_ranges: Floats) -> None:
    """Fill ``linear_ranges``: how far each parameter can change while its effect stays linear."""
    index, scale, offset, _, _, timing, lines, _, _, _ = spectrum_model
    _, dwell_s, n_samples, _ = timing
    linalg.fill_lines(index, scale, offset, theta, lines)
    max_amplitude = 1e-150
    for k in range(lines.shape[1]):
        max_amplitude = max(max_amplitude, abs(lines[AMPLITUDE, k]))

    linear_ranges.fill(np.inf)
    for k in range(lines.shape[1]):
        # The line's overall damping in 1/s. The truncation of the FID sets a lower limit.
        damping = lines[DAMPING, k] + np.sqrt(max(lines[GAUSS, k], 0.0))
        damping = max(damping, 2 / (dwell_s * n_samples))
        for quantity, max_change in (
            (AMPLITUDE, max_amplitude), (FREQUENCY, damping / 10), (DAMPING, damping / 2),
            (GAUSS, damping**2 / 2), (PHASE, 0.4),
        ):  # fmt: skip
            i = index[quantity, k]
            if i >= 0:
                linear_ranges[i] = min(linear_ranges[i], max_change / abs(scale[quantity, k]))


@kernel
def fill_jacobian(
    theta: Floats, linear_ranges: Floats, with_sinc_baseline: bool, spectrum_model: tuple,
    spectrum: Floats, jacobian: Floats,
) -> None:  # fmt: skip
    """Fill ``jacobian`` (parameter, point) by finite differences. ``spectrum`` is work space."""
    calculate_spectrum(theta, with_sinc_baseline, spectrum_model, spectrum)
    for i in range(len(theta)):
        original = theta[i]
        increment = 1e-6 * min(linear_ranges[i], 1e150)
        theta[i] += increment
        calculate_spectrum(theta, with_sinc_baseline, spectrum_model, jacobian[i])
        theta[i] = original
        for m in range(len(spectrum)):
            jacobian[i, m] = (jacobian[i, m] - spectrum[m]) / increment
