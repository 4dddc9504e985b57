"""Writes any line as a sum of Lorentzian components, whose discrete spectra have a closed form.

CFIT and the simplex calculate their model spectra in this way. A Lorentzian has the N samples
``A·zⁿ``, where A is the first sample and z is the ratio of one sample to the previous one. Their
discrete Fourier transform at the frequency f is

    A (1 - zᴺwᴺ) / (1 - z·w),    w = exp(-2πi f·dwell)

This formula is exact. A fit is therefore biased neither by the offset that the first sample gives a
discrete spectrum, nor by the truncation of the FID. A Lorentzian line has one component. A Gaussian
or Voigt line has five, because its Gaussian decay is approximated by five exponentials.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import DAMPING, FREQUENCY, GAUSS, PHASE
from napari_mrsi.runtime.jit import kernel

# exp(-x²) = Σ weight · exp(-rate · x) to within 0.0004 for all x ≥ 0. The weights and the rates
# were found by least squares. The weights are real, so the components keep the phase of their line.
GAUSSIAN_WEIGHTS = np.array([-1.092418, 1.516515, 1.516515, -0.470306, -0.470306])
GAUSSIAN_RATES = np.array(
    [3.918474, 2.139723 + 0.50099j, 2.139723 - 0.50099j, 2.366375 + 2.614791j, 2.366375 - 2.614791j]
)
MAX_COMPONENTS = len(GAUSSIAN_WEIGHTS)
"""The number of components of a Gaussian or Voigt line."""
FIRST_SAMPLE, STEP_FACTOR, END_FACTOR = range(3)
"""The rows of a line's table of components, which hold A, z and zᴺ."""


@kernel
def split_lines(
    lines: Floats, timing: tuple[float, float, int, float], components: NDArray,
    n_components: NDArray[np.intp],
) -> None:  # fmt: skip
    """Split each line into its Lorentzian components, for an amplitude of 1.

    Parameters
    ----------
    lines
        (5, line) The table of lines, as `LineModel.lines` gives it.
    timing
        The time of the first sample in s, the dwell time in s, the number of samples N, and the
        damping of an exponential filter in 1/s.
    components
        (line + 1, 3, MAX_COMPONENTS) Receives A, z and zᴺ. The extra last entry is work space.
    n_components
        (line,) Receives the number of components of each line.
    """
    delay_s, dwell_s, n_samples, filter_per_s = timing
    duration_s = n_samples * dwell_s
    cached_line = -1  # The work space holds the Gaussian factors of this line.
    for k in range(lines.shape[1]):
        beta = max(lines[GAUSS, k], 0.0)
        omega = 2 * np.pi * lines[FREQUENCY, k]
        delay_decay = (lines[DAMPING, k] + beta * delay_s) * delay_s
        first_sample = np.exp(complex(-delay_decay, lines[PHASE, k] + omega * delay_s))
        # With no damping at all, the closed form would be 0/0 at the frequency of the line.
        damping = max(lines[DAMPING, k] + 2 * beta * delay_s + filter_per_s, 1e-3 / duration_s)
        rate = complex(-damping, omega)
        step_factor = np.exp(rate * dwell_s)
        # A line that has decayed by exp(-30) counts as zero.
        end_factor = np.exp(rate * duration_s) if damping * duration_s < 30 else 0j
        if beta == 0:
            n_components[k] = 1
            components[k, FIRST_SAMPLE, 0] = first_sample
            components[k, STEP_FACTOR, 0] = step_factor
            components[k, END_FACTOR, 0] = end_factor
            continue

        n_components[k] = MAX_COMPONENTS
        if cached_line < 0 or beta != lines[GAUSS, cached_line]:
            cached_line = k
            for j in range(MAX_COMPONENTS):
                components[-1, STEP_FACTOR, j] = np.exp(
                    -GAUSSIAN_RATES[j] * (np.sqrt(beta) * dwell_s)
                )
                # Beyond x = 15 every exponential is negligible.
                components[-1, END_FACTOR, j] = np.exp(
                    -GAUSSIAN_RATES[j] * min(np.sqrt(beta) * duration_s, 15.0)
                )
        for j in range(MAX_COMPONENTS):
            components[k, FIRST_SAMPLE, j] = first_sample * GAUSSIAN_WEIGHTS[j]
            components[k, STEP_FACTOR, j] = step_factor * components[-1, STEP_FACTOR, j]
            components[k, END_FACTOR, j] = end_factor * components[-1, END_FACTOR, j]
