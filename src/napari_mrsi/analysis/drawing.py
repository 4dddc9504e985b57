"""What a picture of a map shows. The window, the figure and the report all draw this."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.map import STATUS, Kind, Map
from napari_mrsi.model.summary import quartiles, ranked_values
from napari_mrsi.model.verdict import MAX_SD_PERCENT, Verdict, is_precise
from napari_mrsi.settings.declared import Declared


class Mark(IntEnum):
    """What a voxel bears that is drawn although its value is not ok."""

    NONE = 0
    DOUBTFUL = 1
    LOWER_LIMIT = 2
    UPPER_LIMIT = 3


MARK_WORDS = {
    Mark.DOUBTFUL: "doubtful",
    Mark.LOWER_LIMIT: "lower limit",
    Mark.UPPER_LIMIT: "upper limit",
}
MARK_SIGNS = {Mark.DOUBTFUL: "×", Mark.LOWER_LIMIT: "▲", Mark.UPPER_LIMIT: "▼"}
DRAWING_RULE = (
    f"values that are ok, which asks for an SD of at most {MAX_SD_PERCENT}%. A voxel with ▲ has "
    "only a lower limit, and one with ▼ an upper limit"
)


class MapFilter(Declared):
    """Which voxels a picture shows. Statistics and maps on disk are never filtered."""

    max_sd_percent: float | None = Field(
        MAX_SD_PERCENT,
        gt=0,
        title="SD at most",
        description=f"Hide values whose SD is over this, in %. Over {MAX_SD_PERCENT}% they bear ×.",
    )
    min_snr: float | None = Field(
        None, ge=0, title="SNR at least", description="Hide voxels whose SNR (no unit) is lower."
    )
    max_linewidth_hz: float | None = Field(
        None, gt=0, title="Width at most", description="Hide voxels with wider lines, in Hz."
    )
    hide_doubtful: bool = Field(
        True, title="Hide doubtful voxels", description="If they are shown, each bears ×."
    )


class Drawing(NamedTuple):
    """``values`` is what gives each voxel its colour, and NaN where it has none."""

    map: Map
    values: Floats
    marks: NDArray[np.uint8]
    colour_range: tuple[float, float]

    @property
    def is_drawn(self) -> NDArray[np.bool_]:
        return np.isfinite(self.values) | (self.marks != Mark.NONE)

    def part(self, index: Any) -> "Drawing":
        """One frame, in the colours of all."""
        values, marks = (array[index] for array in (self.values, self.marks))
        return Drawing(self.map.part(index), values, marks, self.colour_range)


def drawing(shown: Map, fit: Fit | None = None, chosen: MapFilter | None = None) -> Drawing:
    """``fit`` is the map's own, and is needed only for a filter on the spectra's quality."""
    chosen, marks = chosen or MapFilter(), np.zeros(shown.value.shape, np.uint8)
    if shown.name == STATUS:
        values = np.where(shown.value == Verdict.MASKED, np.nan, shown.value)
        return Drawing(shown, values, marks, (0.0, float(Verdict.FAILED)))
    passes = _passes_quality(fit, chosen)
    as_value = _drawn_as_value(shown, chosen) & passes
    values, is_ok = np.where(as_value, shown.value, np.nan), shown.status == Verdict.OK
    marks[as_value & ~is_ok] = Mark.DOUBTFUL
    as_limit = ~as_value & passes & np.isfinite(shown.limit)
    scale_values = np.where(is_ok, values, np.nan) if (as_value & is_ok).any() else values
    if not as_limit.any():
        return Drawing(shown, values, marks, _readable(*colour_limits(scale_values, shown.sd)))

    # A limit has a colour only where it is news. "Over 1" among values of 4 would look like a cold
    # spot, and in a weak signal every voxel has an upper limit.
    lower_quartile, median, _ = _quartiles(scale_values)
    is_lower = as_limit & (shown.status == Verdict.LOWER_LIMIT)
    is_upper = as_limit & ~is_lower & (shown.limit < lower_quartile)
    is_raised = is_lower & ~(shown.limit < median)
    is_high = is_raised & (shown.limit > _quartiles(ranked_values(shown))[2])
    low, high = _readable(*_range_with_limits(scale_values, shown, is_raised & ~is_high, is_upper))
    values = np.where(is_raised | is_upper, shown.limit, values)
    values = np.where(is_high, np.maximum(values, high), values)
    marks[is_lower], marks[is_upper] = Mark.LOWER_LIMIT, Mark.UPPER_LIMIT
    return Drawing(shown, values, marks, (low, high))


def _passes_quality(fit: Fit | None, chosen: MapFilter) -> NDArray[np.bool_] | bool:
    passes: NDArray[np.bool_] | bool = True
    if fit is not None and chosen.min_snr is not None:
        passes = passes & (fit.quality["snr"] >= chosen.min_snr)
    if fit is not None and chosen.max_linewidth_hz is not None:
        passes = passes & (fit.quality["linewidth_hz"] <= chosen.max_linewidth_hz)
    return passes


def _drawn_as_value(shown: Map, chosen: MapFilter) -> NDArray[np.bool_]:
    """With the default filter, these are just the values that are ok."""
    is_ok, has_value = shown.status == Verdict.OK, np.isfinite(shown.value)
    drawn = is_ok if chosen.hide_doubtful else has_value
    if shown.sd is None or shown.max_sd is not None:
        return drawn & has_value
    most = chosen.max_sd_percent or np.inf
    within = is_precise(*shown.estimate, most) | (most == np.inf)
    if most >= MAX_SD_PERCENT:
        within |= is_ok  # a rate has a rule of its own
    if shown.kind is not Kind.RATE:
        drawn = drawn | (shown.status > Verdict.FAILED) & ~is_precise(*shown.estimate)
    # A quotient by next to nothing is no value, whatever the filter.
    is_unbounded = (shown.status == Verdict.LOWER_LIMIT) & ~(shown.sd < np.abs(shown.value))
    return drawn & within & has_value & ~is_unbounded


def _quartiles(values: Floats) -> tuple[float, float, float]:
    values = values[~np.isnan(values)]
    return quartiles(values) if values.size else (np.nan, np.nan, np.nan)


def _range_with_limits(
    values: Floats, shown: Map, is_lower: NDArray[np.bool_], is_upper: NDArray[np.bool_]
) -> tuple[float, float]:
    """The colours' range of the values, widened to take in the usual ones of these limits."""
    lower, upper = shown.limit[is_lower], shown.limit[is_upper]
    if not np.isfinite(values).any():
        return colour_limits(lower)
    low, high = colour_limits(values, shown.sd)
    if upper.size:
        low = min(low, float(np.median(upper)))
    if lower.size:
        high = max(high, float(np.median(lower)))
    return low, high


def _readable(low: float, high: float) -> tuple[float, float]:
    """A range that holds two round numbers, since napari's colour bar may label only those."""
    unit = 10 ** np.floor(np.log10(high - low))
    first, last = np.ceil(low / unit) * unit, np.floor(high / unit) * unit
    if first < last:
        return low, high
    reach = 1.001 * unit
    return (first - reach, high) if first - low > high - last else (low, last + reach)


def colour_limits(values: NDArray, sd: NDArray | None = None) -> tuple[float, float]:
    """A range that a few wild voxels cannot stretch, and that a small lesion still fits into.

    With ``sd``, it follows the values known to 20%, or the more precise half if that is more.
    """
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 1.0
    if sd is not None:
        with np.errstate(all="ignore"):
            relative = np.nan_to_num(sd[np.isfinite(values)] / np.abs(finite), nan=1e9, posinf=1e9)
        finite = finite[relative <= max(0.2, np.median(relative))]
    low, high = np.percentile(finite, [1, 99], method="nearest")
    lower, middle, upper = np.percentile(finite, [25, 50, 75])
    reach = max(5 * (upper - lower), 3 * abs(middle))
    low, high = max(low, lower - reach), min(high, upper + reach)
    if high - low <= 1e-6 * abs(high):
        low, high = sorted((0.0, 2 * high or 1.0))
    return float(low), float(high)
