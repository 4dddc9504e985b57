"""Find peaks that the model lacks, in the whole grid or in a lesion, and add them to the model.

`PeakScreen` proposes a peak, with a few voxels that contain it. Those voxels are then fitted
without the peak, with the peak, and with each *known molecule* that it might be, such as succinate
or acetate. The best candidate is added if it fits clearly better than no peak. This is repeated
until nothing more is found, or until a limit on the added or the rejected peaks is reached.

The voxels are fitted one by one, and not as their mean, because the mean of unlike tissues has
peaks that none of its voxels has.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_mrsi.fitters.interface import Fitter
from napari_mrsi.fitters.ranges import Ranges
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.extra_peaks import (
    ACETATE,
    ExtraPeak,
    abscess_molecules,
    usual_molecules_near,
)
from napari_mrsi.model.lines import SCALP_FAT_PRIOR_NAME, Adaptation
from napari_mrsi.model.messages import Message
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.processing.lipids import LIPID_PPM
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.quantitation.choice import MIN_MODEL_ERROR, Score
from napari_mrsi.quantitation.evaluation import fits_and_residuals, score_fit
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import Pattern, lineshape_basis, phase_ramps
from napari_mrsi.quantitation.starts import Starter
from napari_mrsi.quantitation.survey.learning import AlignedVoxels
from napari_mrsi.quantitation.survey.screen import PeakProposal, PeakScreen

_MAX_EXTRA_PEAKS = 5
"""The search stops when this many peaks have been added."""
_MAX_REJECTIONS = 2
"""The search also stops when the fits have rejected this many proposals."""
_N_PRETEST_VOXELS = 4
"""The number of voxels in the quick test that comes before the full test of a proposal."""
_MIN_PROTON_ENERGY_FRACTION = 3e-3
"""The fraction of the signal's energy that a ¹H peak must explain, if it is in most voxels and is
not a known molecule. A basis set with wrong timings leaves up to this much beside a multiplet.
A misfit above this fraction also skips the quick test, and adds an abscess's molecules to the
candidates. Other nuclei use `MIN_MODEL_ERROR` for both rules."""
_WATER_WINGS_PPM = 3.95, 4.3
"""This range is not searched in ¹H. The residual water there differs from voxel to voxel, and looks
like the peaks of a lesion."""
_FAR_SEARCH_FACTOR = 4
"""In the test of a peak, voxels are realigned within this many times the nucleus's usual limit on
the offset."""

Peaks = tuple[ExtraPeak, ...]


class SurveyState(NamedTuple):
    """The survey's results for one set of extra peaks.

    Attributes
    ----------
    scan_model
        The complete model of the scan, with those peaks.
    voxels
        Aligned voxels from all over the grid, in which further peaks can be sought.
    """

    scan_model: ScanModel
    voxels: AlignedVoxels


class _ConfirmedPeaks(NamedTuple):
    """Peaks that have passed the test.

    ``gain`` is their fall of χ² beyond the noise threshold, and ``misfit`` is the misfit that
    remains. Both are means over the tested voxels.
    """

    peaks: Peaks
    gain: float
    misfit: float


def add_missing_peaks(
    exam: Exam,
    model: FitModel,
    state: SurveyState,
    survey_with_peaks: Callable[[Peaks], SurveyState],
) -> ScanModel:
    """Return the scan's model with any peaks that it lacked, and with a warning about them.

    A prior that is used as written is not changed, and only gets the warning. ``state`` is the
    survey without extra peaks, and ``survey_with_peaks`` repeats the survey with some.
    """
    scan_model = _search_for_peaks(exam, model, state, survey_with_peaks)
    if not scan_model.extra_peaks:
        return scan_model

    nucleus = exam.scan.sampling.nucleus
    descriptions = "; ".join(peak.describe(nucleus) for peak in scan_model.extra_peaks)
    if not model.adapt:
        text = (
            f"The scan holds signal that the prior lacks: {descriptions}. The prior was "
            "followed as written, so nearby peaks may be wrong by more than their SDs. Add the "
            "signal to the prior, or give --adapt."
        )
        return state.scan_model.with_messages(Message.warning("peak-lacking", text))
    names = ", ".join(peak.name for peak in scan_model.extra_peaks)
    text = (
        f"The scan holds signal that the model lacks: {descriptions}. It was added to the "
        f"model, and is mapped as {names}. Check the spectra where it is strong, because an "
        "artefact can look the same."
    )
    return scan_model.with_messages(Message.warning("peak-added", text))


def _search_for_peaks(
    exam: Exam,
    model: FitModel,
    state: SurveyState,
    survey_with_peaks: Callable[[Peaks], SurveyState],
) -> ScanModel:
    """Add peaks for as long as each fits clearly better, and return the last accepted model.

    A real spectrum always has some misfit. So the added peaks are provisional, and are accepted
    only when together they explain more than the misfit that remains. Two cases are accepted
    without that condition: a known molecule in a lesion, and acetate, which is otherwise mistaken
    for NAA.
    """
    excluded_ppm = _excluded_ranges(exam, model)
    accepted = state.scan_model
    provisional_gain = 0.0
    rejected: list[ExtraPeak] = []
    while len(state.scan_model.extra_peaks) < _MAX_EXTRA_PEAKS and len(rejected) < _MAX_REJECTIONS:
        current_peaks = state.scan_model.extra_peaks
        screen = PeakScreen(model.with_peaks(current_peaks), state.scan_model, excluded_ppm)
        proposal = screen.propose(state.voxels, rejected)
        if proposal is None:
            break
        confirmed = _test_proposal(model, state, proposal)
        if confirmed is None:
            rejected.append(proposal.peak)
            continue

        state = survey_with_peaks((*current_peaks, *confirmed.peaks))
        provisional_gain += confirmed.gain
        is_known_molecule = proposal.peak not in confirmed.peaks
        if (
            provisional_gain > confirmed.misfit
            or (is_known_molecule and proposal.is_local)
            or ACETATE in confirmed.peaks
        ):
            accepted = state.scan_model
            provisional_gain = 0.0
    return accepted


def _excluded_ranges(exam: Exam, model: FitModel) -> Ranges:
    """Return the ranges of ppm in which no extra peak is sought."""
    profile = exam.scan.sampling.nucleus_profile
    ranges_ppm = list(model.nuisance_ppm)
    # The shift of Pi depends on pH. So Pi is smeared in the mean of a time course's frames, and the
    # signal of a basis set cannot follow it far.
    if profile.moving_peak_range_ppm and (exam.frames is not None or model.fitter.takes_basis):
        ranges_ppm.append(profile.moving_peak_range_ppm)
    if profile.has_water_and_fat:
        ranges_ppm.append(_WATER_WINGS_PPM)
        # Fat can have any phase. One added peak would not model it, and would only hide its harm.
        if not model.fitter.takes_basis:
            ranges_ppm.append(LIPID_PPM)
    return tuple(ranges_ppm)


def _test_proposal(
    model: FitModel, state: SurveyState, proposal: PeakProposal
) -> _ConfirmedPeaks | None:
    """Fit the proposal's voxels with each candidate, and return the peaks to add, if there are any.

    A candidate is a tuple of peaks: the proposed peak itself, or one or two known molecules.
    """
    scan_model = state.scan_model
    voxels = state.voxels.take(proposal.voxels)
    n_voxels = len(voxels.fids)
    sampling = model.models[0].sampling
    is_proton = sampling.nucleus_profile.has_water_and_fat
    min_energy_fraction = _MIN_PROTON_ENERGY_FRACTION if is_proton else MIN_MODEL_ERROR
    metabolites = model.with_peaks(scan_model.extra_peaks).metabolites
    unnamed: Peaks = (proposal.peak,)
    molecules = usual_molecules_near(proposal.peak, metabolites, sampling.nucleus)

    # The full fitter often explains what the linear screen could not. A pretest on the best few
    # voxels shows that quickly.
    best_voxels = voxels.take(slice(_N_PRETEST_VOXELS))

    def pretest_score(peaks: Peaks) -> Score:
        return _score_voxels(_test_fitter(model, scan_model, peaks), best_voxels, proposal.is_local)

    plain_score = pretest_score(())

    def passes_pretest(peaks: Peaks) -> bool:
        n_pretested = len(best_voxels.fids)
        return pretest_score(peaks).clearly_beats(plain_score, degrees_of_freedom=n_pretested)

    if plain_score.misfit.sum() > min_energy_fraction * np.nansum(plain_score.signal_energy):
        # The misfit is large, so the voxels may be from an abscess whose acetate was taken for NAA.
        molecules += abscess_molecules(metabolites)
    elif not any(map(passes_pretest, [unnamed, *molecules])):
        return None

    def full_score(peaks: Peaks) -> Score:
        fitter = _test_fitter(model, scan_model, peaks)
        if model.adapt:
            return _score_with_realignment(fitter, voxels, proposal.is_local)
        return _score_voxels(fitter, voxels, proposal.is_local)

    # Among candidates that fit about equally well, one peak is preferred to two, and a known
    # molecule is preferred to the unnamed peak.
    candidates = sorted([*molecules, unnamed], key=len)
    scores = {peaks: full_score(peaks) for peaks in candidates}
    top_score = max(scores.values(), key=lambda score: score.gain_over(scores[unnamed]))
    winner = next(
        peaks
        for peaks in candidates
        if not top_score.clearly_beats(scores[peaks], degrees_of_freedom=n_voxels)
    )

    # An unnamed peak that is in most voxels must also explain a minimum fraction of the signal.
    score = scores[winner]
    required_fraction = min_energy_fraction if winner == unnamed and not proposal.is_local else 0.0
    margins = np.maximum(score.model_error_margin(), required_fraction * score.signal_energy)
    gain = score.gain_over(full_score(())) - proposal.noise_threshold
    if gain <= np.nansum(margins):
        return None
    return _ConfirmedPeaks(winner, gain / n_voxels, float(score.misfit.mean()))


def _test_fitter(model: FitModel, scan_model: ScanModel, new_peaks: Peaks) -> Fitter:
    """Return the fitter with these peaks added, and without what was learned from the mean.

    The scan's earlier extra peaks, and the learned priors on the scalp's fat, are kept.
    """
    fat_priors = tuple(
        prior for prior in scan_model.learned_priors if prior.name == SCALP_FAT_PRIOR_NAME
    )
    plain_scan = replace(scan_model, learned_priors=fat_priors, adaptation=Adaptation())
    if not model.fitter.takes_basis:
        # A list of peaks has no background that could absorb a broad hump, so the hump is skipped.
        hump_points = Pattern(model.fitter_for(plain_scan).model).hump_points
        plain_scan = replace(plain_scan, first_sample=scan_model.first_sample + hump_points)
    return model.with_peaks((*scan_model.extra_peaks, *new_peaks)).fitter_for(plain_scan)


def _score_with_realignment(fitter: Fitter, voxels: AlignedVoxels, is_local: bool) -> Score:
    """Return each voxel's best score: as it is aligned now, or realigned by this fitter's pattern.

    Two ranges of offset are searched. The near one is for a voxel that the missing peak has
    misaligned a little, as acetate does when it is taken for NAA. The far one is for a voxel whose
    true offset lies outside the survey's range, and which only seems to have other peaks.
    """
    sampling = fitter.model.sampling
    voxels = voxels.last_points(sampling.n_points)
    pattern = Pattern(fitter.model, fitter.nuisance_ppm)
    score = _score_voxels(fitter, voxels, is_local)

    near_hz = 2 * pattern.resolution_hz
    far_hz = _FAR_SEARCH_FACTOR * sampling.nucleus_profile.max_offset_ppm * sampling.frequency_mhz
    far_hz = min(far_hz, sampling.bandwidth_hz / 2)
    last_offsets_hz = np.zeros(len(voxels.fids))
    for max_offset_hz in (near_hz, far_hz):
        match = pattern.match(voxels.fids, pattern.offsets(-max_offset_hz, max_offset_hz))
        if (np.abs(match.offset_hz - last_offsets_hz) > pattern.linewidth_hz / 2).any():
            correction = phase_ramps(-match.offset_hz, -match.phase, fitter.model.times_s)
            realigned = voxels._replace(fids=voxels.fids * correction)
            new_score = _score_voxels(fitter, realigned, is_local)
            score = Score(*np.where(new_score.chi2 < score.chi2, new_score, score))
            last_offsets_hz = match.offset_hz
    return score


def _score_voxels(fitter: Fitter, voxels: AlignedVoxels, is_local: bool) -> Score:
    """Fit the voxels, and return their score after allowing for a lineshape that all peaks share.

    Without that allowance, an extra peak would be rewarded for modelling an asymmetric line.
    ``is_local`` says that the proposed peak is in only a few voxels, as in a lesion.
    """
    model = fitter.model
    voxels = voxels.last_points(model.sampling.n_points)
    pattern = Pattern(model, fitter.nuisance_ppm)
    estimates = fitter.fit(voxels.as_block(Starter(pattern, model.start)))
    fits, residuals = fits_and_residuals(model, voxels.fids, estimates)
    if estimates.lineshape is None:  # the fitter has not fitted a lineshape, so project one out
        shape_changes = np.nan_to_num(fits)[..., None] * lineshape_basis(pattern, fits.shape[1]).T
        basis = np.linalg.qr(shape_changes)[0]
        residuals -= (basis @ (basis.conj().mT @ residuals[..., None]))[..., 0]
    score = score_fit(fitter, estimates, fits, residuals, voxels.noise_sd)
    if not model.is_multiplet_baseline.any():
        return score

    # The peaks of the multiplet baseline roughly represent the coupled metabolites in a ¹H list of
    # peaks. Their signal counts as misfit. In a lesion it also counts in χ², because they would
    # otherwise absorb the lesion's succinate.
    multiplet_baseline = sum_lines(
        model.lines(estimates.theta)[..., model.is_multiplet_baseline], model.times_s
    )
    multiplet_energy = energy_of(multiplet_baseline) / voxels.noise_sd**2
    chi2 = score.chi2 + multiplet_energy if is_local else score.chi2
    return score._replace(chi2=chi2, misfit=score.misfit + multiplet_energy)
