"""CFIT's starting phases, from circles fitted to the spectrum around each line (Gabr, section 4.1).

In the complex plane, the spectrum near a line runs along a circle. The direction from the centre of
that circle to the top of the peak is the phase of the line.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.bins import Bins
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import DAMPING, FREQUENCY, GAUSS, PHASE, LineModel, voigt_linewidth_hz
from napari_mrsi.model.synthesis import sum_lines

_ARC_OFFSETS = np.linspace(-0.5, 0.5, 9)
"""The frequencies at which a circle is sampled, in linewidths from the centre of its line. They
cover half of the circle."""


def least_squares_centre(points: NDArray) -> NDArray[np.complex128]:
    """Return the centre c of the circle that best fits complex points (..., point).

    The fit minimises the sum of ``(|z - c|² - r²)²`` over the points z, where r is the radius.
    Points on a straight line define no circle, and their mean is returned.
    """
    mean = points.mean(axis=-1)
    z = points - mean[..., None]
    abs2 = z.real**2 + z.imag**2
    mean_abs2 = abs2.mean(axis=-1)
    mean_z2 = (z * z).mean(axis=-1)
    mean_abs2_z = (abs2 * z).mean(axis=-1)

    # The normal equation is mean_abs2 · offset + mean_z2 · conj(offset) = mean_abs2_z.
    numerator = mean_abs2 * mean_abs2_z - mean_z2 * mean_abs2_z.conj()
    determinant = mean_abs2**2 - np.abs(mean_z2) ** 2
    offset = np.zeros_like(mean)
    np.divide(numerator, determinant, out=offset, where=determinant > 1e-9 * mean_abs2**2)
    return mean + offset


def correct_starting_phases(
    model: LineModel,
    bins: Bins,
    spectra: NDArray,
    start: Floats,
    filter_hz: float,
    snake_modes: Floats,
    is_fitted_line: NDArray[np.bool_],
) -> Floats:
    """Return ``start`` (voxel, parameter) with its free phases matched to ``spectra`` (voxel, bin).

    Neighbouring lines distort a circle. So the circles of the starting model are measured in the
    same way as those of the data, and only the difference in phase is applied.

    Noise can hide a circle. So a voxel keeps its old phases unless the new phases lower the energy
    of the fit error, after the baseline (``snake_modes``) has been fitted.
    """
    phase_indices = np.flatnonzero(model.parameter_kind == PHASE)
    if not len(phase_indices):
        return start
    lines = model.lines(start)
    linewidths_hz = voigt_linewidth_hz(lines[:, DAMPING] + np.pi * filter_hz, lines[:, GAUSS])
    arc_hz = lines[:, FREQUENCY, :, None] + linewidths_hz[..., None] * _ARC_OFFSETS
    arc_bins = np.searchsorted(bins.hz, arc_hz).clip(0, len(bins.hz) - 1)  # (voxel, line, point)

    def model_spectra(theta: Floats) -> NDArray:
        """Return the filtered spectra (voxel, bin) of the model."""
        return bins.spectra(sum_lines(model.lines(theta), model.times_s[: len(bins.apodisation)]))

    def peak_directions(any_spectra: NDArray) -> NDArray:
        """Return the vector (voxel, line) from each circle's centre to the mean of its arc."""
        arcs = any_spectra[np.arange(len(any_spectra))[:, None, None], arc_bins]
        return arcs.mean(axis=-1) - least_squares_centre(arcs)

    def error_energy(errors: NDArray) -> Floats:
        """Return each voxel's sum of squares, without the part that the baseline absorbs."""
        absorbed = (np.abs(errors @ snake_modes.T) ** 2).sum(axis=-1)
        return np.vecdot(errors, errors).real - absorbed

    # Average the phase differences of the lines that share a phase. Larger circles count for more.
    start_spectra = model_spectra(start)
    measured, expected = peak_directions(spectra), peak_directions(start_spectra)
    line_weights = np.minimum(abs(measured), abs(expected)) ** 2
    phase_differences = np.exp(1j * np.angle(measured * expected.conj())) * line_weights
    line_has_phase = (model.parameter_index[PHASE] == phase_indices[:, None]) & is_fitted_line
    corrected = start.copy()
    corrected[:, phase_indices] += np.angle(phase_differences @ line_has_phase.T)
    corrected = np.clip(corrected, model.lower, model.upper)

    new_energy = error_energy(spectra - model_spectra(corrected))
    is_better = new_energy < error_energy(spectra - start_spectra)
    return np.where(is_better[:, None], corrected, start)
