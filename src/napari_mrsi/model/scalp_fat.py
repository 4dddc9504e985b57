"""The fat of one scan's scalp, as the survey learned it."""

from typing import NamedTuple

from numpy.typing import NDArray


class ScalpFat(NamedTuple):
    """Sums of the ``fids``, with random complex weights of one SD, are what leaks into a voxel.

    Attributes
    ----------
    fids
        (shape, fitted sample), on the scan's own axis.
    brain_offset_hz
        The brain's median offset, by which aligning a voxel moves its fat too.
    """

    fids: NDArray
    brain_offset_hz: float
