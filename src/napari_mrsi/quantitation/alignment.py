"""Propose the frequency offsets and phases at which a voxel is fitted.

There are three kinds of proposal, all from matching the model's pattern of peaks (see pattern.py):

- the voxel's own best match;
- the best match that agrees with the *field*, which is the smooth map of offsets and phases that
  the survey has estimated from the voxel's neighbours;
- a *rival*: the best match away from the offsets that have already been fitted.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import PHASE
from napari_mrsi.model.scan_model import FieldMap, OffsetSearch
from napari_mrsi.quantitation.pattern import Match, Pattern, interpolate_maximum, is_local_maximum

_EDGE_MARGIN_LINEWIDTHS = 0.1
"""An offset is at the edge if it is within this many of the pattern's linewidths of a limit of the
restart range."""


@dataclass(frozen=True, eq=False)
class Aligner:
    """Finds the offsets and phases of FIDs (voxel, time), within the ranges set by the survey.

    Attributes
    ----------
    pattern
        The expected spectrum.
    search
        The first range of offsets, in which most voxels lie, and the wider restart range. Only
        `match_elsewhere` can search beyond the restart range.
    """

    pattern: Pattern
    search: OffsetSearch

    @property
    def centre_hz(self) -> float:
        """The centre of the first range of offsets."""
        return sum(self.search.first_range_hz) / 2

    def match(self, fids: NDArray) -> Match:
        """Return each voxel's best match within the first range of offsets."""
        offsets_hz = self.pattern.offsets(*self.search.first_range_hz)
        return self.respect_prior(fids, self.pattern.match(fids, offsets_hz))

    def match_elsewhere(self, fids: NDArray, avoid_hz: Floats, range_factor: float) -> Match:
        """Return each voxel's best match away from the offsets ``avoid_hz`` (voxel, any number).

        The search covers ``range_factor`` times the restart range, but is not extended beyond the
        spectral width.
        """
        low_hz, high_hz = self.search.restart_range_hz
        range_hz = high_hz - low_hz
        unsearched_hz = max(self.pattern.model.sampling.bandwidth_hz - range_hz, 0)
        margin_hz = min((range_factor - 1) * range_hz, unsearched_hz) / 2
        offsets_hz = self.pattern.offsets(low_hz - margin_hz, high_hz + margin_hz)
        return self.respect_prior(fids, self.pattern.match(fids, offsets_hz, avoid_hz))

    def match_in_field(
        self, fids: NDArray, best_match: Match, field: FieldMap
    ) -> tuple[Match, NDArray[np.intp]]:
        """Return matches that agree with the field, and the indices of the voxels that changed.

        A voxel keeps its best match if that agrees with the field in both offset and phase.
        """
        agrees = field.allows_offset(best_match.offset_hz) & field.allows_phase(best_match.phase)
        outliers = np.flatnonzero(~agrees)
        if not len(outliers):
            return best_match, outliers

        replacement = self._match_near_field(fids[outliers], field.take(outliers))
        matches = Match(*map(np.copy, best_match))
        for values, new_values in zip(matches, replacement, strict=True):
            values[outliers] = new_values
        return matches, outliers

    def _match_near_field(self, fids: NDArray, field: FieldMap) -> Match:
        """Return the best matches that the field allows, or else the field's offset and phase."""
        offsets_hz = self.pattern.offsets(*self.search.restart_range_hz)
        energies = self.pattern.energies(fids, offsets_hz)
        # Only local maxima count, because the flank of a match further away is not a match.
        is_allowed = is_local_maximum(energies) & field.allows_offset(offsets_hz[:, None]).T
        best_index = np.where(is_allowed, energies, -1.0).argmax(axis=1)
        offset_hz = interpolate_maximum(offsets_hz, energies, best_index)
        offset_hz = np.where(is_allowed.any(axis=1), offset_hz, field.offset_hz)

        match = self.respect_prior(fids, self.pattern.match_at(fids, offset_hz))
        phase = np.where(field.allows_phase(match.phase), match.phase, field.phase)
        return match._replace(phase=phase)

    def is_at_edge(self, offset_hz: Floats) -> NDArray[np.bool_]:
        """Return whether each offset is at or beyond a limit of the restart range.

        A range has no edge if it spans two linewidths or less, or if it covers the whole spectrum.
        """
        low_hz, high_hz = self.search.restart_range_hz
        linewidth_hz = self.pattern.linewidth_hz
        bandwidth_hz = self.pattern.model.sampling.bandwidth_hz
        has_edges = 2 * linewidth_hz < high_hz - low_hz < bandwidth_hz - linewidth_hz
        distance_hz = np.minimum(offset_hz - low_hz, high_hz - offset_hz)
        return has_edges & (distance_hz < _EDGE_MARGIN_LINEWIDTHS * linewidth_hz)

    def respect_prior(self, fids: NDArray, match: Match) -> Match:
        """Return the match without the corrections that would override the user's prior knowledge.

        If the spectra are already referenced, offsets below ``search.ignore_below_hz`` are set to
        zero, so that the bounds on the shifts hold as written. If the prior fixes every phase, the
        phase is set to zero.
        """
        if self.search.ignore_below_hz:
            is_small = np.abs(match.offset_hz) < self.search.ignore_below_hz
            match = self.pattern.match_at(fids, np.where(is_small, 0.0, match.offset_hz))
        if PHASE not in self.pattern.model.parameter_kind:
            match = match._replace(phase=np.zeros(len(fids)))
        return match
