"""Opening an exam: the one place where settings and headers become facts, and paths objects."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_mrsi.io.disk import sha256_of
from napari_mrsi.io.images import mask_on, read_image
from napari_mrsi.io.label_names import read_names
from napari_mrsi.io.labels import as_labels, read_regions
from napari_mrsi.io.results.record import DATA, REGIONS
from napari_mrsi.io.scans.files import read_spectra, read_water, sha256_of_input
from napari_mrsi.io.scans.header import with_hints
from napari_mrsi.io.settings import files_in
from napari_mrsi.io.text import code_page_doubt
from napari_mrsi.io.timing import as_series
from napari_mrsi.io.tissue import read_tissue
from napari_mrsi.model.acquisition import CORRECTABLE, Acquisition, Origin, agree
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.geometry import Geometry, Image
from napari_mrsi.model.header import NUMBER_KEYS, SCALE_KEY, bare
from napari_mrsi.model.messages import Message
from napari_mrsi.model.plausibility import EDITED
from napari_mrsi.model.regions import Labels
from napari_mrsi.model.spectra import Sampling, Spectra, Step
from napari_mrsi.model.timing import Timing
from napari_mrsi.processing.grid_shift import shifted_geometry
from napari_mrsi.processing.selection import (
    contrasts,
    dimension_named,
    dimensions,
    only_coils_and_transients,
    select,
)
from napari_mrsi.processing.step_table import STEPS
from napari_mrsi.processing.water_references import checked_scan, checked_water, split_water
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import in_blocks
from napari_mrsi.settings.fit import SUBJECT_FILES, FitSettings


def open_exam(
    data: Spectra | str | PathLike[str],
    settings: FitSettings,
    mask: Any = None,
    water: Any = None,
    regions: Any = None,
) -> tuple[Exam, FitSettings]:
    """The exam, and the settings that hold for it. ``mask`` and ``regions`` may be arrays, and
    ``water`` spectra."""
    if not isinstance(data, Spectra):
        data = read_spectra(Path(data), settings.reading)
    elif settings.reading.series not in (None, data.hints.series):
        text = "The series has no effect on a scan that is loaded already. Give it to load."
        data = data.with_messages(Message.warning("no-effect", text))
    if any(value is not None for value in settings.reading.facts.values()):
        data = with_hints(data, settings.reading.replace(series=None))
    arrays = {
        key: np.array(given)
        for key, given in (("mask", mask), ("regions", regions))
        if not isinstance(given, str | PathLike | None)
    }
    has_array = isinstance(water, Spectra) or arrays or settings.provenance.arrays
    if data.sha256 is None and (has_array or settings.subject_files):
        data = replace(data, sha256=_sha256_of_samples(data))
    settings, said = own_settings(settings, data)
    arrays = {**settings.provenance.arrays, **arrays}
    settings = settings.with_arrays(**arrays)
    settings = settings.replace(reading=data.hints, select={**data.selected, **settings.select})
    if data.steps:
        done = ", ".join(dict.fromkeys(step.name.replace("_", " ") for step in data.steps))
        said.append(Message.note("preprocessed", f"Earlier steps, which cannot be undone: {done}."))

    read, timing = _chosen(data, settings)
    ranges = {name: chosen for name, chosen in read.selected.items() if isinstance(chosen, str)}
    kept = {k: v for k, v in settings.select.items() if dimension_named(k) not in ranges}
    settings = settings.replace(select=kept | ranges)  # with their ends as this scan has them
    scan = checked_scan(read.corrected(_given_facts(settings, read.sampling)))
    if timing is not None and (angle := scan.acquisition.flip_angle_deg.value):
        usual = {"": np.full(len(timing.times_s), angle)}
        timing = timing._replace(flips_deg={**usual, **timing.flips_deg})
    scan = scan.with_messages(replacing=EDITED) if settings.basis else scan
    grid = shifted_geometry(scan.geometry, steps_left(settings, scan).grid_shift)
    if not isinstance(water, Spectra):
        for_ecc = settings.processing.lineshape_correction != "none"
        path = settings.water and Path(settings.water)
        water = read_water(path, scan.hints, scan, for_ecc=for_ecc) if path else None
    if water is not None:
        water = _matched_water(water, read.acquisition, scan, settings)
        if water.sha256 == scan.sha256:
            scan = scan.with_messages(replacing="water-transients")

    def image(path: Path) -> Image:
        found = read_image(path)
        texts = found.warnings if found.geometry.positioned or grid.positioned else ()
        said.extend(Message.warning("image", f"{path.name}: {text}") for text in texts)
        return found

    if "mask" in arrays:
        mask = _array_mask(arrays["mask"], grid)
    else:
        mask = mask_on(image(Path(settings.mask)), grid) if settings.mask else None
    flip_file = settings.phosphorus.flip_angle_file
    segmentation, about_tissue = read_tissue(settings.concentrations, image)
    regions = _regions(arrays.get("regions"), settings, grid, image) or segmentation * (
        grid.n_voxels > 1
    )
    if settings.region_names and regions:
        table = Path(settings.region_names)
        said += code_page_doubt(table, read_names(table).values())
    flip_map = image(Path(flip_file)) if flip_file else None
    said += _doubt_of_flip_map(flip_map, scan) if flip_map else ()
    inputs = _inputs(settings, scan, water)
    said += _differences(settings, inputs, scan)
    exam = Exam(scan, water, mask, None, flip_map, inputs, (*said, *about_tissue))
    return replace(exam, regions=regions, segmentation=segmentation, timing=timing), settings


def _doubt_of_flip_map(flip_map: Image, scan: Spectra) -> Iterator[Message]:
    """B1 maps also come as a share of the nominal angle, in per cent, or in tenths of a degree."""
    from napari_mrsi.processing.overlap import voxel_means

    angles = voxel_means(flip_map, scan.geometry)[0]
    if not (angles > 0).any():
        return
    # A surface coil's angle falls far below the nominal one, so its best part is looked at.
    high, nominal = np.percentile(angles[angles > 0], 90), scan.acquisition.flip_angle_deg.value
    if not (nominal / 5 < high < 3 * nominal if nominal else 3 < high < 180):
        text = (
            f"The flip-angle map reaches {high:.3g} in the grid"
            + (f", and the nominal angle is {nominal:g}°" if nominal else "")
            + ". It is taken as degrees. Multiply a relative B1 map by the nominal angle first."
        )
        yield Message.warning("flip-map-unit", text)


def _chosen(data: Spectra, settings: FitSettings) -> tuple[Spectra, Timing | None]:
    """The FIDs that are to be combined, or followed in time."""

    def choose(scan: Spectra) -> Spectra:
        scan, water = split_water(only_coils_and_transients(select(scan, settings.select)))
        if water is not None and settings.dynamic.kinetics:
            remedy = "'napari-mrsi fit' tells which. Leave them out with --select"
            raise MrsiError("Some frames hold unsuppressed water", remedy, scan.source)
        return scan

    return as_series(data, settings, choose) if settings.dynamic.kinetics else (choose(data), None)


def own_settings(settings: FitSettings, data: Spectra) -> tuple[FitSettings, list[Message]]:
    """A record brings its subject's files and arrays only to the scan that it was made from."""
    hashes, keys, folder, _, arrays = settings.provenance
    sha256 = hashes.get("data")
    files = [*(key for key in settings.subject_files if key in keys), *arrays]
    flags = ", ".join(f"--{key.replace('_', '-')}" for key in files)
    source = data.source and Path(data.source).resolve()
    in_folder = folder is not None and source == (folder / DATA).resolve()
    if files and sha256 is None and not data.source:  # the first release hashed only files
        text = f"The record does not tell which scan its {flags} belong to. Check that it is this."
    elif files and sha256 != data.sha256 and not in_folder:
        settings = settings.without(files)
        text = (
            f"The settings are the record of another scan, so its {flags} "
            f"{'was' if len(files) == 1 else 'were'} left out. Give this scan's own."
        )
    elif "water" in keys and not settings.water:
        text = "The recorded fit had a water scan that was no file. Give it again with --water."
    else:
        return settings, []
    return settings, [Message.warning("record-files", text)]


def _differences(
    settings: FitSettings, inputs: Mapping[str, Any], scan: Spectra
) -> Iterator[Message]:
    """Where the header is overridden, and where a record's file is no longer what it was."""
    record = settings.provenance
    now = {role: about.get("sha256") for role, about in inputs.items()}
    for role in (key.replace("_", "-") for key in sorted(record.keys & SUBJECT_FILES.keys())):
        copied = role == "mask" or (
            role == "regions" and Path(settings.regions or "").name == REGIONS
        )
        if not copied and now.get(role) and record.hashes.get(role) not in (None, now[role]):
            yield Message.warning(
                "record-files", f"The --{role} has changed since it was recorded."
            )
    foreign = record.hashes.get("data") not in (None, now.get("data")) and not scan.steps
    tell = Message.warning if foreign else Message.note
    for name in filter(CORRECTABLE.get, NUMBER_KEYS):
        value, _, own, _ = getattr(scan.acquisition, name)
        if own is not None and not agree(value, own):
            unit = "°" if name.endswith("deg") else " s"
            text = (
                f"The {CORRECTABLE[name]} is set to {value:g}{unit}; the header has {own:g}{unit}."
            )
            yield tell("header-overridden", text)


def steps_left(settings: FitSettings, data: Spectra) -> FitSettings:
    """A record's repeatable steps, such as a flip, are not repeated on the spectra they made."""
    method, done = settings.method, []
    for step in STEPS:
        values = step.requested(method)
        is_recorded = step.repeatable and step.name in settings.provenance.keys
        if is_recorded and values is not None and data.has_had(Step(step.name, values)):
            done.append(step.name)
    return settings.without(done)


def _given_facts(settings: FitSettings, sampling: Sampling) -> dict[str, Any]:
    """TR has two settings. If both are given, the one that is made for this nucleus counts."""
    one, other = settings.phosphorus.tr_s, _seconds(settings.concentrations.repetition_time_ms)
    return settings.simulation.facts | {
        "start_time_s": _seconds(settings.delay_ms),
        "repetition_time_s": (one or other) if sampling.profile.phosphates else (other or one),
        "flip_angle_deg": settings.phosphorus.flip_angle_deg,
    }


def _seconds(ms: float | None) -> float | None:
    return ms and ms / 1e3


def _matched_water(
    water: Spectra, before: Acquisition, scan: Spectra, settings: FitSettings
) -> Spectra:
    """The water scan at the scan's condition, and corrected like the scan where the two agreed."""
    # Its transients are its own, unless they differ in kind.
    kinds = [n for axis, n in enumerate(dimensions(water)) if n != "dyn" or contrasts(water, axis)]
    water = select(water, {k: v for k, v in settings.select.items() if dimension_named(k) in kinds})
    water, given = only_coils_and_transients(water), settings.concentrations
    follows, said = {}, []
    if (unsuppressed := split_water(water)[1]) is not None:
        text = "Only the unsuppressed transients of its file are used."
        water, is_the_scan = unsuppressed, False
        said.append(Message.note("own-water", text))
    else:
        is_the_scan = scan.sha256 is not None and _origin(water) == _origin(scan)
    its, scans = (bare(each.header.get(SCALE_KEY)) for each in (water, scan))
    if its and scans and its != scans:
        text = f"It has {its}, and the scan {scans}. So concentrations may be off by a factor."
        said.append(Message.warning("water-unlike", text))
    facts = water.acquisition
    if before.echo_is_delay and agree(facts.echo_time_s.value, before.echo_time_s.value):
        water = replace(water, acquisition=replace(facts, echo_is_delay=True))
    own = {
        "echo_time_s": _seconds(given.water_echo_time_ms),
        "repetition_time_s": _seconds(given.water_repetition_time_ms),
    }
    for name, title in CORRECTABLE.items():
        key = "delay_s" if name == "start_time_s" else name
        old, theirs = getattr(before, key), getattr(water.acquisition, key)
        new = getattr(scan.acquisition, name)
        if new.origin is not Origin.USER or own.get(name) is not None:
            continue
        unstated = name == "centre_ppm" and theirs.origin is Origin.ASSUMED
        stated_alike = agree(theirs.stated, old.stated) and theirs.origin is not Origin.USER
        if (
            unstated or stated_alike or agree(theirs.value or 0, old.value or 0)
        ):  # 0 may stand for none
            follows[name] = new.value
        elif theirs.value is not None and not agree(theirs.value, new.value):
            text = f"It keeps its own {title}, since its header and the scan's differ in that."
            said.append(Message.note("water-own-fact", text))
    if isinstance(scan.selected.get("dyn"), int) and "dyn" in dimensions(water):
        said.append(
            Message.note("water-averaged", "Its dynamics were averaged, and none selected.")
        )
    water = water.corrected(own | follows).with_messages(*said)
    return checked_water(water, is_the_scan=is_the_scan, was_split=unsuppressed is not None)


def _origin(data: Spectra) -> tuple[Any, ...]:
    return data.sha256, data.hints.series, data.selected


def _array_mask(given: ArrayLike, grid: Geometry) -> NDArray[np.bool_]:
    mask = np.nan_to_num(given) != 0
    if mask.shape != grid.shape:
        raise MrsiError(
            f"The mask has shape {mask.shape} and the grid {grid.shape}",
            "Give an array of the grid's shape, or an image file",
        )
    if not mask.any():
        raise MrsiError("The mask covers no voxel of the grid", "Check where it lies")
    return mask


def _regions(
    array: NDArray | None, settings: FitSettings, grid: Geometry, read: Callable[[Path], Image]
) -> tuple[Labels, ...]:
    table = Path(settings.region_names) if settings.region_names else None
    if array is None:
        return read_regions(Path(settings.regions), table, read) if settings.regions else ()
    if array.shape[:3] != grid.shape or array.ndim > 4 or array.dtype.kind not in "biuf":
        raise MrsiError(
            f"The regions have shape {array.shape} and the grid {grid.shape}",
            "Give an array of numbers with the grid's shape, or an image file",
        )
    return (as_labels(Image(array, grid), read_names(table) if table else {}),)


def _inputs(settings: FitSettings, scan: Spectra, water: Spectra | None) -> dict[str, Any]:
    """The name and the hash of each file that a fit reads, by its role."""
    inputs = {}
    for role, spectra in (("data", scan), ("water", water)):
        if spectra is not None and (spectra.sha256 or spectra is water):
            about = {"file": Path(spectra.source or "").name, "sha256": spectra.sha256}
            inputs[role] = {key: value for key, value in about.items() if value}
    if scan.sidecars:
        names = ", ".join(file.name for file in scan.sidecars)
        inputs["data's parameters"] = {"file": names, "sha256": sha256_of(*scan.sidecars)}
    for flag, name in files_in(settings.model_dump()):
        if Path(name).exists():  # a recorded prior's file may be gone
            inputs[flag.name] = {"file": Path(name).name, "sha256": sha256_of_input(Path(name))}
    return inputs


def _sha256_of_samples(data: Spectra) -> str:
    digest = hashlib.sha256()
    for voxels in in_blocks(np.arange(data.geometry.n_voxels), 256):
        digest.update(data.store.read(voxels).tobytes())
    return digest.hexdigest()
