"""How far a voxel's numbers can be trusted. The numbers of both kinds are stored in files."""

from enum import IntEnum, IntFlag

import numpy as np
from numpy.typing import NDArray


class Status(IntEnum):
    OK = 0
    DOUBTFUL = 1
    EMPTY = 2
    MASKED = 3
    FAILED = 4

    @property
    def label(self) -> str:
        return self.name.lower()


class Reason(IntFlag):
    """Why a voxel is doubtful or has failed."""

    AT_A_BOUND = 1
    POOR_RESIDUAL = 2
    WEAK_REFERENCE = 4
    ILL_DETERMINED = 8
    NOT_CONVERGED = 16
    LOOKS_MIRRORED = 32
    DATA_NOT_FINITE = 64
    STRONG_BASELINE = 128
    UNUSUAL_LINES = 256
    EDGE_OF_SEARCH = 512
    EDGE_OF_EXCITED_VOLUME = 1024
    WRAPPED_BY_THE_SHIFT = 2048
    UNSUITED_SCAN = 4096
    RATE_UNDETERMINED = 8192
    LONE_PEAK = 16384
    OUT_OF_LINE = 32768

    @property
    def label(self) -> str:
        words = (str(flag.name).lower().replace("_", " ") for flag in self)
        text = "; ".join(words).replace("ill determined", "ill-determined")
        return text.replace("out of line", "out of line with its neighbours")


_ONLY_WEAK = Reason.WEAK_REFERENCE | Reason.ILL_DETERMINED | Reason.RATE_UNDETERMINED
"""These reasons say that some value is unsure, and nothing against the spectrum."""


def is_usable(status: NDArray[np.uint8], reason: NDArray[np.uint16]) -> NDArray[np.bool_]:
    """Where a spectrum was fitted and is sound, however weak it is.

    To leave out the weak voxels would keep those whose noise happened to add to their signal.
    """
    return (status <= Status.DOUBTFUL) & (reason & ~np.uint16(_ONLY_WEAK.value) == 0)


def without_kinetic_status(
    status: NDArray[np.uint8], reason: NDArray[np.uint16]
) -> NDArray[np.uint8]:
    """Stored time courses may have a voxel doubted for its rate, which is the rate's own matter."""
    return np.where(reason == Reason.RATE_UNDETERMINED.value, np.uint8(Status.OK), status)
