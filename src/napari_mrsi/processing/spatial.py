"""Windows on k-space, applied as the small convolutions that they equal."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import each_block, holds_signal, recorded
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work, in_blocks
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.idle import IdleRule
from napari_mrsi.settings.processing import SpatialFilter

_NEIGHBOUR = {"hamming": 0.23, "hann": 0.25}  # a - (1 - a)·cos in k-space is three taps
_BLOCK_SAMPLES = 2**20


class SpatialFiltering(OptionalStep):
    name = "spatial_filter"
    mixes_voxels = True
    acts_on_water = True

    def requested(self, method: Method) -> tuple[Any, ...] | None:
        window, width_mm = method.processing.spatial_filter, method.processing.spatial_width_mm
        if window == "none":
            return None
        return (window, width_mm) if window == "gaussian" else (window,)

    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        return filter_spatially(data, work, *values)

    def idle_rules(self, exam: Exam, method: Method) -> Iterator[IdleRule]:
        is_gaussian = method.processing.spatial_filter == "gaussian"
        yield IdleRule(not is_gaussian, ["spatial_width_mm"], "the filter is not gaussian")
        is_one_voxel = exam.scan.geometry.n_voxels == 1
        yield IdleRule(is_one_voxel, [self.name, "spatial_width_mm"], "there is only one voxel")


def kernels(geometry: Geometry, window: SpatialFilter, width_mm: float = 10.0) -> list[Floats]:
    """The taps along x, y and z."""
    if window != "gaussian":
        side = _NEIGHBOUR.get(window, 0.0)
        return [np.array([side, 1 - 2 * side, side])] * 3
    sds = width_mm / np.sqrt(8 * np.log(2)) / geometry.voxel_size_mm
    reaches = np.minimum(np.ceil(3 * sds), geometry.shape).astype(int)
    return [
        np.exp(-0.5 * (np.arange(-n, n + 1) / sd) ** 2) for n, sd in zip(reaches, sds, strict=True)
    ]


def filter_spatially(
    data: Spectra, work: Work, window: SpatialFilter, width_mm: float = 10.0
) -> Spectra:
    """A weighted mean of neighbours. Nothing wraps round the edge or spreads from a bad voxel."""
    shape, taps = data.geometry.shape, kernels(data.geometry, window, width_mm)
    blocks = each_block(data, work, "Checking voxels", lambda fids, _: holds_signal(fids))
    good = np.concatenate([found for _, found in blocks])

    def blurred(planes: NDArray) -> NDArray:
        volumes = planes.reshape(-1, *shape)
        for axis, weights in enumerate(taps, 1):
            volumes = ndimage.convolve1d(volumes, weights, axis, mode="constant")
        return volumes.reshape(planes.shape)

    total = np.where(good, blurred(good.astype(float)), 1)

    def task(numbers: NDArray[np.intp]) -> NDArray:
        planes = data.store.read_planes(int(numbers[0]), int(numbers[-1]) + 1)
        return np.where(good, blurred(np.where(good, planes, 0)) / total, planes)

    store = FidStore.zeros(data.store.shape, data.store.dtype)
    pieces = in_blocks(np.arange(store.n_planes), max(_BLOCK_SAMPLES // len(good), 1))
    for numbers, planes in work.map("Filtering spatially", task, pieces):
        store.write_planes(int(numbers[0]), planes)
    name = (
        f"Gaussian filter of {width_mm:g} mm"
        if window == "gaussian"
        else f"{window.title()} filter"
    )
    details = f"A spatial {name} was applied, so neighbouring voxels share signal and noise."
    step = Step(SpatialFiltering.name, (window, width_mm) if window == "gaussian" else (window,))
    return recorded(data.with_fids(store), "Spatial filtering", details, step)
