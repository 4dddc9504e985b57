"""Evaluate a fitter's estimates: the fitted signal, the residual, the phase and the score.

A fitter returns parameters θ, and may add a background and a lineshape. The functions here turn
those into FIDs and into χ², in the same way for every fitter.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.fitters.interface import Estimates, Fitter
from napari_mrsi.fitters.ranges import within
from napari_mrsi.model.arrays import Floats, take_if_present
from napari_mrsi.model.curves import apply_lineshape_and_time_shift
from napari_mrsi.model.lines import AMPLITUDE, BASELINE, PHASE, LineModel
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.quantitation.choice import Score


def fits_and_residuals(
    model: LineModel, fids: NDArray, estimates: Estimates
) -> tuple[NDArray, NDArray]:
    """Return the fitted signal of the metabolites, and the residual. Both are (voxel, time).

    The residual is the data minus the metabolites, the baseline peaks and the fitter's background.
    """
    if estimates.signal is not None and estimates.background is not None:
        return estimates.signal.copy(), fids - estimates.signal - estimates.background
    lines = model.lines(estimates.theta)

    def synthesise(is_included: NDArray[np.bool_]) -> NDArray:
        """Return the sum of the selected lines, with the fitted lineshape and time shift."""
        templates = take_if_present(model.templates, is_included)
        total = sum_lines(lines[..., is_included], model.times_s, templates)
        return apply_lineshape_and_time_shift(
            total, model.sampling.dwell_s, estimates.lineshape, estimates.time_shift_s
        )

    is_baseline = model.metabolite_of_line == BASELINE
    fits = synthesise(~is_baseline)
    residuals = fids - fits
    if is_baseline.any():
        residuals -= synthesise(is_baseline)
    if estimates.background is not None:
        residuals -= estimates.background
    return fits, residuals


def score_fit(
    fitter: Fitter, estimates: Estimates, fits: NDArray, residuals: NDArray, noise_sd: Floats
) -> Score:
    """Return a fit's score. If the fitter fits only some ranges of ppm, only those count.

    ``noise_sd`` (voxel,) is the noise SD of the real part of one sample.
    """
    model = fitter.model
    if fitter.ranges_ppm:
        ppm = model.sampling.to_ppm(fft.fftfreq(residuals.shape[1], model.sampling.dwell_s))
        residuals = fft.ifft(fft.fft(residuals) * within(ppm, fitter.ranges_ppm))
    return Score.from_fit(fits, residuals, noise_sd, chi2_penalty(model, estimates))


def fitted_phases(model: LineModel, lines: Floats) -> Floats:
    """Return each voxel's overall phase in radians, relative to the model's starting phases.

    ``lines`` are the fitted tables of lines (voxel, 5, line). The result is a circular mean over
    the metabolites' lines, weighted by their squared amplitudes.
    """
    phasors = np.exp(1j * (lines[:, PHASE] - model.lines(model.start)[PHASE]))
    return np.angle((lines[:, AMPLITUDE] ** 2 * phasors) @ (model.metabolite_of_line != BASELINE))


def chi2_penalty(model: LineModel, estimates: Estimates) -> Floats:
    """Return the penalty that is added to the χ² of each voxel's residual.

    The penalty is the χ² of the soft priors. For a fitter that chooses its own regularisation, it
    also includes Akaike's term: twice the effective number of parameters.
    """
    n_parameters = 0.0 if estimates.effective_parameters is None else estimates.effective_parameters
    return soft_prior_chi2(model, estimates.theta) + 2 * n_parameters


def soft_prior_chi2(model: LineModel, theta: Floats) -> Floats:
    """Return the χ² of the model's soft priors, for parameters of shape (..., parameter)."""
    return ((theta @ model.soft_rows.T - model.soft_targets) ** 2).sum(axis=-1)
