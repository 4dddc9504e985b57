"""The arrays of numbers that a fit gives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.covariances import blank_covariances
from napari_mrsi.model.estimate import Estimate
from napari_mrsi.model.status import Status

QUALITY_MAPS = ("snr", "linewidth_hz", "b0_shift_ppm", "r_factor", "noise_sd")


class Derived(NamedTuple):
    """A map worked out from the fit, such as pH; ``method`` states its formula and constants."""

    estimate: Estimate
    unit: str
    method: str


@dataclass(frozen=True, eq=False, repr=False)
class VoxelValues:
    """The numbers of a fit. Each array starts with the voxel axes; M counts metabolites.

    In a large grid the covariances are `Covariances`, which stay on disk.

    Attributes
    ----------
    amplitude, amplitude_covariance
        (M,) and (M, M): at the excitation, summed over a multiplet, in the input's units.
    shift_ppm, shift_covariance
        (M,) and (M, M): on the data's own axis, so they include the voxel's B0 shift.
    linewidth_hz, linewidth_sd, phase_deg
        (M,) each. The width is the full width at half height.
    status, reason
        The numbers of `Status` and `Reason`.
    quality
        (len(QUALITY_MAPS),), in that order.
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

    def part(self, index: Any) -> "VoxelValues":
        return VoxelValues(*(array[index] for array in vars(self).values()))

    @classmethod
    def blank(cls, shape: tuple[int, ...], n_metabolites: int) -> "VoxelValues":
        """Voxels that are all masked."""

        def nan(*more: int) -> Floats:
            return np.full((*shape, *more), np.nan)

        m = n_metabolites
        status = np.full(shape, Status.MASKED, np.uint8)
        return cls(
            *(nan(m), blank_covariances((*shape, m, m)), nan(m), blank_covariances((*shape, m, m))),
            *(nan(m), nan(m), nan(m)),
            *(status, np.zeros(shape, np.uint16), nan(len(QUALITY_MAPS))),
        )
