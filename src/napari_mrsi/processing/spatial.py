"""The preprocessing step that filters a grid spatially, to reduce ringing between voxels.

A filter that multiplies k-space is the same as a convolution of the voxels. For the Hamming, Hann
and Gaussian filters the convolution kernel is short, so the filter is applied in that form.
"""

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
from napari_mrsi.processing.steps import holds_data, map_blocks, record_step
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work, in_blocks
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.idle import IdleRule
from napari_mrsi.settings.processing import SpatialFilter

_NEIGHBOUR_WEIGHTS = {"hamming": 0.23, "hann": 0.25}
"""These filters are raised cosines in k-space, which equal a kernel of three voxels. This is the
weight of each of the two neighbours."""
_BLOCK_SAMPLES = 2**20
"""The number of samples that are filtered in one block."""


class SpatialFiltering(OptionalStep):
    """The step that filters spatially. Its parameters are (name,), or ("gaussian", FWHM in mm)."""

    name = "spatial_filter"
    mixes_voxels = True
    acts_on_water = True

    def requested(self, method: Method) -> tuple[Any, ...] | None:
        filter_name = method.processing.spatial_filter
        if filter_name == "none":
            return None
        return _step_values(filter_name, method.processing.spatial_width_mm)

    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        return filter_spatially(data, work, *values)

    def idle_rules(self, exam: Exam, method: Method) -> Iterator[IdleRule]:
        is_gaussian = method.processing.spatial_filter == "gaussian"
        yield IdleRule(not is_gaussian, ["spatial_width_mm"], "the filter is not gaussian")
        is_one_voxel = exam.scan.geometry.n_voxels == 1
        yield IdleRule(is_one_voxel, [self.name, "spatial_width_mm"], "there is only one voxel")


def filter_kernels(
    geometry: Geometry, filter_name: SpatialFilter, width_mm: float = 10.0
) -> list[Floats]:
    """Return the filter's convolution kernels along x, y and z.

    ``width_mm`` is the FWHM of a Gaussian filter. Its kernels end at 3 SD, or at the length of the
    grid if that is less, and have a peak of 1. The other filters' kernels have a sum of 1.
    """
    if filter_name != "gaussian":
        neighbour = _NEIGHBOUR_WEIGHTS.get(filter_name, 0.0)
        return [np.array([neighbour, 1 - 2 * neighbour, neighbour])] * 3
    sds_voxels = width_mm / np.sqrt(8 * np.log(2)) / geometry.voxel_size_mm
    radii = np.minimum(np.ceil(3 * sds_voxels), geometry.shape).astype(int)
    return [
        np.exp(-0.5 * (np.arange(-radius, radius + 1) / sd) ** 2)
        for radius, sd in zip(radii, sds_voxels, strict=True)
    ]


def filter_spatially(
    data: Spectra, work: Work, filter_name: SpatialFilter, width_mm: float = 10.0
) -> Spectra:
    """Return the scan with each voxel replaced by a weighted mean of itself and its neighbours.

    The filter does not wrap round the edges of the grid. A voxel that is all zero or not finite is
    left unchanged, and does not count in its neighbours' means.
    """
    kernels = filter_kernels(data.geometry, filter_name, width_mm)
    blocks = map_blocks(data, work, "Checking voxels", lambda fids, _: holds_data(fids))
    has_data = np.concatenate([block_result for _, block_result in blocks])

    def convolve(planes: NDArray) -> NDArray:
        """Convolve planes (..., flat voxel). A plane is one sample of every voxel."""
        volumes = planes.reshape(-1, *data.geometry.shape)
        for axis, kernel in enumerate(kernels, 1):
            volumes = ndimage.convolve1d(volumes, kernel, axis, mode="constant")
        return volumes.reshape(planes.shape)

    weight_sums = np.where(has_data, convolve(has_data.astype(float)), 1)

    def filter_block(plane_indices: NDArray[np.intp]) -> NDArray:
        planes = data.store.read_planes(int(plane_indices[0]), int(plane_indices[-1]) + 1)
        means = convolve(np.where(has_data, planes, 0)) / weight_sums
        return np.where(has_data, means, planes)

    store = FidStore.zeros(data.store.shape, data.store.dtype)
    plane_blocks = in_blocks(np.arange(store.n_planes), max(_BLOCK_SAMPLES // len(has_data), 1))
    for plane_indices, planes in work.map("Filtering spatially", filter_block, plane_blocks):
        store.write_planes(int(plane_indices[0]), planes)

    title = f"{filter_name.title()} filter"
    if filter_name == "gaussian":
        title += f" of {width_mm:g} mm FWHM"
    details = f"A spatial {title} was applied, so neighbouring voxels share signal and noise."
    step = Step(SpatialFiltering.name, _step_values(filter_name, width_mm))
    return record_step(data.with_fids(store), "Spatial filtering", details, step)


def _step_values(filter_name: SpatialFilter, width_mm: float) -> tuple[Any, ...]:
    """Return the step's parameters as the history stores them. Only a Gaussian has a width."""
    return (filter_name, width_mm) if filter_name == "gaussian" else (filter_name,)
