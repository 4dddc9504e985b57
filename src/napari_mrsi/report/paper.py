"""The figure for a paper: a map, with a caption and the fit of one voxel or one region.

The map is drawn first, as a figure of its own. That figure is then enlarged to make room for the
caption and the fit. Names that end in ``_in`` are lengths in inches.
"""

from collections.abc import Callable
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from napari_mrsi.model.arrays import Floats
from napari_mrsi.report.figure import EXTRA_WIDTH_IN
from napari_mrsi.report.fits import LEGEND_STYLE

_MIN_SIDE_BY_SIDE_WIDTH_MM = 120
"""In a narrower figure, the caption and the fit are under the map instead of beside it."""
_MAP_WIDTH_FRACTION = 0.37
"""The fraction of the figure's width that the map takes if the fit is beside it."""
_FIT_HEIGHT_IN = 1.9
"""The height that is added for a fit under the map."""
_CAPTION_LINE_HEIGHT_IN = 0.15
_CAPTION_CHARACTERS_PER_INCH = 17


def paper_figure(
    draw_map: Callable[[float], Figure],
    draw_fit: Callable[[Axes], None] | None,
    caption: str,
    width_mm: float,
) -> Figure:
    """Return the whole figure, which is ``width_mm`` wide.

    ``draw_map`` takes the size of the map's panel in inches, and returns a figure of the map.
    ``draw_fit`` draws the spectrum and its fit into some axes; it is None if there is no fit.
    """
    width_in = width_mm / 25.4
    is_side_by_side = draw_fit is not None and width_mm >= _MIN_SIDE_BY_SIDE_WIDTH_MM
    panel_in = _MAP_WIDTH_FRACTION * width_in if is_side_by_side else width_in - EXTRA_WIDTH_IN
    figure = draw_map(panel_in)
    map_width_in, map_height_in = figure.get_size_inches()

    # The caption and the fit have the same left edge.
    left_in = map_width_in if is_side_by_side else 0.08
    line_length = round(_CAPTION_CHARACTERS_PER_INCH * (width_in - left_in))
    paragraphs = [fill(line, line_length) for line in caption.splitlines()]
    n_lines = sum(text.count("\n") + 1 for text in paragraphs)
    caption_height_in = _CAPTION_LINE_HEIGHT_IN * n_lines + 0.06

    if is_side_by_side:
        added_height_in = 0.0
        caption_top_in = map_height_in - 0.1
    else:
        added_height_in = caption_height_in + (0 if draw_fit is None else _FIT_HEIGHT_IN)
        caption_top_in = added_height_in
    size_in = np.array([width_in, map_height_in + added_height_in])
    _enlarge(figure, size_in, added_height_in)

    x, y = (left_in, caption_top_in) / size_in
    figure.text(x, y, "\n".join(paragraphs), size=8, va="top", parse_math=False)
    if draw_fit is not None:
        # The margins leave room for the ppm axis below the fit and for the legend above it.
        fit_width_in = width_in - left_in - 0.12
        fit_height_in = caption_top_in - caption_height_in - 0.5
        rectangle = np.array([left_in, 0.38, fit_width_in, fit_height_in]) / np.tile(size_in, 2)
        axes = figure.add_axes(tuple(rectangle))
        draw_fit(axes)
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 0.98),
            borderpad=0,
            borderaxespad=0,
            **LEGEND_STYLE,
        )
    return figure


def _enlarge(figure: Figure, size_in: Floats, added_below_in: float) -> None:
    """Resize a figure. Its contents keep their size in inches, and stay at the top left."""
    old_size_in = figure.get_size_inches().copy()
    figure.set_size_inches(*size_in)
    offset_in = np.array([0, added_below_in])
    for axes in figure.axes:
        bounds = np.reshape(axes.get_position(original=True).bounds, (2, 2))
        corner_in, extent_in = bounds * old_size_in
        axes.set_position((*(corner_in + offset_in) / size_in, *extent_in / size_in))
    for text in figure.texts:
        text.set_position(tuple((text.get_position() * old_size_in + offset_in) / size_in))
