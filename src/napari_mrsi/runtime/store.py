"""Storage for the FIDs of a grid: in memory for a small grid, in a scratch file for a large one.

A store is an array (voxel, time, *extra), where "extra" stands for any further dimensions, such
as coils or transients. It can be read and written in two ways:

- by voxels, as fitting needs;
- by planes, as NIfTI files need. A *plane* is one sample of every voxel. Planes are numbered in
  NIfTI's order, in which time runs faster than the extra dimensions.
"""

import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import cached_property
from math import ceil, prod
from typing import IO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from napari_mrsi.runtime.errors import MrsiError

IN_MEMORY_BYTES = 96 * 2**20
"""The size of the largest store that is kept in memory."""
_MAX_TILE_VOXELS = 64
"""The largest number of voxels in one tile of a scratch file."""
_MAX_TILE_SAMPLES = 2**19
"""The largest number of samples in one tile, unless a single voxel has more."""


class FidStore:
    """An array (voxel, time, *extra) that is filled once and then read by voxels or by planes.

    This base class keeps the array in memory.
    """

    in_memory = True

    def __init__(self, array: NDArray) -> None:
        self._array = array
        self.shape: tuple[int, ...] = array.shape
        self.dtype: np.dtype = array.dtype

    @staticmethod
    def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.complex64) -> "FidStore":
        """Return a store of zeros, which is in a scratch file if it is too large for memory."""
        if prod(shape) * np.dtype(dtype).itemsize <= IN_MEMORY_BYTES:
            return FidStore(np.zeros(shape, dtype))
        return _ScratchStore(shape, np.dtype(dtype))

    @property
    def n_planes(self) -> int:
        return prod(self.shape[1:])

    def read(self, voxels: NDArray[np.intp]) -> NDArray:
        """Return a copy of the FIDs at these flat voxel indices, (len(voxels), time, *extra)."""
        return self._array[voxels]

    def write(self, voxels: NDArray[np.intp], fids: NDArray) -> None:
        """Write FIDs (len(voxels), time, *extra) at these flat voxel indices."""
        self._array[voxels] = fids

    def read_planes(self, start: int, stop: int) -> NDArray:
        """Return the planes from ``start`` up to but excluding ``stop``, as (plane, voxel)."""
        return self._array[self._plane_index(start, stop)].T

    def write_planes(self, start: int, planes: NDArray) -> None:
        """Write consecutive planes (plane, voxel), beginning at plane number ``start``."""
        self._array[self._plane_index(start, start + len(planes))] = planes.T

    def _plane_index(self, start: int, stop: int) -> tuple:
        """Return the index that selects a range of planes from the array, as (voxel, plane)."""
        if len(self.shape) == 2:
            return slice(None), slice(start, stop)
        return slice(None), *np.unravel_index(np.arange(start, stop), self.shape[1:], order="F")


class _ScratchStore(FidStore):
    """A store in a nameless temporary file.

    The file is a series of tiles. A tile is an array (plane, voxel) of a few consecutive voxels,
    so reading by voxels and reading by planes are both fast. A memory map is not used, because its
    pages would count towards the resident memory of the process.
    """

    in_memory = False

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, dtype
        max_voxels = max(_MAX_TILE_SAMPLES // self.n_planes, 1)
        self._tile_voxels = min(_MAX_TILE_VOXELS, shape[0], max_voxels)
        self._n_tiles = ceil(shape[0] / self._tile_voxels)
        self._lock = threading.RLock()
        try:
            self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._file.truncate(self._n_tiles * self.n_planes * self._tile_voxels * dtype.itemsize)
        except OSError as error:
            raise _scratch_error(error) from None

    def _seek(self, tile: int, plane: int) -> None:
        self._file.seek((tile * self.n_planes + plane) * self._tile_voxels * self.dtype.itemsize)

    def _read_tile(self, tile: int, start: int, stop: int) -> NDArray:
        """Return a range of planes of one tile, as (plane, voxel of the tile)."""
        tile_data = np.empty((stop - start, self._tile_voxels), self.dtype)
        with self._lock:
            self._seek(tile, start)
            self._file.readinto(tile_data.data)  # type: ignore[attr-defined]
        return tile_data

    def _write_tile(self, tile: int, start: int, tile_data: NDArray) -> None:
        """Write planes (plane, voxel of the tile) to one tile, beginning at plane ``start``."""
        try:
            with self._lock:
                self._seek(tile, start)
                self._file.write(tile_data.data)
                self._file.flush()
        except OSError as error:
            raise _scratch_error(error) from None

    def read(self, voxels: NDArray[np.intp]) -> NDArray:
        rows = np.empty((len(voxels), self.n_planes), self.dtype)
        tiles, columns = np.divmod(voxels, self._tile_voxels)
        for tile in np.unique(tiles):
            is_in_tile = tiles == tile
            rows[is_in_tile] = self._read_tile(int(tile), 0, self.n_planes).T[columns[is_in_tile]]
        return rows.reshape((len(voxels), *self.shape[1:]), order="F")

    def write(self, voxels: NDArray[np.intp], fids: NDArray) -> None:
        rows = fids.reshape((len(voxels), self.n_planes), order="F")
        tiles, columns = np.divmod(voxels, self._tile_voxels)
        for tile in np.unique(tiles):
            is_in_tile = tiles == tile
            with self._lock:
                tile_data = self._read_tile(int(tile), 0, self.n_planes)
                tile_data[:, columns[is_in_tile]] = rows[is_in_tile].T
                self._write_tile(int(tile), 0, tile_data)

    def read_planes(self, start: int, stop: int) -> NDArray:
        planes = np.empty((stop - start, self._n_tiles, self._tile_voxels), self.dtype)
        for tile in range(self._n_tiles):
            planes[:, tile] = self._read_tile(tile, start, stop)
        return planes.reshape(stop - start, -1)[:, : self.shape[0]]

    def write_planes(self, start: int, planes: NDArray) -> None:
        for tile in range(self._n_tiles):
            tile_planes = planes[:, tile * self._tile_voxels : (tile + 1) * self._tile_voxels]
            tile_data = np.zeros((len(planes), self._tile_voxels), self.dtype)
            tile_data[:, : tile_planes.shape[1]] = tile_planes
            self._write_tile(tile, start, tile_data)


class DeferredStore(FidStore):
    """A read-only store that calls ``load`` when its samples are first read."""

    def __init__(
        self, shape: tuple[int, ...], dtype: DTypeLike, load: Callable[[], FidStore]
    ) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._load = load

    @cached_property
    def _loaded(self) -> FidStore:
        return self._load()

    def read(self, voxels: NDArray[np.intp]) -> NDArray:
        return self._loaded.read(voxels)

    def read_planes(self, start: int, stop: int) -> NDArray:
        return self._loaded.read_planes(start, stop)


def _scratch_error(error: OSError) -> MrsiError:
    """Return the error that the user sees when the scratch file cannot be written."""
    return MrsiError(
        f"A large grid needs scratch space here, and writing failed ({error.strerror})",
        "Free some space, or point TMPDIR at a larger disk",
        tempfile.gettempdir(),
    )
