"""Tools that the preprocessing steps share.

They take a sample of a grid's voxels, apply a function to a whole grid block by block, and record
a step in the header. FIDs are arrays (voxel, time, *extra), where "extra" stands for any further
dimensions, such as coils or transients. An ``extra_axis`` is an index into `Spectra.extra_dims`,
so it is axis ``2 + extra_axis`` of such an array.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from math import prod
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Fids, VoxelIndices
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work, in_blocks
from napari_mrsi.runtime.version import __version__

T = TypeVar("T")

_BLOCK_VOXELS = 16
_MIN_BLOCK_SAMPLES = 2**15
_MAX_BLOCK_SAMPLES = 2**20
"""A block has `_BLOCK_VOXELS` voxels, unless its sample count would be outside these limits."""
_MAX_VOXELS_PER_READ = 256
_MAX_SAMPLES_PER_READ = 2**21
"""The most voxels, and the most samples, that `sample_voxels` reads at a time."""
_INVERSE_GOLDEN_RATIO = 0.6180339887498949
_FIRST_EXTRA_DIM = 5
"""NIfTI-MRS numbers the extra dimensions 5, 6 and 7."""


def holds_data(fids: NDArray) -> NDArray[np.bool_]:
    """Return, for each voxel of (voxel, time, *extra), whether it is finite and not all zero."""
    rows = fids.reshape(len(fids), -1)
    return np.isfinite(rows).all(axis=1) & rows.any(axis=1)


def scattered_indices(count: int) -> NDArray[np.intp]:
    """Return the indices 0 to ``count - 1`` in a fixed, quasi-random order.

    The first few indices are spread over the whole grid. Unlike every n-th index, they cannot fall
    into step with the grid's rows.
    """
    return np.argsort(np.arange(count) * _INVERSE_GOLDEN_RATIO % 1)


def sample_voxels(data: Spectra) -> Fids:
    """Return the FIDs (voxel, time, *extra) of some voxels with signal, from all over the grid."""
    samples_per_voxel = prod(data.store.shape[1:])
    block_size = int(np.clip(_MAX_SAMPLES_PER_READ // samples_per_voxel, 1, _MAX_VOXELS_PER_READ))
    blocks: list[Fids] = []
    for voxels in in_blocks(scattered_indices(data.geometry.n_voxels), block_size):
        fids = data.store.read(np.sort(voxels))
        blocks.append(fids[holds_data(fids)].astype(np.complex128))
        if sum(map(len, blocks)) >= block_size / 2:
            break
    return np.concatenate(blocks)


def sample_along_dimension(data: Spectra, extra_axis: int) -> Fids:
    """Return the FIDs of `sample_voxels` as (index along one extra dimension, FID, time).

    The middle axis runs over the sampled voxels and over any other extra dimensions.
    """
    series = np.moveaxis(sample_voxels(data), (2 + extra_axis, 1), (0, -1))
    return series.reshape(len(series), prod(series.shape[1:-1]), series.shape[-1])


def map_blocks(
    data: Spectra, work: Work, activity: str, task: Callable[[Fids, VoxelIndices], T]
) -> Iterator[tuple[VoxelIndices, T]]:
    """Run ``task(fids, voxels)`` on each block of a grid, and yield (voxels, result) in order.

    The blocks run on threads. ``voxels`` are flat indices, and ``fids`` is a copy that the task may
    change. ``activity`` is the text of the progress report.
    """
    samples_per_voxel = prod(data.store.shape[1:])
    min_voxels = max(_BLOCK_VOXELS, _MIN_BLOCK_SAMPLES // samples_per_voxel)
    max_voxels = max(_MAX_BLOCK_SAMPLES // samples_per_voxel, 1)
    return work.map(
        activity,
        lambda voxels: task(data.store.read(voxels).astype(np.complex128), voxels),
        in_blocks(np.arange(data.geometry.n_voxels), min(min_voxels, max_voxels)),
    )


def transform_fids(
    data: Spectra,
    work: Work,
    activity: str,
    task: Callable[[Fids, VoxelIndices], NDArray],
    shape: tuple[int, ...] | None = None,
    dtype: type | None = None,
) -> Spectra:
    """Return the scan with its FIDs replaced by ``task(fids, voxels)``, block by block.

    ``shape`` is the new (time, *extra) of a voxel, and ``dtype`` the new type, if they change.

    The task never sees a voxel that is all zero or not finite. Such a voxel is copied unchanged.
    If the shape changes, an all-zero voxel stays zero, and a voxel that is not finite becomes NaN.
    """
    old_shape = data.store.shape[1:]
    new_shape = old_shape if shape is None else shape

    def transform_block(fids: Fids, voxels: VoxelIndices) -> Fids:
        has_data = holds_data(fids)
        result = fids
        if new_shape != old_shape:
            result = np.zeros((len(fids), *new_shape), np.complex128)
            is_nonzero = fids.reshape(len(fids), -1).any(axis=1)
            result[is_nonzero] = np.nan
        if has_data.any():
            result[has_data] = task(fids[has_data], voxels[has_data])
        return result

    store = FidStore.zeros((data.geometry.n_voxels, *new_shape), dtype or data.store.dtype)
    for voxels, fids in map_blocks(data, work, activity, transform_block):
        store.write(voxels, fids)
    return data.with_fids(store)


def along_time(values: NDArray, fids: NDArray) -> NDArray:
    """Reshape values (time,) or (voxel, time) to broadcast with FIDs (voxel, time, *extra)."""
    n_extra_dims = fids.ndim - 2
    return values.reshape(values.shape + (1,) * n_extra_dims)


def without_dimension(data: Spectra, extra_axis: int) -> Spectra:
    """Return the scan without the tag and the header keys of one extra dimension.

    Call this after the dimension has been removed from the FIDs. Later dimensions are renumbered.
    """
    header = {key: value for key, value in data.header.items() if not re.match(r"dim_[5-7]", key)}
    remaining_axes = [axis for axis in range(len(data.extra_dims)) if axis != extra_axis]
    for new_axis, old_axis in enumerate(remaining_axes):
        for suffix in ("", "_info", "_header"):
            old_key = f"dim_{_FIRST_EXTRA_DIM + old_axis}{suffix}"
            if old_key in data.header:
                header[f"dim_{_FIRST_EXTRA_DIM + new_axis}{suffix}"] = data.header[old_key]
    extra_dims = tuple(data.extra_dims[axis] for axis in remaining_axes)
    return replace(data, header=header, extra_dims=extra_dims)


def record_step(
    data: Spectra, method: str, details: str, step: Step | None = None, code: str = "step"
) -> Spectra:
    """Return the scan with a processing step recorded in three places.

    - ``method`` (a short title) and ``details`` go into the NIfTI-MRS header key
      ``ProcessingApplied``, for other programs.
    - ``details`` becomes a note for the user, with the message code ``code``. Notes with the code
      "step" go into the report's Methods paragraph, so they must read as sentences of a paper.
    - ``step``, if given, goes into `Spectra.steps`, the history on which our own code relies.
    """
    earlier = data.header.get("ProcessingApplied")
    entry = {
        "Time": datetime.now(UTC).isoformat(timespec="seconds"),
        "Program": "napari-mrsi",
        "Version": __version__,
        "Method": method,
        "Details": details,
    }
    entries = [*earlier, entry] if isinstance(earlier, list | tuple) else [entry]
    steps = data.steps if step is None else (*data.steps, step)
    data = replace(data, header={**data.header, "ProcessingApplied": entries}, steps=steps)
    return data.with_messages(Message.note(code, details))
