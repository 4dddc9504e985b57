"""The figure for a paper: a map with a voxel or a region outlined, its fit, and its value."""

from collections.abc import Callable
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from napari_mrsi.report.figure import AROUND_IN
from napari_mrsi.report.fits import LEGEND

_SIDE_BY_SIDE_FROM_MM = 120
_MAP_SHARE, _FIT_IN, _LINE_IN = 0.37, 1.9, 0.15


def paper_figure(
    draw_map: Callable[[float], Figure], draw_fit: Callable[[Axes], None] | None, caption: str,
    width_mm: float,
) -> Figure:  # fmt: skip
    """``draw_map`` takes its panel's size in inches. In one column, the fit goes under the map."""
    width = width_mm / 25.4
    beside = draw_fit is not None and width_mm >= _SIDE_BY_SIDE_FROM_MM
    figure = draw_map(_MAP_SHARE * width if beside else width - AROUND_IN)
    wide, tall = before = figure.get_size_inches().copy()
    left = wide if beside else 0.08
    lines = [fill(line, round(17 * (width - left))) for line in caption.splitlines()]
    text_in = _LINE_IN * sum(line.count("\n") + 1 for line in lines) + 0.06
    below = 0.0 if beside else text_in + _FIT_IN * (draw_fit is not None)
    size = np.array([width, tall + below])
    figure.set_size_inches(*size)
    lift = np.array([0, below])
    for axes in figure.axes:
        corner, extent = np.reshape(axes.get_position(original=True).bounds, (2, 2)) * before
        axes.set_position((*(corner + lift) / size, *extent / size))
    for text in figure.texts:
        text.set_position(tuple((text.get_position() * before + lift) / size))
    top = tall - 0.1 if beside else below
    figure.text(left / width, top / size[1], "\n".join(lines), size=8, va="top", parse_math=False)
    if draw_fit is not None:
        place = np.array([left, 0.38, width - left - 0.12, top - text_in - 0.5]) / np.tile(size, 2)
        draw_fit(axes := figure.add_axes(tuple(place)))
        axes.legend(
            loc="lower right", bbox_to_anchor=(1, 0.98), borderpad=0, borderaxespad=0, **LEGEND
        )
    return figure
