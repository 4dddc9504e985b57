"""Type aliases for the arrays that pass between packages, and indexing of an optional array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Fids = NDArray[np.complex128]
"""Complex signals in the time domain."""
VoxelIndices = NDArray[np.intp]
"""Flat indices of voxels: their positions in a grid (x, y, z) that is flattened in C order."""


def take_if_present(array: NDArray | None, index: Any) -> NDArray | None:
    """Return ``array[index]`` as a contiguous array, or None if the array is None."""
    return None if array is None else np.ascontiguousarray(array[index])
