"""What can be said of a scan before any fit: where its signal is, and how to show it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.map import Map
from napari_mrsi.model.spectra import Spectra, to_spectrum
from napari_mrsi.processing.noise import power_of, rough_noise_sd
from napari_mrsi.runtime.threads import Work, in_blocks

TOTAL_SIGNAL = "Total signal"
_USUAL_WIDTH_HZ = 10.0
_FAT_PPM, _CLEAR_OF_FAT_PPM = (0.8, 1.7), (1.85, 4.0)
_CLEAR = 6.0
"""Power counts above so many times the noise's, which a receiver's filter leaves uneven."""
_STRONG = 0.6
"""Of the strongest voxels' signal. The one of these that is nearest the middle is selected."""
FAINT = 0.2
"""Of the strong voxels' signal. Less is not mapped, so that the anatomy shows through."""
_PLAIN_SNR = 60.0
"""A typical voxel's lines are broadened until the tallest is so clear, or by their own width."""
_WIDTHS_HZ = np.array([0, 1, 2, 3, 4, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50.0])


class FirstLook(NamedTuple):
    signal: Map
    voxel: Voxel
    broadening_hz: float


def first_look(data: Spectra, peaks_ppm: tuple[float, float], work: Work) -> FirstLook:
    """The signal is the norm of the peaks that stand clear of the noise; in ¹H without fat."""
    sampling, grid = data.sampling, data.geometry
    has_fat, ppm = sampling.profile.water_and_fat, sampling.ppm_axis()
    bands = (_CLEAR_OF_FAT_PPM if has_fat else peaks_ppm, _FAT_PPM if has_fat else (0, 0))
    inside = np.transpose([(low < ppm) & (ppm < high) for low, high in bands])
    decay = np.pi * _USUAL_WIDTH_HZ * sampling.times_s()
    window = decay * np.exp(1 - decay)  # it starts at zero, which takes away the wings of water

    def fids_of(voxels: NDArray[np.intp]) -> NDArray:
        fids = data.store.read(voxels).reshape(len(voxels), len(ppm), -1)[..., 0]
        return np.nan_to_num(fids.astype(complex), posinf=0, neginf=0)

    def energies(voxels: NDArray[np.intp]) -> Floats:
        fids = fids_of(voxels)
        noise = 2 * rough_noise_sd(fids)[:, None] ** 2 * (window @ window)
        clear = np.maximum(power_of(to_spectrum(fids * window)) - _CLEAR * noise, 0)
        return clear @ inside / len(ppm)

    blocks = work.map("Mapping the signal", energies, in_blocks(np.arange(grid.n_voxels), 256))
    signal, fat = np.sqrt(np.concatenate([each for _, each in blocks])).T
    lean = np.where(fat < signal, signal, 0) if (fat < signal).any() else signal
    strong = np.flatnonzero(lean >= _STRONG * np.sort(lean)[-1 - len(lean) // 100])
    away = (
        np.transpose(np.unravel_index(strong, grid.shape)) - (np.array(grid.shape) - 1) / 2
    ) * grid.voxel_size_mm
    best = strong[np.lexsort((-lean[strong], np.linalg.norm(away, axis=1).round(3)))[:1]]
    x, y, z = map(int, np.unravel_index(best[0], grid.shape))
    shown = Map(TOTAL_SIGNAL, signal.reshape(grid.shape))
    with_signal = np.argsort(-lean)[: max(np.sum(lean >= FAINT * lean[best]), 1)]
    typical = fids_of(with_signal[[len(with_signal) // 2]])
    return FirstLook(shown, (x, y, z), _matched_hz(typical, data, inside[:, 0]))


def _matched_hz(fid: NDArray, data: Spectra, inside: NDArray[np.bool_]) -> float:
    """The broadening that gives the most SNR is the lines' own width."""
    windows = np.exp(-np.pi * np.outer(_WIDTHS_HZ, data.sampling.times_s()))
    heights = np.abs(to_spectrum(fid * windows))[:, inside].max(axis=1, initial=0)
    snr = heights / np.linalg.norm(windows, axis=1) / rough_noise_sd(fid)
    return float(_WIDTHS_HZ[np.argmax(snr >= min(_PLAIN_SNR, 0.97 * snr.max()))])


def offset_between(one: Floats, other: Floats, ppm: Floats, reach_ppm: float) -> float:
    """How far up the axis the other spectrum lies, by where their product is largest."""
    step = ppm[1] - ppm[0]
    lags = np.arange(-(most := min(round(reach_ppm / step), len(ppm) // 2)), most + 1)
    alike = np.fft.irfft(np.fft.rfft(one, 2 * len(ppm)).conj() * np.fft.rfft(other, 2 * len(ppm)))
    return float(lags[np.argmax(alike[lags])] * step)
