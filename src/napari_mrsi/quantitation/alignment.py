"""The offsets and phases that are proposed for a voxel: its own best, the field's, and rivals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.field import Field
from napari_mrsi.model.lines import PHASE
from napari_mrsi.model.scan_model import OffsetSearch
from napari_mrsi.quantitation.pattern import Match, Pattern, is_summit, summit


@dataclass(frozen=True, eq=False)
class Aligner:
    """Aligns voxels within the span of offsets where a survey found the scan."""

    pattern: Pattern
    search: OffsetSearch

    @property
    def centre_hz(self) -> float:
        return sum(self.search.usual_hz) / 2

    def match(self, fids: NDArray) -> Match:
        """Return each voxel's best match within the usual span."""
        offsets = self.pattern.offsets(*self.search.usual_hz)
        return self.as_asked(fids, self.pattern.match(fids, offsets))

    def match_elsewhere(self, fids: NDArray, avoid_hz: Floats, reach: float) -> Match:
        """Return the best match away from ``avoid_hz``, within ``reach`` times the widest span."""
        (low, high), band = self.search.widest_hz, self.pattern.model.sampling.bandwidth_hz
        more = min((reach - 1) * (high - low), max(band - (high - low), 0)) / 2
        offsets = self.pattern.offsets(low - more, high + more)
        return self.as_asked(fids, self.pattern.match(fids, offsets, avoid_hz))

    def in_line(self, fids: NDArray, best: Match, field: Field) -> tuple[Match, NDArray[np.intp]]:
        """Return matches that are all in line with the field, and the voxels whose best was not."""
        moved = np.flatnonzero(~field.has_offset(best.offset_hz) | ~field.has_phase(best.phase))
        if not len(moved):
            return best, moved
        fids, field = fids[moved], field.take(moved)
        offsets = self.pattern.offsets(*self.search.widest_hz)
        scores = self.pattern.scores(fids, offsets)
        # A slope that only rises towards a match further on is no match.
        allowed = is_summit(scores) & field.has_offset(offsets[:, None]).T
        offset_hz = summit(offsets, scores, np.where(allowed, scores, -1.0).argmax(axis=1))
        near = self.pattern.match_at(
            fids, np.where(allowed.any(axis=1), offset_hz, field.offset_hz)
        )
        near = self.as_asked(fids, near)
        near = near._replace(phase=np.where(field.has_phase(near.phase), near.phase, field.phase))
        matches = Match(*map(np.copy, best))
        for values, replacement in zip(matches, near, strict=True):
            values[moved] = replacement
        return matches, moved

    def at_edge(self, offset_hz: Floats) -> NDArray[np.bool_]:
        """Whether offsets are at or beyond an end of the search, if that was a search at all."""
        (low, high), width = self.search.widest_hz, self.pattern.width_hz
        has_ends = 2 * width < high - low < self.pattern.model.sampling.bandwidth_hz - width
        return has_ends & (np.minimum(offset_hz - low, high - offset_hz) < 0.1 * width)

    def as_asked(self, fids: NDArray, match: Match) -> Match:
        """Return the match as a table that is followed as written wants it."""
        if self.search.dead_hz:
            offset = np.where(np.abs(match.offset_hz) < self.search.dead_hz, 0.0, match.offset_hz)
            match = self.pattern.match_at(fids, offset)
        if PHASE not in self.pattern.model.kind:  # fixed phases are meant as written
            match = match._replace(phase=np.zeros(len(fids)))
        return match
