"""How many first points are corrupted, and whether a broad hump lies under the spectrum."""

import numpy as np

from napari_mrsi.model.lines import LineModel
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.processing.noise import power_of
from napari_mrsi.quantitation.choice import beyond_chance
from napari_mrsi.quantitation.survey.initial_fits import InitialFit, Sample, initial_fit

_SUSPECT_S, _FEWEST_SUSPECTS = 1.5e-3, 6
"""A receiver's filter and eddy currents settle within them."""
_LINESHAPE_ERROR = 0.05
"""No real line is exactly the model's, so a miss of this share of the signal is allowed."""


def suspect_points(sampling: Sampling) -> int:
    """How many first points a survey distrusts."""
    return min(max(round(_SUSPECT_S / sampling.dwell_s), _FEWEST_SUSPECTS), sampling.n_points // 8)


def baseline_peaks_needed(
    plain: LineModel, humped: LineModel, sample: Sample, skip: int, span_hz: tuple[float, float]
) -> tuple[bool, InitialFit]:
    """Whether baseline lines earn their parameters, and the fit that is then to be believed."""
    without = initial_fit(plain, sample, skip, span_hz)
    extra = len(humped.start) - len(plain.start)
    if not extra:
        return False, without
    with_hump = initial_fit(humped, sample, skip, span_hz)
    needed = with_hump.score.beats(without.score, freedom=len(sample.fids))
    return needed, with_hump if needed else without


def corrupted_points(sample: Sample, attempt: InitialFit, suspects: int) -> int:
    """How many first points disagree with a fit that did not see them; the very first always."""
    fitted = np.isfinite(attempt.score.chi2)
    if not fitted.any():
        return 1
    noise = 2 * sample.noise_sd[fitted, None] ** 2
    head = slice(0, 4 * suspects)
    misses = power_of(sample.fids[fitted, head] - attempt.fits[fitted, head])
    allowed = noise + _LINESHAPE_ERROR**2 * power_of(attempt.fits[fitted, head]).mean(
        axis=1, keepdims=True
    )
    misses = (misses / allowed).mean(axis=0)
    usual = max(float(np.median(misses[suspects:])), 1.0)
    freedom = 2 * int(np.count_nonzero(fitted))
    corrupted = misses[:suspects] > usual * beyond_chance(suspects, freedom) / freedom
    return int(np.flatnonzero(corrupted).max(initial=0)) + 1
