"""The preprocessing steps, in the order in which they are taken."""

from napari_mrsi.processing.apodisation import STEPS_AFTER_THE_FIT
from napari_mrsi.processing.coils import CoilCombination
from napari_mrsi.processing.deconvolution import WaterDeconvolution
from napari_mrsi.processing.flip import Flip
from napari_mrsi.processing.grid_shift import GridShift
from napari_mrsi.processing.lipids import LipidRemoval
from napari_mrsi.processing.spatial import SpatialFiltering
from napari_mrsi.processing.step_definition import StepDefinition
from napari_mrsi.processing.transients import TransientAveraging
from napari_mrsi.processing.voxel_alignment import VoxelAlignment
from napari_mrsi.processing.water import WaterRemoval

STEPS: list[StepDefinition] = [
    GridShift(),
    Flip(),
    SpatialFiltering(),
    CoilCombination(),
    TransientAveraging(),
    WaterDeconvolution(),
    WaterRemoval(),
    LipidRemoval(),
    VoxelAlignment(),
]


def step_names() -> set[str]:
    """Every name that the history of spectra may hold."""
    return {*(step.name for step in STEPS), *STEPS_AFTER_THE_FIT}


def repeatable_settings() -> list[str]:
    """The keys of the settings whose steps would act once more on spectra that have had them."""
    return [step.name for step in STEPS if step.repeatable]
