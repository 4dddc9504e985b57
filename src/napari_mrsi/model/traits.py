"""What a fitter declares about itself, so that the code around it need not know which it is.

A fitter's `compile` puts them on its `LineModel`. The defaults suit a fast fit of a list of peaks,
and each trait may be changed without the others.
"""

from dataclasses import dataclass

from napari_mrsi.model.status import Reason

MISALIGNMENT_REASONS = (
    Reason.POOR_RESIDUAL | Reason.NOT_CONVERGED | Reason.UNUSUAL_LINES | Reason.WEAK_REFERENCE
)
"""The reasons for doubt that a wrong frequency offset usually causes."""


@dataclass(frozen=True)
class FitterTraits:
    """How voxels are aligned, screened and restarted for a fitter.

    An energy is that which the model's pattern captures, over the noise's variance. Noise alone
    reaches 16 in one voxel of ten, and 32 in one of a thousand. A rival is another frequency offset
    at which the pattern matches a voxel.

    Attributes
    ----------
    background_s
        The fitter's background takes up what decays within this time, so alignment ignores it.
    downweights_lipids
        Whether the scans are expected to hold strong lipids. These then count for less in alignment
        and in the survey's choice of voxels, and a voxel that is mostly lipid is not restarted.
    fits_scalp_lipids
        Whether the fitter can model lipids that leak in from the scalp. The survey then maps them,
        and reports them to the model as the `LearnedPrior` named `FAT`.
    min_signal_energy
        The least energy for which a voxel is fitted.
    far_rival_reasons
        The reasons for which a rival is also sought beyond the scan's span. A poor residual is not
        among them by default: it may be lipid, which would pass for a peak further on.
    pins_shifts
        Whether the fitter holds each line close to its starting shift. A signal that moves during
        a time course is then gathered at its fitted shift, and not at its mean one.
    moving_signal_passes
        How often a time course's mean is fitted and corrected, if one of its signals moves.
    """

    background_s: float = 0.0
    downweights_lipids: bool = False
    fits_scalp_lipids: bool = False
    min_signal_energy: float = 16.0
    far_rival_reasons: Reason = Reason.WEAK_REFERENCE
    pins_shifts: bool = False
    moving_signal_passes: int = 1
