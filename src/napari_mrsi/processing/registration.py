"""Spectral registration: finds the frequency and phase offsets between a FID and a reference FID.

The offsets f and φ minimise |fid·exp(-2πi f t - iφ) - a·reference|², with a free amplitude a (Near
et al., Magn Reson Med 73:44, 2015). That minimum is at the maximum of |C(f)|, where

    C(f) = Σ fid·conj(reference)·exp(-2πi f t),

and φ is the phase of C there. One FFT gives C at all frequencies, so no starting value is needed.
Transients and voxels are both aligned in this way.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from napari_mrsi.model.arrays import Fids, Floats
from napari_mrsi.model.spectra import Sampling, to_spectrum
from napari_mrsi.processing.noise import complex_noise_variance

_MIN_MATCH_IN_SDS = 5.0
"""The smallest |C| for which a FID is aligned, in SDs of the complex noise of C. Aligning FIDs
with a weaker match would turn their noise into apparent signal."""
_ONSET_S = 0.012
"""The rise time of `soft_onset`."""
_RANGE_EDGE_PPM = 0.2
"""The width of the smooth edges of the range in `alignment_signal`."""


class Offsets(NamedTuple):
    """The frequency and phase offsets of some FIDs from a reference. Each field is (FID,)."""

    hz: Floats
    phase: Floats
    """In radians."""
    is_reliable: NDArray[np.bool_]
    """Whether the FID matched the reference well above the noise. If not, its offsets are zero."""

    def correction_factors(self, times_s: Floats) -> Fids:
        """Return the factors (FID, time) that remove the offsets from the FIDs."""
        return np.exp(-1j * (2 * np.pi * self.hz[:, None] * times_s + self.phase[:, None]))

    def centred(self) -> "Offsets":
        """Return the offsets relative to their median frequency and their mean phase."""
        if not self.is_reliable.any():
            return self
        hz = self.hz - np.median(self.hz[self.is_reliable])
        phase = self.phase - np.angle(np.exp(1j * self.phase[self.is_reliable]).sum())
        wrapped_phase = np.angle(np.exp(1j * phase))
        return Offsets(hz * self.is_reliable, wrapped_phase * self.is_reliable, self.is_reliable)


def soft_onset(sampling: Sampling) -> Floats:
    """Return an apodisation (time,) that rises smoothly from 0 to 1.

    It removes the abrupt start of a FID, which gives every line tails across the whole spectrum.
    """
    return 1 - np.exp(-((sampling.times_s() / _ONSET_S) ** 2))


def alignment_signal(fids: Fids, sampling: Sampling) -> Fids:
    """Return FIDs (n, time) filtered to the range of shifts that is stable enough to align on.

    In ¹H that is the range of the metabolites, without water and lipids. FIDs of a nucleus with no
    such range are returned unchanged.
    """
    if sampling.nucleus_profile.alignment_range_ppm is None:
        return fids
    low_ppm, high_ppm = sampling.nucleus_profile.alignment_range_ppm
    n_points = sampling.n_points
    ppm = fft.ifftshift(sampling.ppm_axis(2 * n_points))
    depth_in_range_ppm = np.minimum(ppm - low_ppm, high_ppm - ppm)
    passband = np.sin(np.pi / 2 * np.clip(depth_in_range_ppm / _RANGE_EDGE_PPM + 0.5, 0, 1)) ** 2
    return fft.ifft(fft.fft(fids * soft_onset(sampling), 2 * n_points) * passband)[:, :n_points]


def register(fids: Fids, references: Fids, variance: Floats, sampling: Sampling) -> Offsets:
    """Return the offsets of FIDs (n, time) from references (n, time) or (1, time).

    ``variance`` (n,) is the variance of each FID's complex noise. Only offsets within the nucleus's
    ``max_drift_ppm`` are searched.
    """
    t = sampling.times_s()
    # Weight the reference down where it has decayed, because there it would only add noise.
    power = ndimage.uniform_filter1d(np.abs(references) ** 2, max(len(t) // 32, 1), axis=1)
    noise_power = np.percentile(power, 20, axis=1, keepdims=True)
    template = references * np.maximum(1 - 2 * noise_power / (power + 1e-300), 1e-3)
    product = fids * template.conj()

    # Find the maximum of |C| on a grid of frequencies.
    n_bins = fft.next_fast_len(4 * len(t))
    grid_hz = fft.fftfreq(n_bins, sampling.dwell_s)
    is_searched = np.abs(grid_hz) <= sampling.nucleus_profile.max_drift_ppm * sampling.frequency_mhz
    hz = grid_hz[is_searched][np.abs(fft.fft(product, n_bins)[:, is_searched]).argmax(axis=1)]

    # Refine it by Newton steps on |C|², each of at most one bin. c0 is C, and c1 and c2 are its
    # first two derivatives apart from constant factors.
    bin_hz = grid_hz[1]
    for _ in range(3):
        terms = product * np.exp(-2j * np.pi * hz[:, None] * t)
        c0, c1, c2 = terms.sum(axis=1), terms @ t, terms @ t**2
        curvature = (c2 * c0.conj()).real - np.abs(c1) ** 2
        step_hz = (c1 * c0.conj()).imag / (2 * np.pi * np.where(curvature > 0, curvature, np.inf))
        hz = hz + np.clip(step_hz, -bin_hz, bin_hz)

    match = (product * np.exp(-2j * np.pi * hz[:, None] * t)).sum(axis=1)
    min_match = _MIN_MATCH_IN_SDS * np.sqrt(variance) * np.linalg.norm(template, axis=1)
    is_matched = np.abs(match) > min_match
    return Offsets(hz * is_matched, np.angle(match) * is_matched, is_matched)


def register_to_one_another(fids: Fids, sampling: Sampling, *, whole_band: bool) -> Offsets:
    """Return the offsets of repeated FIDs (n, time) from their common mean.

    With ``whole_band``, as for a water scan, the whole spectrum is used and not `alignment_signal`.
    """
    n_fids = len(fids)
    times_s = sampling.times_s()
    variance = complex_noise_variance(fids)
    signals = fids if whole_band else alignment_signal(fids, sampling)
    offsets = Offsets(np.zeros(n_fids), np.zeros(n_fids), np.zeros(n_fids, bool))

    # If the FIDs largely cancel in their mean, first register them to the FID of median strength.
    norms = np.linalg.norm(signals, axis=1)
    if np.linalg.norm(signals.sum(axis=0)) ** 2 < 0.25 * (norms.sum() ** 2):
        median_index = np.argsort(norms)[n_fids // 2]
        first_offsets = register(signals, signals[[median_index]], variance, sampling)
        if first_offsets.is_reliable.mean() > 0.75:
            offsets = first_offsets

    for _ in range(3):
        aligned = signals * offsets.correction_factors(times_s)
        # Each FID is left out of its own reference, or its noise would match itself.
        references = aligned.sum(axis=0) - aligned if n_fids > 2 else aligned[:1]
        offsets = register(signals, references, variance, sampling).centred()
    return offsets


def tallest_line_phase(fid: Fids, sampling: Sampling) -> float:
    """Return the phase of the tallest line of one FID, in radians."""
    spectrum = to_spectrum(fid, 16 * sampling.n_points)
    return float(np.angle(spectrum[np.abs(spectrum).argmax()]))
