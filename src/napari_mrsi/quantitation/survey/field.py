"""The frequency offset and the phase as smooth maps over the grid.

The pattern proposes a few offsets for each voxel. Some voxels leave no doubt: they have one
candidate, or fits have decided between their candidates. Water then decides for others. From all
these the field grows outwards, as in phase unwrapping: a voxel takes the candidate that is in line
with its neighbours. So a tumour, whose choline also matches creatine, gets its place from its rim.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.field import Field
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.noise import energy_of, rough_noise_sd
from napari_mrsi.quantitation.alignment import Aligner
from napari_mrsi.quantitation.choice import RIVAL_SHARE, beyond_chance
from napari_mrsi.quantitation.pattern import CANDIDATES, SIGNAL, Match
from napari_mrsi.quantitation.survey.volume import each_voxel
from napari_mrsi.runtime.threads import Work

_REACH_PER_MEDIAN = np.sqrt(beyond_chance()) / 0.6745
"""How far normal errors reach, over the median of their sizes."""
_WATER_REACH_PPM = 0.1
"""How far the metabolites may lie from where water puts them, at body temperature."""
_FEWEST_NEIGHBOURS = 3
"""With the voxel itself. The median of fewer would follow one that is wrong."""


class Candidates(NamedTuple):
    """What the pattern proposes for all n voxels of a grid.

    Attributes
    ----------
    offsets_hz, phases
        (`CANDIDATES`, n), the best first. They are NaN where a match is noise, or no rival.
    best_hz, energy, purity
        (n,) Of the best match, even in noise; and its share of all that the voxel holds.
    """

    offsets_hz: Floats
    phases: Floats
    best_hz: Floats
    energy: Floats
    purity: Floats
    noise_sd: Floats

    @property
    def best(self) -> Match:
        return Match(self.best_hz, self.phases[0], self.energy)

    @property
    def has_rivals(self) -> NDArray[np.bool_]:
        return np.isfinite(self.offsets_hz[1])

    def nearest(self, field: Field, voxels: NDArray[np.intp]) -> Floats:
        """Return these voxels' offsets that are nearest to a field; NaN where none is in line."""
        offsets = self.offsets_hz[:, voxels]
        distances = np.where(field.has_offset(offsets), np.abs(offsets - field.offset_hz), np.inf)
        nearest = offsets[distances.argmin(axis=0), np.arange(len(voxels))]
        return np.where(np.isfinite(distances.min(axis=0)) & field.is_known, nearest, np.nan)


def find_candidates(data: Spectra, aligner: Aligner, points: slice, work: Work) -> Candidates:
    pattern = aligner.pattern
    searched = pattern.offsets(*aligner.search.widest_hz)

    def propose(fids: NDArray) -> Floats:
        offsets, phases, energies = pattern.candidates(fids, searched)
        noise_sd = rough_noise_sd(fids)
        is_clear = energies > np.maximum(RIVAL_SHARE * energies[0], SIGNAL * noise_sd**2)
        purity = energies[0] / (energy_of(pattern.head(fids)) + 1e-300)
        clear_hz = np.where(is_clear, offsets, np.nan)
        return np.vstack([clear_hz, phases, offsets[0], energies[0], purity, noise_sd])

    rows = each_voxel(data, points, propose, work).reshape(-1, data.geometry.n_voxels)
    return Candidates(rows[:CANDIDATES], rows[CANDIDATES : 2 * CANDIDATES], *rows[2 * CANDIDATES :])


class FieldFinder:
    """Settles the offsets of a grid's voxels, one kind of evidence after another."""

    def __init__(self, candidates: Candidates, shape: tuple[int, ...], width_hz: float) -> None:
        """A voxel within ``width_hz`` of the field is always in line."""
        self._candidates, self._width_hz = candidates, width_hz
        self._neighbours = _neighbours(shape)
        self._offsets_hz = np.where(candidates.has_rivals, np.nan, candidates.offsets_hz[0])
        self._by_water = Field.unknown(len(self._offsets_hz))

    @property
    def undecided(self) -> NDArray[np.bool_]:
        return self._candidates.has_rivals & np.isnan(self._offsets_hz)

    def decide(self, voxels: NDArray[np.intp], fitted_hz: Floats) -> None:
        """Take the offsets at which these voxels have fitted clearly best."""
        reach = np.full(len(voxels), self._width_hz)
        fitted = Field.unknown(len(voxels))._replace(offset_hz=fitted_hz, offset_reach_hz=reach)
        self._offsets_hz[voxels] = self._candidates.nearest(fitted, voxels)

    def follow_water(self, water_hz: Floats, frequency_mhz: float) -> None:
        """Let water decide where it allows one candidate only.

        The voxels that are decided already show how closely the metabolites follow it, since
        temperature moves water, and its suppression distorts it.
        """
        apart = self._offsets_hz - water_hz
        apart = apart[np.isfinite(apart)]
        centre, reach = 0.0, _WATER_REACH_PPM * frequency_mhz
        if len(apart):
            centre = float(np.median(apart))
        if len(apart) >= _FEWEST_NEIGHBOURS:
            reach = _REACH_PER_MEDIAN * np.median(np.abs(apart - centre))
        reaches = np.where(np.isfinite(water_hz), max(reach, self._width_hz), np.inf)
        self._by_water = self._by_water._replace(
            offset_hz=np.nan_to_num(water_hz) + centre, offset_reach_hz=reaches
        )
        allowed = self._by_water.has_offset(self._candidates.offsets_hz).sum(axis=0)
        voxels = np.flatnonzero(self.undecided & (allowed == 1))
        self._offsets_hz[voxels] = self._candidates.nearest(self._by_water.take(voxels), voxels)

    def field(self) -> Field:
        """Grow the decided voxels, and return what its neighbours, or else water, say of each."""
        self._grow()
        offsets = self._offsets_hz
        number = np.nan_to_num(np.abs(self._candidates.offsets_hz - offsets), nan=np.inf).argmin(0)
        phases = self._candidates.phases[number, np.arange(len(offsets))] + 0 * offsets
        around = self._around(offsets)
        voxels = np.flatnonzero(np.isfinite(around).sum(axis=0) >= _FEWEST_NEIGHBOURS)
        field = Field(*map(np.copy, self._by_water))
        if not len(voxels):
            return field
        around, phases_around = around[:, voxels], self._around(phases)[:, voxels]
        offset_hz = _median(around)
        phase = np.angle(np.nansum(np.exp(1j * phases_around), axis=0))
        field.offset_hz[voxels], field.phase[voxels] = offset_hz, phase
        field.offset_reach_hz[voxels] = np.maximum(
            _reach(around - offset_hz, around - offsets[voxels]), self._width_hz
        )
        field.phase_reach[voxels] = np.maximum(
            _reach(_wrapped(phases_around - phase), _wrapped(phases_around - phases[voxels])),
            np.pi / 2,
        )
        return field

    def _grow(self) -> None:
        offsets, first_candidates = self._offsets_hz, self._candidates.offsets_hz[0]
        steps = self._around(first_candidates) - first_candidates
        reach = max(_usual_reach(steps), self._width_hz)
        while len(voxels := np.flatnonzero(self.undecided)):
            expected_hz = _median(self._around(offsets, voxels))
            reaches = np.where(np.isfinite(expected_hz), reach, np.inf)
            expected = Field.unknown(len(voxels))._replace(
                offset_hz=expected_hz, offset_reach_hz=reaches
            )
            offsets[voxels] = self._candidates.nearest(expected, voxels)
            if np.isnan(offsets[voxels]).all():
                return

    def _around(self, values: Floats, voxels: NDArray[np.intp] | slice = slice(None)) -> Floats:
        """Return (neighbour, voxel), with NaN beyond the grid."""
        return np.append(values, np.nan)[self._neighbours[:, voxels]]


def _neighbours(shape: tuple[int, ...]) -> NDArray[np.intp]:
    """Return the flat numbers (neighbour, voxel) of each voxel's 3×3×3 block; -1 is outside."""
    margins = [int(size > 1) for size in shape]
    numbers = np.arange(np.prod(shape)).reshape(shape)
    padded = np.pad(numbers, np.transpose([margins, margins]), constant_values=-1)
    return np.lib.stride_tricks.sliding_window_view(padded, shape).reshape(-1, numbers.size)


def _median(values: Floats) -> Floats:
    """Return the median of each column's finite values, or NaN."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)
    columns = np.arange(values.shape[1])
    return (ordered[(count - 1) // 2, columns] + ordered[count // 2, columns]) / 2


def _usual_reach(steps: Floats) -> float:
    """Return how far the steps between neighbours reach in the grid as a whole."""
    steps = np.delete(steps, len(steps) // 2, axis=0)  # each voxel's step to itself
    sizes = np.abs(steps[np.isfinite(steps)])
    return float(_REACH_PER_MEDIAN * np.median(sizes)) if len(sizes) else 0.0


def _reach(deviations: Floats, steps: Floats) -> Floats:
    """Return the whole grid's reach, or more where the field is steep."""
    return np.maximum(_REACH_PER_MEDIAN * _median(np.abs(deviations)), _usual_reach(steps))


def _wrapped(phase: Floats) -> Floats:
    return (phase + np.pi) % (2 * np.pi) - np.pi
