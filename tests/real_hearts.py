"""The terms in which fits of the real hearts are counted."""

from dataclasses import replace

import numpy as np

from napari_mrsi.model.acquisition import UNKNOWN_FACT


def strong(data):
    """Voxels whose tallest peak within ±3 ppm is over 12 noise SDs, after 15 Hz of broadening."""
    axis = data.sampling
    times = axis.dwell_s * np.arange(axis.n_points)
    spectra = np.fft.fft(data.fids * np.exp(-np.pi * 15 * times))
    ppm = np.fft.fftfreq(axis.n_points, axis.dwell_s) / axis.frequency_mhz
    noise = spectra.real[..., (ppm > 12) & (ppm < 35)].std(axis=-1)
    return np.abs(spectra[..., np.abs(ppm) < 3]).max(axis=-1) > 12 * noise


def implausible(result):
    """Unless β/γ-ATP is within 1/3 to 3, PCr/γ-ATP within 0.2 to 10, and α over a tenth of γ."""
    beta, pcr, alpha = (result.ratio(name, "gATP").value for name in ("bATP", "PCr", "aATP"))
    return ~((beta > 1 / 3) & (beta < 3) & (pcr > 0.2) & (pcr < 10) & (alpha > 0.1))


def without_delay(data):
    """The scan as if its header gave no delay."""
    return replace(data, acquisition=replace(data.acquisition, echo_time_s=UNKNOWN_FACT))
