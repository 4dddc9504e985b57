"""The arrays in which a fit keeps its numbers: amplitudes, shifts, linewidths and their errors.

These are per metabolite, whichever fitter made them. `quantitation.values` computes them from the
fitted parameters, and `model.fit_maps` turns them into maps.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.covariances import blank_covariances
from napari_mrsi.model.estimate import Estimate
from napari_mrsi.model.status import Status

QUALITY_MAPS = ("snr", "linewidth_hz", "b0_shift_ppm", "r_factor", "noise_sd")
"""The measures of a spectrum's quality, which docs/uncertainty.md defines."""


class Derived(NamedTuple):
    """A map computed from the fit, such as pH. ``method`` states its formula and its constants."""

    estimate: Estimate
    unit: str
    method: str


@dataclass(frozen=True, eq=False, repr=False)
class VoxelValues:
    """The fitted values of some voxels.

    Each array starts with the voxel axes, such as (x, y, z). The shapes below are those of the
    remaining axes, where M counts the metabolites. For a large grid, the two covariances are
    `Covariances` objects, which keep their numbers on disk.

    Attributes
    ----------
    amplitude, amplitude_covariance
        (M,) and (M, M). An amplitude refers to the time of the excitation, is summed over the lines
        of a multiplet, and has the units of the input.
    shift_ppm, shift_covariance
        (M,) and (M, M). The shifts are on the data's own axis, and so include the voxel's B0 shift.
    linewidth_hz, linewidth_sd
        (M,) The full width at half height, and its SD in Hz.
    phase_deg
        (M,) The phase at the time of the excitation.
    status, reason
        Each voxel's `Status` and `Reason`, as numbers.
    quality
        The measures named in `QUALITY_MAPS`, along the last axis and in that order.
    """

    amplitude: Floats
    amplitude_covariance: Floats
    shift_ppm: Floats
    shift_covariance: Floats
    linewidth_hz: Floats
    linewidth_sd: Floats
    phase_deg: Floats
    status: NDArray[np.uint8]
    reason: NDArray[np.uint16]
    quality: Floats

    def __repr__(self) -> str:
        return f"<VoxelValues {self.amplitude.shape}>"

    def subset(self, index: Any) -> "VoxelValues":
        """Return the values with every array indexed, to select some voxels or one frame."""
        return VoxelValues(*(array[index] for array in vars(self).values()))

    @classmethod
    def blank(cls, shape: tuple[int, ...], n_metabolites: int) -> "VoxelValues":
        """Return arrays that are ready to be filled: all values NaN, and all voxels masked."""
        vector_shape = (*shape, n_metabolites)
        matrix_shape = (*shape, n_metabolites, n_metabolites)
        return cls(
            amplitude=np.full(vector_shape, np.nan),
            amplitude_covariance=blank_covariances(matrix_shape),
            shift_ppm=np.full(vector_shape, np.nan),
            shift_covariance=blank_covariances(matrix_shape),
            linewidth_hz=np.full(vector_shape, np.nan),
            linewidth_sd=np.full(vector_shape, np.nan),
            phase_deg=np.full(vector_shape, np.nan),
            status=np.full(shape, Status.MASKED, np.uint8),
            reason=np.zeros(shape, np.uint16),
            quality=np.full((*shape, len(QUALITY_MAPS)), np.nan),
        )
