"""What the viewer shows of a scan before any fit.

That is a map of the total signal, a good voxel to select first, and a line broadening that makes
the spectra readable. None of these affects a fit.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Geometry, Voxel
from napari_mrsi.model.map import Map
from napari_mrsi.model.spectra import Spectra, to_spectrum
from napari_mrsi.processing.noise import power_of, rough_noise_sd
from napari_mrsi.runtime.threads import Work, in_blocks

TOTAL_SIGNAL = "Total signal"
"""The name of the map."""
MIN_DRAWN_SIGNAL_FRACTION = 0.2
"""Signal under this fraction of a strong voxel's is not drawn, so that the anatomy shows. Such
voxels are also left out when the line broadening is chosen."""

_TYPICAL_LINEWIDTH_HZ = 10.0
"""The map's apodisation window is matched to lines of about this width."""
_LIPID_PPM = 0.8, 1.7
_LIPID_FREE_PPM = 1.85, 4.0
_NOISE_THRESHOLD = 6.0
"""Only the power above this multiple of the noise power counts as signal. The margin is wide
because a receiver's filter makes the noise uneven over the spectrum."""
_MIN_STRONG_FRACTION = 0.6
"""A voxel is strong if it has this fraction of the 99th percentile of the voxels' signals."""
_TARGET_SNR = 60.0
"""A typical spectrum is not broadened further once its tallest peak has this SNR: the peak's
magnitude over the noise SD of the spectrum's real part."""
_NEAR_BEST_SNR = 0.97
"""Nor is it broadened further once it has this fraction of the best SNR that is possible."""
_TRIAL_BROADENINGS_HZ = np.array([0, 1, 2, 3, 4, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50.0])


class FirstLook(NamedTuple):
    """The map of the total signal, the voxel to select first, and the broadening for display."""

    signal: Map
    voxel: Voxel
    broadening_hz: float


def first_look(data: Spectra, peaks_ppm: tuple[float, float], work: Work) -> FirstLook:
    """Map the total signal of a scan, and choose the first voxel and the line broadening.

    The total signal is the norm of the part of a spectrum that stands clear of the noise, within
    the range ``peaks_ppm``. For ¹H, a fixed range without lipids and water is used instead.
    """
    sampling = data.sampling
    grid = data.geometry
    ppm = sampling.ppm_axis()
    if sampling.nucleus_profile.has_water_and_fat:
        signal_ppm, lipid_ppm = _LIPID_FREE_PPM, _LIPID_PPM
    else:
        signal_ppm, lipid_ppm = peaks_ppm, (0, 0)
    # (bin, 2): whether each bin is in the signal range, and whether it is in the lipid range
    is_in_range = np.transpose(
        [(low < ppm) & (ppm < high) for low, high in (signal_ppm, lipid_ppm)]
    )
    # This window starts at zero, which removes the broad wings of the water peak.
    decay = np.pi * _TYPICAL_LINEWIDTH_HZ * sampling.times_s()
    apodisation = decay * np.exp(1 - decay)

    def read_fids(voxels: NDArray[np.intp]) -> NDArray:
        """Return finite FIDs (voxel, time), from the first index of any further dimension."""
        fids = data.store.read(voxels).reshape(len(voxels), len(ppm), -1)[..., 0]
        return np.nan_to_num(fids.astype(complex), posinf=0, neginf=0)

    def range_energies(voxels: NDArray[np.intp]) -> Floats:
        """Return the energy above the noise (voxel, 2) in the signal range and the lipid range."""
        fids = read_fids(voxels)
        noise_power = 2 * rough_noise_sd(fids)[:, None] ** 2 * (apodisation @ apodisation)
        power = power_of(to_spectrum(fids * apodisation))
        return np.maximum(power - _NOISE_THRESHOLD * noise_power, 0) @ is_in_range / len(ppm)

    blocks = in_blocks(np.arange(grid.n_voxels), 256)
    results = work.map("Mapping the signal", range_energies, blocks)
    signal, lipid = np.sqrt(np.concatenate([energies for _, energies in results])).T

    # Voxels with more lipid than signal are passed over, unless that would leave no voxel.
    is_lean = lipid < signal
    lean_signal = np.where(is_lean, signal, 0) if is_lean.any() else signal
    first_voxel = _central_strong_voxel(lean_signal, grid)
    x, y, z = map(int, np.unravel_index(first_voxel, grid.shape))

    n_with_signal = max(
        np.sum(lean_signal >= MIN_DRAWN_SIGNAL_FRACTION * lean_signal[first_voxel]), 1
    )
    strongest_first = np.argsort(-lean_signal)[:n_with_signal]
    median_fid = read_fids(strongest_first[[len(strongest_first) // 2]])
    return FirstLook(
        signal=Map(TOTAL_SIGNAL, signal.reshape(grid.shape)),
        voxel=(x, y, z),
        broadening_hz=_choose_broadening_hz(median_fid, data, is_in_range[:, 0]),
    )


def _central_strong_voxel(signal: Floats, grid: Geometry) -> int:
    """Return the flat index of the strong voxel that is nearest to the centre of the grid.

    Among voxels at the same distance, the one with the most signal is taken.
    """
    percentile_99 = np.sort(signal)[-1 - len(signal) // 100]
    strong_voxels = np.flatnonzero(signal >= _MIN_STRONG_FRACTION * percentile_99)
    indices = np.transpose(np.unravel_index(strong_voxels, grid.shape))
    offsets_mm = (indices - (np.array(grid.shape) - 1) / 2) * grid.voxel_size_mm
    distances_mm = np.linalg.norm(offsets_mm, axis=1).round(3)
    return int(strong_voxels[np.lexsort((-signal[strong_voxels], distances_mm))[0]])


def _choose_broadening_hz(fid: NDArray, data: Spectra, is_in_range: NDArray[np.bool_]) -> float:
    """Return the least broadening that gives the tallest peak of a FID (1, time) enough SNR.

    The SNR is highest when the broadening equals the linewidth (the matched filter), so the result
    is at most about one linewidth.
    """
    apodisations = np.exp(-np.pi * np.outer(_TRIAL_BROADENINGS_HZ, data.sampling.times_s()))
    heights = np.abs(to_spectrum(fid * apodisations))[:, is_in_range].max(axis=1, initial=0)
    snr = heights / np.linalg.norm(apodisations, axis=1) / rough_noise_sd(fid)
    is_enough = snr >= min(_TARGET_SNR, _NEAR_BEST_SNR * snr.max())
    return float(_TRIAL_BROADENINGS_HZ[np.argmax(is_enough)])


def offset_between(first: Floats, second: Floats, ppm: Floats, max_offset_ppm: float) -> float:
    """Return how many ppm higher the second spectrum lies than the first, by cross-correlation."""
    step_ppm = ppm[1] - ppm[0]
    max_lag = min(round(max_offset_ppm / step_ppm), len(ppm) // 2)
    lags = np.arange(-max_lag, max_lag + 1)
    n_padded = 2 * len(ppm)
    correlation = np.fft.irfft(np.fft.rfft(first, n_padded).conj() * np.fft.rfft(second, n_padded))
    return float(lags[np.argmax(correlation[lags])] * step_ppm)
