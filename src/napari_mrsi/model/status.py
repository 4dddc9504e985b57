"""The status of a voxel's spectrum, which says whether its fit can be trusted, and the reasons.

`quantitation.status` has the rules that set them, and docs/uncertainty.md gives the thresholds. The
numbers of both enums are stored in result files, so they must not change.
"""

from enum import IntEnum, IntFlag

import numpy as np
from numpy.typing import NDArray


class Status(IntEnum):
    """The outcome of one voxel's fit. Only ok and doubtful voxels have fitted values."""

    OK = 0
    DOUBTFUL = 1  # the voxel's `Reason` says why
    EMPTY = 2  # the voxel holds no signal to fit
    MASKED = 3  # the voxel lies outside the mask
    FAILED = 4  # the data are not finite, or the fit broke down

    @property
    def label(self) -> str:
        return self.name.lower()


class Reason(IntFlag):
    """Why a voxel is doubtful or has failed. A voxel may have several reasons."""

    AT_A_BOUND = 1  # a clearly present signal has a parameter on its bound
    POOR_RESIDUAL = 2  # the residual is much larger than the noise
    WEAK_REFERENCE = 4  # the reference peak has a low SNR
    ILL_DETERMINED = 8  # the SDs of the main ratios are large or infinite
    NOT_CONVERGED = 16  # the fitter ran out of iterations
    LOOKS_MIRRORED = 32  # the scan matches better with its frequency axis reversed
    DATA_NOT_FINITE = 64  # the FID holds NaN or infinity
    STRONG_BASELINE = 128  # fat or another baseline signal outweighs the metabolites
    UNUSUAL_LINES = 256  # shifts or linewidths lie far from the prior knowledge
    EDGE_OF_SEARCH = 512  # the frequency offset lies at an end of the searched range
    EDGE_OF_EXCITED_VOLUME = 1024  # chemical-shift displacement changes the ratios there
    WRAPPED_BY_THE_SHIFT = 2048  # a grid shift brought in signal from the opposite edge
    UNSUITED_SCAN = 4096  # no model describes the scan; see `model.plausibility`
    RATE_UNDETERMINED = 8192  # a kinetic rate is undetermined; see `without_kinetic_status`
    LONE_PEAK = 16384  # a solitary peak may have been assigned to the wrong metabolite
    OUT_OF_LINE = 32768  # the frequency offset or the phase disagrees with the neighbours'

    @property
    def label(self) -> str:
        """The reasons in words, separated by semicolons."""
        phrases = (str(flag.name).lower().replace("_", " ") for flag in self)
        text = "; ".join(phrases).replace("ill determined", "ill-determined")
        return text.replace("out of line", "out of line with its neighbours")


_WEAK_SIGNAL_REASONS = Reason.WEAK_REFERENCE | Reason.ILL_DETERMINED | Reason.RATE_UNDETERMINED
"""These reasons say only that some value is imprecise, and not that the spectrum is faulty."""


def is_usable(status: NDArray[np.uint8], reason: NDArray[np.uint16]) -> NDArray[np.bool_]:
    """Return whether each spectrum was fitted and has no fault other than a weak signal.

    Weak voxels count as usable because leaving them out would bias statistics: the voxels that
    remained would be those whose noise happened to add to their signal.
    """
    is_fitted = status <= Status.DOUBTFUL
    faults = reason & ~np.uint16(_WEAK_SIGNAL_REASONS.value)
    return is_fitted & (faults == 0)


def without_kinetic_status(
    status: NDArray[np.uint8], reason: NDArray[np.uint16]
) -> NDArray[np.uint8]:
    """Return the statuses, with ok for each voxel whose only reason is an undetermined rate.

    Time courses that were saved by version 0.2 mark such a voxel as doubtful. That doubt concerns
    only the kinetic map, and not the spectrum.
    """
    return np.where(reason == Reason.RATE_UNDETERMINED.value, np.uint8(Status.OK), status)
