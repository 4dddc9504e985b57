"""A fit in a few figures, for the terminal, the report and a cohort's table."""

import math
from collections.abc import Sequence
from typing import Any

from napari_mrsi.model.fit_maps import maps_of
from napari_mrsi.model.map import Kind, Map
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.summary import median_sd_percent, median_text, quartiles_text, summarise
from napari_mrsi.model.value_text import figures, percent_text, voxel_text
from napari_mrsi.model.verdict import Verdict


def delay_line(result: FitResult) -> str:
    return f"{result.delay_s * 1e3:.4g} ms, {result.delay_origin}"


def frames_line(result: FitResult) -> str:
    return f"{len(result.times_s)}, from {result.times_s[0]:g} to {result.times_s[-1]:g} s"


def summary_rows(maps: Sequence[Map], title: str) -> list[tuple[str, ...]]:
    """A table with its heading: each map's statistics or, for a single voxel, its value."""
    has_sds = any(shown.sd is not None for shown in maps)
    if all(shown.value.size == 1 for shown in maps):
        rows = [(title, "value ± SD" if has_sds else "value", "SD %"), *map(_value_row, maps)]
        return rows if has_sds else [row[:2] for row in rows]
    rows = [(title, "median", "quartiles", "voxels", "ok", "SD", "SD %"), *map(_summary_row, maps)]
    return rows if has_sds else [row[:4] for row in rows]


def _value_row(shown: Map) -> tuple[str, ...]:
    text, voxel = voxel_text(shown, (0, 0, 0)), (0, 0, 0)
    if shown.kind is Kind.RATE and shown.status[voxel] == Verdict.DOUBTFUL:
        text += " (doubtful)"
    has_percent = shown.sd is not None and shown.max_sd is None
    return (
        shown.title,
        text,
        percent_text(shown.estimate.sd_percent[voxel] if has_percent else math.nan),
    )


def _summary_row(shown: Map) -> tuple[str, ...]:
    summary = summarise(shown)
    return (
        shown.title,
        median_text(summary),
        quartiles_text(summary),
        f"{summary.voxels:,}",
        f"{summary.ok_voxels:,}",
        figures(summary.median_sd),
        percent_text(median_sd_percent(shown)),
    )


def model_name(result: FitResult) -> str:
    if result.prior is None:
        return f"a basis set of {len(result.metabolites)} signals"
    return result.prior.name or "your prior knowledge"


def summaries(result: FitResult) -> list[dict[str, Any]]:
    """Each map's statistics as plain JSON values, in which what is not finite is None."""
    entries = []
    kinds = Kind.RATIO, Kind.DERIVED, Kind.AMPLITUDE, Kind.QUALITY
    for shown in (*result.rate_maps, *maps_of(result, *kinds)):
        numbers = summarise(shown)._asdict()
        numbers["may_be_biased"] = int(numbers["may_be_biased"])
        # No statistic is filtered. These two keys stay for the programs that read them.
        numbers |= {"unfiltered_voxels": numbers["voxels"], "unfiltered_median": numbers["median"]}
        entry = {"kind": str(shown.kind), "map": shown.name, "unit": shown.unit}
        entries.append(entry | {k: v if math.isfinite(v) else None for k, v in numbers.items()})
    return entries
