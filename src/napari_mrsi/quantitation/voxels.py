"""Fitting a block of voxels: align, fit, judge, and fit other candidates where that is in doubt."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Block
from napari_mrsi.model.arrays import part_of
from napari_mrsi.model.field import Field
from napari_mrsi.model.lines import BASELINE, FAT, FREQUENCY, PHASE
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Window
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.traits import MISALIGNMENT_REASONS
from napari_mrsi.processing.apodisation import window_values
from napari_mrsi.processing.lipids import band_energies
from napari_mrsi.processing.noise import energy_of, rough_noise_sd
from napari_mrsi.quantitation.alignment import Aligner
from napari_mrsi.quantitation.choice import CLEAR_CHI2, CLEAR_SDS
from napari_mrsi.quantitation.conflict import with_conflict
from napari_mrsi.quantitation.contest import Contest, Fitted, Measured, Rivals
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import CANDIDATES, SIGNAL, Match, Pattern, rotations
from napari_mrsi.quantitation.residuals import ResidualJudge
from napari_mrsi.quantitation.starts import (
    Starter,
    explain,
    fitted_phases,
    penalty,
    soft_cost,
    widened,
)
from napari_mrsi.quantitation.status import MOST_UNWANTED
from napari_mrsi.quantitation.values import Reporter

_FURTHER = 2.5
"""A voxel with no reference is also looked for in this many times the span: in ¹H, far enough to
tell a missing NAA from one that was taken for creatine."""


class VoxelFitter:
    """Fits any voxel of a scan, alone, by what the survey has settled for them all.

    ``lean`` does so for the voxels that no fat from outside reaches.
    """

    def __init__(self, model: FitModel, scan: ScanModel, windows: Sequence[Window] = ()) -> None:
        """``windows`` are those with which the spectra are shown, for their SNR and widths."""
        assert scan.offsets and scan.start is not None and scan.noise_lags is not None
        self.fitter = fitter = model.fitter_for(scan)
        self.points = slice(scan.skip, scan.end)
        pattern, ranges = Pattern(fitter.model, model.nuisance_ppm), fitter.ranges_ppm
        self.aligner = Aligner(pattern, scan.offsets)
        self.starter = Starter(pattern, scan.start)
        self.restarter = Starter(pattern, widened(fitter.model, 1.5))
        window = window_values(windows, scan.end, fitter.model.sampling.dwell_s)[self.points]
        self.judge = ResidualJudge(
            pattern, ranges, model.nuisance_ppm, scan.noise_lags, self.aligner.centre_hz, window
        )
        self.reporter = Reporter(self.judge, ranges, model.sides, windows)
        self._adapt = model.adapt
        self._peaks_look_alike = model.adapt and fitter.model.sampling.profile.shared_widths
        self._reach = _FURTHER if model.adapt and model.max_offset_ppm is None else 1.0
        self.doubts = Reason.LOOKS_MIRRORED if scan.mirrored else Reason(0)
        # Where the scan's mean has unusual lines too, a voxel that has them is not lost.
        usual = soft_cost(fitter.model, scan.start) < len(fitter.model.soft_rows) + CLEAR_CHI2
        self._harmless = Reason(0) if usual else Reason.UNUSUAL_LINES
        self.lean = self
        if (lean := tuple(prior for prior in scan.learned if prior.name != FAT)) != scan.learned:
            self.lean = copy(self)
            self.lean.fitter = model.fitter_for(replace(scan, learned=lean))

    def fit(
        self, fids: NDArray, water: NDArray | None = None, field: Field | None = None
    ) -> tuple[NDArray[np.uint8], NDArray[np.intp], Fitted | None]:
        """Return each voxel's status, which voxels have a fit, and that fit."""
        field = field or Field.unknown(len(fids))
        fids = fids[:, self.points].astype(np.complex128)
        energy = energy_of(fids)
        status = np.where(np.isfinite(energy), Status.EMPTY, Status.FAILED).astype(np.uint8)
        chosen = np.flatnonzero(np.isfinite(energy) & (energy > 0))
        if not len(chosen):
            return status, chosen, None
        fids = fids if len(chosen) == len(fids) else fids[chosen]
        voxels = Measured(fids, part_of(water, np.s_[chosen, self.points]), rough_noise_sd(fids))
        best = self.aligner.match(fids)
        least_energy = self.fitter.model.traits.min_signal_energy * voxels.noise_sd**2
        rings = self.aligner.pattern.signal_sds(fids, voxels.noise_sd) > CLEAR_SDS
        keep = np.flatnonzero((best.energy > least_energy) | rings)
        if not len(keep):
            return status, keep, None
        chosen = chosen[keep]
        fitted = self._best_fit(voxels.take(keep), best.take(keep), field.take(chosen))
        reason, fitted_status = fitted.values.reason, fitted.values.status
        if self.reporter.rules.has_pairs:  # other signals vouch for one that the tissue lacks
            reason[reason == Reason.WEAK_REFERENCE] = 0
        has_values = fitted_status <= Status.DOUBTFUL
        fitted_status[has_values] = np.where(reason[has_values], Status.DOUBTFUL, Status.OK)
        status[chosen] = fitted_status
        return status, chosen, fitted

    def _best_fit(self, voxels: Measured, best: Match, field: Field) -> Fitted:
        """Fit each voxel in line with the field, and then wherever else it may lie.

        The first fit stays unless another is clearly better.
        """
        model = self.fitter.model
        first, moved = self.aligner.in_line(voxels.fids, best, field)
        fitted = self._attempt(voxels, first, self.starter)
        contest = Contest(fitted, field, self.aligner.pattern.same_match_hz)
        if len(moved):
            contest.enter(moved, self._attempt(voxels.take(moved), best.take(moved), self.starter))

        is_hopeful = np.ones(len(voxels.fids), bool)
        if model.traits.downweights_lipids:  # mostly fat stays doubtful however it starts
            fat, rest, _ = band_energies(voxels.fids, model.sampling, voxels.noise_sd)
            is_hopeful = fat < MOST_UNWANTED * rest

        def is_doubted(reasons: Reason) -> NDArray[np.bool_]:
            return is_hopeful & (fitted.values.reason & (reasons & ~self._harmless).value > 0)

        # A weak reference may mean a wrong offset, but other starting values won't strengthen it.
        if len(again := np.flatnonzero(is_doubted(MISALIGNMENT_REASONS & ~Reason.WEAK_REFERENCE))):
            attempt = self._attempt(voxels.take(again), first.take(again), self.restarter)
            contest.enter(again, attempt)

        rivals = Rivals(self.aligner, voxels, field, first, best)
        is_loose = ~field.is_known
        if self._peaks_look_alike:
            is_loose = field.offset_reach_hz > self.aligner.pattern.same_match_hz
        has_more = is_hopeful
        for _ in range(CANDIDATES - 1):
            in_doubt = is_doubted(MISALIGNMENT_REASONS)
            chosen, rival = rivals.next(has_more & (in_doubt | is_loose), in_doubt, reach=1.0)
            if not len(chosen):
                break
            contest.enter(chosen, self._attempt(voxels.take(chosen), rival, self.restarter))
            has_more = np.isin(np.arange(len(has_more)), chosen)
        in_doubt = is_doubted(model.traits.far_rival_reasons)
        chosen, rival = rivals.next(in_doubt, in_doubt, self._reach)
        if len(chosen):
            contest.enter(chosen, self._attempt(voxels.take(chosen), rival, self.restarter))
        self._doubt_places(fitted, contest, field)
        return fitted

    def _doubt_places(self, fitted: Fitted, contest: Contest, field: Field) -> None:
        """Doubt the voxels whose peaks may have been given the wrong names.

        A voxel must fit clearly better than at any rival offset that the field allows. To overrule
        the field it must beat every rival, and show two of its signals.
        """
        reason = fitted.values.reason
        has_values = fitted.values.status <= Status.DOUBTFUL
        in_line = field.has_offset(fitted.offset_hz) & field.has_phase(fitted.phase)
        is_tied, is_tied_in_line = contest.ties()
        lacks_pair = reason & Reason.ILL_DETERMINED.value > 0
        reason[has_values & ~in_line & (is_tied | lacks_pair)] |= Reason.OUT_OF_LINE.value
        if self._peaks_look_alike:
            reason[has_values & in_line & is_tied_in_line] |= Reason.LONE_PEAK.value

    def _attempt(self, voxels: Measured, match: Match, starter: Starter) -> Fitted:
        model, (fids, water, noise_sd) = self.fitter.model, voxels
        back = rotations(-match.offset_hz, -match.phase, model.times_s)
        aligned = fids * back
        found = self.fitter.fit(Block(aligned, noise_sd, starter.starts(aligned, noise_sd), water))
        fits, residuals = explain(model, aligned, found)
        explained = energy_of(fits)
        left = self.judge.judge(residuals, fits, noise_sd, found.spent)
        lines = model.lines(found.theta)
        moves_hz = lines[:, FREQUENCY] - model.lines(model.start)[FREQUENCY]
        offset_hz = match.offset_hz + np.median(moves_hz[:, model.metabolite != BASELINE], axis=1)
        lines[:, FREQUENCY] += match.offset_hz[:, None]
        lines[:, PHASE] += match.phase[:, None]
        phase = fitted_phases(model, lines)
        if found.time_shift_s is not None:  # its first-order phase pivots on the aligned centre
            lines[:, PHASE] -= (2 * np.pi * match.offset_hz * found.time_shift_s)[:, None]
        found = with_conflict(model, found) if self._adapt else found
        values = self.reporter.values(found, lines, offset_hz, noise_sd, left)

        noise = left.noise_sd**2 * self.judge.colour(np.zeros(1))
        rings = self.aligner.pattern.signal_sds(fids, np.sqrt(noise)) > CLEAR_SDS
        empty = (match.energy < SIGNAL * noise) & ~rings
        empty &= explained < (SIGNAL + 2 * len(model.start)) * noise
        failed = ~np.isfinite(left.variance)
        values.reason[:] |= self.doubts.value
        values.reason[self.aligner.at_edge(match.offset_hz)] |= Reason.EDGE_OF_SEARCH.value
        values.reason[failed], values.reason[empty] = Reason.NOT_CONVERGED, 0
        values.status[:] = np.select(
            [failed, empty, values.reason > 0], [Status.FAILED, Status.EMPTY, Status.DOUBTFUL]
        )
        variance = noise_sd**2
        chi2 = np.where(failed, np.inf, left.squares / variance + penalty(model, found))
        background = None if found.background is None else found.background * back.conj()
        return Fitted(
            values, lines, offset_hz, phase, chi2, left.misfit / variance,
            left.signal / variance, background, found.lineshape, found.time_shift_s,
        )  # fmt: skip
