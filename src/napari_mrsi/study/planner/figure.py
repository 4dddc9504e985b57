"""Draws a plan as a figure of four panels, each against the number of averages.

The top left panel shows the target's error. The top right one shows the percentage of fits that
failed and, for a grid, of voxels that reach the wanted error. The lower two show the errors in the
frequency and the damping of the target's metabolites.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from napari_mrsi.study.planner.answer import Plan
from napari_mrsi.study.planner.simulation import ErrorRow

_GUIDE_LINE_STYLE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8}
_MAX_METABOLITES = 6
"""The panels for frequency and damping show at most this many metabolites."""


def plan_figure(plan: Plan) -> Figure:
    """Return the figure of a plan. It does not use pyplot, so any thread may call this."""
    figure = Figure((10, 7), layout="constrained")
    FigureCanvasAgg(figure)
    figure.suptitle(str(plan), wrap=True, fontsize=11, parse_math=False)
    if not plan.errors and not plan.shares:  # there is only the title to show
        figure.set_size_inches(10, 1)
        return figure

    (target_axes, percent_axes), (frequency_axes, damping_axes) = figure.subplots(2, 2)
    _draw_percentages(percent_axes, plan)
    if not plan.errors:  # nothing was simulated, so the percentages fill the figure
        for axes in (target_axes, frequency_axes, damping_axes):
            axes.remove()
        percent_axes.set_subplotspec(figure.add_gridspec()[0])
        return figure

    _draw_target_errors(target_axes, plan)
    _draw_metabolite_errors(frequency_axes, plan, "frequency", "Hz")
    _draw_metabolite_errors(damping_axes, plan, "damping", "%")
    return figure


def set_plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis 1, 2, 5, 10 and so on, or only by decades if it spans many."""
    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high < 3000 * low or low <= 0 else (1,)
    axis.set(
        major_locator=LogLocator(subs=steps),
        major_formatter=FuncFormatter(lambda value, _: f"{value:g}"),
        minor_formatter=NullFormatter(),
    )


def _draw_target_errors(axes: Axes, plan: Plan) -> None:
    """Draw the target's relative root mean square error (RRMSE), its bound and its bias."""
    rows = plan.curve()
    _draw_error_and_bound(axes, rows, "C0", error_label="RRMSE", bound_label="bound")
    axes.plot(_averages(rows), np.abs([row.bias for row in rows]), ":", color="C3", label="|bias|")
    axes.axhline(plan.error_percent, **_GUIDE_LINE_STYLE)
    lowest = np.nanmin([[row.rmse, row.bound, plan.error_percent] for row in rows])
    axes.set_ylim(bottom=max(lowest, 1e-6) / 10)
    _label_axes(axes, plan, f"Error of {plan.target} (%)")

    snr_of_one_average = rows[0].snr / np.sqrt(rows[0].averages)
    snr_axis = axes.secondary_xaxis(
        "top",
        functions=(
            lambda averages: snr_of_one_average * np.sqrt(np.abs(averages)),
            lambda snr: (snr / snr_of_one_average) ** 2,
        ),
    )
    snr_axis.set_xlabel("SNR")
    set_plain_log_ticks(snr_axis.xaxis)


def _draw_metabolite_errors(axes: Axes, plan: Plan, quantity: str, unit: str) -> None:
    """Draw the error and the bound of one quantity for each of the target's metabolites."""
    names = [name for name, row_quantity in plan.quantities if row_quantity == quantity]
    for number, name in enumerate(names[:_MAX_METABOLITES]):
        _draw_error_and_bound(axes, plan.curve(name, quantity), f"C{number}", error_label=name)
    _label_axes(axes, plan, f"{quantity.capitalize()}: error, bound ({unit})")


def _draw_percentages(axes: Axes, plan: Plan) -> None:
    """Draw the percentages of failed fits and of voxels that reach the wanted error."""
    if rows := plan.curve():
        failures = [row.failure_percent for row in rows]
        axes.plot(_averages(rows), failures, "o-", color="C3", markersize=4, label="failed fits")
    if plan.shares:
        averages, percentages = zip(*plan.shares, strict=True)
        axes.plot(averages, percentages, color="C2", label="voxels that reach the error")
    axes.set_ylim(-3, 103)
    _label_axes(axes, plan, "Fraction (%)")


def _draw_error_and_bound(
    axes: Axes,
    rows: Sequence[ErrorRow],
    colour: str,
    error_label: str,
    bound_label: str | None = None,
) -> None:
    """Draw the simulated error as a solid line, and the Cramér-Rao bound as a dashed one."""
    averages = _averages(rows)
    rmse = [row.rmse for row in rows]
    bound = [row.bound for row in rows]
    axes.plot(averages, rmse, "o-", color=colour, markersize=4, label=error_label)
    axes.plot(averages, bound, "--", color=colour, linewidth=1, label=bound_label)
    if np.nanmax([0, *rmse]) > 0:  # a fixed parameter has an error of 0, which has no logarithm
        axes.set_yscale("log")


def _averages(rows: Sequence[ErrorRow]) -> list[int]:
    return [row.averages for row in rows]


def _label_axes(axes: Axes, plan: Plan, y_label: str) -> None:
    """Give a panel its labels, ticks and legend, and mark the advised averages with their range."""
    axes.set_xscale("log")
    axes.set_xlabel("Averages")
    axes.set_ylabel(y_label, parse_math=False)
    if plan.averages is not None:
        axes.axvline(plan.averages, **_GUIDE_LINE_STYLE)
    if plan.averages_range is not None:
        axes.axvspan(*plan.averages_range, color="0.92", zorder=0)
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            set_plain_log_ticks(axis)
    for text in axes.legend(frameon=False, fontsize=9).get_texts():
        text.set_parse_math(False)
