"""Makes napari report the mouse at the position that is drawn under it.

The radiological view reverses the camera's axes. The `canvas_to_world` of napari 0.10.0rc1 ignores
that, and mirrors every position about the camera's centre. napari's own brush, shapes and Transform
tool take their positions from it too, so it is corrected there and not in our mouse callbacks.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from napari_mrsi.model.arrays import Floats

if TYPE_CHECKING:
    from napari import Viewer


def correct_mouse_positions(viewer: "Viewer") -> None:
    """Wrap this viewer's `canvas_to_world`. A napari without one asks the drawn scene itself."""
    if (canvas_to_world := getattr(viewer, "canvas_to_world", None)) is not None:
        # The viewer is a pydantic model, which lets only its fields be assigned.
        vars(viewer)["canvas_to_world"] = partial(_position_as_drawn, viewer, canvas_to_world)


def _position_as_drawn(
    viewer: "Viewer",
    canvas_to_world: Callable[..., Floats],
    canvas_position: ArrayLike,
    *args: Any,
    **kwargs: Any,
) -> Floats:
    """napari's answer, mirrored back along each axis on which it runs against the camera."""
    position = np.array(canvas_to_world(canvas_position, *args, **kwargs), float)
    if len(viewer.dims.displayed) != 2 or viewer.dims.ndisplay != 2:
        return position
    next_pixel = tuple(np.add(canvas_position, 1))
    reported_step = canvas_to_world(next_pixel, *args, **kwargs) - position
    camera = viewer.scene.camera
    for axis, direction, centre in zip(
        viewer.dims.displayed, camera.orientation2d, camera.center[-2:], strict=True
    ):
        # Pixels are counted down the canvas and to its right.
        drawn_step = 1 if str(direction) in ("down", "right") else -1
        if reported_step[axis] * drawn_step < 0:
            position[axis] = 2 * centre - position[axis]
    return position
