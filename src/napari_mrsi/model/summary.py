"""A map in a few figures. Every table of medians takes them from here."""

import math
from typing import NamedTuple

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.map import Kind, Map
from napari_mrsi.model.value_text import NO_VALUE, UNDETERMINED, figures
from napari_mrsi.model.verdict import MAX_SD_PERCENT, Verdict

SUMMARY_RULE = "all voxels with a usable spectrum, however weak"
RATE_RULE = "the voxels in which the rate is determined"
BRACKETS_RULE = (
    "A median is in brackets where it may be biased: most of its voxels have an SD over "
    f"{MAX_SD_PERCENT}%, or many were too weak to give a value"
)
_MAX_SD_PERCENT_OF_SOME = 10
"""Where only some voxels have a value, a larger SD shows that noise has helped to choose them."""


class Summary(NamedTuple):
    """Over the map's usable voxels, of which ``ok_voxels`` have a value that is ok by itself.

    NaN where there is no voxel. A median or a quartile is infinite if it falls among ratios whose
    denominator was not seen.
    """

    voxels: int
    median: float
    lower_quartile: float
    upper_quartile: float
    median_sd: float
    ok_voxels: int
    may_be_biased: bool


def ranked_values(shown: Map) -> Floats:
    """The values that count in statistics, and NaN elsewhere.

    A ratio whose denominator is zero or less lies beyond every other, and must not be dropped.
    """
    values = shown.value
    if shown.terms is not None:
        unbounded = (np.asarray(shown.terms.below) <= 0) & (shown.terms.above > 0)
        values = np.where(unbounded, np.inf, values)
    return np.where(shown.usable, values, np.nan)


def quartiles(values: Floats) -> tuple[float, float, float]:
    """The lower one, the median and the upper one, of values that may be infinite."""
    huge = np.finfo(float).max / 4
    lower, median, upper = (
        math.inf if figure > huge / 8 else float(figure)
        for figure in np.percentile(np.clip(values, -huge, huge), [25, 50, 75])
    )
    return lower, median, upper


def summarise(shown: Map) -> Summary:
    values = ranked_values(shown)
    counted = ~np.isnan(values)
    if not counted.any():
        return Summary(0, math.nan, math.nan, math.nan, math.nan, 0, False)
    lower, median, upper = quartiles(values[counted])
    median_sd = math.nan
    if shown.sd is not None:
        median_sd = quartiles(np.nan_to_num(shown.sd[counted], nan=np.inf, posinf=np.inf))[1]
    ok_voxels = int(np.count_nonzero(shown.status == Verdict.OK))
    voxels, percent = int(counted.sum()), median_sd_percent(shown)
    lacking = np.count_nonzero(~counted & (shown.status == Verdict.UNDETERMINED))
    if shown.kind is Kind.RATE:  # a muscle at rest has none, however strong it is
        is_selected = lacking > 0.1 * voxels and percent > _MAX_SD_PERCENT_OF_SOME
    else:
        is_selected = lacking > voxels
    may_be_biased = bool(is_selected or percent > MAX_SD_PERCENT)
    return Summary(voxels, median, lower, upper, median_sd, ok_voxels, may_be_biased)


def median_sd_percent(shown: Map) -> float:
    """NaN for a map whose SD has no meaning in per cent."""
    if shown.sd is None or shown.max_sd is not None:
        return math.nan
    percents = shown.estimate.sd_percent[shown.usable]
    percents = percents[~np.isnan(percents)]
    return quartiles(percents)[1] if percents.size else math.nan


def median_text(summary: Summary) -> str:
    """See `BRACKETS_RULE`."""
    if math.isinf(summary.median):
        return UNDETERMINED
    text = figures(summary.median)
    return f"[{text}]" if summary.may_be_biased else text


def quartiles_text(summary: Summary) -> str:
    if not summary.voxels:
        return NO_VALUE
    return f"{figures(summary.lower_quartile)} to {figures(summary.upper_quartile)}"
