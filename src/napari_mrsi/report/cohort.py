"""A cohort's table and overview page, from the summaries in its scans' records."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote

import numpy as np

from napari_mrsi.model.regions import RegionValue
from napari_mrsi.model.summary import BRACKETS_RULE, SUMMARY_RULE
from napari_mrsi.model.value_text import figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_SUMMARY = (
    "kind", "map", "unit", "voxels", "median", "lower_quartile", "upper_quartile", "median_sd",
    "unfiltered_voxels", "unfiltered_median",
)  # fmt: skip
_LATER = ("ok_voxels", "may_be_biased")
COLUMNS = (*_OF_SUMMARY, "outlier", "error", *_LATER)
FEWEST_TO_JUDGE = 5
_ROBUST_SDS = 3.5
_SD_PER_MAD = 1.4826
_OK = "Voxels ok"
_MOST_GROUPS, _MOST_REGIONS, _MOST_MAPS = 6, 12, 3
# Amplitudes have no common scale from scan to scan, and the other quality maps no natural one.
_COMPARED_QUALITY = ("SNR", "Linewidth", "R factor")


class Member(NamedTuple):
    """A scan with its run.json, or with the reason that it has none."""

    name: str
    labels: Mapping[str, str]
    record: Mapping[str, Any] | None
    error: str = ""
    regions: Sequence[RegionValue] = ()


def measures(cohort: Sequence[Member]) -> dict[str, dict[str, float]]:
    """For each quantity that scans can be compared by, each scan's median."""
    found: dict[str, dict[str, float]] = {}
    for name, _, record, *_ in cohort:
        for entry in record["summary"] if record else ():
            if _is_compared(entry, record):
                median = entry["median"]
                found.setdefault(entry["map"], {})[name] = np.nan if median is None else median
        if record:
            found.setdefault(_OK, {})[name] = record["counts"]["ok"]
    return found


def outliers(values: Mapping[str, float]) -> set[str]:
    """The scans over 3.5 robust SDs from the median, and those with no value where most have one.

    The robust SD is from the median absolute deviation, but at least 2% of the median, so that a
    cohort of near copies has no outliers.
    """
    finite = np.array([value for value in values.values() if np.isfinite(value)])
    if len(finite) < FEWEST_TO_JUDGE:
        return set()
    median = np.median(finite)
    spread = max(_SD_PER_MAD * np.median(np.abs(finite - median)), 0.02 * abs(median))
    return {
        name
        for name, value in values.items()
        if abs(value - median) > _ROBUST_SDS * spread
        or (np.isnan(value) and 2 * len(finite) > len(values))
    }


def cohort_table(cohort: Sequence[Member]) -> tuple[list[str], list[list[Any]]]:
    """The heading, and one row a scan and map; a scan that failed has one row, with its error."""
    labels = _labels(cohort)
    odd = {name: outliers(values) for name, values in measures(cohort).items()}
    rows: list[list[Any]] = []
    for member in cohort:
        start = [member.name, *(member.labels.get(key) for key in labels)]
        if member.record is None:
            rows.append(
                [*start, *[None] * len(_OF_SUMMARY), None, member.error, *[None] * len(_LATER)]
            )
        for entry in member.record["summary"] if member.record else ():
            is_compared = _is_compared(entry, member.record)
            is_outlier = int(member.name in odd[entry["map"]]) if is_compared else None
            cells = (np.nan if entry[key] is None else entry[key] for key in _OF_SUMMARY)
            rows.append([*start, *cells, is_outlier, None, *map(entry.get, _LATER)])
    own = [f"your_{key}" if key in COLUMNS else key for key in labels]
    return ["scan", *own, *COLUMNS], rows


def region_table(cohort: Sequence[Member]) -> tuple[list[str], list[list[Any]]]:
    """The heading, and one row a scan, region, map and method."""
    labels = _labels(cohort)
    own = [f"your_{key}" if key in RegionValue._fields else key for key in labels]
    rows = [[m.name, *map(m.labels.get, labels), *row] for m in cohort for row in m.regions]
    return ["scan", *own, *RegionValue._fields], rows


def _labels(cohort: Sequence[Member]) -> list[str]:
    return list(dict.fromkeys(key for member in cohort for key in member.labels))


def grouping(cohort: Sequence[Member]) -> str | None:
    """The user's column that parts the scans into a few groups; one called group, if there is."""
    counts = {key: len({m.labels.get(key) for m in cohort}) for key in _labels(cohort)}
    named = (key for key in counts if "group" in key.lower() and counts[key] <= _MOST_GROUPS)
    few = (key for key, count in counts.items() if 1 < count <= min(_MOST_GROUPS, len(cohort) - 1))
    return next(named, None) or next(few, None)


def cohort_page(cohort: Sequence[Member]) -> bytes:
    from napari_mrsi.report.page import picture, render

    compared = measures(cohort)
    odd = {name: outliers(values) for name, values in compared.items()}
    units = {e["map"]: e["unit"] for m in cohort if m.record for e in m.record["summary"]}
    titles = {key: f"{key} ({units[key]})" if units.get(key) else key for key in compared}
    group, unsure = grouping(cohort), {key: set[str]() for key in compared}
    for name, _, record, *_ in cohort:
        for entry in record["summary"] if record else ():
            if entry.get("may_be_biased") and entry["map"] in unsure:
                unsure[entry["map"]].add(name)
    scans = [
        {
            "name": name,
            "group": labels.get(group or "", ""),
            "link": f"./{quote(name)}/report.html",
            "cells": [
                (_text(key, compared[key].get(name), name in unsure[key]), name in odd[key])
                for key in compared
            ],
            "odd": [key for key in compared if name in odd[key]],
            "warnings": len(record["warnings"]),
        }
        for name, labels, record, *_ in cohort
        if record
    ]
    return render(
        "cohort.html",
        title=f"{len(cohort)} scan{'s' * (len(cohort) > 1)}",
        rule=SUMMARY_RULE,
        brackets=BRACKETS_RULE,
        grouping=group,
        region_pictures=[picture(figure, title) for title, figure in _region_figures(cohort)],
        failed=[(member.name, member.error) for member in cohort if member.record is None],
        too_few=len(scans) < FEWEST_TO_JUDGE,
        headings=list(titles.values()),
        scans=scans,
        pictures=[
            picture(
                _figure(
                    titles[name], values, odd[name], unsure[name], [scan["name"] for scan in scans]
                ),
                name,
            )
            for name, values in compared.items()
        ],
    )


def _region_figures(cohort: Sequence[Member]) -> Iterator[tuple[str, "Figure"]]:
    """The commonest regions' first ratios: each scan's headline, if it is sound, by group."""
    from matplotlib.figure import Figure

    key = grouping(cohort)
    groups = [member.labels.get(key or "", "none" if key else "all") for member in cohort]
    order = list(dict.fromkeys(groups))
    headlines = [{row[:2]: row for row in m.regions if row.headline} for m in cohort]
    regions = Counter(name for m in cohort for name in dict.fromkeys(r.region for r in m.regions))
    maps = list(dict.fromkeys(name for rows in headlines for _, name in rows))
    # A corrected ratio is the one to publish, so it follows the first.
    maps = list(dict.fromkeys([*maps[:1], *(n for n in maps if n.endswith(" corrected")), *maps]))
    for (region, _), name in product(regions.most_common(_MOST_REGIONS), maps[:_MOST_MAPS]):
        figure = Figure((3.7, 2.5), facecolor="white")
        axes = figure.add_axes((0.2, 0.14, 0.76, 0.73))
        for number, (group, rows) in enumerate(zip(groups, headlines, strict=True)):
            place = order.index(group) + 0.3 * (number * 0.618 % 1 - 0.5)
            if row := rows.get((region, name)):
                colour = "#14609e" if row.method == "unmixed" else "#8895a3"
                axes.errorbar(place, row.value, row.sd, fmt="o", c=colour, ms=3.5, lw=0.7)
                axes.set_ylabel(row.unit, size=8, labelpad=2, parse_math=False)
        axes.set_xticks(range(len(order)), [group[:14] for group in order], parse_math=False)
        axes.set_xlim(-0.6, len(order) - 0.4)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.set_title(title := f"{region[:24]}: {name}", size=10, loc="left", parse_math=False)
        yield title, figure


def _is_compared(entry: Mapping[str, Any], record: Any) -> bool:
    kind = entry["kind"]
    if kind == "ratio":
        return entry["map"] in record["settings"]["ratios"]
    return entry["map"] in _COMPARED_QUALITY if kind == "quality" else kind != "amplitude"


def _text(measure: str, value: float | None, may_be_biased: bool) -> str:
    text = "–" if value is None else f"{value:,}" if measure == _OK else figures(value)
    return f"[{text}]" if may_be_biased else text


def _figure(
    title: str, values: Mapping[str, float], odd: set[str], unsure: set[str], order: list[Any]
) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure((3.7, 2.5), facecolor="white")
    axes = figure.add_axes((0.16, 0.18, 0.8, 0.69))
    numbers = np.arange(1, len(order) + 1)
    heights = np.array([values.get(name, np.nan) for name in order], float)
    colours = ["#d9381e" if name in odd else "#14609e" for name in order]
    fills = ["white" if name in unsure else c for name, c in zip(order, colours, strict=True)]
    axes.scatter(numbers, heights, 18, fills, edgecolors=colours, zorder=2)
    if np.isfinite(heights).any():
        axes.axhline(np.nanmedian(heights), color="#8895a3", lw=0.8)
    for number, name, height in zip(numbers, order, heights, strict=True):
        if name in odd and np.isfinite(height):
            axes.annotate(str(number), (number, height), (4, 2), textcoords="offset points", size=8)
    axes.margins(0.08, 0.15)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.set_xlabel("scan", size=8, labelpad=1)
    axes.set_title(title, size=10, loc="left", parse_math=False)
    return figure
