"""fit.npz: a fit as plain arrays and one JSON index. Nothing is pickled.

Every stored name is written out here, so no rename in the code changes the format. Version 1 has
texts in place of messages, and of the scan model only the delay and the skipped points.
Of an array too large for memory only the fitted voxels are stored, with their numbers.
"""

import json
import re
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from napari_mrsi.io.images import read_image
from napari_mrsi.io.labels import as_labels, region_files
from napari_mrsi.io.results.record import REGIONS
from napari_mrsi.io.results.stored_maps import (
    derived_maps,
    rate_maps,
    region_rows,
    stored_maps,
    stored_rows,
)
from napari_mrsi.io.scans.history import with_history_in_words
from napari_mrsi.model.acquisition import Fact, Origin
from napari_mrsi.model.basis import BasisSet, BroadLine
from napari_mrsi.model.covariances import Covariances
from napari_mrsi.model.curves import Curves
from napari_mrsi.model.extra_peaks import ExtraPeak
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.lines import Adaptation, LearnedPrior
from napari_mrsi.model.messages import Message
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.regions import Labels, Mixture, RegionResult, RegionValue
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.scalp_fat import ScalpFat
from napari_mrsi.model.scan_model import VOXEL_MAPS, OffsetSearch, ScanModel
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.model.status import Status
from napari_mrsi.model.time_course import TimeCourse
from napari_mrsi.model.timing import Timing
from napari_mrsi.model.values import VoxelValues
from napari_mrsi.model.view import View
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work, in_blocks
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.settings.reading import ReadingHints

ARRAYS = "fit.npz"
_INDEX = "index.json"
_BLOCK_BYTES = 8 * 2**20
_VALUES = (
    "amplitude", "amplitude_covariance", "shift_ppm", "shift_covariance", "linewidth_hz",
    "linewidth_sd", "phase_deg", "status", "reason", "quality",
)  # fmt: skip
_CURVES = ("lines", "metabolite", "times_s", "templates", "time_shift_s", "window")
_CURVE_STORES = ("background", "lineshape")
SAMPLING = ("n_points", "dwell_s", "frequency_mhz", "nucleus", "centre_ppm")
_BASIS = ("echo_time_s", "sequence", "source", "sha256", "delay_s", "spin_amplitude")
_SCAN_MODEL = (
    "skip",
    "end",
    "baseline_peaks",
    "mirrored",
    "noise_lags",
    "start",
    "frame_weights",
    *VOXEL_MAPS,
)
_DATA = ("source", "sha256", "file_format", "selected")


def write_arrays(archive: zipfile.ZipFile, result: FitResult, work: Work) -> None:
    fitted = np.flatnonzero(result.values.status <= Status.DOUBTFUL)

    def stored(value: Any, name: str) -> Any:
        if isinstance(value, Covariances):
            return {"triangles": stored(value.packed, name), "shape": value.shape}
        if isinstance(value, FidStore) and not value.in_memory:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                _write_array(file, value, work, fitted)
            return {"npy": name, "voxels": stored(fitted, f"{name}.voxels")}
        if isinstance(value, np.ndarray | FidStore):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                _write_array(file, value, work)
            return {"npy": name}
        if isinstance(value, Mapping):  # its keys may be users' text, so members are numbered
            return {key: stored(value[key], f"{name}.{i}") for i, key in enumerate(value)}
        if isinstance(value, tuple | list):
            return [stored(item, f"{name}.{i}") for i, item in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    index = {name: stored(value, name) for name, value in _index(result).items()}
    archive.writestr(_INDEX, json.dumps(index))


def _index(result: FitResult) -> dict[str, Any]:
    def named(holder: object, *names: str) -> dict[str, Any]:
        return {name: getattr(holder, name) for name in names}

    data, basis, scan, measured = result.data, result.basis, result.scan_model, result.measured
    course = result.course
    return {
        "metabolites": result.metabolites,
        "values": named(result.values, *_VALUES),
        "curves": named(result.curves, *_CURVES, *_CURVE_STORES),
        "settings": result.settings.model_dump(mode="json"),
        "scan_model": named(scan, *_SCAN_MODEL, "delay_s", "span_hz", "offsets", "messages")
        | named(scan, "learned", "adaptation", "extra_peaks", "fat"),
        "prior": result.prior and result.prior.model_dump(mode="json"),
        "basis": basis and {
            **named(basis, *_BASIS, "names", "fids", "messages", "macromolecules"),
            "sampling": named(basis.sampling, *SAMPLING),
        },
        "derived": stored_maps(result.derived_maps),
        "series": course and {
            **named(course, "lines", "scale_covariance"),
            **named(course.timing, "times_s", "flips_deg", "pulses"),
            "statuses": {name: rate.plain_status for name, rate in course.rates.items()},
            "courses": course.kinetic_curves,
            "exercise_s": scan.exercise_s,
            "values": named(course.values, *_VALUES),
            "derived": stored_maps(course.derived_maps),
            "rates": stored_maps(course.rates),
        },
        "regions": measured and {
            "labels": [(each.title, list(each.names.items())) for each in measured.labels],
            **stored_rows(measured.rows),
            **named(measured, "mixture", "reference", "reference_name"),
        },
        "view": result.view.model_dump(mode="json"),
        **named(result, "sums", "messages", "inputs"),
        "data.geometry": named(data.geometry, "shape", "affine", "positioned"),
        "data.hints": data.hints.model_dump(mode="json"),
        **{f"data.{k}": of for k, of in named(data, *_DATA, "messages", "second_space").items()},
    }  # fmt: skip


def read_arrays(
    archive: zipfile.ZipFile, data: Spectra, folder: Path, frames: Spectra | None = None
) -> FitResult:
    """The fit, around the spectra and the regions of its folder. ``data`` is any frames' mean."""

    def read(stored: Any, as_store: bool = False) -> Any:
        if not isinstance(stored, dict):
            return stored
        if "triangles" in stored:
            return Covariances(tuple(stored["shape"]), read(stored["triangles"], True))
        voxels = read(stored.get("voxels"))
        return _read_array(
            archive, f"{stored['npy']}.npy", as_store, voxels, data.geometry.n_voxels
        )

    def named(stored: Mapping[str, Any], *names: str) -> dict[str, Any]:
        return {name: read(stored[name], name in _CURVE_STORES) for name in names if name in stored}

    def time_course(stored: Mapping[str, Any], mean: Fit, frames: Spectra) -> TimeCourse:
        flips, curves = (
            {name: read(array) for name, array in stored[key].items()}
            for key in ("flips_deg", "courses")
        )
        return TimeCourse(
            mean, frames, Timing(read(stored["times_s"]), flips, stored["pulses"]),
            VoxelValues(**named(stored["values"], *_VALUES)),
            **named(stored, "lines", "scale_covariance"),
            derived_maps=derived_maps(stored["derived"], read),
            rates=rate_maps(stored, read, mean.values), kinetic_curves=curves,
        )  # fmt: skip

    index = json.loads(archive.read(_INDEX))
    if "scan_model" not in index:
        index = _from_version_1(index)
        if not data.steps:  # an anonymised header has lost them
            data = with_history_in_words(data, index["data.assumptions"])
    grid, space, scan, basis = (
        index[key] for key in ("data.geometry", "data.second_space", "scan_model", "basis")
    )
    restored = partial(
        replace,
        geometry=Geometry(tuple(grid["shape"]), read(grid["affine"]), grid["positioned"]),
        messages=_messages(index["data.messages"]),
        hints=ReadingHints.checked(index["data.hints"]),
        second_space=space and (space[0], read(space[1])),
        **{name: index[f"data.{name}"] for name in _DATA},
    )
    data = restored(data)
    (delay_s, origin, *about), offsets = scan["delay_s"], scan.get("offsets")
    added, shared = scan.get("adaptation", ((), ()))
    settings = FitSettings.checked(index["settings"])
    if settings.regions == REGIONS:
        settings = settings.replace(regions=str((folder / REGIONS).absolute()))
    regions, series = index.get("regions"), index.get("series")
    exercise_s = series and series["exercise_s"]
    mixture = regions and regions["mixture"]
    prior = index["prior"] and PriorKnowledge.checked(index["prior"])
    fit = Fit(
        data=data,
        metabolites=tuple(index["metabolites"]),
        values=VoxelValues(**named(index["values"], *_VALUES)),
        curves=Curves(**named(index["curves"], *_CURVES, *_CURVE_STORES)),
        settings=settings.recorded(index["inputs"], None if settings.prior else prior),
        scan_model=ScanModel(
            Fact(delay_s, Origin(origin), *about),
            fat=(fat := scan.get("fat")) and ScalpFat(*map(read, fat)),
            span_hz=tuple(scan.get("span_hz", (0.0, 0.0))),
            offsets=offsets and OffsetSearch(tuple(offsets[0]), tuple(offsets[1]), offsets[2]),
            messages=_messages(scan.get("messages", ())),
            learned=tuple(LearnedPrior(*each) for each in scan.get("learned", ())),
            adaptation=Adaptation(_broad_lines(added), tuple(map(tuple, shared))),
            extra_peaks=tuple(
                ExtraPeak(ppm, width_hz, tuple(couplings_hz))
                for ppm, width_hz, couplings_hz in scan.get("extra_peaks", ())
            ),
            exercise_s=exercise_s and tuple(exercise_s),
            **named(scan, *_SCAN_MODEL),
        ),
        prior=prior,
        basis=basis and BasisSet(
            tuple(basis["names"]), read(basis["fids"]),
            Sampling(**named(basis["sampling"], *SAMPLING)),
            messages=_messages(basis["messages"]), **named(basis, *_BASIS),
            macromolecules=_broad_lines(basis.get("macromolecules", ())),
        ),
        sums={name: tuple(terms) for name, terms in index["sums"].items()},
        derived_maps=derived_maps(index["derived"], read, index.get("derived_weights")),
        messages=_messages(index["messages"]),
    )  # fmt: skip
    return FitResult.of(
        time_course(series, fit, restored(frames)) if frames else fit,
        inputs=index["inputs"],
        measured=regions and RegionResult(
            _labels(regions["labels"], folder / REGIONS), region_rows(regions),
            mixture and Mixture(tuple(mixture[0]), read(mixture[1])), read(regions["reference"]),
            regions["reference_name"],
        ),
        view=View.checked(index.get("view", {})),
    )  # fmt: skip


def _labels(stored: list[list], folder: Path) -> tuple[Labels, ...]:
    files = region_files([title for title, _ in stored], folder)
    return tuple(
        replace(as_labels(read_image(file), {}, title), names=dict(names))
        for file, (title, names) in zip(files, stored, strict=True)
    )


def read_region_rows(folder: Path) -> tuple[RegionValue, ...]:
    """A result's table of regions, without reading the rest."""
    with zipfile.ZipFile(folder / ARRAYS) as archive:
        return region_rows(json.loads(archive.read(_INDEX))["regions"])


def _messages(stored: Iterable[list]) -> tuple[Message, ...]:
    return tuple(Message(*each) for each in stored)


def _broad_lines(stored: Iterable[list]) -> tuple[BroadLine, ...]:
    return tuple(BroadLine(*each) for each in stored)


def _from_version_1(index: dict[str, Any]) -> dict[str, Any]:
    def messages(warnings: list[str], notes: list[str]) -> list[Message]:
        return [Message.warning("", t) for t in warnings] + [Message.note("", t) for t in notes]

    words = index["delay_origin"]
    found = re.fullmatch(
        r"from the (header) \((.*)\)|(estimated) from (.*)|(assumed), since (.*)", words
    )
    origin, source = filter(None, found.groups()) if found else (Origin.USER, "")
    basis = index["basis"]
    return index | {
        "scan_model": {
            "delay_s": [index["delay_s"], origin, None, source],
            "skip": index["skipped_points"],
        },
        "messages": messages(index["warnings"], index["notes"]),
        "data.messages": messages(index["data.warnings"], index["data.assumptions"]),
        "basis": basis and basis | {"messages": messages(basis["warnings"], basis["notes"])},
    }


def _blocks(voxels: np.ndarray, store: FidStore) -> list[Any]:
    return in_blocks(voxels, max(1, _BLOCK_BYTES // max(1, store.n_planes * store.dtype.itemsize)))


def _write_array(
    file: IO[bytes], array: np.ndarray | FidStore, work: Work, voxels: np.ndarray | None = None
) -> None:
    if isinstance(array, np.ndarray):
        npy.write_array(file, np.asarray(array, order="C"), (1, 0), allow_pickle=False)
        return
    voxels = np.arange(array.shape[0]) if voxels is None else voxels
    shape = len(voxels), *array.shape[1:]
    npy.write_array_header_1_0(
        file, {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
    )
    for block in _blocks(voxels, array):
        work.report("Writing the parameters", int(block[0]), array.shape[0])
        file.write(array.read(block).tobytes())


def _read_array(
    archive: zipfile.ZipFile, name: str, as_store: bool, voxels: np.ndarray | None, n_voxels: int
) -> np.ndarray | FidStore:
    with archive.open(name) as file:
        npy.read_magic(file)
        shape, _, dtype = npy.read_array_header_1_0(file)
        if dtype.hasobject or prod(shape) * dtype.itemsize > archive.getinfo(name).compress_size:
            raise ValueError(f"{name} promises more than it holds")
        if not as_store:
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)
        store = FidStore.zeros((n_voxels, *shape[1:]), dtype)
        for block in _blocks(np.arange(n_voxels) if voxels is None else voxels, store):
            piece = file.read(len(block) * store.n_planes * dtype.itemsize)
            store.write(block, np.frombuffer(piece, dtype).reshape(len(block), *shape[1:]))
        return store
