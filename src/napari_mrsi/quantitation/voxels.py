"""Fitting a block of voxels: align, fit, judge, and start again where that ended badly."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Block
from napari_mrsi.model.arrays import Floats, part_of
from napari_mrsi.model.lines import FAT, FREQUENCY, PHASE
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Window
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.values import VoxelValues
from napari_mrsi.processing.apodisation import window_values
from napari_mrsi.processing.lipids import band_energies
from napari_mrsi.processing.noise import energy_of, rough_noise_sd
from napari_mrsi.quantitation import status as rules
from napari_mrsi.quantitation.conflict import with_conflict
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import Aligner, Match, Pattern, rotations
from napari_mrsi.quantitation.residuals import ResidualJudge
from napari_mrsi.quantitation.starts import Starter, explain, soft_cost, widened
from napari_mrsi.quantitation.values import Reporter

_RIVAL_SHARE, _RIVAL_CHI2 = 0.6, 12.0
"""Another offset is tried if it matches this well. It must then fit better by this much, since a
far offset is unlikely, and among many one fits noise well."""
_MOSTLY_FAT = 12.0
"""With so many times the metabolites' energy in fat, a voxel stays doubtful however it starts."""
_FURTHER = 2.5
"""A voxel with no reference is also looked for in this many times the span: in ¹H, far enough to
tell a missing NAA from one that was taken for creatine."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """Fitted voxels, on the data's own axis and phase. ``cost`` ranks two attempts at one."""

    values: VoxelValues
    lines: Floats
    cost: Floats
    background: NDArray | None
    lineshape: NDArray | None
    time_shift_s: Floats | None


class VoxelFitter:
    """Fits any voxel of a scan, alone, by what the survey has settled for them all.

    ``lean`` does so for the voxels that no fat from outside reaches.
    """

    def __init__(self, model: FitModel, scan: ScanModel, windows: Sequence[Window]) -> None:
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
        self._reach = _FURTHER if model.adapt and model.max_offset_ppm is None else 1.0
        self.doubts = Reason.LOOKS_MIRRORED if scan.mirrored else Reason(0)
        self.lean = self
        if (lean := tuple(prior for prior in scan.learned if prior.name != FAT)) != scan.learned:
            self.lean = copy(self)
            self.lean.fitter = model.fitter_for(replace(scan, learned=lean))

    def fit(
        self, fids: NDArray, water: NDArray | None = None
    ) -> tuple[NDArray[np.uint8], NDArray[np.intp], Fitted | None]:
        """Each voxel's status, which voxels have a fit, and that fit."""
        fids = fids[:, self.points].astype(np.complex128)
        energy = energy_of(fids)
        status = np.where(np.isfinite(energy), Status.EMPTY, Status.FAILED).astype(np.uint8)
        chosen = np.flatnonzero(np.isfinite(energy) & (energy > 0))
        if not len(chosen):
            return status, chosen, None
        fids = _rows(fids, chosen)
        noise_sd = rough_noise_sd(fids)
        match = self.aligner.match(fids)
        keep = np.flatnonzero(
            (match.energy > self.fitter.model.traits.min_signal_energy * noise_sd**2)
            | self._rings(fids, noise_sd, rules.MAY_RING_SDS)
        )
        if not len(keep):
            return status, keep, None
        chosen, fids, noise_sd = chosen[keep], _rows(fids, keep), noise_sd[keep]
        match = Match(*(field[keep] for field in match))
        water = part_of(water, np.s_[chosen, self.points])
        fitted = self._attempt(fids, water, noise_sd, match, self.starter)
        self._restart(fitted, fids, water, noise_sd, match)
        reason, own = fitted.values.reason, fitted.values.status
        if self.reporter.rules.has_pairs:  # other signals vouch for one that the tissue lacks
            reason[reason == Reason.WEAK_REFERENCE] = 0
        own[(own == Status.DOUBTFUL) & (reason == 0)] = Status.OK
        status[chosen] = own
        return status, chosen, fitted

    def _rings(self, fids: NDArray, noise_sd: Floats, sds: float) -> NDArray[np.bool_]:
        """Whether the start of a FID has more energy than its end, whatever its spectrum."""
        head = self.aligner.pattern.head(fids)
        count = head.shape[1]
        chance = np.sqrt(1 / count + 0.02)  # the second term is the noise estimate's own error
        return energy_of(head) > 2 * count * noise_sd**2 * (1 + sds * chance)

    def _attempt(
        self, fids: NDArray, water: NDArray | None, noise_sd: Floats, match: Match, starter: Starter
    ) -> Fitted:
        model = self.fitter.model
        back = rotations(-match.offset_hz, -match.phase, model.times_s)
        aligned = fids * back
        found = self.fitter.fit(Block(aligned, noise_sd, starter.starts(aligned, noise_sd), water))
        fits, residuals = explain(model, aligned, found)
        explained = energy_of(fits)
        left = self.judge.judge(residuals, fits, noise_sd, found.spent)
        lines = model.lines(found.theta)
        lines[:, FREQUENCY] += match.offset_hz[:, None]
        lines[:, PHASE] += match.phase[:, None]
        if found.time_shift_s is not None:  # its first-order phase pivots on the aligned centre
            lines[:, PHASE] -= (2 * np.pi * match.offset_hz * found.time_shift_s)[:, None]
        found = with_conflict(model, found) if self._adapt else found
        values = self.reporter.values(found, lines, match.offset_hz, noise_sd, left)

        noise = left.noise_sd**2 * self.judge.colour(np.zeros(1))
        rings = self._rings(fids, np.sqrt(noise), rules.RINGS_SDS)
        empty = (match.energy < rules.SIGNAL * noise) & ~rings
        empty &= explained < (rules.SIGNAL + 2 * len(model.start)) * noise
        failed = ~np.isfinite(left.variance)
        values.reason[:] |= self.doubts.value
        values.reason[self.aligner.at_edge(match.offset_hz)] |= Reason.EDGE_OF_SEARCH.value
        values.reason[failed], values.reason[empty] = Reason.NOT_CONVERGED, 0
        values.status[:] = np.select(
            [failed, empty, values.reason > 0], [Status.FAILED, Status.EMPTY, Status.DOUBTFUL]
        )
        cost = left.squares + soft_cost(model, found.theta) * noise_sd**2
        background = None if found.background is None else found.background * back.conj()
        cost = np.where(failed, np.inf, cost)
        return Fitted(values, lines, cost, background, found.lineshape, found.time_shift_s)

    def _restart_stages(self) -> list[tuple[float, Reason]]:
        """For each further attempt: how far another offset is sought, in spans of the scan's
        offsets (0 keeps the offset), and the reasons for doubt that call for the attempt."""
        model, traits = self.fitter.model, self.fitter.model.traits
        # A weak reference may mean a wrong offset, but other starting values won't strengthen it.
        stages = [(0.0, Reason.POOR_RESIDUAL | Reason.NOT_CONVERGED | Reason.UNUSUAL_LINES)]
        stages += [(1.0, traits.near_rival_reasons) for _ in range(traits.near_rivals)]
        stages.append((self._reach, traits.far_rival_reasons))
        if soft_cost(model, self.starter.theta) < len(model.soft_rows) + rules.MAX_PRIOR_CHI2:
            return stages
        # The scan's mean has unusual lines too, so a voxel that has them is not lost.
        return [(reach, reasons & ~Reason.UNUSUAL_LINES) for reach, reasons in stages]

    def _restart(
        self, fitted: Fitted, fids: NDArray, water: NDArray | None, noise_sd: Floats, first: Match
    ) -> None:
        """Try other starting values, and then the best other offset. The better fit stays."""
        model, stages = self.fitter.model, self._restart_stages()
        hopeful = np.ones(len(fids), bool)
        if model.traits.downweights_lipids:
            fat, rest, _ = band_energies(fids, model.sampling, noise_sd)
            hopeful = fat < _MOSTLY_FAT * rest
        tried = np.tile(first.offset_hz[:, None], len(stages))
        for stage, (reach, causes) in enumerate(stages):
            bad = np.flatnonzero(hopeful & (fitted.values.reason & causes.value > 0))
            match, margin = Match(*(field[bad] for field in first)), 1.0
            if reach and len(bad):
                other = self.aligner.match_elsewhere(fids[bad], tried[bad], reach)
                tried[bad, stage] = other.offset_hz
                min_energy = model.traits.min_rival_energy * noise_sd[bad] ** 2
                floor = np.maximum(_RIVAL_SHARE * match.energy, min_energy)
                rival, margin = other.energy > floor, _RIVAL_CHI2
                bad, match = bad[rival], Match(*(field[rival] for field in other))
            if not len(bad):
                continue
            again = self._attempt(
                fids[bad], part_of(water, bad), noise_sd[bad], match, self.restarter
            )
            variance = np.maximum(noise_sd[bad] ** 2, again.cost / (2 * fids.shape[1]))
            better = again.cost + margin * variance < fitted.cost[bad]
            copy_rows(fitted, bad[better], again, better)


def copy_rows(target: Any, rows: NDArray, source: Any, source_rows: NDArray) -> None:
    """Copy some voxels between two dataclasses of arrays."""
    for name, array in vars(target).items():
        if is_dataclass(array):
            copy_rows(array, rows, getattr(source, name), source_rows)
        elif array is not None:
            array[rows] = getattr(source, name)[source_rows]


def _rows(fids: NDArray, chosen: NDArray[np.intp]) -> NDArray:
    return fids if len(chosen) == len(fids) else fids[chosen]
