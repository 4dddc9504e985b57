"""The preprocessing step that mirrors spectra whose frequency axis was stored reversed."""

from typing import Any

import numpy as np

from napari_mrsi.model.exam import Exam
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import record_step, transform_fids
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method


class Flip(OptionalStep):
    """The step that takes the complex conjugate of every FID. It has no parameters."""

    name = "flip"
    acts_on_water = True
    repeatable = True

    def requested(self, method: Method) -> tuple[()] | None:
        return () if method.flip else None

    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        return flip(data, work)


def flip(data: Spectra, work: Work) -> Spectra:
    """Return the scan with every spectrum mirrored about its centre, which negates its phase."""
    flipped = transform_fids(data, work, "Flipping spectra", lambda fids, _: np.conj(fids))
    details = f"The spectra were mirrored about {data.sampling.centre_ppm:g} ppm."
    return record_step(flipped, "Conjugation", details, Step(Flip.name))
