"""Estimate the *field*: smooth maps of the frequency offset and the phase over the grid.

The model's pattern of expected peaks may match a voxel at several offsets. In a tumour with no NAA,
for example, choline also matches creatine. The B0 field is smooth, so the neighbours can decide:

1. The pattern proposes up to three candidate offsets for each voxel. A voxel with only one
   candidate is *decided*.
2. Full fits decide a few of the strongest voxels that have several candidates.
3. The water signal decides the voxels in which it agrees with only one candidate.
4. The decided region grows outwards, as in phase unwrapping: a voxel takes the candidate that
   agrees with its decided neighbours. So a tumour gets its offset from its rim.

A voxel's field is then the median offset and the mean phase of the decided voxels in its 3×3×3
neighbourhood. The offset and the phase each have a *tolerance*, which is how far the voxel may
differ from the field and still agree with it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.scan_model import FieldMap
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.noise import energy_of, rough_noise_sd
from napari_mrsi.quantitation.alignment import Aligner
from napari_mrsi.quantitation.choice import MIN_RIVAL_FRACTION, chi2_threshold
from napari_mrsi.quantitation.pattern import MAX_CANDIDATE_OFFSETS, MIN_MATCH_CHI2, Match
from napari_mrsi.quantitation.survey.volume import measure_all_voxels
from napari_mrsi.runtime.threads import Work

_TOLERANCE_PER_MEDIAN_DEVIATION = np.sqrt(chi2_threshold()) / 0.6745
"""A tolerance is 3.3 SD. For normal errors, the median absolute deviation is 0.6745 SD."""
_MIN_PHASE_TOLERANCE = np.pi / 2
"""A phase within 90° of the field always agrees with it."""
_WATER_TOLERANCE_PPM = 0.1
"""How far the metabolites' offset may differ from the water's at body temperature. This is used if
too few decided voxels show the true difference."""
_MIN_VOXELS_FOR_MEDIAN = 3
"""The smallest number of decided voxels from which a median is used. In a neighbourhood, the voxel
itself counts. The median of fewer voxels would follow a single wrong one."""


class Candidates(NamedTuple):
    """The matches that the pattern proposes for every voxel of a grid, in flat order.

    Attributes
    ----------
    offsets_hz
        (candidate, voxel) With the best match first. An offset is NaN if its match is not above the
        noise, or is much weaker than the best match.
    phases
        (candidate, voxel) The phase of each match, in radians.
    best_offset_hz, energy
        (voxel,) The offset and the explained energy of the best match, even if it is only noise.
    purity
        (voxel,) The fraction of the voxel's energy that the best match explains. That energy is
        taken within the pattern's lifetime, and without nuisance signals such as water.
    noise_sd
        (voxel,) The noise SD of the real part of one point, estimated from the end of each FID.
    """

    offsets_hz: Floats
    phases: Floats
    best_offset_hz: Floats
    energy: Floats
    purity: Floats
    noise_sd: Floats

    @property
    def best_match(self) -> Match:
        """The best match of every voxel."""
        return Match(self.best_offset_hz, self.phases[0], self.energy)

    @property
    def is_ambiguous(self) -> NDArray[np.bool_]:
        """Whether each voxel has more than one candidate."""
        return np.isfinite(self.offsets_hz[1])

    def nearest_offsets(self, expected: FieldMap, voxels: NDArray[np.intp]) -> Floats:
        """Return, for each of these voxels, the candidate offset nearest to the expected one.

        The result is NaN where no candidate is within the tolerance, or nothing is expected.
        """
        offsets_hz = self.offsets_hz[:, voxels]
        distances_hz = np.abs(offsets_hz - expected.offset_hz)
        distances_hz = np.where(expected.allows_offset(offsets_hz), distances_hz, np.inf)
        nearest_hz = offsets_hz[distances_hz.argmin(axis=0), np.arange(len(voxels))]
        is_valid = np.isfinite(distances_hz.min(axis=0)) & expected.is_known
        return np.where(is_valid, nearest_hz, np.nan)


def find_candidates(data: Spectra, aligner: Aligner, points: slice, work: Work) -> Candidates:
    """Match the pattern to every voxel of the grid, over `OffsetSearch.restart_range_hz`."""
    pattern = aligner.pattern
    trial_offsets_hz = pattern.offsets(*aligner.search.restart_range_hz)

    def propose(fids: NDArray) -> Floats:
        """Return the fields of `Candidates` for a block of voxels, stacked as rows."""
        offsets_hz, phases, energies = pattern.candidates(fids, trial_offsets_hz)
        noise_sd = rough_noise_sd(fids)
        min_energy = np.maximum(MIN_RIVAL_FRACTION * energies[0], MIN_MATCH_CHI2 * noise_sd**2)
        valid_offsets_hz = np.where(energies > min_energy, offsets_hz, np.nan)
        purity = energies[0] / (energy_of(pattern.crop(fids)) + 1e-300)
        return np.vstack([valid_offsets_hz, phases, offsets_hz[0], energies[0], purity, noise_sd])

    rows = measure_all_voxels(data, points, propose, work).reshape(-1, data.geometry.n_voxels)
    offsets_hz, phases, other_rows = np.split(
        rows, [MAX_CANDIDATE_OFFSETS, 2 * MAX_CANDIDATE_OFFSETS]
    )
    return Candidates(offsets_hz, phases, *other_rows)


class FieldFinder:
    """Chooses each voxel's offset from its candidates, using one kind of evidence after another.

    Call `decide_by_fits` and `decide_by_water` if that evidence exists, and then `finish`. No
    tolerance of an offset is smaller than ``linewidth_hz``.
    """

    def __init__(
        self, candidates: Candidates, grid_shape: tuple[int, ...], linewidth_hz: float
    ) -> None:
        self._candidates = candidates
        self._linewidth_hz = linewidth_hz
        self._neighbours = _neighbour_indices(grid_shape)
        # The decided offset of each voxel. It is NaN for a voxel that is undecided or is noise.
        self._offsets_hz = np.where(candidates.is_ambiguous, np.nan, candidates.offsets_hz[0])
        self._water_field = FieldMap.unknown(len(self._offsets_hz))

    @property
    def is_undecided(self) -> NDArray[np.bool_]:
        """Whether each voxel has several candidates, of which none has been chosen yet."""
        return self._candidates.is_ambiguous & np.isnan(self._offsets_hz)

    def decide_by_fits(self, voxels: NDArray[np.intp], fitted_offsets_hz: Floats) -> None:
        """Choose, for each of these voxels, the candidate nearest to its fitted offset.

        A voxel with no candidate within a linewidth of that offset is left undecided.
        """
        expected = _offset_field(fitted_offsets_hz, np.full(len(voxels), self._linewidth_hz))
        self._offsets_hz[voxels] = self._candidates.nearest_offsets(expected, voxels)

    def decide_by_water(self, water_offsets_hz: Floats, frequency_mhz: float) -> None:
        """Decide the voxels in which only one candidate agrees with the offset of water.

        Temperature shifts the water peak, and water suppression distorts it. So the difference
        between the metabolites' offset and the water's is calibrated on the decided voxels. The
        offsets that water then suggests are also kept for `finish`.
        """
        differences_hz = self._offsets_hz - water_offsets_hz
        differences_hz = differences_hz[np.isfinite(differences_hz)]
        usual_difference_hz = float(np.median(differences_hz)) if len(differences_hz) else 0.0
        tolerance_hz = _WATER_TOLERANCE_PPM * frequency_mhz
        if len(differences_hz) >= _MIN_VOXELS_FOR_MEDIAN:
            median_deviation_hz = np.median(np.abs(differences_hz - usual_difference_hz))
            tolerance_hz = _TOLERANCE_PER_MEDIAN_DEVIATION * median_deviation_hz
        tolerance_hz = max(tolerance_hz, self._linewidth_hz)

        self._water_field = _offset_field(
            np.nan_to_num(water_offsets_hz) + usual_difference_hz,
            np.where(np.isfinite(water_offsets_hz), tolerance_hz, np.inf),
        )
        n_agreeing = self._water_field.allows_offset(self._candidates.offsets_hz).sum(axis=0)
        voxels = np.flatnonzero(self.is_undecided & (n_agreeing == 1))
        expected = self._water_field.take(voxels)
        self._offsets_hz[voxels] = self._candidates.nearest_offsets(expected, voxels)

    def finish(self) -> FieldMap:
        """Decide the remaining voxels by their neighbours, and return the field of the whole grid.

        A voxel with too few decided neighbours gets the field that water suggests, or else an
        unknown field.
        """
        self._decide_by_neighbours()
        offsets_hz = self._offsets_hz
        phases = self._decided_phases()
        field = FieldMap(*map(np.copy, self._water_field))

        neighbour_offsets_hz = self._neighbour_values(offsets_hz)
        n_decided = np.isfinite(neighbour_offsets_hz).sum(axis=0)
        voxels = np.flatnonzero(n_decided >= _MIN_VOXELS_FOR_MEDIAN)
        if not len(voxels):
            return field

        neighbour_offsets_hz = neighbour_offsets_hz[:, voxels]
        median_offset_hz = _nanmedian(neighbour_offsets_hz)
        offset_tolerance_hz = _local_tolerance(
            deviations=neighbour_offsets_hz - median_offset_hz,
            steps=neighbour_offsets_hz - offsets_hz[voxels],
        )
        field.offset_hz[voxels] = median_offset_hz
        field.offset_tolerance_hz[voxels] = np.maximum(offset_tolerance_hz, self._linewidth_hz)

        neighbour_phases = self._neighbour_values(phases)[:, voxels]
        mean_phase = np.angle(np.nansum(np.exp(1j * neighbour_phases), axis=0))
        phase_tolerance = _local_tolerance(
            deviations=_wrap(neighbour_phases - mean_phase),
            steps=_wrap(neighbour_phases - phases[voxels]),
        )
        field.phase[voxels] = mean_phase
        field.phase_tolerance[voxels] = np.maximum(phase_tolerance, _MIN_PHASE_TOLERANCE)
        return field

    def _decide_by_neighbours(self) -> None:
        """Grow the decided region by one layer of voxels at a time, until it stops growing."""
        best_offsets_hz = self._candidates.offsets_hz[0]
        steps_hz = self._neighbour_values(best_offsets_hz) - best_offsets_hz
        tolerance_hz = max(_grid_tolerance(steps_hz), self._linewidth_hz)
        while self.is_undecided.any():
            voxels = np.flatnonzero(self.is_undecided)
            expected_hz = _nanmedian(self._neighbour_values(self._offsets_hz, voxels))
            tolerances_hz = np.where(np.isfinite(expected_hz), tolerance_hz, np.inf)
            expected = _offset_field(expected_hz, tolerances_hz)
            self._offsets_hz[voxels] = self._candidates.nearest_offsets(expected, voxels)
            if np.isnan(self._offsets_hz[voxels]).all():
                return

    def _decided_phases(self) -> Floats:
        """Return the phase of each voxel's chosen candidate, or NaN if none has been chosen."""
        distances_hz = np.abs(self._candidates.offsets_hz - self._offsets_hz)
        candidate_index = np.nan_to_num(distances_hz, nan=np.inf).argmin(axis=0)
        phases = self._candidates.phases[candidate_index, np.arange(len(self._offsets_hz))]
        return np.where(np.isnan(self._offsets_hz), np.nan, phases)

    def _neighbour_values(
        self, values: Floats, voxels: NDArray[np.intp] | slice = slice(None)
    ) -> Floats:
        """Return a flat map's values around these voxels, as (neighbour, voxel).

        A neighbour outside the grid has the index -1, which selects the appended NaN.
        """
        return np.append(values, np.nan)[self._neighbours[:, voxels]]


def _offset_field(offsets_hz: Floats, tolerances_hz: Floats) -> FieldMap:
    """Return a field that expects these offsets, and accepts any phase."""
    unknown = FieldMap.unknown(len(offsets_hz))
    return unknown._replace(offset_hz=offsets_hz, offset_tolerance_hz=tolerances_hz)


def _neighbour_indices(grid_shape: tuple[int, ...]) -> NDArray[np.intp]:
    """Return the flat indices (neighbour, voxel) of each voxel's 3×3×3 neighbourhood.

    The middle row is the voxel itself, and -1 means outside the grid. There are no neighbours along
    an axis of length 1.
    """
    padding = [(1, 1) if size > 1 else (0, 0) for size in grid_shape]
    indices = np.arange(np.prod(grid_shape)).reshape(grid_shape)
    padded = np.pad(indices, padding, constant_values=-1)
    return np.lib.stride_tricks.sliding_window_view(padded, grid_shape).reshape(-1, indices.size)


def _nanmedian(values: Floats) -> Floats:
    """Return the median of each column, ignoring NaN. A column of only NaN gives NaN, silently."""
    ordered = np.sort(values, axis=0)  # NaN is sorted to the end
    n_finite = np.isfinite(values).sum(axis=0)
    columns = np.arange(values.shape[1])
    return (ordered[(n_finite - 1) // 2, columns] + ordered[n_finite // 2, columns]) / 2


def _grid_tolerance(steps: Floats) -> float:
    """Return one tolerance for the whole grid, from the differences between neighbouring voxels.

    ``steps`` (neighbour, voxel) is each neighbour's value minus the voxel's value.
    """
    steps = np.delete(steps, len(steps) // 2, axis=0)  # the middle row is the voxel itself
    magnitudes = np.abs(steps[np.isfinite(steps)])
    if not len(magnitudes):
        return 0.0
    return float(_TOLERANCE_PER_MEDIAN_DEVIATION * np.median(magnitudes))


def _local_tolerance(deviations: Floats, steps: Floats) -> Floats:
    """Return each voxel's tolerance: that of the whole grid, or more where the field is steep.

    ``deviations`` (neighbour, voxel) is each neighbour's value minus the neighbourhood's average,
    and ``steps`` is that value minus the voxel's own value.
    """
    local = _TOLERANCE_PER_MEDIAN_DEVIATION * _nanmedian(np.abs(deviations))
    return np.maximum(local, _grid_tolerance(steps))


def _wrap(phase: Floats) -> Floats:
    """Return the phase wrapped into the range from -π to π."""
    return (phase + np.pi) % (2 * np.pi) - np.pi
