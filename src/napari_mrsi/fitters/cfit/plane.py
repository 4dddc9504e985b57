"""The curves that show one fitted voxel in the complex plane, as in Gabr's Fig. 2B.

In a plot of the imaginary against the real part of a spectrum, each line is a circle through the
origin. The viewer draws these circles with the data and the baseline, which CFIT calls the snake.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.cfit import CfitOptions, default_filter_hz
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BASELINE,
    DAMPING,
    FREQUENCY,
    GAUSS,
    compute_line_fids,
    voigt_linewidth_hz,
)
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import to_spectrum

_HALF_SPAN_LINEWIDTHS = 2.5
"""A line is shown up to this many linewidths from its centre: seven eighths of its circle."""


class ComplexPlane(NamedTuple):
    """The unphased complex spectra of one voxel, computed from the samples that were fitted.

    All spectra are divided by the largest magnitude of the data in the range of the peaks.

    Attributes
    ----------
    ppm
        (point,) The rising axis of the spectra.
    data
        (point,) The measured spectrum.
    snake
        (point,) The fitted baseline, including any baseline peaks.
    circles
        For each metabolite, the spectrum of each of its lines (line, point).
    spans_ppm
        For each metabolite, the (low, high) range in which its circles are shown.
    """

    ppm: Floats
    data: NDArray[np.complex128]
    snake: NDArray[np.complex128]
    circles: dict[str, NDArray[np.complex128]]
    spans_ppm: dict[str, tuple[float, float]]

    def sum_of_circles(self, without: str | None = None) -> NDArray[np.complex128]:
        """Return the sum of the circles, leaving out the metabolite named by ``without``."""
        spectra = (lines.sum(axis=0) for name, lines in self.circles.items() if name != without)
        return sum(spectra, np.zeros_like(self.data))

    def span_mask(self, name: str | None) -> NDArray[np.bool_]:
        """Return a mask of the points in a metabolite's span. For None, span all metabolites."""
        spans = list(self.spans_ppm.values()) if name is None else [self.spans_ppm[name]]
        return (self.ppm >= np.min(spans)) & (self.ppm <= np.max(spans))


def complex_plane(result: FitResult, voxel: int) -> ComplexPlane | None:
    """Return the spectra of the voxel with this flat index, filtered and zero-filled as for CFIT.

    This works for the result of any fitter of peaks. Return None if the voxel was not fitted, or if
    it was fitted with a basis set, whose signals are not circles.
    """
    curves, sampling, n_skipped = result.curves, result.data.sampling, result.skipped_points
    lines = curves.lines[voxel]
    if curves.templates is not None or not np.isfinite(lines).all():
        return None

    user_options = result.settings.options if result.settings.fitter == "cfit" else {}
    options = CfitOptions.checked(user_options)
    linewidths_hz = voigt_linewidth_hz(lines[DAMPING], lines[GAUSS])
    filter_hz = options.filter_hz
    if filter_hz is None:
        median_hz = float(np.median(linewidths_hz[curves.metabolite_of_line != BASELINE]))
        filter_hz = default_filter_hz(median_hz)

    # The stored data and the baseline already have the user's apodisation, but the lines do not.
    times_s = sampling.times_s(result.delay_s)[n_skipped:]
    user_apodisation = 1.0 if curves.apodisation is None else curves.apodisation[n_skipped:]
    cfit_filter = np.exp(-np.pi * filter_hz * (times_s - times_s[0]))
    n_points = options.zero_fill * len(times_s)
    line_fids = compute_line_fids(lines, times_s) * user_apodisation
    line_spectra = to_spectrum(line_fids * cfit_filter, n_points)
    voxels = np.array([voxel])
    data = to_spectrum(result.data.store.read(voxels)[0, n_skipped:] * cfit_filter, n_points)
    snake = to_spectrum(curves.baseline(voxels)[0, n_skipped:] * cfit_filter, n_points)

    ppm = sampling.ppm_axis(n_points)
    resolution_hz = sampling.bandwidth_hz / len(times_s)
    half_spans_hz = _HALF_SPAN_LINEWIDTHS * (linewidths_hz + filter_hz) + resolution_hz
    low_ppm = sampling.to_ppm(lines[FREQUENCY] - half_spans_hz)
    high_ppm = sampling.to_ppm(lines[FREQUENCY] + half_spans_hz)
    is_near_peaks = (ppm >= low_ppm.min()) & (ppm <= high_ppm.max())
    max_magnitude = np.abs(data[is_near_peaks]).max(initial=1e-150)

    circles = {}
    spans_ppm = {}
    for metabolite, name in enumerate(result.metabolites):
        is_member = curves.metabolite_of_line == metabolite
        circles[name] = line_spectra[is_member & (lines[AMPLITUDE] != 0)] / max_magnitude
        spans_ppm[name] = float(low_ppm[is_member].min()), float(high_ppm[is_member].max())
    return ComplexPlane(ppm, data / max_magnitude, snake / max_magnitude, circles, spans_ppm)
