"""Makes napari report the mouse at the position that is drawn under it.

The plugin reverses the camera's axes, to show slices as radiologists see them. In napari 0.10.0rc1
the viewer's method `canvas_to_world` ignores that, so every position that it returns is mirrored
about the camera's centre. napari's own brush, shapes and Transform tool use the same method. So the
method itself is corrected, and not only the positions that our mouse callbacks receive.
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
    """Replace this viewer's `canvas_to_world` by a corrected version.

    Versions of napari without this method take positions from the drawn scene, and need no help.
    """
    if (canvas_to_world := getattr(viewer, "canvas_to_world", None)) is not None:
        # The viewer is a pydantic model, which refuses ordinary assignment to a method.
        vars(viewer)["canvas_to_world"] = partial(_position_as_drawn, viewer, canvas_to_world)


def _position_as_drawn(
    viewer: "Viewer",
    canvas_to_world: Callable[..., Floats],
    canvas_position: ArrayLike,
    *args: Any,
    **kwargs: Any,
) -> Floats:
    """Return napari's world position for a pixel, mirrored back along any axis where it is wrong.

    To test an axis, napari is also asked for the next pixel. The position must change in the
    direction that the camera's orientation implies. In a 3D view, napari's position is not changed.
    """
    position = np.array(canvas_to_world(canvas_position, *args, **kwargs), float)
    if len(viewer.dims.displayed) != 2 or viewer.dims.ndisplay != 2:
        return position

    next_pixel = tuple(np.add(canvas_position, 1))
    reported_step = canvas_to_world(next_pixel, *args, **kwargs) - position
    camera = viewer.scene.camera
    for axis, direction, centre in zip(
        viewer.dims.displayed, camera.orientation2d, camera.center[-2:], strict=True
    ):
        # Pixel coordinates increase downwards and to the right.
        expected_sign = 1 if str(direction) in ("down", "right") else -1
        if reported_step[axis] * expected_sign < 0:
            position[axis] = 2 * centre - position[axis]
    return position
