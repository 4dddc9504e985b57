"""The fitted part of the spectrum, and signals cut down to just the samples that it needs."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.interpolate import CubicSpline

from napari_mrsi.model.lines import LineModel

_RINGING = 3.0
"""How long the filter rings, in units of one over its guard band's width."""


class Band:
    """The bins of a range, in a transform that keeps white noise at its variance.

    Multiplying a FID by a slow decay commutes with a short filter. So each signal is filtered once
    to the range and a guard band on each side, and a fit needs transforms of that small size only.

    Attributes
    ----------
    hz
        The frequency of each bin.
    times_s
        Those of the short signals, a power of two in number. They start before the first sample,
        where the filter rings.
    nearest_samples
        For each of those times, the FID's own.
    values
        How many independent real numbers the bins hold: zero-filling adds none.
    """

    def __init__(self, model: LineModel, range_ppm: tuple[float, float]) -> None:
        sampling = self.sampling = model.sampling
        low, high = map(sampling.to_hz, range_ppm)
        guard_hz = max(120.0, (high - low) / 8)
        lead_s = _RINGING / guard_hz
        self.length = fft.next_fast_len(sampling.n_points + int(2 * lead_s / sampling.dwell_s) + 1)
        span_s = self.length * sampling.dwell_s
        bins = np.arange(int(np.ceil(low * span_s)), int(high * span_s // 1) + 1)[: self.length]
        self.bins, self.hz = bins % self.length, bins / span_s
        self.values = 2 * len(bins) * sampling.n_points / self.length

        size = 1 << int(len(bins) + 2 * guard_hz * span_s).bit_length()
        guard = (size - len(bins)) // 2
        self._wide = bins[0] - guard + np.arange(size)
        edge = np.cumsum(np.kaiser(guard + 1, 9))
        self._filter = np.ones(size)
        self._filter[:guard] = self._filter[: -guard - 1 : -1] = edge[:-1] / edge[-1]
        self.times_s = model.delay_s - lead_s + np.arange(size) * span_s / size
        samples = np.rint((self.times_s - model.delay_s) / sampling.dwell_s).astype(np.intp)
        self.nearest_samples = np.clip(samples, 0, sampling.n_points - 1)
        self._lead = np.exp(-2j * np.pi * self._wide / span_s * lead_s)
        self.places = guard + np.arange(len(bins))
        self.ramp = self._lead[self.places].conj()

    def spectra(self, fids: NDArray) -> NDArray[np.complex128]:
        """(n, bin), from FIDs (n, time)."""
        return self._whole(fids)[:, self.bins]

    @cached_property
    def to_own_bins(self) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """The band's bins in a FID's own transform, and the matrix that interpolates to them."""
        count = self.sampling.n_points
        hz = fft.fftfreq(count, self.sampling.dwell_s)
        bins = np.flatnonzero((self.hz[0] - hz[1] < hz) & (hz < self.hz[-1] + hz[1]))
        matrix = CubicSpline(self.hz, np.eye(len(self.hz)), axis=1)(hz[bins])
        return bins, np.where(np.abs(matrix) > 1e-20, matrix, 0) * np.sqrt(self.length / count)

    def _whole(self, fids: NDArray) -> NDArray[np.complex128]:
        return fft.fft(fids, self.length, norm="ortho")

    def shortened(self, fids: NDArray) -> NDArray[np.complex128]:
        """Signals at ``times_s`` whose plain DFT at ``places``, times ``ramp``, is `spectra`."""
        return fft.ifft(self._whole(fids)[:, self._wide % self.length] * self._filter * self._lead)
