"""Where the spectra of some voxels are expected: their frequency offset and their phase."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats


class Field(NamedTuple):
    """Each is (n,). The reaches are how far a voxel may lie from these values and still be in line
    with them. A reach is infinite where nothing is known."""

    offset_hz: Floats
    offset_reach_hz: Floats
    phase: Floats
    phase_reach: Floats

    @classmethod
    def unknown(cls, count: int) -> "Field":
        return cls(np.zeros(count), np.full(count, np.inf), np.zeros(count), np.full(count, np.inf))

    @classmethod
    def from_map(cls, stored: Floats | None, voxels: NDArray[np.intp]) -> "Field":
        """Return some voxels of a `ScanModel`'s field, by their flat numbers."""
        if stored is None:
            return cls.unknown(len(voxels))
        return cls(*stored.reshape(-1, len(cls._fields))[voxels].T)

    def as_map(self, shape: tuple[int, ...]) -> Floats:
        """Return the array (x, y, z, 4) that a `ScanModel` keeps."""
        return np.column_stack(self).reshape(*shape, len(self))

    def take(self, which: slice | NDArray) -> "Field":
        return Field(*(values[which] for values in self))

    @property
    def is_known(self) -> NDArray[np.bool_]:
        return np.isfinite(self.offset_reach_hz)

    def has_offset(self, offset_hz: Floats) -> NDArray[np.bool_]:
        """Return whether offsets (..., n) are in line. Any is, where the field is unknown."""
        return np.abs(offset_hz - self.offset_hz) <= self.offset_reach_hz

    def has_phase(self, phase: Floats) -> NDArray[np.bool_]:
        return np.abs(np.angle(np.exp(1j * (phase - self.phase)))) <= self.phase_reach
