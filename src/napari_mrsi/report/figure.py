"""A map over its anatomy, as a figure. Nothing here touches pyplot, so any thread may call it."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Affine2D
from numpy.typing import NDArray

from napari_mrsi.analysis.drawing import MARK_SIGNS, MARK_WORDS, Drawing, Mark
from napari_mrsi.model.geometry import Geometry, Image, Voxel
from napari_mrsi.model.regions import Labels
from napari_mrsi.report.outlines import shown_labels
from napari_mrsi.report.planes import DisplayFrame, Placed, Turn, in_plane
from napari_mrsi.runtime.errors import MrsiError

_MARGIN_IN, _TITLE_IN, _BAR_IN, _GAP_IN = 0.06, 0.34, 0.85, 0.04
AROUND_IN = _MARGIN_IN + _GAP_IN + _BAR_IN
"""A figure of one panel is this much wider than the panel."""
_COLUMNS = 4
_REGION_COLOURS = ("#ff9232", "#ff6ad5", "#ffffff", "#5ce1ff", "#ff4d4d", "#c8a2ff")
_MOST_GRID_LINES = 32
_MARKERS = {Mark.DOUBTFUL: "X", Mark.LOWER_LIMIT: "^", Mark.UPPER_LIMIT: "v"}
_SIDE_PLACES = {
    "top": (0.5, 0.98, "center", "top"),
    "bottom": (0.5, 0.02, "center", "bottom"),
    "left": (0.02, 0.5, "left", "center"),
    "right": (0.98, 0.5, "right", "center"),
}
_OUTLINED: dict[str, Any] = {
    "color": "white",
    "path_effects": [withStroke(linewidth=2.5, foreground="black")],
}


def map_figure(
    drawn: Drawing,
    geometry: Geometry,
    anatomy: Image | Callable[[float], Placed] | None = None,
    *,
    colormap: str | Colormap = "viridis",
    turn: Turn | None = None,
    positions_mm: Sequence[float] | None = None,
    smooth: bool = False,
    opacity: float = 0.75,
    anatomy_limits: tuple[float, float] | None = None,
    classes: Sequence[str] = (),
    panel_in: float = 4.5,
    regions: Sequence[Labels] = (),
    voxels: Sequence[Voxel] = (),
) -> Figure:
    """A map with its marks, its colour bar, a scale bar and side labels.

    Parameters
    ----------
    anatomy
        An image, or `anatomy_slices`.
    turn, positions_mm
        The plane, and a position for each panel. By default, the fullest slice, upright.
    classes
        For a map of the numbers 0, 1, …: their names on the colour bar.
    panel_in
        The longer side of a panel, in inches.
    regions, voxels
        Outlined; the regions only if they are few.
    """
    frame, values, title = DisplayFrame.of(geometry), drawn.values, drawn.map.label
    turn = turn or frame.upright(frame.slice_axis, getattr(anatomy, "geometry", None))
    axis = turn.axis
    if isinstance(anatomy, Image):
        anatomy = anatomy_slices(anatomy, frame, axis)
    over = frame.place(np.where(np.isfinite(values), values, np.nan))
    positions = fullest_slices(over, axis, 1) if positions_mm is None else positions_mm
    unders = [anatomy and anatomy(position) for position in positions]
    box = _box(over, unders[0], turn)
    low, high = (-0.5, len(classes) - 0.5) if classes else drawn.colour_range
    figure, panels, bar = _layout(len(positions), box, panel_in, bool(title))
    inches_per_mm = panel_in / max(box[1] - box[0], box[3] - box[2])
    for panel, position, under in zip(panels, positions, unders, strict=True):
        if under is not None:
            _draw_anatomy(panel, under, axis, position, anatomy_limits)
        image = _draw_map(panel, over, axis, position, smooth)
        image.set(cmap=colormap, clim=(low, high), alpha=1.0 if under is None else opacity)
        _draw_regions(panel, regions, frame, axis, position, legend=panel is panels[0])
        for voxel in voxels:
            _draw_voxel(panel, frame, voxel, axis, position)
        turned = Affine2D.from_values(*np.append(turn.to_picture.T, (0, 0))) + panel.transData
        _draw_marks(panel, frame.place(drawn.marks), axis, position, inches_per_mm)
        for artist in (*panel.images, *panel.collections, *panel.patches, *panel.lines):
            artist.set_transform(turned)
        panel.set(xlim=box[:2], ylim=box[2:], xticks=[], yticks=[], facecolor="black")
        if frame.shape[axis] > 1:
            index = frame.voxel_at(np.where(np.arange(3) == axis, position, frame.origin_mm))
            along = frame.axes[axis]
            label = f"{'xyz'[along]} = {index[along]}" if index else ""
            panel.text(0.02, 0.98, label, transform=panel.transAxes, va="top", size=9, **_OUTLINED)
    _draw_legend(panels[0], drawn.marks)
    _draw_sides(panels[0], frame.sides(turn))
    if geometry.positioned:
        _draw_scale_bar(panels[0], box)
    scale = figure.colorbar(image, bar, extend=_beyond(values, low, high))
    scale.ax.tick_params(labelsize=9)
    scale.ax.yaxis.get_offset_text().set(size=8, ha="left")
    scale.formatter.set_powerlimits((-2, 4))  # type: ignore[attr-defined]
    if classes:
        scale.set_ticks(range(len(classes)), labels=classes, size=7.5)
    scale.set_label(drawn.map.unit, size=9, parse_math=False)
    if title:
        width, height = figure.get_size_inches()
        top = (_MARGIN_IN / width, 1 - _TITLE_IN / 2 / height)
        size = min(12.0, 5 + 2 * panel_in, 100 * (width - _BAR_IN) / len(title))
        figure.text(*top, title, size=size, va="center", parse_math=False)
    return figure


def save_figure(figure: Figure, path: Path, dpi: int = 200) -> Path:
    """Save in the format that the name's ending gives: PNG, SVG, PDF or TIFF."""
    try:
        with rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
            figure.savefig(path, dpi=dpi, format=path.suffix[1:].lower() or "png")
    except OSError as error:
        cause = f"It cannot be written ({error.strerror})"
        raise MrsiError(cause, "Choose a place where you may write", path) from None
    except ValueError:
        raise MrsiError("That is no picture format", "Use .png, .svg, .pdf or .tif", path) from None
    return path


def anatomy_slices(image: Image, frame: DisplayFrame, axis: int) -> Callable[[float], Placed]:
    """The first frame's slice at any position, each made once. A whole head would take a second."""
    first = image.frame(0)
    return cache(lambda position_mm: frame.reslice(first, only=(axis, position_mm)))


def fullest_slices(placed: Placed, axis: int, most: int) -> list[float]:
    """Positions of slices spread over those with values; if one, the one with the most."""
    counts = np.isfinite(placed.array).sum(axis=in_plane(axis))
    filled = np.flatnonzero(counts >= counts.max() * (0.2 if most > 1 else 1))
    shown = min(most, len(filled))
    chosen = filled[((np.arange(shown) + 0.5) * len(filled) / shown).astype(int)]
    return list(placed.origin_mm[axis] + placed.step_mm[axis] * chosen)


def _box(over: Placed, under: Placed | None, turn: Turn) -> tuple[float, ...]:
    """The grid's extent in the picture, widened to the anatomy's as far as the grid stays large."""

    def extent(placed: Placed) -> NDArray:
        corners = turn.to_picture @ np.transpose(
            list(product(*np.reshape(placed.section(turn.axis, 0.0)[1], (2, 2))))
        )
        return np.column_stack([corners.min(axis=1), corners.max(axis=1)])

    grid = extent(over)
    if under is None:
        return tuple(grid.ravel())
    image, size = extent(under), np.ptp(grid, axis=1)
    reach = max(0.25 * size.max() * (not turn.angle), 125 - size.min() / 2, 10)
    low = np.clip(image[:, 0], grid[:, 0] - reach, grid[:, 0])
    high = np.clip(image[:, 1], grid[:, 1], grid[:, 1] + reach)
    return low[0], high[0], low[1], high[1]


def _layout(
    count: int, box: tuple[float, ...], panel_in: float, titled: bool
) -> tuple[Figure, list[Axes], Axes]:
    """Placed by hand, in inches: a layout engine would double the time of a figure."""
    sides = np.array([box[1] - box[0], box[3] - box[2]])
    wide, tall = panel_in * np.maximum(sides / sides.max(), 0.4)
    columns, rows = min(count, _COLUMNS), -(-count // _COLUMNS)
    inner = columns * (wide + _GAP_IN), rows * (tall + _GAP_IN) - _GAP_IN
    size = inner[0] + _MARGIN_IN + _BAR_IN, inner[1] + _MARGIN_IN + max(titled * _TITLE_IN, 0.1)
    figure = Figure(size, facecolor="white")
    FigureCanvasAgg(figure)

    def add(left: float, bottom: float, width: float, height: float) -> Axes:
        place = np.array([left + _MARGIN_IN, bottom + _MARGIN_IN, width, height]) / np.tile(size, 2)
        return figure.add_axes(tuple(place))

    cells = (divmod(number, columns) for number in range(count))
    panels = [
        add(column * (wide + _GAP_IN), (rows - 1 - row) * (tall + _GAP_IN), wide, tall)
        for row, column in cells
    ]
    return figure, panels, add(inner[0] + 0.06, 0.04, 0.14, inner[1] - 0.08)


def _draw_anatomy(
    panel: Axes, under: Placed, axis: int, position_mm: float, limits: tuple[float, float] | None
) -> None:
    picture, extent = under.section(axis, position_mm)
    low, high = limits or np.percentile(picture, [0.5, 99.5])
    image = panel.imshow(picture, "gray", origin="lower", interpolation="bilinear")
    image.set(extent=extent, clim=(low, high if high > low else low + 1))


def _draw_regions(
    panel: Axes, regions: Sequence[Labels], frame: DisplayFrame, axis: int, position_mm: float,
    legend: bool,
) -> None:  # fmt: skip
    names = list(dict.fromkeys(name for each in regions for name in each.names.values()))
    if not 0 < len(names) <= len(_REGION_COLOURS):
        return
    colours = dict(zip(names, _REGION_COLOURS, strict=False))
    for each in regions:
        placed = frame.reslice(
            shown_labels(each, frame.geometry), labels=True, only=(axis, position_mm)
        )
        if abs(placed.origin_mm[axis] - position_mm) > frame.step_mm[axis] / 2:
            continue
        picture, (left, right, low, high) = placed.section(axis, position_mm)
        x, y = ((np.arange(n + 2) - 0.5) / n for n in picture.shape[::-1])
        for name in set(each.names.values()):
            inside = np.isin(picture, [n for n, own in each.names.items() if own == name])
            if inside.any():
                places = left + x * (right - left), low + y * (high - low), np.pad(inside, 1)
                width = 1.3 if np.count_nonzero(np.diff(inside)) < 400 else 0.45
                panel.contour(*places, [0.5], colors=colours[name], linewidths=width)
    for row, name in enumerate(names if legend else ()):
        style = {**_OUTLINED, "color": colours[name], "size": 8, "parse_math": False}
        above = 4, 4 + 10 * (len(names) - 1 - row)
        panel.annotate(name[:24], (0, 0), above, "axes fraction", "offset points", **style)


def _draw_voxel(
    panel: Axes, frame: DisplayFrame, voxel: Voxel, axis: int, position_mm: float
) -> None:
    centre, plane = frame.centre_mm(voxel), list(in_plane(axis))[::-1]
    if abs(centre[axis] - position_mm) <= frame.step_mm[axis] / 2:
        (x, y), (wide, tall) = (centre - frame.step_mm / 2)[plane], frame.step_mm[plane]
        panel.add_patch(Rectangle((x, y), wide, tall, fill=False, lw=1.3, zorder=3, **_OUTLINED))


def _draw_map(panel: Axes, over: Placed, axis: int, position_mm: float, smooth: bool) -> AxesImage:
    picture, extent = over.section(axis, position_mm)
    image = panel.imshow(picture, origin="lower", interpolation="bicubic" if smooth else "nearest")
    image.set(extent=extent)
    ruled = not smooth and max(picture.shape) <= _MOST_GRID_LINES
    rows, columns = picture.shape if ruled else (1, 1)
    style: dict[str, Any] = {"colors": "white", "linewidth": 0.4, "alpha": 0.3}
    panel.vlines(np.linspace(extent[0], extent[1], columns + 1), extent[2], extent[3], **style)
    panel.hlines(np.linspace(extent[2], extent[3], rows + 1), extent[0], extent[1], **style)
    return image


def _draw_marks(
    panel: Axes, marks: Placed, axis: int, position_mm: float, inches_per_mm: float
) -> None:
    picture, (left, right, low, high) = marks.section(axis, position_mm)
    wide, tall = (right - left) / picture.shape[1], (high - low) / picture.shape[0]
    size = min(0.5 * 72 * inches_per_mm * min(abs(wide), abs(tall)), 6.0)
    for mark, marker in _MARKERS.items():
        rows, columns = np.nonzero(picture == mark)
        places = left + (columns + 0.5) * wide, low + (rows + 0.5) * tall
        panel.plot(
            *places, marker, ms=size, mfc="white", mec="black", mew=size / 10, label=mark.name
        )


def _draw_legend(panel: Axes, marks: NDArray) -> None:
    lines = (f"{MARK_WORDS[mark]} {MARK_SIGNS[mark]}" for mark in _MARKERS if (marks == mark).any())
    style = {"ha": "right", "va": "top", "size": 7.5, **_OUTLINED}
    panel.text(0.98, 0.98, "\n".join(lines), transform=panel.transAxes, **style)


def _draw_sides(panel: Axes, sides: dict[str, str]) -> None:
    for side, letters in sides.items():
        x, y, ha, va = _SIDE_PLACES[side]
        panel.text(x, y, letters, transform=panel.transAxes, ha=ha, va=va, size=10, **_OUTLINED)


def _draw_scale_bar(panel: Axes, box: tuple[float, ...]) -> None:
    width, height = box[1] - box[0], box[3] - box[2]
    decade = 10 ** np.floor(np.log10(width / 4))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= width / 4 * 1.001)
    start, level = box[1] - 0.04 * width - length, box[2] + 0.035 * height
    panel.plot([start, start + length], [level, level], lw=1.6, solid_capstyle="butt", **_OUTLINED)
    label = start + length / 2, level + 0.015 * height, f"{length:g} mm"
    panel.text(*label, ha="center", va="bottom", size=8, **_OUTLINED)


def _beyond(values: NDArray, low: float, high: float) -> str:
    """Which ends of the colour bar get an arrow, because values lie past them."""
    below, above = bool((values < low).any()), bool((values > high).any())
    return ("neither", "min", "max", "both")[below + 2 * above]
