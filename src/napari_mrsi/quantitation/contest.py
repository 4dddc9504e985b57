"""The fits of one voxel at several offsets: which are tried, and which of them stays."""

from dataclasses import dataclass, is_dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats, part_of
from napari_mrsi.model.field import Field
from napari_mrsi.model.values import VoxelValues
from napari_mrsi.quantitation.alignment import Aligner
from napari_mrsi.quantitation.choice import RIVAL_SHARE, Score
from napari_mrsi.quantitation.pattern import CANDIDATES, SIGNAL, Match


@dataclass(frozen=True, eq=False)
class Fitted:
    """Fitted voxels, on the data's own axis and phase.

    Attributes
    ----------
    offset_hz, phase
        Where the fit has put the spectrum.
    chi2, misfit, signal
        Its `Score`, by which two fits of one voxel are compared.
    """

    values: VoxelValues
    lines: Floats
    offset_hz: Floats
    phase: Floats
    chi2: Floats
    misfit: Floats
    signal: Floats
    background: NDArray | None
    lineshape: NDArray | None
    time_shift_s: Floats | None

    def score(self, which: slice | NDArray = slice(None)) -> Score:
        return Score(self.chi2[which], self.misfit[which], self.signal[which])


class Measured(NamedTuple):
    """Voxels as they were measured, cut to the samples that are fitted."""

    fids: NDArray
    water: NDArray | None
    noise_sd: Floats

    def take(self, which: NDArray) -> "Measured":
        if len(which) == len(self.fids):
            return self
        return Measured(self.fids[which], part_of(self.water, which), self.noise_sd[which])


class Rivals:
    """Proposes further offsets for some voxels, away from all that they have been tried at."""

    def __init__(
        self, aligner: Aligner, voxels: Measured, field: Field, first: Match, best: Match
    ) -> None:
        self._aligner, self._voxels, self._field, self._best = aligner, voxels, field, best
        self._tried_hz = np.column_stack([first.offset_hz, best.offset_hz])

    def next(
        self, wanted: NDArray[np.bool_], in_doubt: NDArray[np.bool_], reach: float
    ) -> tuple[NDArray[np.intp], Match]:
        """Return the wanted voxels that have a rival worth a fit, and that rival.

        One that the field does not allow is only for a voxel in doubt, and it must match better.
        """
        chosen = np.flatnonzero(wanted)
        if not len(chosen):
            return chosen, self._best.take(chosen)
        fids, _, noise_sd = self._voxels.take(chosen)
        rival = self._aligner.match_elsewhere(fids, self._tried_hz[chosen], reach)
        self._tried_hz = np.column_stack([self._tried_hz, self._tried_hz[:, 0]])
        self._tried_hz[chosen, -1] = rival.offset_hz
        share, chance = RIVAL_SHARE * self._best.energy[chosen], SIGNAL * noise_sd**2
        is_worth = np.where(
            self._field.take(chosen).has_offset(rival.offset_hz),
            rival.energy > np.maximum(share, chance),
            (rival.energy > share + 2 * chance) & in_doubt[chosen],
        )
        return chosen[is_worth], rival.take(is_worth)


class Contest:
    """Keeps each voxel's best fit in ``fitted``, and the χ² of the runners-up at other offsets."""

    def __init__(self, fitted: Fitted, field: Field, same_hz: float) -> None:
        self._fitted, self._field, self._same_hz = fitted, field, same_hz
        self._runners_up = np.full((2, len(fitted.chi2)), np.inf)

    def enter(self, voxels: NDArray[np.intp], attempt: Fitted) -> None:
        """At the same offset and phase the lower χ² wins. Elsewhere it must be clearly lower."""
        fitted, field = self._fitted, self._field.take(voxels)
        held, held_hz = fitted.score(voxels), fitted.offset_hz[voxels]
        elsewhere = np.abs(attempt.offset_hz - held_hz) > self._same_hz
        elsewhere |= np.cos(attempt.phase - fitted.phase[voxels]) < 0
        is_clearly_better = attempt.score().beats_in_each(held, CANDIDATES)
        wins = np.where(elsewhere, is_clearly_better, attempt.chi2 + 1 < held.chi2)
        loser = np.where(elsewhere, np.where(wins, held.chi2, attempt.chi2), np.inf)
        in_line = field.has_offset(np.where(wins, held_hz, attempt.offset_hz))
        in_line &= field.has_phase(np.where(wins, fitted.phase[voxels], attempt.phase))
        losers = loser, np.where(in_line, loser, np.inf)
        self._runners_up[:, voxels] = np.fmin(self._runners_up[:, voxels], losers)
        copy_rows(fitted, voxels[wins], attempt, wins)

    def ties(self) -> NDArray[np.bool_]:
        """Return (2, n): whether a voxel fits about as well at another offset, and at one that is
        in line with the field."""
        winner = self._fitted.score()
        return ~winner.beats_in_each(winner._replace(chi2=self._runners_up), CANDIDATES)


def copy_rows(target: Any, rows: NDArray, source: Any, source_rows: NDArray) -> None:
    """Copy some voxels between two dataclasses of arrays."""
    for name, array in vars(target).items():
        if is_dataclass(array):
            copy_rows(array, rows, getattr(source, name), source_rows)
        elif array is not None:
            array[rows] = getattr(source, name)[source_rows]
