"""Picking among a scan's extra dimensions, such as dynamics and edit conditions."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, product

import numpy as np

from napari_mrsi.model.acquisition import BrokenCycle
from napari_mrsi.model.header import DELAY_KEYS, with_header
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import find, loose
from napari_mrsi.model.plausibility import unlocalised
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.cycles import add_subtract_period, breaks_cycles
from napari_mrsi.processing.steps import recorded
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import in_blocks

EACH = "each"
TRANSIENT, CYCLE_TAGS = "DIM_DYN", ("DIM_PHASE_CYCLE", "DIM_ISIS")
# FIDs that differ in one of the first show another spectrum, and in the second another weighting.
OTHER_SPECTRUM = ("EchoTime", "InversionTime", "MixingTime", "EditCondition", *DELAY_KEYS)
OTHER_WEIGHTING = ("RepetitionTime", "ExcitationFlipAngle", "TxOffset")
Choices = Mapping[str, int | str]


def dimensions(data: Spectra) -> dict[str, list[str]]:
    """Each extra dimension's name, such as ``dyn``, and a label for each of its indices."""
    found: dict[str, list[str]] = {}
    for axis, (tag, size) in enumerate(zip(data.extra_dims, data.shape[4:], strict=True)):
        name = tag.removeprefix("DIM_").lower()
        while name in found or isinstance(data.selected.get(name), int):  # two may share a tag
            name += "2"
        found[name] = _conditions(data, axis, size) or [str(index) for index in range(size)]
    return found


def dimension_named(typed: str) -> str:
    return typed.strip().lower().removeprefix("dim_")


def select(data: Spectra, choices: Choices) -> Spectra:
    """The scan at the chosen indices, or label, of some extra dimensions."""
    resolved, names = _resolved(data, choices), list(dimensions(data))
    for name, groups in resolved.items():
        if len(groups) > 1:
            raise MrsiError(
                f"{name}={EACH} makes {len(groups)} scans, and one is needed here",
                f"Choose from 0 to {len(groups) - 1}, or use 'napari-mrsi fit', which fits each",
                data.source,
            )
    if not resolved:
        return data
    picked = {name: _spelled(group) for name, (group,) in resolved.items()}
    for name, (group,) in resolved.items():
        data = _with_cycles_checked(data, names.index(name), group, f"{name}={picked[name]}")
    for name, (group,) in resolved.items():
        data = part(data, names.index(name), group) if len(group) > 1 else data
    data = pick(data, {names.index(name): i for name, i in picked.items() if isinstance(i, int)})
    details = ", ".join(f"{name}={index}" for name, index in picked.items())
    data = replace(data, selected={**data.selected, **picked})
    return recorded(data, "Selection", f"Only {details} is used.")


def _with_cycles_checked(data: Spectra, axis: int, indices: list[int], choice: str) -> Spectra:
    """Only the whole scan shows that a choice breaks its cycles, so that is kept as a fact."""
    period = add_subtract_period(data, axis)
    if not breaks_cycles(indices, period):
        return data
    broken = (*data.acquisition.broken_cycles, BrokenCycle(choice, period))
    facts = replace(data.acquisition, broken_cycles=broken)
    return replace(data, acquisition=facts).with_messages(*unlocalised(facts))


def each(data: Spectra, choices: Choices) -> list[dict[str, int | str]]:
    """Every choice of one scan that the choices stand for, where ``each`` stands for all."""
    resolved = _resolved(data, choices)
    picks = product(*resolved.values())
    return [dict(zip(resolved, map(_spelled, groups), strict=True)) for groups in picks]


def as_ranges(indices: Iterable[int]) -> str:
    """Rising indices as `select` takes them, such as ``0,2:18``."""
    runs = ([i for _, i in run] for _, run in groupby(enumerate(indices), lambda x: x[1] - x[0]))
    return ",".join(f"{r[0]}:{r[-1] + 1}" if len(r) > 2 else ",".join(map(str, r)) for r in runs)


def _spelled(indices: list[int]) -> int | str:
    return indices[0] if len(indices) == 1 else as_ranges(indices)


def listed(text: str, size: int) -> list[int] | None:
    """The indices of ``0,4:8,10:20:2``, in which ranges work as Python's slices do."""
    found: set[int] = set()
    for piece in re.sub(r"\s*([,:])\s*", r"\1", text.strip()).split(","):
        if not re.fullmatch(r"[0-9]{1,9}|[0-9]{0,9}(:[0-9]{0,9}){1,2}", piece):
            return None
        start, stop, step = (*(int(x) if x else None for x in piece.split(":")), None, None)[:3]
        stop = (start or 0) + 1 if ":" not in piece else size if stop is None else stop
        if (start or 0) >= min(stop, size) or step == 0:
            return None
        found.update(range(start or 0, min(stop, size), step or 1))
    return sorted(found)


def contrasts(
    data: Spectra, axis: int, keys: Sequence[str] = OTHER_SPECTRUM
) -> dict[str, list[object]]:
    """Those of these header keys that differ along an extra dimension, with their values."""
    found: dict[str, list[object]] = {}
    for index in range(data.shape[4 + axis]):
        for key, value in values_at(data, axis, index).items():
            if key in keys and value not in found.setdefault(key, []):
                found[key].append(value)
    return {key: values for key, values in found.items() if len(values) > 1}


def _resolved(data: Spectra, choices: Choices) -> dict[str, list[list[int]]]:
    """For each dimension, the indices of each scan that is asked for."""
    known = dimensions(data)
    resolved = {}
    for typed, choice in choices.items():
        wanted = dimension_named(typed)
        earlier = data.selected.get(find(wanted, list(data.selected)) or "")
        condition = data.acquisition.edit_condition.value or ""
        if earlier is not None and _as_before(str(choice), str(earlier), condition):
            continue
        if isinstance(earlier, str):
            cause = f"{wanted}={earlier} was chosen before, so the indices are no longer the file's"
            raise MrsiError(cause, "Choose again in the original file", data.source)
        name = find(wanted, list(known))
        if name is None:
            remedy = f"Choose from {', '.join(known)}" if known else "It has one FID per voxel"
            raise MrsiError(f"The scan has no dimension '{typed}'", remedy, data.source)
        labels, text = known[name], str(choice).strip()
        if loose(text) == EACH:
            resolved[name] = [[index] for index in range(len(labels))]
        elif indices := listed(text, len(labels)):
            resolved[name] = [indices]
        elif not re.search("^-|[,:]", text) and (label := find(text, labels)) is not None:
            resolved[name] = [[labels.index(label)]]
        else:
            named = "" if labels[0] == "0" else f" ({', '.join(labels[:20])})"
            raise MrsiError(
                f"{name} has no index '{text}'",
                f"Choose from 0 to {len(labels) - 1}{named}, or {EACH}. For several, give a list "
                "such as 0,3 or a range such as 2:18, which stops before 18",
                data.source,
            )
    return resolved


def _as_before(choice: str, earlier: str, condition: str) -> bool:
    """Whether a choice is the one that was made before."""
    ends = [int(number) for number in re.findall("[0-9]{1,6}", f"{choice} {earlier}")]
    size = max(ends) + (not re.search(r":[0-9]+$", earlier))
    return loose(choice) == loose(condition) != "" or listed(choice, size) == listed(earlier, size)


def _along_key(data: Spectra, axis: int) -> str:
    """A dimension keeps its key when an earlier one is picked from."""
    own = (n for n in range(5 + axis, 8) if data.header.get(f"dim_{n}") == data.extra_dims[axis])
    return f"dim_{next(own, '')}_header"


def _along(data: Spectra, axis: int) -> Mapping:
    """What the header lists for each index of a dimension."""
    entries = data.header.get(_along_key(data, axis))
    return entries if isinstance(entries, Mapping) else {}


def _conditions(data: Spectra, axis: int, size: int) -> list[str]:
    names = _along(data, axis).get("EditCondition")
    labels = [str(name) for name in names] if isinstance(names, list) else []
    return labels if len(set(labels)) == len(labels) == size else []


def values_at(data: Spectra, axis: int, index: int) -> dict[str, object]:
    """The header's values that vary along a dimension, such as the echo time, at one index."""
    values: dict[str, object] = {}
    for key, entry in _along(data, axis).items():
        entry = entry.get("Value", entry) if isinstance(entry, Mapping) else entry
        if isinstance(entry, list) and len(entry) == data.shape[4 + axis]:
            values[key] = entry[index]
        elif isinstance(entry, Mapping):
            start, step = entry.get("start"), entry.get("increment")
            if isinstance(start, int | float) and isinstance(step, int | float):
                values[key] = start + index * step
    return values


def part(data: Spectra, axis: int, indices: list[int]) -> Spectra:
    """The scan at some indices of an extra dimension, which stays."""
    shape = list(data.store.shape)
    shape[2 + axis] = len(indices)
    store = FidStore.zeros(tuple(shape), data.store.dtype)
    for voxels in in_blocks(np.arange(shape[0]), 64):
        store.write(voxels, data.store.read(voxels).take(indices, 2 + axis))
    header = dict(data.header)
    if rows := [row for index in indices if (row := values_at(data, axis, index))]:
        header[_along_key(data, axis)] = {name: [row[name] for row in rows] for name in rows[0]}
    return data.with_fids(store, header=header)


def pick(data: Spectra, indices: Mapping[int, int]) -> Spectra:
    """The scan at one index of some extra dimensions, which are counted from 0 and then gone."""
    if not indices:
        return data
    kept = [axis for axis in range(len(data.extra_dims)) if axis not in indices]
    shape = (*data.store.shape[:2], *(data.shape[4 + axis] for axis in kept))
    where = (..., *(indices.get(axis, slice(None)) for axis in range(len(data.extra_dims))))
    store = FidStore.zeros(shape, data.store.dtype)
    for voxels in in_blocks(np.arange(shape[0]), 64):
        store.write(voxels, data.store.read(voxels)[where])
    header = dict(data.header)
    for axis, index in indices.items():
        header |= values_at(data, axis, index)
    tags = tuple(data.extra_dims[axis] for axis in kept)
    facts = with_header(data.acquisition, header)
    return data.with_fids(store, extra_dims=tags, header=header, acquisition=facts)


def only_coils_and_transients(data: Spectra) -> Spectra:
    """Drop the dimensions of length 1, and refuse those that must not be averaged."""
    sizes = data.shape[4:]
    tags = (*data.extra_dims, *["an untagged dimension"] * len(sizes))[: len(sizes)]
    data, lifted = replace(data, extra_dims=tags), dict(data.header)
    for axis, (tag, size) in enumerate(zip(tags, sizes, strict=True)):
        name, differing = (
            dimension_named(tag),
            contrasts(data, axis, OTHER_SPECTRUM + OTHER_WEIGHTING),
        )
        remedy = f"Choose one with --select {name}=0, or fit each with --select {name}=each"
        cause = f"Each voxel holds {size} FIDs along {tag}"
        if size > 1 and tag not in ("DIM_COIL", TRANSIENT, *CYCLE_TAGS):
            raise MrsiError(f"{cause}, which must not be averaged", remedy, data.source)
        for key, values in differing.items():
            what = f"{cause} that differ in {key} ({', '.join(map(str, values[:6]))})"
            if key in OTHER_SPECTRUM:
                raise MrsiError(f"{what}, which must not be averaged", remedy, data.source)
            data = data.with_messages(
                Message.warning("series-averaged", f"{what}, and were averaged.")
            )
        if size > 1 and tag == TRANSIENT and data.sampling.profile.tracer:
            text = f"{cause}, which were averaged. For a time course, use 'napari-mrsi dynamic'."
            data = data.with_messages(Message.warning("series-averaged", text))
        lifts = {*OTHER_SPECTRUM, *OTHER_WEIGHTING} - set(differing)
        lifted |= {k: v for k, v in values_at(data, axis, 0).items() if k in lifts}
    data = replace(data, header=lifted, acquisition=with_header(data.acquisition, lifted))
    return pick(data, {axis: 0 for axis, size in enumerate(sizes) if size == 1})
