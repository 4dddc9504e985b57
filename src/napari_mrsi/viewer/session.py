"""Gives each napari viewer its state."""

from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from napari_mrsi.viewer.canvas.mouse_position import correct_mouse_positions
from napari_mrsi.viewer.canvas.pointer import Pointer
from napari_mrsi.viewer.canvas.scene import Scene
from napari_mrsi.viewer.regions.dragging import Dragging
from napari_mrsi.viewer.regions.measuring import Measuring
from napari_mrsi.viewer.regions.restoring import Restoring
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work.fitting import Fitting
from napari_mrsi.viewer.work.looking import Looking
from napari_mrsi.viewer.work.shifting import Shifting

if TYPE_CHECKING:
    from napari import Viewer


_OBSERVERS = (Fitting, Scene, Pointer, Dragging, Shifting, Looking, Measuring, Restoring)
# The viewer's mouse callbacks keep its state alive, so the two are collected together.
_STATES: WeakValueDictionary[int, State] = WeakValueDictionary()


def state_of(viewer: "Viewer") -> State:
    """The viewer's state, made on first use."""
    viewer = getattr(viewer, "__wrapped__", viewer)  # napari hands widgets a new proxy each time
    if (state := _STATES.get(id(viewer))) is None:
        correct_mouse_positions(viewer)
        state = _STATES[id(viewer)] = State(viewer)
        state.observers = tuple(observer(state) for observer in _OBSERVERS)
    return state
