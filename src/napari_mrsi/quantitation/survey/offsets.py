"""Where along the band a scan's voxels are to be looked for."""

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.scan_model import OffsetSearch, Span
from napari_mrsi.quantitation.choice import CLEAR_CHI2, MINOR_SHARE
from napari_mrsi.quantitation.pattern import SIGNAL, Pattern
from napari_mrsi.quantitation.survey.initial_fits import Sample

_DEAD = 0.3
"""An offset that a fit takes up by itself, in widths of the pattern's lines."""


def widest_search(
    pattern: Pattern, sample: Sample, span_hz: Span, as_written: bool
) -> OffsetSearch:
    """Return the search over the whole span, or around a table's own place.

    A table may list only some peaks, and a taller one that it leaves out must not draw it.
    """
    if not as_written or not len(sample.fids):
        return OffsetSearch(span_hz, span_hz)
    offsets = pattern.offsets(*span_hz)
    scores = pattern.scores(sample.fids, offsets) / sample.noise_sd[:, None] ** 2
    if _fits_in_place(offsets, scores, pattern.same_match_hz):
        reach = min(2 * pattern.same_match_hz, span_hz[1])
        scores, span_hz = np.where(np.abs(offsets) <= reach, scores, 0), (-reach, reach)
    dead = _DEAD * pattern.width_hz
    is_referenced = np.median(np.abs(offsets[scores.argmax(axis=1)])) < dead
    return OffsetSearch(span_hz, span_hz, dead if is_referenced else 0.0)


def narrowed(search: OffsetSearch, sample_hz: Floats) -> OffsetSearch:
    """Return the search with the span where the sample's voxels lie: half as far again as 80% of
    them, and a tenth of the widest span."""
    (low, high), centre = search.widest_hz, np.sort(sample_hz)[len(sample_hz) // 2]
    reach = 1.5 * np.quantile(np.abs(sample_hz - centre), 0.8) + (high - low) / 10
    return search._replace(usual_hz=(max(centre - reach, low), min(centre + reach, high)))


def _fits_in_place(offsets_hz: Floats, scores: Floats, near_hz: float) -> bool:
    """Whether most voxels have a clear match with no offset, and a taller one only far away."""
    near = np.abs(offsets_hz) <= near_hz
    flanks = (np.abs(offsets_hz) <= 2 * near_hz) & ~near
    if not near.any() or not flanks.any():
        return False
    here, best = scores[:, near].max(axis=1), scores.max(axis=1)
    is_outdone = (here < best) & (here > np.maximum(MINOR_SHARE * best, SIGNAL))
    is_summit = here > scores[:, flanks].max(axis=1) + CLEAR_CHI2
    return bool(2 * np.count_nonzero(is_outdone & is_summit) > len(scores))
