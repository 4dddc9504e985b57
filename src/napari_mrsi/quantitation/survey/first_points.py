"""Decide how many of the first points are corrupted, and whether baseline peaks are needed.

The receiver's filter and eddy currents can corrupt the first points of a FID. So the survey fits a
few strong voxels without those *suspect* points, extrapolates the fit backwards, and sees which
points disagree with it.

A broad hump under the spectrum also shows mainly in the first points. A preset may have baseline
peaks for such a hump, so the survey first tests whether the scan needs them.
"""

import numpy as np

from napari_mrsi.model.lines import LineModel
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.processing.noise import power_of
from napari_mrsi.quantitation.choice import chi2_threshold
from napari_mrsi.quantitation.survey.initial_fits import InitialFit, VoxelSample, initial_fit

_SETTLING_TIME_S = 1.5e-3
"""The receiver's filter and eddy currents settle within this time."""
_MIN_SUSPECT_POINTS = 6
"""At least this many points are suspect, but never more than an eighth of the FID."""
_LINESHAPE_ERROR = 0.05
"""No real line has exactly the model's shape, so an error of this fraction is allowed. It is
relative to the RMS of the fitted signal over the points that are compared."""


def count_suspect_points(sampling: Sampling) -> int:
    """Return how many first points may be corrupted. The survey's initial fits omit them."""
    n_points = max(round(_SETTLING_TIME_S / sampling.dwell_s), _MIN_SUSPECT_POINTS)
    return min(n_points, sampling.n_points // 8)


def choose_baseline_peaks(
    plain_model: LineModel,
    baseline_model: LineModel,
    sample: VoxelSample,
    skip: int,
    range_hz: tuple[float, float],
) -> tuple[bool, InitialFit]:
    """Return whether the model with baseline peaks fits clearly better, and the chosen model's fit.

    ``skip`` and ``range_hz`` are as for `initial_fit`.
    """
    plain_fit = initial_fit(plain_model, sample, skip, range_hz)
    if len(baseline_model.start) == len(plain_model.start):  # there are no baseline peaks to add
        return False, plain_fit
    baseline_fit = initial_fit(baseline_model, sample, skip, range_hz)
    if baseline_fit.score.clearly_beats(plain_fit.score, degrees_of_freedom=len(sample.fids)):
        return True, baseline_fit
    return False, plain_fit


def count_corrupted_points(sample: VoxelSample, fit: InitialFit, n_suspects: int) -> int:
    """Return how many first points to skip, given a fit that left out the suspect points.

    All points up to the last one that disagrees with the fit are skipped. The very first point is
    always skipped.
    """
    is_fitted = np.isfinite(fit.score.chi2)
    if not is_fitted.any():
        return 1

    # The suspect points are compared with three times as many points that follow them.
    points = slice(0, 4 * n_suspects)
    fits = fit.fits[is_fitted, points]
    residual_power = power_of(sample.fids[is_fitted, points] - fits)
    noise_power = 2 * sample.noise_sd[is_fitted, None] ** 2
    lineshape_power = _LINESHAPE_ERROR**2 * power_of(fits).mean(axis=1, keepdims=True)
    reduced_chi2 = (residual_power / (noise_power + lineshape_power)).mean(axis=0)

    usual_chi2 = max(float(np.median(reduced_chi2[n_suspects:])), 1.0)
    degrees_of_freedom = 2 * int(np.count_nonzero(is_fitted))
    threshold = usual_chi2 * chi2_threshold(n_suspects, degrees_of_freedom) / degrees_of_freedom
    is_corrupted = reduced_chi2[:n_suspects] > threshold
    return int(np.flatnonzero(is_corrupted).max(initial=0)) + 1
