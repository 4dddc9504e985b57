"""Choose the ranges of frequency offset in which a scan's voxels are searched.

An `OffsetSearch` has two ranges. The *restart range* is the usual limit of a search; only a
doubtful voxel may be searched beyond it (voxels.py). The *first range* is narrower, and covers the
offsets that the survey's sample of strong voxels has shown. Each voxel's search begins in the first
range.
"""

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.scan_model import OffsetRange, OffsetSearch
from napari_mrsi.quantitation.choice import MINOR_FRACTION, SIGNIFICANT_CHI2
from napari_mrsi.quantitation.pattern import MIN_MATCH_CHI2, Pattern
from napari_mrsi.quantitation.survey.initial_fits import VoxelSample

_DEAD_ZONE_LINEWIDTHS = 0.3
"""An offset of less than this many linewidths needs no alignment, because the fit corrects it. The
spectra count as already referenced if the median magnitude of the sample's offsets is below it."""


def initial_search(
    pattern: Pattern, sample: VoxelSample, range_hz: OffsetRange, is_as_written: bool
) -> OffsetSearch:
    """Return a search whose two ranges are equal. They are normally the whole of ``range_hz``.

    A prior that is used as written, such as the user's own table, is treated with more care:

    - It may list only some of the peaks, and a taller peak that it omits must not attract the
      search. If that is a risk, only offsets near zero are searched.
    - If the spectra are already referenced to its shifts, small offsets are treated as zero.
    """
    if not is_as_written or not len(sample.fids):
        return OffsetSearch(range_hz, range_hz)
    offsets_hz = pattern.offsets(*range_hz)
    match_chi2 = pattern.energies(sample.fids, offsets_hz) / sample.noise_sd[:, None] ** 2
    if _has_lesser_match_at_zero(offsets_hz, match_chi2, pattern.resolution_hz):
        max_offset_hz = min(2 * pattern.resolution_hz, range_hz[1])
        range_hz = (-max_offset_hz, max_offset_hz)
        match_chi2 = np.where(np.abs(offsets_hz) <= max_offset_hz, match_chi2, 0)

    ignore_below_hz = _DEAD_ZONE_LINEWIDTHS * pattern.linewidth_hz
    is_referenced = np.median(np.abs(offsets_hz[match_chi2.argmax(axis=1)])) < ignore_below_hz
    return OffsetSearch(range_hz, range_hz, ignore_below_hz if is_referenced else 0.0)


def narrow_search(search: OffsetSearch, sample_offsets_hz: Floats) -> OffsetSearch:
    """Return the search with its first range centred on the median offset of the sample.

    The half-width is 1.5 times the distance that includes 80% of the sample, plus a tenth of the
    restart range's full width. The first range never extends beyond the restart range.
    """
    low_hz, high_hz = search.restart_range_hz
    centre_hz = np.sort(sample_offsets_hz)[len(sample_offsets_hz) // 2]
    spread_hz = np.quantile(np.abs(sample_offsets_hz - centre_hz), 0.8)
    half_width_hz = 1.5 * spread_hz + (high_hz - low_hz) / 10
    first_range_hz = max(centre_hz - half_width_hz, low_hz), min(centre_hz + half_width_hz, high_hz)
    return search._replace(first_range_hz=first_range_hz)


def _has_lesser_match_at_zero(offsets_hz: Floats, match_chi2: Floats, resolution_hz: float) -> bool:
    """Return whether most voxels have a clear match near zero offset, and a better one far away.

    ``match_chi2`` is (voxel, offset).
    """
    is_near = np.abs(offsets_hz) <= resolution_hz
    is_flank = (np.abs(offsets_hz) <= 2 * resolution_hz) & ~is_near
    if not is_near.any() or not is_flank.any():
        return False
    near_chi2 = match_chi2[:, is_near].max(axis=1)
    best_chi2 = match_chi2.max(axis=1)
    is_significant = near_chi2 > np.maximum(MINOR_FRACTION * best_chi2, MIN_MATCH_CHI2)
    is_local_maximum = near_chi2 > match_chi2[:, is_flank].max(axis=1) + SIGNIFICANT_CHI2
    has_lesser_match = is_significant & is_local_maximum & (near_chi2 < best_chi2)
    return bool(2 * np.count_nonzero(has_lesser_match) > len(match_chi2))
