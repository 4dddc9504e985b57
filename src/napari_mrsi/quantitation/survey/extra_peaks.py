"""Peaks that the model lacks, in the whole grid or in a lesion.

The `Screen` proposes a peak, with the voxels that hold it. Those are fitted without it, with it,
and with the usual molecules that it may be. They are fitted one by one, since a mean of unlike
tissues has peaks that none of its voxels has.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_mrsi.fitters.interface import Fitter
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.extra_peaks import (
    ACETATE,
    ExtraPeak,
    abscess_molecules,
    usual_molecules_near,
)
from napari_mrsi.model.lines import FAT, Adaptation
from napari_mrsi.model.messages import Message
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.processing.lipids import LIPID_PPM
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.quantitation.choice import MODEL_ERROR, Score
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import Pattern, lineshape_changes, rotations
from napari_mrsi.quantitation.starts import Starter, explain, score_of
from napari_mrsi.quantitation.survey.initial_fits import FEW
from napari_mrsi.quantitation.survey.learning import Aligned
from napari_mrsi.quantitation.survey.screen import Proposal, Screen

_MOST_PEAKS = 5
_LEAST_UNUSUAL = 3e-3
"""The share of the signal's energy that a ¹H peak must explain, if it is in most voxels and is no
usual molecule's. A basis with wrong timings leaves up to that much beside a multiplet."""
_WATER_WINGS_PPM = 3.95, 4.3
"""What is left of water differs from voxel to voxel here, and looks like a lesion's peaks."""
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
    """Add peaks while each is clearly better.

    A real spectrum always has some misfit, so peaks stay only if together they explain more than is
    left. A usual molecule in a lesion needs no more proof, nor does acetate, which passes for NAA.
    """
    profile, blind_ppm, accepted = exam.scan.sampling.profile, model.nuisance_ppm, settled.scan
    # The frames' mean smears the peak that moves with pH, and a basis cannot follow it far.
    if profile.mobile_ppm and (exam.frames is not None or model.fitter.takes_basis):
        blind_ppm = (*blind_ppm, profile.mobile_ppm)
    if profile.water_and_fat:
        blind_ppm = (*blind_ppm, _WATER_WINGS_PPM)
        if not model.fitter.takes_basis:  # fat has any phase, so one peak would only hide its harm
            blind_ppm = (*blind_ppm, LIPID_PPM)
    explained, refused = 0.0, list[ExtraPeak]()
    while len(peaks := settled.scan.extra_peaks) < _MOST_PEAKS and len(refused) < 2:
        screen = Screen(model.with_peaks(peaks), settled.scan, blind_ppm)
        if (proposal := screen.propose(settled.voxels, refused)) is None:
            break
        added, gain, misfit = _trial(model, settled, proposal)
        if not added:
            refused.append(proposal.peak)
            continue
        settled, explained = settle((*peaks, *added)), explained + gain
        is_usual_in_a_lesion = proposal.is_local and proposal.peak not in added
        if explained > misfit or is_usual_in_a_lesion or ACETATE in added:
            accepted, explained = settled.scan, 0.0
    return accepted


def _trial(model: FitModel, settled: Settled, proposal: Proposal) -> tuple[Peaks, float, float]:
    """Return the peaks that are clearly better than none, if any are; and, for one voxel, the χ²
    that they explain and the misfit that is left."""
    voxels, scan = settled.voxels.take(proposal.voxels), settled.scan
    count, unnamed = len(voxels.fids), (proposal.peak,)
    sampling = model.models[0].sampling
    least_share = _LEAST_UNUSUAL if sampling.profile.water_and_fat else MODEL_ERROR

    names = model.with_peaks(scan.extra_peaks).metabolites
    molecules = usual_molecules_near(proposal.peak, names, sampling.nucleus)

    # The fitter often explains what the screen could not, which the best few voxels show quickly.
    best_few = voxels.take(slice(FEW // 4))
    without = _fitted(_untaught(model, scan, ()), best_few, proposal.is_local)

    def helps(added: Peaks) -> bool:
        score = _fitted(_untaught(model, scan, added), best_few, proposal.is_local)
        return score.beats(without, freedom=len(best_few.fids))

    if without.misfit.sum() > least_share * np.nansum(without.signal):
        molecules += abscess_molecules(names)
    elif not any(map(helps, [unnamed, *molecules])):
        return (), 0.0, 0.0

    def anywhere(added: Peaks) -> Score:
        score = _realigned if model.adapt else _fitted  # a table as written keeps its place
        return score(_untaught(model, scan, added), voxels, proposal.is_local)

    # Of those that fit about equally well, one peak comes before two, and a usual molecule before
    # a peak of no name.
    candidates = sorted([*molecules, unnamed], key=len)
    scores = {added: anywhere(added) for added in candidates}
    top = max(scores.values(), key=lambda score: score.gain_over(scores[unnamed]))
    added = next(each for each in candidates if not top.beats(scores[each], freedom=count))
    score, least = scores[added], least_share if added == unnamed and not proposal.is_local else 0.0
    gain = score.gain_over(anywhere(())) - proposal.chance
    if gain <= np.nansum(np.maximum(score.allowance(), least * score.signal)):
        return (), 0.0, 0.0
    return added, gain / count, float(score.misfit.mean())


def _untaught(model: FitModel, scan: ScanModel, added: Peaks) -> Fitter:
    """Return the fitter with these peaks added, and without what the mean has taught."""
    fat = tuple(prior for prior in scan.learned if prior.name == FAT)
    untaught = replace(scan, learned=fat, adaptation=Adaptation())
    if not model.fitter.takes_basis:  # a list of peaks has no background to take up a hump
        hump_samples = Pattern(model.fitter_for(untaught).model).hump_samples
        untaught = replace(untaught, skip=scan.skip + hump_samples)
    return model.with_peaks((*scan.extra_peaks, *added)).fitter_for(untaught)


def _realigned(fitter: Fitter, voxels: Aligned, is_local: bool) -> Score:
    """Return the voxels' score where they are, or where the fitter's pattern puts them.

    A peak that was lacking may have misplaced a voxel a little, as acetate does where it passes for
    NAA. And a voxel that lies beyond the search only seems to have other peaks.
    """
    voxels = voxels.last(fitter.model.sampling.n_points)
    pattern = Pattern(fitter.model, fitter.nuisance_ppm)
    score, sampling = _fitted(fitter, voxels, is_local), fitter.model.sampling
    far_hz = min(
        4 * sampling.profile.max_offset_ppm * sampling.frequency_mhz, sampling.bandwidth_hz / 2
    )
    fitted_hz = np.zeros(len(voxels.fids))
    for reach_hz in (2 * pattern.same_match_hz, far_hz):
        match = pattern.match(voxels.fids, pattern.offsets(-reach_hz, reach_hz))
        if (np.abs(match.offset_hz - fitted_hz) > pattern.width_hz / 2).any():
            back = rotations(-match.offset_hz, -match.phase, fitter.model.times_s)
            moved = _fitted(fitter, voxels._replace(fids=voxels.fids * back), is_local)
            score = Score(*np.where(moved.chi2 < score.chi2, moved, score))
            fitted_hz = match.offset_hz
    return score


def _fitted(fitter: Fitter, voxels: Aligned, is_local: bool) -> Score:
    """Return a fit's score, once a lineshape that all peaks share has been allowed for.

    Otherwise a second peak would mend a line that is lopsided.
    """
    model = fitter.model
    voxels = voxels.last(model.sampling.n_points)
    pattern = Pattern(model, fitter.nuisance_ppm)
    estimates = fitter.fit(voxels.block(Starter(pattern, model.start)))
    fits, residuals = explain(model, voxels.fids, estimates)
    if estimates.lineshape is None:
        changes = np.nan_to_num(fits)[..., None] * lineshape_changes(pattern, fits.shape[1]).T
        shapes = np.linalg.qr(changes)[0]
        residuals -= (shapes @ (shapes.conj().mT @ residuals[..., None]))[..., 0]
    score = score_of(fitter, estimates, fits, residuals, voxels.noise_sd)
    if not model.is_stand_in.any():
        return score
    # What the stand-ins hold is the model's error. In a lesion they would also take its succinate.
    stand_ins = sum_lines(model.lines(estimates.theta)[..., model.is_stand_in], model.times_s)
    unexplained = energy_of(stand_ins) / voxels.noise_sd**2
    chi2 = score.chi2 + unexplained if is_local else score.chi2
    return score._replace(chi2=chi2, misfit=score.misfit + unexplained)
