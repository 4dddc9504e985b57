"""The list of all preprocessing steps, in the order in which they are applied."""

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
    """Return every step name that can occur in the history of `Spectra`."""
    return {*(step.name for step in STEPS), *STEPS_AFTER_THE_FIT}


def repeatable_settings() -> list[str]:
    """Return the setting keys of the steps that are applied again on each request, such as flip."""
    return [step.name for step in STEPS if step.repeatable]
