"""napari's Labels and Shapes layers as regions of the current scan.

A layer belongs to the scan that was in sight when it was first looked at, since it is placed in
that scan's frame. Each label and each closed shape is a region.
"""

import hashlib
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Image
from napari_mrsi.model.regions import Labels
from napari_mrsi.processing.overlap import grid_to_image
from napari_mrsi.report.outlines import (
    Outline,
    Region,
    as_image,
    as_pixels,
    labelled_parts,
    shown_labels,
)
from napari_mrsi.report.planes import DisplayFrame, Placed, Turn, in_plane
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.canvas import placing
from napari_mrsi.viewer.canvas.turning import user_transform
from napari_mrsi.viewer.state.anatomy_offset import anatomy_offset_mm, at_offset
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State

if TYPE_CHECKING:
    from napari.layers import Layer

_KEY = "napari-mrsi: regions"
_PAINT_MM, _MOST_PAINT_SAMPLES = 1.0, 4e6
_ELLIPSE_CORNERS = 180
_SAME_MM = 1e-3
_MIN_PIXELS_A_VOXEL = 3


class _Source(NamedTuple):
    """What a layer or a shape was made from, with its place and its pixels' digest at that time.

    Until it is edited or stretched, its values are those of the source, as they are on the command
    line. ``step_mm`` is the size of a layer's pixels.
    """

    labels: Labels
    place_mm: Floats
    digest: bytes = b""
    step_mm: Floats | float = 0.0


class Content(NamedTuple):
    """A layer's regions by their label or number; the same to measure; each shape's corners."""

    regions: dict[int, Region]
    labels: list[Labels]
    outlines: dict[str, Floats]


@dataclass(eq=False)
class _Note:
    """Kept in a layer's metadata.

    ``on_grid`` is for a mask of the spectra's own voxels. ``tool`` is for a layer that a button
    made: its first name, and the axis across its slices. ``shapes`` are as they were last seen.
    """

    scan: weakref.ref[OpenScan]
    on_grid: bool = False
    tool: tuple[str, int] | None = None
    names: dict[int, str] = field(default_factory=dict)
    sources: list[_Source] = field(default_factory=list)
    shapes: list[Floats] = field(default_factory=list)


def show_own_layers(state: State) -> None:
    """Hide the regions of other scans, which would lie in the wrong place."""
    for layer in state.viewer.layers:
        if _KEY in layer.metadata:
            layer.visible = layer.metadata[_KEY].scan() is state.scan


def region_layers(state: State) -> list["Layer"]:
    """Those of the current scan. One that another reader opened has lost its position."""
    from napari.layers import Labels, Shapes

    found = []
    for layer in state.viewer.layers if state.scan else ():
        if isinstance(layer, Labels | Shapes) and layer.ndim >= 3 and layer.source.path is None:
            note = layer.metadata.setdefault(_KEY, _Note(weakref.ref(state.current)))
            if note.scan() is state.scan:
                found.append(layer)
    return found


def reader(layer: "Layer", frame: DisplayFrame, turn: Turn) -> Callable[[], Content]:
    """What gives a layer's content, on any thread."""
    (matrix, origin), title, note = _placement(layer, turn), layer.name, layer.metadata[_KEY]
    if hasattr(layer, "shape_type"):
        _follow_deletions(note, [np.array(corners, float) for corners in layer.data])
        shapes = zip(note.shapes, layer.shape_type, strict=False)
        outlines = [_outline(corners[:, -3:] @ matrix + origin, kind) for corners, kind in shapes]
        return partial(_drawn, outlines, title, dict(note.names), note.sources, frame)
    step, data, names = np.diag(matrix), layer.data, dict(note.names)
    if layer.multiscale:
        raise MrsiError("The layer is multiscale", "Load its file in Regions", title)
    if not np.allclose(matrix, np.diag(step)) or (step <= 0).any():
        raise MrsiError(
            "Labels that are rotated or flipped cannot be measured",
            "Alt-click the layer's Transform button to reset it, or load its file in Regions",
            title,
        )

    def read() -> Content:
        array = np.array(data)
        array = array.max(axis=tuple(range(array.ndim - 3))) if array.ndim > 3 else array
        placed = Placed(np.maximum(array, 0), origin, step)
        regions = {
            label: Region(names.get(label, f"{title} {label}"), (part,))
            for label, part in labelled_parts(placed).items()
        }
        own = {label: region.name for label, region in regions.items()}
        for labels, place_mm, digest, step_mm in note.sources:
            if digest == _digest(array) and np.allclose(step, step_mm):
                moved = np.abs(origin - place_mm).max() > _SAME_MM
                image = labels.image.moved(frame.to_scanner(origin - place_mm) * moved)
                first = {name: number for number, name in reversed(list(labels.names.items()))}
                own = {n: own.get(first[name], name) for n, name in labels.names.items()}
                return Content(regions, [Labels(image, own, title)], {})
        return Content(regions, _measurable(placed, own, title, frame), {})

    return read


def _drawn(
    outlines: list[Outline | None], title: str, names: dict[int, str], sources: list[_Source],
    frame: DisplayFrame,
) -> Content:  # fmt: skip
    found = Content({}, [], {})
    for number, outline in enumerate(outlines, 1):
        if outline is not None:
            own = f"{title} {number}"
            found.regions[number] = region = Region(names.get(number, own), (outline,))
            corners = np.insert(outline.corners_mm, outline.axis, outline.depth_mm, axis=1)
            found.outlines[own] = frame.to_scanner(corners)
            same = [
                Labels(labels.image, {1: region.name}, own)
                for labels, place_mm, *_ in sources
                if place_mm.shape == corners.shape and np.allclose(place_mm, corners, 0, _SAME_MM)
            ]
            found.labels.extend(
                same[:1] or _measurable(as_pixels(outline, frame), {1: region.name}, own, frame)
            )
    return found


def _measurable(
    placed: Placed, names: dict[int, str], title: str, frame: DisplayFrame
) -> list[Labels]:
    """On a grid with no position, all that can be said is how much of each voxel is filled."""
    if not placed.array.any():
        return []
    if frame.geometry.positioned:
        array = placed.array.astype(
            np.min_scalar_type(max(names)) if max(names) < 2**16 else np.int32
        )
        return [Labels(as_image(placed._replace(array=array), frame), names, title)]
    shares = [Region("", (part,)).weights(frame) for part in labelled_parts(placed).values()]
    image = Image(np.stack(shares, axis=3).astype(np.float32), frame.geometry)
    return [Labels(image, dict(enumerate(names.values(), 1)), title)] if image.array.any() else []


def _follow_deletions(note: _Note, shapes: list[Floats]) -> None:
    """Deleting a shape renumbers those after it, and they keep their names."""
    if len(shapes) < len(note.shapes):
        note.names = {
            new: note.names[old]
            for old, before in enumerate(note.shapes, 1)
            for new, now in enumerate(shapes, 1)
            if old in note.names and np.array_equal(before, now)
        }
    note.shapes = shapes


def _digest(array: np.ndarray) -> bytes:
    return hashlib.sha1(np.ascontiguousarray(array).data, usedforsecurity=False).digest()


def fingerprint(labels: Sequence[Labels]) -> frozenset[tuple]:
    """Equal for the same regions, in any order."""
    return frozenset(
        (_digest(each.image.array), each.image.geometry.affine.tobytes(), *each.names.items())
        for each in labels
    )


def rename(layer: "Layer", number: int, name: str) -> None:
    layer.metadata[_KEY].names[number] = name


def colour_of(layer: Any, number: int) -> list[float]:
    """A region's red, green and blue, each from 0 to 1."""
    if not hasattr(layer, "shape_type"):
        return layer.get_color(number)[:3].tolist()
    return layer.edge_color[number - 1, :3].tolist() if number <= layer.nshapes else [0.5] * 3


def start_painting(state: State) -> "Layer":
    """Take up the brush, on a layer that is fine within the slices and goes through each."""
    frame, axis = state.current.frame, placing.sliced_axis(state.viewer)
    counts = np.clip(np.round(frame.step_mm / _PAINT_MM), 8, 64)
    across = np.arange(3) == axis
    shape = np.where(across, frame.shape, np.add(frame.shape, 2))  # room for a grid shift
    most = np.sqrt(_MOST_PAINT_SAMPLES / shape.prod())
    counts = np.where(across, 1, np.clip(counts, 1, max(most, 1))).astype(int)
    step = frame.step_mm / counts
    origin = frame.origin_mm - np.where(across, 0, 1.5 * frame.step_mm - step / 2)
    layer = _own_layer(state, "Painted", axis)
    if layer is None:
        blank = Placed(np.zeros((shape * counts).tolist(), np.uint8), origin, step)
        layer = add_labels(state, blank, "Painted")
        layer.brush_size = max(int(counts.max() * 0.6), 1)
        layer.metadata[_KEY].tool = "Painted", axis
    else:
        layer.selected_label = min(int(layer.data.max()) + 1, 255)
    return _take_up(state, layer, "paint")


def start_drawing(state: State) -> "Layer":
    return _take_up(
        state, _shapes_layer(state, placing.sliced_axis(state.viewer)), "add_polygon_lasso"
    )


def _shapes_layer(state: State, axis: int) -> Any:
    frame = state.current.frame
    if (layer := _own_layer(state, "Drawn", axis)) is not None:
        return layer
    return state.viewer.add_shapes(
        name="Drawn",
        ndim=3,
        edge_color="#ff9232",
        face_color="#ff923240",
        edge_width=float(frame.step_mm.min()) / 16,
        opacity=1.0,
        metadata={_KEY: _Note(weakref.ref(state.current), tool=("Drawn", axis))},
        **placing.line_options(frame, axis),
    )


def add_outline(state: State, labels: Labels, corners_mm: Floats) -> None:
    """A shape that was drawn before, from its corners in the scanner."""
    corners = state.current.frame.from_scanner(corners_mm)
    layer = _shapes_layer(state, int(np.argmin(np.ptp(corners, axis=0))))
    matrix, origin = _placement(layer, state.turn)
    layer.add_polygons([(corners - origin) @ np.linalg.inv(matrix)])
    layer.selected_data = set()
    rename(layer, layer.nshapes, labels.names[1])
    layer.metadata[_KEY].sources.append(_Source(labels, corners))


def is_on_grid(image: Image, frame: DisplayFrame) -> bool:
    """Whether an image has the spectra's own voxels. Any other belongs to the anatomy."""
    own, grid = image.geometry, frame.geometry
    if not (own.positioned and grid.positioned):
        grid_to_image(image, grid)  # refuses another shape
        return True
    return own.shape == grid.shape and np.allclose(own.affine[:, :3], grid.affine[:, :3], atol=1e-3)


def placed_labels(labels: Labels, frame: DisplayFrame) -> Placed:
    """In the display frame, to be shown and painted on."""
    image = shown_labels(labels, frame.geometry)
    if not is_on_grid(labels.image, frame):
        return frame.reslice(image, labels=True)
    placed = DisplayFrame.of(image.geometry).place(image.array)
    return placed._replace(array=placed.array.copy())


def add_labels(state: State, placed: Placed, name: str, source: Labels | None = None) -> "Layer":
    note = _Note(weakref.ref(state.current))
    if source is not None:
        note.on_grid, note.names = is_on_grid(source.image, state.current.frame), dict(source.names)
        note.sources.append(
            _Source(source, placed.origin_mm, _digest(placed.array), placed.step_mm)
        )
    options = placing.layer_options(placed)
    layer = state.viewer.add_labels(
        placed.array, name=name, opacity=0.5, metadata={_KEY: note}, **options
    )
    # A filled region would tint the map beneath it. napari's outline is a whole pixel wide.
    plane = list(in_plane(placing.sliced_axis(state.viewer)))
    if (state.current.frame.step_mm >= _MIN_PIXELS_A_VOXEL * placed.step_mm)[plane].all():
        layer.contour, layer.opacity = 1, 0.9
    return layer


def move_anatomy(state: State, offset_mm: Floats) -> None:
    """Put the anatomy this far from where its file has it. What was drawn on it goes along."""
    scan = state.current
    if scan.anatomy is None:
        raise MrsiError("There is no anatomy to move", "Open one first")
    step = scan.frame.from_scanner(offset_mm - anatomy_offset_mm(scan.anatomy))
    for layer in region_layers(state):
        if not layer.metadata[_KEY].on_grid:
            # A layer's translation comes before any stretch or rotation by the Transform tool.
            layer_step = np.linalg.solve(user_transform(layer, state.turn)[-4:-1, -4:-1], step)
            layer.translate = layer.translate + np.pad(layer_step, (layer.ndim - 3, 0))
    state.set_anatomy(at_offset(scan.anatomy, offset_mm))


def _own_layer(state: State, name: str, axis: int) -> Any:
    made = (each for each in region_layers(state) if each.metadata[_KEY].tool == (name, axis))
    return next(made, None)


def _take_up(state: State, layer: Any, mode: str) -> "Layer":
    layer.visible = True
    state.viewer.layers.selection.active = layer
    layer.mode = mode
    return layer


def _placement(layer: "Layer", turn: Turn) -> tuple[Floats, Floats]:
    """A layer's last three indices, times the matrix and plus the origin, are its place in mm."""
    corners = np.pad(np.vstack([np.zeros(3), np.eye(3)]), ((0, 0), (layer.ndim - 3, 0)))
    origin, *ends = (layer.data_to_world(corner)[-3:] @ turn.matrix for corner in corners)
    return (np.array(ends) - origin).round(9), origin.round(9)


def _outline(corners_mm: Floats, kind: str) -> Outline | None:
    """None for a line, and for a shape that lies in no one slice."""
    extent = np.ptp(corners_mm, axis=0)
    axis = int(np.argmin(extent))
    if kind not in ("polygon", "rectangle", "ellipse") or np.count_nonzero(extent > 1e-3) != 2:
        return None
    corners = corners_mm[:, list(in_plane(axis))]
    if kind == "ellipse":  # napari keeps the corners of its box
        angles = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS, endpoint=False)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        corners = corners.mean(axis=0) + circle @ (corners[[1, 3]] - corners[0]) / 2
    return Outline(corners, axis, float(corners_mm[0, axis]))
