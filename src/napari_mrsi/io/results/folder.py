"""A fit to the files of its folder, and back."""

import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_mrsi.io.images import write_map
from napari_mrsi.io.labels import write_regions
from napari_mrsi.io.results.arrays import ARRAYS, SAMPLING, read_arrays, write_arrays
from napari_mrsi.io.results.fsleyes import write_tree
from napari_mrsi.io.results.map_table import (
    MAP_TABLE,
    RATE_TABLE,
    write_map_table,
    write_rate_table,
)
from napari_mrsi.io.results.record import (
    DATA,
    MASK,
    MEAN,
    RECORD,
    REGION_TABLE,
    REGIONS,
    read_record,
    write_record,
)
from napari_mrsi.io.results.table import TABLE, write_table
from napari_mrsi.io.sheets import write_sheet
from napari_mrsi.model.acquisition import CORRECTABLE
from napari_mrsi.model.fit_maps import maps_of
from napari_mrsi.model.map import Kind, Map
from napari_mrsi.model.regions import RegionValue
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import Status
from napari_mrsi.model.time_course import TimeCourse
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work

_DAMAGE = (OSError, EOFError, LookupError, TypeError, ValueError, RuntimeError, AttributeError)


def write_result(
    result: FitResult, folder: Path, work: Work, record: Mapping[str, Any], *, anonymise: bool
) -> None:
    """Fill a folder. The record comes last, and lists all that the folder then holds."""
    from napari_mrsi.io.priors.files import write_prior

    if result.course is None:
        maps = _write_numbers(result, folder, work, anonymise)
    else:
        maps = _write_numbers(result.frames, folder, work, anonymise, result.course)
        _write_numbers(result, folder / MEAN, work, anonymise)
        if result.rates:
            write_rate_table(result.rate_maps, folder / RATE_TABLE)
    if result.counts[Status.MASKED.label]:
        fitted = (result.values.status != Status.MASKED).astype(np.uint8)
        write_map(fitted, result.data.geometry, folder / MASK)
    if result.prior is not None:
        write_prior(result.prior, folder / "prior.toml")
    if result.measured is not None:
        write_regions(result.measured.labels, folder / REGIONS)
        write_sheet(folder / REGION_TABLE, RegionValue._fields, result.regions)
    with zipfile.ZipFile(folder / ARRAYS, "w") as archive:
        write_arrays(archive, result, work)
    write_record(folder, {**_description(result), "maps": maps, **record})


def _write_numbers(
    result: FitResult, folder: Path, work: Work, anonymise: bool, course: TimeCourse | None = None
) -> dict[str, dict[str, str]]:
    """``course`` is given with the result of its frames."""
    from napari_mrsi.io.results.maps import write_maps
    from napari_mrsi.io.results.spectra import write_curves

    folder.mkdir(exist_ok=True)
    amplitudes = {shown.name: shown.estimate for shown in maps_of(result, Kind.AMPLITUDE)}
    times_s = course.timing.times_s if course else None
    write_table(result, amplitudes, folder / TABLE, work, times_s)
    tabled = [*result.rate_maps, *maps_of(result, Kind.RATIO, Kind.DERIVED)]
    write_map_table(result, tabled, folder / MAP_TABLE, work, times_s)
    maps = write_maps(result, list(course.rates.values()) if course else [], folder, work)
    write_tree(folder, maps["ratio"].values())
    write_curves(result, folder, work, anonymise)
    return maps


def read_result(folder: Path) -> FitResult:
    """The fit that a folder holds, with all that it had when it was saved."""
    from napari_mrsi.io.scans.nifti_mrs import read_nifti_mrs

    if not (folder / RECORD).is_file():
        cause = f"This folder has no {RECORD}" if folder.is_dir() else "There is no such folder"
        raise MrsiError(cause, "Give a folder that napari-mrsi wrote", folder)
    is_series = "times_s" in read_record(folder)
    remedy = "Restore it, or repeat the fit with --settings and this folder's run.json"
    frames = read_nifti_mrs(folder / DATA) if is_series else None
    data = read_nifti_mrs((folder / MEAN if is_series else folder) / DATA)
    try:
        with zipfile.ZipFile(folder / ARRAYS) as archive:
            result = read_arrays(archive, data, folder, frames)
        curves = result.curves
        n_points = len(curves.times_s if curves.window is None else curves.window)
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
        ours = error if isinstance(error, MrsiError) else MrsiError("It is missing or damaged")
        raise MrsiError(ours.cause, remedy, ours.source or folder / ARRAYS) from None
    shapes = [(data, (*result.values.status.shape, n_points))]
    if frames is not None and result.course is not None:
        shapes.append((frames, (*data.shape[:3], len(curves.times_s), len(result.times_s))))
    for spectra, shape in shapes:
        if spectra.shape != shape:
            raise MrsiError("It is not the scan that was fitted", remedy, spectra.source)
    if result.settings.mask is None and result.counts[Status.MASKED.label]:  # it was an array
        mask = result.values.status != Status.MASKED
        result = replace(result, settings=result.settings.with_arrays(mask=mask))
    return result


def _description(result: FitResult) -> dict[str, Any]:
    def methods(maps: Mapping[str, Map]) -> dict[str, Any]:
        return {name: {"unit": each.unit, "method": each.method} for name, each in maps.items()}

    spread, course = result.data.acquisition.point_spread, result.course
    timed = course and {"times_s": result.times_s.tolist(), "kinetics": methods(course.rates)}
    return {
        "inputs": {role: dict(about) for role, about in result.inputs.items()},
        "settings": result.settings.model_dump(mode="json"),
        "prior": result.prior and result.prior.model_dump(mode="json", exclude_none=True),
        "grid": list(map(int, result.data.geometry.shape)),
        "sampling": {key: getattr(result.data.sampling, key) for key in SAMPLING},
        "acquisition": {
            name: {"value": fact.value, "origin": fact.origin}
            for name in CORRECTABLE
            if (fact := getattr(result.data.acquisition, name)).value is not None
        },
        "point_spread": spread.value and {**spread.value._asdict(), "origin": spread.origin},
        "regions": result.measured.names if result.measured else (),
        "view": result.view.model_dump(mode="json"),
        "delay_ms": result.delay_s * 1e3,
        "delay_origin": result.delay_origin,
        "skipped_points": int(result.skipped_points),
        "metabolites": result.metabolites,
        "sums": dict(result.sums),
        "derived": methods(result.derived_maps),
        **(timed or {}),
        "counts": result.counts,
        "warnings": result.warnings,
        "notes": result.notes,
        "messages": [{"code": c, "level": level, "text": t} for c, level, t in result.messages],
    }
