"""What all steps share: going through a grid block by block, and the record in the header."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from math import prod
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Fids, Voxels
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work, in_blocks
from napari_mrsi.runtime.version import __version__

T = TypeVar("T")

_BLOCK_VOXELS, _FEWEST_SAMPLES = 16, 2**15
_BLOCK_SAMPLES, _LOOK_SAMPLES = 2**20, 2**21


def holds_signal(fids: NDArray) -> NDArray[np.bool_]:
    """Which voxels of (voxel, time, *extra) are finite and not all zero."""
    rows = fids.reshape(len(fids), -1)
    return np.isfinite(rows).all(axis=1) & rows.any(axis=1)


def scattered(count: int) -> NDArray[np.intp]:
    """The numbers below ``count``, in a fixed order that no grid's stride is in step with."""
    return np.argsort(np.arange(count) * 0.6180339887498949 % 1)


def some_voxels(data: Spectra) -> Fids:
    """(voxel, time, *extra) of voxels from all over the grid that hold a signal."""
    most = int(np.clip(_LOOK_SAMPLES // prod(data.store.shape[1:]), 1, 256))
    kept: list[Fids] = []
    for voxels in in_blocks(scattered(data.geometry.n_voxels), most):
        fids = data.store.read(np.sort(voxels))
        kept.append(fids[holds_signal(fids)].astype(np.complex128))
        if sum(map(len, kept)) >= most / 2:
            break
    return np.concatenate(kept)


def along_dimension(data: Spectra, number: int) -> Fids:
    """`some_voxels` as (index of an extra dimension, all else, time)."""
    series = np.moveaxis(some_voxels(data), (2 + number, 1), (0, -1))
    return series.reshape(len(series), prod(series.shape[1:-1]), series.shape[-1])


def each_block(
    data: Spectra, work: Work, doing: str, task: Callable[[Fids, Voxels], T]
) -> Iterator[tuple[Voxels, T]]:
    """Run ``task(fids, voxels)`` on the blocks of a grid, on threads, and yield in order."""
    each = prod(data.store.shape[1:])
    size = min(max(_BLOCK_SAMPLES // each, 1), max(_BLOCK_VOXELS, _FEWEST_SAMPLES // each))
    return work.map(
        doing,
        lambda voxels: task(data.store.read(voxels).astype(np.complex128), voxels),
        in_blocks(np.arange(data.geometry.n_voxels), size),
    )


def transformed(
    data: Spectra,
    work: Work,
    doing: str,
    task: Callable[[Fids, Voxels], NDArray],
    shape: tuple[int, ...] | None = None,
    dtype: type | None = None,
) -> Spectra:
    """The scan with ``task(fids, voxels)`` in place of the FIDs that hold a signal.

    The other voxels pass as they are; where a voxel's ``shape`` changes, they become all zero or
    all NaN.
    """
    old = data.store.shape[1:]
    new = old if shape is None else shape

    def guarded(fids: Fids, voxels: Voxels) -> Fids:
        good = holds_signal(fids)
        out = fids
        if new != old:
            out = np.zeros((len(fids), *new), np.complex128)
            out[fids.reshape(len(fids), -1).any(axis=1)] = np.nan
        if good.any():
            out[good] = task(fids[good], voxels[good])
        return out

    store = FidStore.zeros((data.geometry.n_voxels, *new), dtype or data.store.dtype)
    for voxels, fids in each_block(data, work, doing, guarded):
        store.write(voxels, fids)
    return data.with_fids(store)


def along_time(values: NDArray, fids: NDArray) -> NDArray:
    """Values (time,) or (voxel, time), shaped to multiply FIDs (voxel, time, *extra)."""
    return values.reshape(*values.shape, *[1] * (fids.ndim - 2))


def without_dimension(data: Spectra, number: int) -> Spectra:
    """The tags and header of a scan whose store has just lost one of its extra dimensions."""
    header = {key: value for key, value in data.header.items() if not re.match(r"dim_[5-7]", key)}
    kept = [n for n in range(len(data.extra_dims)) if n != number]
    for new, old in enumerate(kept, 5):
        for ending in ("", "_info", "_header"):
            if f"dim_{old + 5}{ending}" in data.header:
                header[f"dim_{new}{ending}"] = data.header[f"dim_{old + 5}{ending}"]
    return replace(data, header=header, extra_dims=tuple(data.extra_dims[n] for n in kept))


def recorded(
    data: Spectra, method: str, details: str, step: Step | None = None, code: str = "step"
) -> Spectra:
    """Note a step: in ``ProcessingApplied`` for other programs, in a message for the user, and
    as ``step`` for our own logic."""
    earlier = data.header.get("ProcessingApplied")
    entry = {
        "Time": datetime.now(UTC).isoformat(timespec="seconds"),
        "Program": "napari-mrsi",
        "Version": __version__,
        "Method": method,
        "Details": details,
    }
    applied = [*earlier, entry] if isinstance(earlier, list | tuple) else [entry]
    steps = data.steps if step is None else (*data.steps, step)
    done = replace(data, header={**data.header, "ProcessingApplied": applied}, steps=steps)
    return done.with_messages(Message.note(code, details))
