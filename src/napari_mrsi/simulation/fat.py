"""The signal of fat from outside a voxel, which has a field and a phase of its own."""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.model.widths import GAUSS_PER_HZ2

_TRIGLYCERIDE = (
    (1.30, 60), (0.90, 9), (1.59, 6), (2.03, 8), (2.25, 6), (2.77, 2), (4.1, 2), (4.3, 2),
)  # fmt: skip
"""The ppm and the protons of a mean triglyceride (Ren et al., J Lipid Res 2008;49:2055)."""
_WIDTH_PPM, _DAMPING_PER_S = 0.07, 25.0
"""The narrowest that its lines are."""
_LESSER_PEAKS_SD = 0.5
"""The relative SD of each lesser peak, which couplings and the pulses' bands change."""
_SHIFT_SD_PPM = 0.15
"""The SD of the scalp's field about a voxel's."""
FAT_SHAPES = 12
"""How many principal shapes stand for the fat in a fit."""


def triglyceride(sampling: Sampling, times_s: Floats) -> NDArray[np.complex128]:
    """The FID of the whole, and then of each lesser peak at the SD by which it varies."""
    ppm, protons = np.array(_TRIGLYCERIDE).T[..., None]
    blur = GAUSS_PER_HZ2 * (_WIDTH_PPM * sampling.frequency_mhz) ** 2 * times_s
    peaks = protons * np.exp((2j * np.pi * sampling.to_hz(ppm) - _DAMPING_PER_S - blur) * times_s)
    return np.vstack([peaks.sum(axis=0), _LESSER_PEAKS_SD * peaks[1:]])


def usual_fat(sampling: Sampling, times_s: Floats) -> NDArray[np.complex128]:
    """FIDs whose sums, with random complex weights of one SD, are fat as it usually leaks in."""
    sd_hz = _SHIFT_SD_PPM * sampling.frequency_mhz
    return at_many_fields(triglyceride(sampling, times_s), times_s, sd_hz)


def at_many_fields(fids: NDArray, times_s: Floats, sd_hz: float) -> NDArray[np.complex128]:
    """Copies of the FIDs at many shifts, whose powers follow a normal distribution."""
    sds = np.linspace(-3.5, 3.5, 29)[:, None]
    shifts = np.exp(2j * np.pi * sd_hz * sds * times_s - sds**2 / 4)
    return (shifts[:, None] * fids).reshape(-1, len(times_s))
