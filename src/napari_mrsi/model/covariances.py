"""A covariance matrix for each voxel of a grid too large to hold them in memory."""

from copy import copy
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime import store
from napari_mrsi.runtime.store import FidStore

_KEPT_PLANES = 100


class Covariances:
    """Stands in for an array (*voxels, M, M), and keeps each matrix's upper triangle in a store.

    Index it by voxels, or as ``[..., rows, columns]``. A voxel that was never written is NaN.
    """

    def __init__(self, shape: tuple[int, ...], packed: FidStore | None = None) -> None:
        self._planes: dict[int, Floats] = {}
        self.shape, self._upper = shape, np.triu_indices(shape[-1])
        self._places = np.zeros(shape[-2:], np.intp)
        self._places[self._upper] = self._places.T[self._upper] = np.arange(len(self._upper[0]))
        size = prod(shape[:-2]), len(self._upper[0]) + 1  # the last says that it was written
        self.packed = packed or FidStore.zeros(size, np.float64)

    def reshape(self, *shape: int) -> "Covariances":
        view = copy(self)
        view.shape = shape
        return view

    def __setitem__(self, voxels: NDArray[np.intp], matrices: Floats) -> None:
        rows = np.column_stack([matrices[(..., *self._upper)], np.ones(len(voxels))])
        self.packed.write(voxels, rows)
        self._planes.clear()

    def __getitem__(self, key: Any) -> Floats:
        if isinstance(key, tuple) and key[0] is ...:
            wanted, places = np.unique(self._places[key[1:]], return_inverse=True)
            *maps, written = (self._plane(n) for n in (*wanted, self.packed.n_planes - 1))
            found = np.moveaxis(
                np.where(written, np.reshape(maps, (-1, *written.shape)), np.nan), 0, -1
            )
            return found[..., places]
        voxels = np.arange(self.packed.shape[0]).reshape(self.shape[:-2])[key]
        rows = self.packed.read(np.ravel(voxels))
        rows[rows[:, -1] == 0] = np.nan
        return rows[:, self._places].reshape(*np.shape(voxels), *self.shape[-2:])

    def __array__(self, *_: Any, **__: Any) -> Floats:
        return self[:]

    def _plane(self, number: int) -> Floats:
        if (plane := self._planes.get(number)) is None:
            if len(self._planes) >= _KEPT_PLANES:
                self._planes.clear()
            plane = self._planes[number] = self.packed.read_planes(number, number + 1)
        return plane.reshape(self.shape[:-2])


def blank_covariances(shape: tuple[int, ...]) -> Any:
    """An array of NaN, or `Covariances` where that would be large."""
    return Covariances(shape) if 8 * prod(shape) > store.IN_MEMORY_BYTES else np.full(shape, np.nan)


def variances(covariance: Floats) -> Floats:
    """(..., M), from an array or from `Covariances`."""
    each = np.arange(covariance.shape[-1])
    return covariance[..., each, each]
