"""Regions as people read them: a short table, and the plot that shows how two were told apart."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from napari_mrsi.analysis.maps import named_map
from napari_mrsi.model.names import parse_ratio
from napari_mrsi.model.regions import BEST_FIRST, SOUND, RegionValue, best_row
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.value_text import NO_VALUE, figures, value_text, with_sd, with_unit
from napari_mrsi.model.verdict import Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHOD_TITLES = {method: method.replace("-", " ") for method in BEST_FIRST}
_MAIN_CONCENTRATIONS = ("tNAA", "tCr", "tCho", "Glx", "Ins", "NAA", "Cr", "Cho")

Lookup = Mapping[tuple[str, str, str], RegionValue]


def by_key(rows: Sequence[RegionValue]) -> Lookup:
    return {(row.region, row.map, row.method): row for row in rows}


def estimates_of(rows: Lookup, region: str, name: str) -> list[RegionValue]:
    """Those that there are of one map in one region."""
    return [rows[key] for method in BEST_FIRST if (key := (region, name, method)) in rows]


def cell(row: RegionValue | None) -> str:
    """A value ± SD, a limit or a word. What is doubtful for another reason is in brackets."""
    if row is None:
        return NO_VALUE
    text = value_text(row.value, row.sd, row.verdict, row.limit)
    return f"[{text}]" if row.status == "doubtful" and row.verdict is Verdict.OK else text


def estimate_text(row: RegionValue) -> str:
    """Which estimate a row is, and how much of its signal is the region's own."""
    if row.verdict in (Verdict.UNDETERMINED, Verdict.EMPTY):
        return ""
    title = METHOD_TITLES[row.method]
    return f"{title}, purity {row.purity:.0%}" if np.isfinite(row.purity) else title


def remark(row: RegionValue) -> str:
    return "" if row.status in SOUND else row.reason


def headline(rows: Sequence[RegionValue]) -> str:
    """The best of a map's estimates in one region, in a line."""
    row = best_row(rows)
    parts = [f"{row.map} {with_unit(cell(row), row.unit)}", estimate_text(row)]
    if remark(row):
        parts.append(f"{row.status}: {row.reason}")
    return ", ".join(filter(None, parts))


def main_maps(result: FitResult) -> list[str]:
    """The rates; or the ratios, and of the derived maps those that papers usually give."""
    if result.rates:
        return list(result.rates)
    minor = (f"{name} concentration" for name in result.names if name not in _MAIN_CONCENTRATIONS)
    left_out = {*minor, *(name for name in result.derived if name.endswith(" fraction"))}
    for ratio in result.settings.ratios:  # only the fullest correction
        if f"{ratio} corrected" in result.derived:
            left_out |= {f"{ratio} blood-corrected", f"{ratio} saturation-corrected"}
    derived = (name for name in result.derived if name not in left_out)
    return [*result.settings.ratios, *derived] or list(result.names[:4])


def region_rows(result: FitResult, maps: Sequence[str], most: int) -> list[tuple[str, ...]]:
    """A table with its heading: the headlines of the largest regions."""
    compared = result.measured is not None and result.measured.reference is not None
    against = ("relative", "z") if compared else ()
    table = [("Region", "map", "value ± SD", "estimate", *against, "")]
    for names, rows in _grouped(result, maps, most):
        best = best_row(rows)
        against = against_reference(best) if compared else ()
        table.append((*names, cell(best), estimate_text(best), *against, remark(best)))
    return table


def estimate_rows(result: FitResult, maps: Sequence[str], most: int) -> list[tuple[str, ...]]:
    """A table with its heading: all three estimates, and what speaks against the first."""
    table = [("Region", "map", *METHOD_TITLES.values(), "")]
    for names, rows in _grouped(result, maps, most):
        by_method = {row.method: row for row in rows}
        cells = (cell(by_method.get(method)) for method in METHOD_TITLES)
        remarks = (f"{METHOD_TITLES[row.method]}: {remark(row)}" for row in rows if remark(row))
        table.append((*names, *cells, next(remarks, "")))
    return table


def _grouped(
    result: FitResult, maps: Sequence[str], most: int
) -> Iterator[tuple[tuple[str, str], list[RegionValue]]]:
    """The first two cells of each line, in which a region is named once, and its estimates."""
    lookup = by_key(result.regions)
    for region, *_ in _largest(result, most):
        label = region
        for name in maps:
            if rows := estimates_of(lookup, region, name):
                unit = named_map(result, name).unit
                yield (label, f"{name} ({unit})" if unit else name), rows
                label = ""


def against_reference(row: RegionValue) -> tuple[str, str]:
    """The relative value and the z-score, where the estimate is sound in both regions."""
    if row.is_sound and row.relative_sd > 0:
        return with_sd(row.relative, row.relative_sd), with_sd(row.z, row.z_sd)
    return NO_VALUE, NO_VALUE


def make_up(result: FitResult, most: int) -> list[tuple[str, ...]]:
    """A table of what the same regions' values rest on."""
    rows: list[tuple[str, ...]] = [
        ("Region", "mL", "usable voxels", "left out", "purity", "SNR", "width (Hz)")
    ]
    for row in _largest(result, most):
        purity = f"{row.purity:.0%}".replace("nan%", "–")
        counts = figures(row.volume_ml), f"{row.voxels:,}", f"{row.left_out:,}"
        rows.append((row.region, *counts, purity, figures(row.snr), figures(row.linewidth_hz)))
    return rows


def _largest(result: FitResult, most: int) -> list[RegionValue]:
    """The first row of each, in the regions' order."""
    firsts = list({row.region: row for row in reversed(result.regions)}.values())[::-1]
    largest = sorted(firsts, key=lambda row: (-row.voxels, -np.nan_to_num(row.volume_ml)))[:most]
    return [row for row in firsts if any(row is each for each in largest)]


def mixture_figure(result: FitResult, ratio: str) -> "Figure | None":
    """Each voxel's ratio against how much it sees of one region, with the two pure values."""
    from matplotlib.figure import Figure

    mixture, found = result.measured and result.measured.mixture, by_key(result.regions)
    if not mixture or np.count_nonzero(np.isfinite(mixture.share)) < 3:
        return None
    ends = [found.get((name, ratio, "unmixed")) for name in mixture.names]
    figure = Figure((3.3, 2.6), facecolor="white")
    axes = figure.add_axes((0.2, 0.17, 0.76, 0.72))
    shown = named_map(result, ratio)
    values = np.where(shown.status == Verdict.OK, shown.value, np.nan)
    axes.set_ylabel(shown.unit, size=8, labelpad=2)
    axes.scatter(mixture.share, values, 9, "#14609e", alpha=0.6, lw=0)
    for place, end in zip((1, 0), ends, strict=False):
        if end and end.status == "ok":
            axes.errorbar(place, end.value, end.sd, fmt="o", color="#d9381e", ms=4, capsize=3)
    below = [found.get((n, parse_ratio(ratio, result.names)[1], "unmixed")) for n in mixture.names]
    sound = [row.value for row in (*ends, *below) if row and row.status == "ok"]
    if len(sound) == 4:
        share = np.linspace(0, 1, 50)
        parts = np.array([share, 1 - share]).T * sound[2:]
        axes.plot(share, parts @ sound[:2] / parts.sum(axis=1), color="#d9381e", lw=1)
    first, second = (*mixture.names, "unlabelled")[:2]
    axes.set_xticks([0, 0.5, 1], [second[:16], "half each", first[:16]], parse_math=False)
    axes.set_xlim(-0.17, 1.17)
    axes.set_xlabel("what the voxel sees", size=8, labelpad=2)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.set_title(shown.label, size=10, loc="left", parse_math=False)
    return figure
