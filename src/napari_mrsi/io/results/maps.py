"""The maps of the result folder: on the input's grid, and never thresholded."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.analysis.reference import relative_map, z_map
from napari_mrsi.io.folders import file_stems
from napari_mrsi.io.images import write_image
from napari_mrsi.model.fit_maps import maps_of
from napari_mrsi.model.geometry import Image
from napari_mrsi.model.map import Kind, Map
from napari_mrsi.model.names import parse_ratio
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.verdict import Verdict
from napari_mrsi.runtime.threads import Work


def write_maps(
    result: FitResult, rates: Sequence[Map], folder: Path, work: Work
) -> dict[str, dict[str, str]]:
    """Write every map. Returns, for each kind, the file of each name."""
    kinds = {
        str(kind): {shown.name: shown for shown in maps_of(result, kind)}
        for kind in (Kind.AMPLITUDE, Kind.RATIO, Kind.DERIVED)
    }
    if result.measured and result.measured.reference is not None:
        compared = maps_of(result, Kind.RATIO, Kind.DERIVED, Kind.AMPLITUDE)
        kinds["relative"] = {shown.name: relative_map(result, shown) for shown in compared}
        kinds["z"] = {shown.name: z_map(result, shown) for shown in compared}
    if result.values.status.ndim > 3:
        kinds[str(Kind.RATE)] = {rate.name: rate for rate in rates}
    quality: dict[str, NDArray] = {"status": result.values.status, "reason": result.values.reason}
    quality |= result.quality
    images = {f"maps/quality/{key}.nii.gz": values for key, values in quality.items()}
    files: dict[str, dict[str, str]] = {kind: {} for kind in kinds}
    for kind, members in kinds.items():
        stems = file_stems(_file_name(result, kind, name) for name in members)
        for stem, (name, shown) in zip(stems, members.items(), strict=True):
            files[kind][name] = f"maps/{kind}/{stem}.nii.gz"
            for ending, values in _images_of(kind, shown):
                images[f"maps/{kind}{ending}/{stem}.nii.gz"] = values
    for done, (file, values) in enumerate(images.items()):
        work.report("Writing the maps", done, len(images))
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        write_image(Image(values, result.data.geometry), folder / file)
    return files


def _file_name(result: FitResult, kind: str, name: str) -> str:
    if kind == Kind.RATIO:
        return "_over_".join(parse_ratio(name, result.names))
    return name if kind == Kind.AMPLITUDE else name.replace("/", "_over_")


def _images_of(kind: str, shown: Map) -> Iterator[tuple[str, NDArray]]:
    """Each with the ending of its folder's name."""
    yield from zip(("", "_sd"), shown.estimate, strict=True)
    if kind == Kind.RATE:
        yield "_status", shown.plain_status
    elif kind != Kind.AMPLITUDE:
        yield "_status", shown.status
    is_limit = shown.status == Verdict.LOWER_LIMIT
    if kind == Kind.RATIO or is_limit.any():
        yield "_lower_limit", np.where(is_limit, shown.limit, np.nan)
