"""The fitted range of the spectrum (the band), and the decimation of signals to that band.

QUEST multiplies the basis signals by decays and transforms them at every step of a fit. The band is
usually a small part of the spectrum. So each signal is filtered once to the band, plus a guard band
on each side, and resampled with fewer points. The fit then needs only short transforms.

This works because the decays are slow and the filter's impulse response is short. The order of the
two operations then hardly matters. A bin is one point of a discrete Fourier transform (DFT).
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.interpolate import CubicSpline

from napari_mrsi.model.lines import LineModel

_MIN_GUARD_HZ = 120.0
"""Each guard band is at least this wide, and at least an eighth as wide as the band."""
_RINGING_PERIODS = 3.0
"""The duration of the filter's ringing, in units of 1 / (the width of a guard band)."""
_KAISER_BETA = 9
"""The shape parameter of the Kaiser window whose integral forms the edges of the filter."""


class Band:
    """The bins of the fitted range, in a DFT that is scaled to keep the variance of white noise.

    Attributes
    ----------
    length
        The length of the DFT. The FID is zero-filled to make room for the filter's ringing.
    hz
        (bin,) The frequency of each bin of the band.
    n_values
        The number of independent real values in the bins. Zero-filling does not increase it.
    times_s
        The sample times of a decimated signal. Their number is a power of two. They start before
        the first sample of the FID, because the filter rings there.
    nearest_samples
        For each of these times, the index of the nearest sample of the FID.
    decimated_indices, phase_ramp
        (bin,) The index of each bin in the DFT of a decimated signal, and the phase factor that
        corrects that DFT for the early start.
    """

    def __init__(self, model: LineModel, range_ppm: tuple[float, float]) -> None:
        sampling = self.sampling = model.sampling
        low_hz, high_hz = map(sampling.to_hz, range_ppm)
        guard_hz = max(_MIN_GUARD_HZ, (high_hz - low_hz) / 8)
        ringing_s = _RINGING_PERIODS / guard_hz
        n_zeros = int(2 * ringing_s / sampling.dwell_s) + 1
        self.length = fft.next_fast_len(sampling.n_points + n_zeros)
        duration_s = self.length * sampling.dwell_s

        # Bin k has the frequency k / duration, where k may be negative.
        first_bin, last_bin = int(np.ceil(low_hz * duration_s)), int(np.floor(high_hz * duration_s))
        signed_bins = np.arange(first_bin, last_bin + 1)[: self.length]
        n_bins = len(signed_bins)
        self._indices = signed_bins % self.length
        self.hz = signed_bins / duration_s
        self.n_values = 2 * n_bins * sampling.n_points / self.length

        # The guard bands are widened until the number of bins is a power of two.
        n_decimated = 2 ** int(n_bins + 2 * guard_hz * duration_s).bit_length()
        n_guard = (n_decimated - n_bins) // 2
        self._bins_with_guards = signed_bins[0] - n_guard + np.arange(n_decimated)
        self.decimated_indices = n_guard + np.arange(n_bins)
        self._filter = _tapered_filter(n_decimated, n_guard)

        self.times_s = model.delay_s - ringing_s + np.arange(n_decimated) * duration_s / n_decimated
        samples = np.rint((self.times_s - model.delay_s) / sampling.dwell_s).astype(np.intp)
        self.nearest_samples = np.clip(samples, 0, sampling.n_points - 1)
        self._early_start = np.exp(-2j * np.pi * self._bins_with_guards / duration_s * ringing_s)
        self.phase_ramp = self._early_start[self.decimated_indices].conj()

    def spectra(self, fids: NDArray) -> NDArray[np.complex128]:
        """Return the spectra (FID, bin) in the band, for an array of FIDs (FID, time)."""
        return self._whole_spectra(fids)[:, self._indices]

    @cached_property
    def interpolation_to_plain_dft(self) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """Return how a spectrum in the band converts to the DFT of a FID without zero-filling.

        The first array has the indices of that DFT's bins which cover the band. The second is the
        matrix (bin of the band, bin of that DFT) that interpolates a spectrum to those bins.
        """
        n_points = self.sampling.n_points
        hz = fft.fftfreq(n_points, self.sampling.dwell_s)
        spacing_hz = hz[1]
        indices = np.flatnonzero((self.hz[0] - spacing_hz < hz) & (hz < self.hz[-1] + spacing_hz))
        matrix = CubicSpline(self.hz, np.eye(len(self.hz)), axis=1)(hz[indices])
        matrix = np.where(np.abs(matrix) > 1e-20, matrix, 0)
        return indices, matrix * np.sqrt(self.length / n_points)

    def _whole_spectra(self, fids: NDArray) -> NDArray[np.complex128]:
        """Return the zero-filled spectra of FIDs over the whole bandwidth."""
        return fft.fft(fids, self.length, norm="ortho")

    def decimate(self, fids: NDArray) -> NDArray[np.complex128]:
        """Return the FIDs filtered to the band and sampled at ``times_s``.

        The unscaled DFT of the result, taken at ``decimated_indices`` and multiplied by
        ``phase_ramp``, equals what `spectra` returns for the FIDs.
        """
        spectra = self._whole_spectra(fids)[:, self._bins_with_guards % self.length]
        return fft.ifft(spectra * self._filter * self._early_start)


def _tapered_filter(n_bins: int, n_guard: int) -> NDArray[np.float64]:
    """Return a frequency response of 1 that falls smoothly over ``n_guard`` bins at each end."""
    integral = np.cumsum(np.kaiser(n_guard + 1, _KAISER_BETA))
    rising_edge = integral[:-1] / integral[-1]
    response = np.ones(n_bins)
    response[:n_guard] = rising_edge
    response[n_bins - n_guard :] = rising_edge[::-1]
    return response
