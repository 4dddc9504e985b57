"""The median and the quartiles of a map over its voxels.

The terminal, the report, the result folder and a notebook all take these statistics from here, so
they show the same numbers. Weak voxels are included, since leaving them out would bias the median.
"""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.map import Map, MapKind
from napari_mrsi.model.value_text import NO_VALUE, UNDETERMINED, format_three_figures, voxel_text
from napari_mrsi.model.verdict import MAX_SD_PERCENT, Verdict

# Texts that explain a table of medians: which voxels count, and what brackets mean.
COUNTED_VOXELS_TEXT = "all voxels with a usable spectrum, however weak"
COUNTED_RATE_VOXELS_TEXT = "the voxels in which the rate is determined"
BRACKETS_EXPLANATION = (
    "A median is in brackets where it may be biased: most of its voxels have an SD over "
    f"{MAX_SD_PERCENT}%, or many were too weak to give a value"
)

_MAX_MISSING_RATE_FRACTION = 0.1
_MAX_RATE_SD_PERCENT = 10
"""The median of a rate may be biased if both limits are exceeded: the voxels without a rate number
over a tenth of those with one, and the median SD is over 10%. Noise has then helped to decide which
voxels have a rate."""


class Summary(NamedTuple):
    """The statistics of a map over its usable voxels. The field names are stored in results.

    Attributes
    ----------
    voxels
        The number of voxels that count. If there are none, the statistics are NaN.
    median, lower_quartile, upper_quartile
        One of these is infinite if it falls among ratios whose denominator is zero or less.
    median_sd
        The median of the voxels' SDs.
    ok_voxels
        The number of voxels whose value has the verdict ok.
    may_be_biased
        Whether the values are imprecise, or many voxels were too weak to give a value.
    """

    voxels: int
    median: float
    lower_quartile: float
    upper_quartile: float
    median_sd: float
    ok_voxels: int
    may_be_biased: bool


def values_for_statistics(map_: Map) -> Floats:
    """Return the map's values in the voxels that count in statistics, and NaN elsewhere.

    A ratio with a positive numerator and a denominator of zero or less becomes infinite. It ranks
    above all other ratios, and dropping it would lower the median.
    """
    values = map_.value
    if map_.terms is not None:
        is_unbounded = (np.asarray(map_.terms.denominator) <= 0) & (map_.terms.numerator > 0)
        values = np.where(is_unbounded, np.inf, values)
    return np.where(map_.usable, values, np.nan)


def quartiles(values: Floats) -> tuple[float, float, float]:
    """Return the lower quartile, the median and the upper quartile. Values may be infinite."""
    # Interpolating between infinities gives NaN, so a huge finite number takes their place. A
    # quartile that is interpolated towards that number is at least a quarter of it.
    huge = np.finfo(float).max / 4
    percentiles = np.percentile(np.clip(values, -huge, huge), [25, 50, 75])
    lower, median, upper = (math.inf if value > huge / 8 else float(value) for value in percentiles)
    return lower, median, upper


def summarise(map_: Map) -> Summary:
    """Return the statistics of a map over its usable voxels."""
    values = values_for_statistics(map_)
    is_counted = ~np.isnan(values)
    n_counted = int(is_counted.sum())
    if not n_counted:
        return Summary(0, math.nan, math.nan, math.nan, math.nan, 0, False)

    lower, median, upper = quartiles(values[is_counted])
    median_sd = math.nan
    if map_.sd is not None:
        _, median_sd, _ = quartiles(np.nan_to_num(map_.sd[is_counted], nan=np.inf, posinf=np.inf))
    n_ok = int(np.count_nonzero(map_.status == Verdict.OK))

    sd_percent = median_sd_percent(map_)
    n_missing = np.count_nonzero(~is_counted & (map_.status == Verdict.UNDETERMINED))
    if map_.kind is MapKind.RATE:
        # A muscle at rest has no rate however strong its signal is, so missing rates alone do not
        # show a bias.
        has_many_missing = n_missing > _MAX_MISSING_RATE_FRACTION * n_counted
        is_selected_by_noise = has_many_missing and sd_percent > _MAX_RATE_SD_PERCENT
    else:
        is_selected_by_noise = n_missing > n_counted
    may_be_biased = bool(is_selected_by_noise or sd_percent > MAX_SD_PERCENT)
    return Summary(n_counted, median, lower, upper, median_sd, n_ok, may_be_biased)


def median_sd_percent(map_: Map) -> float:
    """Return the median SD in per cent of the value; NaN if that has no meaning, as for pH."""
    if map_.sd is None or map_.max_sd is not None:
        return math.nan
    percentages = map_.estimate.sd_percent[map_.usable]
    percentages = percentages[~np.isnan(percentages)]
    return quartiles(percentages)[1] if percentages.size else math.nan


def median_text(summary: Summary) -> str:
    """Return the median as text, in square brackets if it may be biased."""
    if math.isinf(summary.median):
        return UNDETERMINED
    text = format_three_figures(summary.median)
    return f"[{text}]" if summary.may_be_biased else text


def quartiles_text(summary: Summary) -> str:
    """Return the interquartile range as text, such as "1.20 to 1.45"."""
    if not summary.voxels:
        return NO_VALUE
    quartiles = summary.lower_quartile, summary.upper_quartile
    return " to ".join(map(format_three_figures, quartiles))


def html_table(title: str, maps: Sequence[Map], warnings: Iterable[str]) -> str:
    """Return the HTML that a notebook shows for a result: a row per map, and then the warnings.

    A single voxel shows its values, and a grid shows their medians.
    """
    is_single_voxel = all(map_.value.size == 1 for map_ in maps)
    headings = (
        ["value ± SD", "status"]
        if is_single_voxel
        else ["median", "median SD", COUNTED_VOXELS_TEXT]
    )

    rows = [f"<tr><th><th>{'<th>'.join(headings)}"]
    for map_ in maps:
        if is_single_voxel:
            voxel = (0,) * map_.value.ndim
            cells = [voxel_text(map_, voxel), map_.verdict_text(voxel)]
        else:
            summary = summarise(map_)
            cells = [
                median_text(summary),
                format_three_figures(summary.median_sd),
                str(summary.voxels),
            ]
        rows.append(f"<tr><th>{escape(map_.title)}<td>{'<td>'.join(cells)}")

    table = f"<table><caption>{escape(title)}</caption>{''.join(rows)}</table>"
    return table + "".join(f"<p>Warning: {escape(warning)}</p>" for warning in warnings)
