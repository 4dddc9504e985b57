"""The coefficients c of Gabr's Eqs. 4 to 7, which CFIT calculates here instead of tuning them.

In CFIT, each line is a circle in the complex plane, and the fit error acts on it as a force. With
p = 2π(f - fₖ)/dₖ for a line of frequency fₖ and damping dₖ, the force is measured in these
directions:

- radial: from the origin to the point of the circle. Rotated by 90°, it is the orthogonal one.
- tangential: along the circle. It is stored as the radius, and rotated by 90° when it is used.
- stretching: p times the tangential direction. It changes the linewidth.
- bending: it changes the flanks of a line with a Gaussian part. The paper has no such lines.

Near the top of a peak, the orthogonal and the tangential force nearly coincide, and so do the
radial and the stretching force. So each quantity of a line is driven by the combination of forces
that estimates it with the least noise, scaled like the gradient of χ²/2.

A circle with no constraints comes to rest where all its forces vanish, whatever the combination.
The coefficients decide how strongly the data act against a soft prior, or against a tied circle.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, DAMPING, FREQUENCY, GAUSS, PHASE

RADIAL, TANGENTIAL, STRETCHING, BENDING = range(4)
_N_POINTS, _TIME_STEP = 4096, 0.01
"""The grid for the numerical integrals. Time is in units of the decay time of the filtered line."""


@lru_cache
def force_coefficients(weighting_width: float, has_gaussian_part: bool) -> Floats:
    """Return the table of coefficients, with the shape (filter fraction, quantity, direction).

    The coefficients depend on the fraction of the linewidth that is due to the exponential filter.
    The first axis has the 11 fractions 0, 0.1, ..., 1. The quantities are the five rows of a table
    of lines. ``weighting_width`` is the width of the weighting function over the linewidth.
    """
    p = 2 * np.pi * fft.fftfreq(_N_POINTS, _TIME_STEP)
    circle = 1 / (1 + 1j * p)
    weight = 1 / (1 + (p / weighting_width) ** 2)
    radial = weight * circle / abs(circle)
    tangential = weight * circle / circle.conj()
    directions = np.array([radial, tangential, 1j * p * tangential, -2 * circle * tangential])

    # Go to the time domain, where the noise of different samples is independent.
    t = _TIME_STEP * (np.arange(_N_POINTS // 2) + 0.5)
    half_step_shift = np.exp(0.5j * _TIME_STEP * p)
    time_weights = fft.ifft(directions * half_step_shift).real[:, : len(t)] / _TIME_STEP

    # The derivative of the line exp(-t) by each quantity is the line times one of these factors.
    # The phase and the frequency have a further factor i, which the rotation by 90° supplies.
    derivative_factors = {AMPLITUDE: 1, PHASE: 1, FREQUENCY: t, DAMPING: -t, GAUSS: -(t**2)}
    rotated_directions = [RADIAL, TANGENTIAL]
    unrotated_directions = [RADIAL, STRETCHING]
    if has_gaussian_part:
        unrotated_directions.append(BENDING)

    table = np.zeros((11, 5, 4))
    for tenths in range(len(table)):
        for quantity, factor in derivative_factors.items():
            used = rotated_directions if quantity in (PHASE, FREQUENCY) else unrotated_directions
            noise_weights = time_weights[used] * np.exp(-tenths / 10 * t)  # The noise is filtered.
            force_covariance = noise_weights @ noise_weights.T
            force_slopes = time_weights[used] @ (factor * np.exp(-t))
            table[tenths, quantity, used] = np.linalg.solve(force_covariance, force_slopes)
    return table
