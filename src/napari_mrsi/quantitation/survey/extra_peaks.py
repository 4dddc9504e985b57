"""Peaks that the model lacks, in the whole grid or in a lesion.

The `Screen` proposes a peak, with the voxels that hold it. Those are fitted without it, with it,
and with the usual molecules that it may be. They are fitted one by one, since a mean of unlike
tissues has peaks that none of its voxels has.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Fitter
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.extra_peaks import ExtraPeak, usual_suspects
from napari_mrsi.model.lines import FAT, Adaptation
from napari_mrsi.model.messages import Message
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.quantitation.choice import MODEL_ERROR, Score
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import Pattern, rotations
from napari_mrsi.quantitation.starts import Starter, explain, penalty
from napari_mrsi.quantitation.survey.learning import Aligned
from napari_mrsi.quantitation.survey.screen import Proposal, Screen, lineshape_changes

_MOST_PEAKS = 5
_REMAINDER = 0.2
"""A fit that lacks a peak leaves about this share of its χ² at the peak's own place."""
_LEAST_UNUSUAL = 3e-3
"""The share of the signal's energy that a ¹H peak must explain, if it is no usual molecule's. A basis
with wrong timings leaves up to that much beside a multiplet."""
Peaks = tuple[ExtraPeak, ...]


class Settled(NamedTuple):
    """A scan's whole model for some extra peaks, and voxels from all over its grid."""

    scan: ScanModel
    voxels: Aligned


def with_lacking_peaks(
    exam: Exam, model: FitModel, plain: Settled, settle: Callable[[Peaks], Settled]
) -> ScanModel:
    """Return the scan's model with the peaks that it needs, or with a warning of them."""
    scan = _extended(exam, model, plain, settle)
    if not scan.extra_peaks:
        return scan
    peaks = "; ".join(peak.described(exam.scan.sampling.nucleus) for peak in scan.extra_peaks)
    if not model.adapt:
        text = (
            f"The scan holds what the prior lacks: {peaks}. The prior was followed as written, so "
            "the peaks nearby may be wrong beyond their SDs. Add that to it, or give --adapt."
        )
        return plain.scan.with_messages(Message.warning("peak-lacking", text))
    names = ", ".join(peak.name for peak in scan.extra_peaks)
    text = (
        f"The scan holds what the model lacks: {peaks}. That was added, and is mapped as {names}. "
        "Look at the spectra where it is strong, since an artefact can do the same."
    )
    return scan.with_messages(Message.warning("peak-added", text))


def _extended(
    exam: Exam, model: FitModel, settled: Settled, settle: Callable[[Peaks], Settled]
) -> ScanModel:
    """Add peaks while each is clearly better. A real spectrum always has some misfit, so they stay
    only if together they explain more than is left."""
    profile, blind_ppm, accepted = exam.scan.sampling.profile, model.nuisance_ppm, settled.scan
    if exam.frames is not None and profile.mobile_ppm:  # the frames' mean smears that peak
        blind_ppm = (*blind_ppm, profile.mobile_ppm)
    explained, refused = 0.0, list[ExtraPeak]()
    while len(peaks := settled.scan.extra_peaks) < _MOST_PEAKS and len(refused) < 2:
        screen = Screen(model.with_peaks(peaks), settled.scan, blind_ppm)
        if (proposal := screen.propose(settled.voxels, refused)) is None:
            break
        added, gain, misfit = _trial(model, settled, screen, proposal)
        if not added:
            refused.append(proposal.peak)
            continue
        settled, explained = settle((*peaks, *added)), explained + gain
        if explained > misfit:
            accepted, explained = settled.scan, 0.0
    return accepted


def _trial(
    model: FitModel, settled: Settled, screen: Screen, proposal: Proposal
) -> tuple[Peaks, float, float]:
    """Return the peaks that are clearly better than none, if any are; and, for one voxel, the χ²
    that they explain and the misfit that is left."""

    def needed(score: Score, share: float = 0.0) -> float:
        return proposal.chance + np.nansum(np.maximum(score.allowance(), share * score.signal))

    voxels, fitter = settled.voxels.take(proposal.voxels), _untaught(model, settled.scan, ())
    without, residuals = _fitted(fitter, voxels)
    # The fitter often explains what the screen could not, and that is quickly seen.
    remainder = screen.tallest_remainder(residuals, voxels.noise_sd)
    if remainder < _REMAINDER * needed(without):
        return (), 0.0, 0.0
    added, score = _best_addition(model, settled.scan, voxels, proposal)
    gain = score.gain_over(_score(fitter, voxels, without))
    unusual_share = _LEAST_UNUSUAL if fitter.model.sampling.profile.water_and_fat else MODEL_ERROR
    if gain <= needed(score, unusual_share if added == (proposal.peak,) else 0.0):
        return (), 0.0, 0.0
    return added, (gain - proposal.chance) / len(voxels.fids), float(score.misfit.mean())


def _best_addition(
    model: FitModel, scan: ScanModel, voxels: Aligned, proposal: Proposal
) -> tuple[Peaks, Score]:
    """Return the peaks to add and their score. Of those that fit about equally well, the usual
    molecules come before a peak of no name, and one peak before two."""
    extended = model.with_peaks(scan.extra_peaks)
    suspects = usual_suspects(proposal.peak, extended.metabolites, model.models[0].sampling.nucleus)
    candidates = sorted([*suspects, (proposal.peak,)], key=len)
    scores = [_score(_untaught(model, scan, added), voxels) for added in candidates]
    top = max(scores, key=lambda score: score.gain_over(scores[0]))
    best = next(n for n, score in enumerate(scores) if not top.beats(score, freedom=len(top.chi2)))
    return candidates[best], scores[best]


def _untaught(model: FitModel, scan: ScanModel, added: Peaks) -> Fitter:
    """Return the fitter with these peaks added, and without what the mean has taught."""
    fat = tuple(prior for prior in scan.learned if prior.name == FAT)
    untaught = replace(scan, learned=fat, adaptation=Adaptation())
    return model.with_peaks((*scan.extra_peaks, *added)).fitter_for(untaught)


def _score(fitter: Fitter, voxels: Aligned, in_place: Score | None = None) -> Score:
    """Return the voxels' score where they are, or where the fitter's pattern puts them.

    A peak that was lacking may have misplaced a voxel a little, as acetate does where it passes for
    NAA. And a voxel that lies beyond the search only seems to have other peaks.
    """
    pattern = Pattern(fitter.model, fitter.nuisance_ppm)
    score, sampling = in_place or _fitted(fitter, voxels)[0], fitter.model.sampling
    far_hz = min(
        4 * sampling.profile.max_offset_ppm * sampling.frequency_mhz, sampling.bandwidth_hz / 2
    )
    fitted_hz = np.zeros(len(voxels.fids))
    for reach_hz in (2 * pattern.same_match_hz, far_hz):
        match = pattern.match(voxels.fids, pattern.offsets(-reach_hz, reach_hz))
        if (np.abs(match.offset_hz - fitted_hz) > pattern.width_hz / 2).any():
            back = rotations(-match.offset_hz, -match.phase, fitter.model.times_s)
            moved = _fitted(fitter, voxels._replace(fids=voxels.fids * back))[0]
            score = Score(*np.where(moved.chi2 < score.chi2, moved, score))
            fitted_hz = match.offset_hz
    return score


def _fitted(fitter: Fitter, voxels: Aligned) -> tuple[Score, NDArray]:
    """Return a fit's score and residuals, once a lineshape that all peaks share is allowed for.

    Otherwise a second peak would mend a line that is lopsided.
    """
    model = fitter.model
    pattern = Pattern(model, fitter.nuisance_ppm)
    estimates = fitter.fit(voxels.block(Starter(pattern, model.start)))
    fits, residuals = explain(model, voxels.fids, estimates)
    if estimates.lineshape is None:
        changes = np.nan_to_num(fits)[..., None] * lineshape_changes(pattern, fits.shape[1]).T
        shapes = np.linalg.qr(changes)[0]
        residuals -= (shapes @ (shapes.conj().mT @ residuals[..., None]))[..., 0]
    score = Score.of_fit(fits, residuals, voxels.noise_sd, penalty(model, estimates))
    if model.sampling.profile.water_and_fat and model.is_baseline_peak.any():
        # A list of peaks that needs stand-ins for the coupled spins lacks many small peaks.
        stand_ins = sum_lines(
            model.lines(estimates.theta)[..., model.is_baseline_peak], model.times_s
        )
        score = score._replace(misfit=score.misfit + energy_of(stand_ins) / voxels.noise_sd**2)
    return score, residuals
