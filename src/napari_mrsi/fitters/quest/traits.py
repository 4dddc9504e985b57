"""How voxels are aligned, screened and restarted for QUEST."""

from napari_mrsi.model.nuclei import NucleusProfile
from napari_mrsi.model.status import Reason
from napari_mrsi.model.traits import MISALIGNMENT_REASONS, FitterTraits

_BACKGROUND_S = 5e-3
"""A signal that decays within this time is too broad for a metabolite."""


def quest_traits(profile: NucleusProfile) -> FitterTraits:
    return FitterTraits(
        background_s=_BACKGROUND_S if profile.water_and_fat else 0.0,
        downweights_lipids=profile.water_and_fat,
        fits_scalp_lipids=profile.water_and_fat,
        min_signal_energy=24.0,  # a basis is slow to fit, so more noise is passed over
        far_rival_reasons=MISALIGNMENT_REASONS | Reason.ILL_DETERMINED,
        pins_shifts=True,
        # The neighbouring signals and the background give up a smeared Pi only gradually.
        moving_signal_passes=3,
    )
