"""The command ``napari-mrsi plan``, which says how many averages a measurement needs.

The work is done in `study.planner`. This module reads the flags, and prints and saves the answer.
"""

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from napari_mrsi.cli.options import (
    Command,
    Workers,
    option_for,
    set_signature,
    with_settings_flags,
)
from napari_mrsi.cli.terminal import print_line, print_table, print_warning, work_with_progress_bar
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.settings.flags import Flag
from napari_mrsi.study.planner.settings import PlanSettings

if TYPE_CHECKING:
    from napari_mrsi.study.planner.answer import Plan

_PLAN_FLAGS = {
    key: Flag(key.replace("_", "-"), (key,), field, "Plan")
    for key, field in PlanSettings.model_fields.items()
}


def _with_plan_flags(command: Command) -> Command:
    """Give a command a flag for each field of `PlanSettings`; they arrive in ``**flag_texts``."""
    options = {key: option_for(flag) for key, flag in _PLAN_FLAGS.items()}
    set_signature(command, template=command, omit="flag_texts", extra_options=options)
    return command


@partial(with_settings_flags, omit="dynamic")
@_with_plan_flags
def command(
    settings: FitSettings,
    pilot: Annotated[
        Path | None, typer.Argument(metavar="[PILOT]", help="A short scan: a file or a folder.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON in place of the table.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Plot the errors against the averages: PNG, SVG or PDF."),
    ] = None,
    map_file: Annotated[
        Path | None,
        typer.Option(
            "--map",
            metavar="FILE",
            help="For a grid, write the averages that each voxel needs as NIfTI.",
        ),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the plot and the map if they exist.")
    ] = False,
    workers: Workers = None,
    **flag_texts: Any,
) -> None:
    """Work out how many averages a measurement needs.

    The pilot's fit is taken as the truth, and its noise is simulated at other numbers of averages.
    Without a pilot, give --prior, --field-t, --linewidth-hz and --snr.
    """
    from napari_mrsi.runtime.errors import MrsiError
    from napari_mrsi.study.planner.run import make_plan

    plan_settings = PlanSettings.checked(
        {
            key: _PLAN_FLAGS[key].parse_argument(text)
            for key, text in flag_texts.items()
            if text is not None
        }
    )
    if map_file and not map_file.name.lower().endswith((".nii", ".nii.gz")):
        raise MrsiError("The map is written as NIfTI", "End its name in .nii.gz", map_file)
    for path in filter(None, (plot, map_file)):
        if path.exists() and not overwrite:
            raise MrsiError("The file exists", "Choose another name, or add --overwrite", path)

    with work_with_progress_bar(workers) as work:
        work.report("Reading")
        plan = make_plan(pilot, plan_settings, settings, work)

    if as_json:
        print_line(json.dumps(plan.as_dict(), indent=1))
    else:
        _print_plan(plan)
    for line in plan.warnings:
        print_warning(line)
    _write_plot_and_map(plan, plot, map_file)


def _print_plan(plan: "Plan") -> None:
    """Print the plan's tables and notes, and then its answer in one sentence."""
    if plan.errors:
        _print_errors(plan)
        print_line()
    if plan.shares:
        rows = [[str(averages), f"{percent:.0f} %"] for averages, percent in plan.shares]
        print_table([["Averages", "Voxels that reach the error"], *rows])
        print_line()
    for line in plan.notes:
        print_line(f"Note: {line}")
    if plan.bound_averages is not None:
        print_line(
            f"The pilot (averages: {plan.pilot_averages}) has an SD of "
            f"{plan.pilot_error_percent:.3g}%. From that SD alone, without simulation, the number "
            f"of averages would be {plan.bound_averages}."
        )
    print_line(str(plan))


def _print_errors(plan: "Plan") -> None:
    """Print the target's errors at each number of averages, then all others at the advised one."""
    header = ["Averages", "SNR", "Signal", "Quantity", "RMS error", "Bias", "Bound", "Failed"]
    rows_at_advice = [row for row in plan.errors if row.averages == plan.averages]
    unique_rows = dict.fromkeys([*plan.curve(), *rows_at_advice])
    lines = [
        [
            str(row.averages),
            f"{row.snr:.1f}",
            row.name,
            row.quantity,
            f"{row.rmse:.2f} {row.unit}",
            f"{row.bias:+.2f} {row.unit}",
            f"{row.bound:.2f} {row.unit}",
            f"{row.failure_percent:.0f} %",
        ]
        for row in unique_rows
    ]
    print_table([header, *lines])


def _write_plot_and_map(plan: "Plan", plot: Path | None, map_file: Path | None) -> None:
    if plot is not None:
        from napari_mrsi.report.figure import save_figure
        from napari_mrsi.study.planner.figure import plan_figure

        save_figure(plan_figure(plan), plot, dpi=150)
    if map_file is None:
        return
    if plan.needed is None or plan.geometry is None:
        print_warning(
            "No map was written. A map needs a grid in which some voxels measure the target."
        )
    else:
        from napari_mrsi.io.images import write_map

        write_map(plan.needed, plan.geometry, map_file)
