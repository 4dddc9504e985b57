"""CFIT's baseline, an elastic curve that the paper calls a snake (Gabr's Eq. A.18).

For a fit error e (the spectrum minus the lines), the snake is the curve v that minimises

    ∫ |e - v|² + (period / 2π)⁴ |v''|² df

The first term is counted in the fitted ranges only. The snake follows a ripple of the given period
with half its height. It follows a slower ripple almost fully, and a ripple of half the period with
a seventeenth of its height.

A discrete spectrum is periodic, so the snake is a sum of sinusoids. Each sinusoid has a whole
number of cycles across the bandwidth.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from napari_mrsi.fitters.bins import Bins
from napari_mrsi.model.arrays import Floats

_MAX_CYCLES = 128
"""No sinusoid of the snake has more cycles across the bandwidth."""
_MIN_RESPONSE = 1e-3
"""A mode is dropped if the snake follows less than this fraction of it."""


class Snake(NamedTuple):
    """The modes of a snake: the curves of which the baseline is a weighted sum.

    Attributes
    ----------
    modes
        (mode, bin) They are scaled so that the snake for an error e is ``e @ modes.T @ modes``.
    fids
        (mode, time) Each mode in the time domain.
    """

    modes: Floats
    fids: NDArray[np.complex128]


def make_snake(bins: Bins, period_hz: float, n_samples: int) -> Snake:
    """Return the snake on the given bins of the spectrum, for FIDs of ``n_samples`` samples."""
    # The snake hardly follows a ripple with over three times the cycles of the cut-off.
    cutoff_cycles = 1 / (bins.dwell_s * period_hz)
    max_cycles = min(int(3 * cutoff_cycles) + 1, len(bins.apodisation) // 4, _MAX_CYCLES)
    cycles = np.arange(-max_cycles, max_cycles + 1)

    def sinusoids_at(hz: Floats) -> Floats:
        """Return the real sinusoids (frequency, sinusoid), orthonormal over the whole spectrum."""
        angle = 2 * np.pi * bins.dwell_s * np.outer(hz, cycles)
        return (np.cos(angle) + np.sin(angle)) / np.sqrt(bins.fft_length)

    # The modes are the combinations of sinusoids that make both terms of the integral diagonal.
    sinusoids = sinusoids_at(bins.hz)
    data_term = sinusoids.T @ sinusoids
    bending_term = np.diag((cycles / cutoff_cycles) ** 4)
    responses, combinations = linalg.eigh(data_term, data_term + bending_term)
    combinations = combinations[:, responses > _MIN_RESPONSE]

    whole_spectra = sinusoids_at(fft.fftfreq(n_samples, bins.dwell_s)) @ combinations
    return Snake(np.ascontiguousarray((sinusoids @ combinations).T), fft.ifft(whole_spectra.T))


def make_zero_snake(bins: Bins, n_samples: int) -> Snake:
    """Return a snake that is always zero, for a fit without a baseline."""
    return Snake(np.zeros((1, len(bins.hz))), np.zeros((1, n_samples), complex))
