"""The container format of fit.npz: a zip file of .npy arrays, with one JSON index.

The index is a tree of dictionaries and lists that holds all the plain values. Where the tree has an
array, the array is stored as a member of the zip file, and the index refers to it:

``{"npy": name}``
    The array is the member ``name.npy``.
``{"npy": name, "voxels": reference}``
    The array was too large for memory, so only the rows of the fitted voxels are stored. The
    second reference is to the flat indices of those voxels.
``{"triangles": reference, "shape": shape}``
    The array is the packed store of a `Covariances` object.

Nothing is pickled, so opening a result cannot run code. `io.results.arrays` defines the contents.
"""

import json
import zipfile
from collections.abc import Mapping
from math import prod
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from napari_mrsi.model.covariances import Covariances
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work, in_blocks

_INDEX_FILE = "index.json"
_BLOCK_BYTES = 8 * 2**20
"""A store is copied to or from the file in blocks of about this size."""


def read_index(archive: zipfile.ZipFile) -> dict[str, Any]:
    """Return the index, with its references to arrays left as they are."""
    index: dict[str, Any] = json.loads(archive.read(_INDEX_FILE))
    return index


class ArchiveWriter:
    """A writer of one tree of values and arrays into an open zip file.

    ``fitted_voxels`` are the flat indices of the voxels that are stored from a very large array.
    """

    def __init__(
        self, archive: zipfile.ZipFile, fitted_voxels: NDArray[np.intp], work: Work
    ) -> None:
        self._archive = archive
        self._fitted_voxels = fitted_voxels
        self._work = work

    def write_tree(self, tree: Mapping[str, Any]) -> None:
        """Write all the arrays in the tree, and then the index."""
        index = {name: self._write_value(value, name) for name, value in tree.items()}
        self._archive.writestr(_INDEX_FILE, json.dumps(index))

    def _write_value(self, value: Any, name: str) -> Any:
        """Write any arrays in a value under names that start with ``name``; return its entry."""
        if isinstance(value, Covariances):
            return {"triangles": self._write_value(value.packed, name), "shape": value.shape}
        if isinstance(value, FidStore) and not value.in_memory:
            self._write_store(value, name, self._fitted_voxels)
            return {"npy": name, "voxels": self._write_value(self._fitted_voxels, f"{name}.voxels")}
        if isinstance(value, FidStore):
            self._write_store(value, name, np.arange(value.shape[0]))
            return {"npy": name}
        if isinstance(value, np.ndarray):
            with self._open_member(name) as file:
                npy.write_array(file, np.asarray(value, order="C"), (1, 0), allow_pickle=False)
            return {"npy": name}

        # A key may be any text that a user typed, so members are named by position and not by key.
        if isinstance(value, Mapping):
            return {
                key: self._write_value(value[key], f"{name}.{i}") for i, key in enumerate(value)
            }
        if isinstance(value, tuple | list):
            return [self._write_value(item, f"{name}.{i}") for i, item in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    def _write_store(self, store: FidStore, name: str, voxels: NDArray[np.intp]) -> None:
        """Write some voxels of a store as one array, a block at a time."""
        shape = len(voxels), *store.shape[1:]
        with self._open_member(name) as file:
            header = {"descr": store.dtype.str, "fortran_order": False, "shape": shape}
            npy.write_array_header_1_0(file, header)
            for block in _split_into_blocks(voxels, store):
                self._work.report("Writing the parameters", int(block[0]), store.shape[0])
                file.write(store.read(block).tobytes())

    def _open_member(self, name: str) -> IO[bytes]:
        return self._archive.open(f"{name}.npy", "w", force_zip64=True)


class ArchiveReader:
    """A reader of the arrays that an index refers to, for a grid of ``n_voxels`` voxels."""

    def __init__(self, archive: zipfile.ZipFile, n_voxels: int) -> None:
        self._archive = archive
        self._n_voxels = n_voxels

    def read_value(self, entry: Any) -> Any:
        """Return the array or the `Covariances` that an entry refers to, or else the entry."""
        if not isinstance(entry, dict):
            return entry
        if "triangles" in entry:
            return Covariances(tuple(entry["shape"]), self.read_store(entry["triangles"]))

        name = f"{entry['npy']}.npy"
        with self._archive.open(name) as file:
            self._read_header(file, name)
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)

    def read_store(self, entry: dict[str, Any] | None) -> FidStore | None:
        """Return the array that an entry refers to as a store. Unstored voxels are zero."""
        if entry is None:
            return None
        voxels = self.read_value(entry.get("voxels"))
        if voxels is None:
            voxels = np.arange(self._n_voxels)

        name = f"{entry['npy']}.npy"
        with self._archive.open(name) as file:
            shape, dtype = self._read_header(file, name)
            store = FidStore.zeros((self._n_voxels, *shape[1:]), dtype)
            for block in _split_into_blocks(voxels, store):
                content = file.read(len(block) * store.n_planes * dtype.itemsize)
                store.write(block, np.frombuffer(content, dtype).reshape(len(block), *shape[1:]))
        return store

    def _read_header(self, file: IO[bytes], name: str) -> tuple[tuple[int, ...], np.dtype]:
        """Return the shape and the dtype of a member, after checking that it is safe to read.

        Our members are not compressed. So an array that is larger than its member is damaged, and
        must be refused before memory is allocated for it.
        """
        npy.read_magic(file)
        shape, _, dtype = npy.read_array_header_1_0(file)
        stored_bytes = self._archive.getinfo(name).compress_size
        if dtype.hasobject or prod(shape) * dtype.itemsize > stored_bytes:
            raise ValueError(f"The header of {name} does not match its contents")
        return shape, dtype


def _split_into_blocks(voxels: NDArray[np.intp], store: FidStore) -> list[Any]:
    """Return the voxels in blocks that each take about `_BLOCK_BYTES` of the store."""
    bytes_per_voxel = max(1, store.n_planes * store.dtype.itemsize)
    return in_blocks(voxels, max(1, _BLOCK_BYTES // bytes_per_voxel))
