"""Storage for the covariance matrices of a grid that is too large to keep them in memory.

A fit has an M × M covariance matrix for each voxel, where M counts the metabolites. A small grid
keeps the matrices in a plain array. A large grid uses `Covariances`, which is indexed like that
array but can keep the numbers in a scratch file.
"""

from copy import copy
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime import store
from napari_mrsi.runtime.store import FidStore

_MAX_CACHED_COLUMNS = 100
"""How many matrix elements, each for all voxels, are kept in memory after they have been read."""


class Covariances:
    """A substitute for an array of symmetric matrices, of shape (*voxel axes, M, M).

    It can be indexed by voxels, or as ``[..., rows, columns]`` to get some elements of all the
    matrices. A voxel that was never written reads as NaN.

    The store ``packed`` has one row per voxel. Its columns are the elements of the matrix's upper
    triangle, followed by a flag that is 1 once the voxel has been written.
    """

    def __init__(self, shape: tuple[int, ...], packed: FidStore | None = None) -> None:
        self.shape = shape
        self._cached_columns: dict[int, Floats] = {}
        self._upper_triangle = np.triu_indices(shape[-1])
        n_elements = len(self._upper_triangle[0])

        # The store's column for each matrix element. Elements (i, j) and (j, i) share a column.
        self._column_of_element = np.zeros(shape[-2:], np.intp)
        self._column_of_element[self._upper_triangle] = np.arange(n_elements)
        self._column_of_element.T[self._upper_triangle] = np.arange(n_elements)

        n_voxels = prod(shape[:-2])
        self.packed = packed or FidStore.zeros((n_voxels, n_elements + 1), np.float64)

    def reshape(self, *shape: int) -> "Covariances":
        """Return a view of the same matrices with other voxel axes."""
        view = copy(self)
        view.shape = shape
        return view

    def __setitem__(self, voxels: NDArray[np.intp], matrices: Floats) -> None:
        """Store matrices (n, M, M) for the voxels with these flat indices."""
        written_flags = np.ones(len(voxels))
        rows = np.column_stack([matrices[(..., *self._upper_triangle)], written_flags])
        self.packed.write(voxels, rows)
        self._cached_columns.clear()

    def __getitem__(self, key: Any) -> Floats:
        if isinstance(key, tuple) and key[0] is ...:
            return self._read_elements(key[1:])
        return self._read_voxels(key)

    def __array__(self, *_: Any, **__: Any) -> Floats:
        return self[:]

    def _read_voxels(self, voxel_index: Any) -> Floats:
        """Return the whole matrices of some voxels."""
        voxels = np.arange(self.packed.shape[0]).reshape(self.shape[:-2])[voxel_index]
        rows = self.packed.read(np.ravel(voxels))
        is_unwritten = rows[:, -1] == 0
        rows[is_unwritten] = np.nan
        return rows[:, self._column_of_element].reshape(*np.shape(voxels), *self.shape[-2:])

    def _read_elements(self, element_index: tuple) -> Floats:
        """Return some matrix elements of all voxels. Each column of the store is read only once."""
        columns, order = np.unique(self._column_of_element[element_index], return_inverse=True)
        element_maps = [self._read_column(column) for column in columns]
        is_written = self._read_column(self.packed.n_planes - 1)
        elements = np.where(is_written, np.reshape(element_maps, (-1, *is_written.shape)), np.nan)
        return np.moveaxis(elements, 0, -1)[..., order]

    def _read_column(self, column: int) -> Floats:
        """Return one column of the store, which `FidStore` calls a plane, in the grid's shape."""
        values = self._cached_columns.get(column)
        if values is None:
            if len(self._cached_columns) >= _MAX_CACHED_COLUMNS:
                self._cached_columns.clear()
            values = self.packed.read_planes(column, column + 1)
            self._cached_columns[column] = values
        return values.reshape(self.shape[:-2])


def blank_covariances(shape: tuple[int, ...]) -> Any:
    """Return covariances that are all NaN: an array, or `Covariances` if that would be large."""
    n_bytes = np.dtype(np.float64).itemsize * prod(shape)
    return Covariances(shape) if n_bytes > store.IN_MEMORY_BYTES else np.full(shape, np.nan)


def variances(covariance: Floats) -> Floats:
    """Return the diagonals (..., M) of matrices (..., M, M), from an array or `Covariances`."""
    diagonal = np.arange(covariance.shape[-1])
    return covariance[..., diagonal, diagonal]
