"""A fit's outcome, as the terminal shows it."""

from pathlib import Path

from napari_mrsi.cli.terminal import say, say_messages, say_table
from napari_mrsi.model.fit_maps import map_of, maps_of
from napari_mrsi.model.map import Kind
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import Reason
from napari_mrsi.model.summary import BRACKETS_RULE, RATE_RULE, SUMMARY_RULE
from napari_mrsi.report.regions import main_maps, region_rows
from napari_mrsi.report.summary import (
    delay_line,
    frames_line,
    model_name,
    summary_rows,
)

_MOST_REGIONS = 6


def say_outcome(result: FitResult, folder: Path) -> None:
    single = result.data.geometry.n_voxels == 1
    counts = ", ".join(f"{count} {label}" for label, count in result.counts.items() if count)
    reason = Reason(int(result.values.reason.flat[0])).label if single else ""
    say_table(
        [
            ("Fitter", f"{result.settings.fitter}, with {model_name(result)}"),
            ("Delay", delay_line(result)),
            ("Voxels", f"{counts} ({reason})" if reason else counts),
            *([("Frames", frames_line(result))] if result.course else []),
        ]
    )
    if result.measured is not None:
        say()
        say_table(region_rows(result, main_maps(result)[:6], _MOST_REGIONS))
        say("(doubtful values are in brackets; regions.csv has every estimate)")
    if single:
        maps = maps_of(result, Kind.AMPLITUDE, Kind.RATIO, Kind.DERIVED)
    else:
        maps = [map_of(result, name, Kind.RATIO) for name in result.settings.ratios]
        maps += maps_of(result, Kind.DERIVED)
    if maps := list(result.rate_maps) or maps:
        say()
        title = "Mean of the frames" if result.course and not result.rates else ""
        say_table(rows := summary_rows(maps, title))
        if not single:
            say(f"(medians over {RATE_RULE if result.rates else SUMMARY_RULE})")
        if not single and any(row[1].startswith("[") for row in rows):
            say(f"({BRACKETS_RULE})")
    say()
    say_messages(result)
    say(f"Wrote {folder}")
