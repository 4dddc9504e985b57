"""The plugin's layers in napari's list, each under a key."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from napari_mrsi.viewer.canvas.placing import move
from napari_mrsi.viewer.canvas.turning import affine_of
from napari_mrsi.viewer.state.state import OWNER_KEY

if TYPE_CHECKING:
    from napari.layers import Layer

    from napari_mrsi.viewer.state.state import State

# From the bottom up. A key is one of these and what tells layers of that kind apart.
KINDS = ("anatomy", "map", "marks", "cells", "excited", "grid", "selection")
Key = tuple[str, Any]


class Stack:
    """Adds, updates and removes layers, and knows when it is the user who does so instead."""

    def __init__(self, state: "State") -> None:
        self._viewer, self._owner = state.viewer, weakref.ref(state)
        self._state = weakref.proxy(state)
        self.layers: dict[Key, Layer] = {}
        self.busy = False
        self.deleted: list[Key] = []

    @property
    def settled(self) -> bool:
        """Whether layers may be redrawn: none is being changed, and no deletion is pending."""
        return not (self.busy or self.deleted) and self._viewer.dims.ndim >= 3

    def key_of(self, layer: "Layer") -> Key | None:
        return next((key for key, each in self.layers.items() if each is layer), None)

    def keys(self, kind: str) -> list[Key]:
        return [key for key in self.layers if key[0] == kind]

    def put(
        self, key: Key, layer_type: str, data: Any, place: dict[str, Any], **first: Any
    ) -> "Layer":
        """Give a layer its data and place; ``first`` are its keywords if it has to be made."""
        from napari.layers import Layer

        layers = self._viewer.layers
        with self.editing():
            if key in self.layers and self.layers[key].ndim != len(place["scale"]):
                self.drop(key)
            if (layer := self.layers.get(key)) is not None:
                if layer.data is not data:
                    layer.data = data
                move(layer, place)
                return layer
            options = {**place, **first, "metadata": {OWNER_KEY: (self._owner, key)}}
            layer = self.layers[key] = Layer.create(data, options, layer_type)
            active = layers.selection.active
            position = self._position(key)
            layers.append(layer)  # inserting lower down makes napari's list print Qt warnings
            layers.move(len(layers) - 1, position)
            if active is not None:
                layers.selection.active = active  # the user may be painting
        return layer

    def adopt(self, key: Key, layer: "Layer") -> None:
        """Take over a layer that the reader made."""
        layers = self._viewer.layers
        self.drop(key)
        self.layers[key] = layer
        layer.metadata[OWNER_KEY] = self._owner, key
        with self.editing():
            layer.affine = affine_of(self._state.turn, layer.ndim)
            layers.move(layers.index(layer), self._position(key))

    def rename(self, old: Key, new: Key, name: str) -> None:
        """Put a layer to another use."""
        layer = self.layers[new] = self.layers.pop(old)
        layer.name, layer.metadata[OWNER_KEY] = name, (self._owner, new)
        self._viewer.status = "Ready"  # or it would tell of the old use until the mouse moves

    def drop(self, *keys: Key) -> None:
        if present := [key for key in keys if key in self.layers]:
            # napari collects garbage after each batch of removals, which takes a while.
            with self.editing(), self._viewer.layers.batched_update():
                for key in present:
                    if (layer := self.layers.pop(key)) in self._viewer.layers:
                        self._viewer.layers.remove(layer)

    def show(self, layer: "Layer", visible: bool) -> None:
        with self.editing():
            if layer.visible != visible:
                layer.visible = visible

    @contextmanager
    def editing(self) -> Iterator[None]:
        before, self.busy = self.busy, True
        try:
            yield
        finally:
            self.busy = before

    def _position(self, key: Key) -> int:
        if key[0] == KINDS[0]:
            return 0
        layers = self._viewer.layers
        higher = (
            layers.index(layer)
            for (kind, _), layer in self.layers.items()
            if KINDS.index(kind) > KINDS.index(key[0])
        )
        return min(higher, default=len(layers))
