"""The frames of a time course: which dimension they are, and their times and flip angles."""

import re
from collections.abc import Callable
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from napari_mrsi.io.tables import cell_name, read_rows
from napari_mrsi.io.text import shortened
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.header import as_number
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.timing import FLIP_KEY, FRAME, TIME_KEY, Timing
from napari_mrsi.processing.selection import TRANSIENT, dimensions, listed, values_at
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import FitSettings

_FEWEST_FRAMES = 3
_UNNAMED = ("DIM_USER_0", "DIM_MEAS")  # as the signals of a jMRUI file are
_PER_SECOND = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e3, "min": 1 / 60}
_PER_SECOND |= {"minutes": 1 / 60}
_TIME = re.compile(rf"(?:frame)?(?:times?|t)({'|'.join(_PER_SECOND)})")
_FLIP = re.compile(r"(?i)(.*?)[\W_]*(?:flips?[\W_]*(?:angles?)?|\bfa\b)[\W_]*(?:deg\w*)?[\W_]*(.*)")
_REMEDY = "Give a row for each frame, under the headings time_s or flip_deg"


def as_series(
    data: Spectra, settings: FitSettings, choose: Callable[[Spectra], Spectra]
) -> tuple[Spectra, Timing]:
    """What ``choose`` leaves of the scan, with its frames tagged; and their timing."""
    axis = _frames_axis(data)
    count = data.shape[4 + axis]
    (stated, flips), said = _stated(data, axis, settings), list[Message]()
    even = np.arange(count, dtype=np.float64)
    times_s = even * _frame_time_s(data, axis, settings, said) if stated is None else stated
    tags = tuple(TRANSIENT if n == axis else tag for n, tag in enumerate(data.extra_dims))
    data = replace(data, extra_dims=tags)
    name = list(dimensions(data))[axis]
    chosen = choose(data).with_messages(*said, replacing="series-averaged")
    choice = chosen.selected.get(name) if name not in data.selected else None
    kept = listed(":" if choice is None else str(choice), count) or []
    if len(kept) < _FEWEST_FRAMES:
        cause = f"A time course needs {_FEWEST_FRAMES} frames or more, and this has {len(kept)}"
        raise MrsiError(cause, "Use 'napari-mrsi fit', without --kinetics", data.source)
    last = max(n for n, tag in enumerate(chosen.extra_dims) if tag == TRANSIENT)
    tags = tuple(FRAME if n == last else tag for n, tag in enumerate(chosen.extra_dims))
    pulses = settings.dynamic.pulses_per_frame or _pulses(data, times_s, settings)
    if settings.dynamic.kinetics == "pyruvate":
        if np.ptp(kept) >= len(kept):
            cause = "Pyruvate's rates need every pulse, and frames in between were left out"
            raise MrsiError(cause, "Leave out only the first or the last frames", data.source)
        if data.geometry.n_voxels > 1 and not settings.dynamic.pulses_per_frame:
            text = f"Each frame is taken to have {pulses} pulse(s), by its time and any TR. The "
            text += "rates depend on that number: give it as --pulses-per-frame."
            chosen = chosen.with_messages(Message.warning("pulses", text))
    timing = Timing(times_s[kept], {key: of[kept] for key, of in flips.items()}, pulses)
    return replace(chosen, extra_dims=tags), timing


def has_frames(data: Spectra) -> bool:
    sizes = zip(data.extra_dims, data.shape[4:], strict=True)
    return any(tag in (TRANSIENT, *_UNNAMED) and size >= _FEWEST_FRAMES for tag, size in sizes)


def _frames_axis(data: Spectra) -> int:
    """The last dynamics, since earlier ones are the averages within a frame."""
    for wanted in ((TRANSIENT,), _UNNAMED):
        if found := [n for n, tag in enumerate(data.extra_dims) if tag in wanted]:
            return found[-1]
    remedy = (
        "Give a scan with dynamics (DIM_DYN), or use 'napari-mrsi fit' without --kinetics. In "
        "Python, result.data is the frames' mean: give result.frames.data"
    )
    raise MrsiError("This scan is no time course: it has no frames", remedy, data.source)


def _stated(
    data: Spectra, axis: int, settings: FitSettings
) -> tuple[Floats | None, dict[str, Floats]]:
    """The times and the flip angles of each frame, where a table or the header lists them."""
    count, asked = data.shape[4 + axis], settings.dynamic
    rows = [values_at(data, axis, index) for index in range(count)]
    columns = {key: np.array([as_number(row[key]) for row in rows], float) for key in rows[0]}
    columns = {key: values for key, values in columns.items() if np.isfinite(values).all()}
    times = next((columns[key] for key in (TIME_KEY, "AcquisitionTime") if key in columns), None)
    flips = {
        key.removesuffix(FLIP_KEY): of for key, of in columns.items() if key.endswith(FLIP_KEY)
    }
    source = data.source
    if any(isinstance(choice, str) for choice in data.selected.values()) and times is not None:
        return times, flips  # frames were chosen before, and only the header knows which
    times = None if asked.frame_time_s else times
    if settings.phosphorus.flip_angle_deg:
        flips = {}
    if asked.frames_file:
        source = asked.frames_file
        own_times, own_flips = read_frame_table(Path(source), count)
        times, flips = times if own_times is None else own_times, own_flips or flips
        if own_times is not None and asked.frame_time_s:
            raise MrsiError("The frames' times are given twice", "Leave out --frame-time-s", source)
    if times is not None and not (np.diff(times) > 0).all():
        raise MrsiError("The frames' times do not rise", "Give each a later time", source)
    return None if times is None else times - times[0], flips


def _frame_time_s(data: Spectra, axis: int, settings: FitSettings, said: list[Message]) -> float:
    if settings.dynamic.frame_time_s:
        return settings.dynamic.frame_time_s
    repetition_s = settings.phosphorus.tr_s or data.acquisition.repetition_time_s.value
    if not repetition_s:
        remedy = "Give --frame-time-s, or a table of times as --frames-file"
        raise MrsiError("The header does not tell when the frames were taken", remedy, data.source)
    sizes = zip(data.extra_dims, data.shape[4:], strict=True)
    count = prod(n for i, (tag, n) in enumerate(sizes) if tag != "DIM_COIL" and i != axis)
    text = f"The frames are taken to be {count * repetition_s:g} s apart, from TR."
    sure = data.geometry.n_voxels == 1 and (data.acquisition.averages.value or 1) == 1
    text += " If a frame takes several TRs, as phase encoding or averaging does, every rate is "
    text += "wrong by that factor: give --frame-time-s."
    said.append((Message.note if sure else Message.warning)("frame-time", text))
    return count * repetition_s


def _pulses(data: Spectra, times_s: Floats, settings: FitSettings) -> int:
    repetition_s = settings.phosphorus.tr_s or data.acquisition.repetition_time_s.value
    if data.geometry.n_voxels == 1:
        sizes = zip(data.extra_dims, data.shape[4:], strict=True)
        return prod(n for tag, n in sizes if tag != "DIM_COIL") // len(times_s) or 1
    return max(round(np.diff(times_s).min() / repetition_s), 1) if repetition_s else 1


def read_frame_table(path: Path, count: int) -> tuple[Floats | None, dict[str, Floats]]:
    """Times in s, and flip angles by metabolite. One column with no heading is of times."""
    rows = [(n, row) for n, row in enumerate(read_rows(path)) if any(row) and row[0][:1] != "#"]
    if rows and len(rows[0][1]) == 1 and _roles(rows[0][1]):  # its commas can only be decimal
        rows = [(n, [",".join(row)]) for n, row in rows]
    numeric = (i for i, (_, row) in enumerate(rows) if any(as_number(c) is not None for c in row))
    first = next(numeric, len(rows))
    heading = next((row for _, row in reversed(rows[:first]) if _roles(row)), None)
    if heading is None and all(len(row) == 1 for _, row in rows[first:]) and not first:
        heading = ["time_s"]
    if heading is None:
        raise MrsiError("No column is headed time_s or flip_deg", _REMEDY, path)
    if len(rows) - first != count:
        cause = f"The table has {len(rows) - first} rows, and the scan {count} frames"
        raise MrsiError(cause, _REMEDY, path)
    times, flips = None, {}
    for column, (name, per_second) in _roles(heading).items():
        values = []
        for number, row in rows[first:]:
            text = row[column] if column < len(row) else ""
            if (value := as_number(text)) is None:
                cause = f"{cell_name(number, column)} is '{shortened(text)}', and not a number"
                raise MrsiError(cause, _REMEDY, path)
            values.append(value)
        if per_second:
            times = np.array(values) / per_second
        else:
            flips[name] = np.array(values)
    return times, flips


def _roles(heading: list[str]) -> dict[int, tuple[str, float]]:
    """For each known column: a flip angle's metabolite, or how many of a time's unit make 1 s."""
    roles = {}
    for column, cell in enumerate(heading):
        if time := _TIME.fullmatch(re.sub(r"[\W_]", "", cell.lower())):
            roles[column] = "", _PER_SECOND[time[1]]
        elif flip := _FLIP.fullmatch(cell):
            roles[column] = flip[1] or flip[2], 0.0
    return roles


def with_timing(frames: Spectra, timing: Timing) -> Spectra:
    """The frames as NIfTI-MRS has them, with their times and flip angles in the header."""
    along = {TIME_KEY: {"Value": timing.times_s.tolist(), "Description": "From the first, in s."}}
    along |= {
        name + FLIP_KEY: {"Value": angles.tolist(), "Description": "In degrees."}
        for name, angles in timing.flips_deg.items()
    }
    header = {key: of for key, of in frames.header.items() if not re.match(r"dim_[5-7]", key)}
    header |= {"dim_5": TRANSIENT, "dim_5_header": along}
    return replace(frames, header=header, extra_dims=(TRANSIENT,))
