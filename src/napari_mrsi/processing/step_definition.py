"""The base classes of the preprocessing steps.

`Spectra` carry a history: the name and the parameter values of each step that has been applied to
them, also in an earlier run. A step that is already in the scan's history with the same values is
not applied again, unless it is ``repeatable``. If an optional step ``acts_on_water``, the water
scan is given it as often as the scan has had it, so that the two stay comparable.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

from napari_mrsi.model.exam import Exam
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.idle import IdleRule


class StepDefinition(ABC):
    """One preprocessing step, as listed in ``step_table.STEPS``.

    Attributes
    ----------
    name
        The step's name in the history of the spectra. Files store it, so it must never change. For
        an optional step it is also the key of the setting that turns the step on.
    mixes_voxels
        Whether a voxel's output contains signal and noise from other voxels.
    phases_voxels
        Whether each voxel gets its own phase or frequency correction. The point spread is estimated
        before any step that mixes or phases voxels, because it is estimated from the noise
        correlation between voxels, which such a step changes.
    acts_on_water
        Whether the step is applied to the water scan too.
    acts_on_frames
        Whether the step can be applied to a time course. If not, asking for it is an error.
    repeatable
        Whether the step is applied again, on request, to spectra that have already had it, as a
        second flip is. Settings that were read from the record of a fit are not such a request.
    """

    name: ClassVar[str]
    mixes_voxels: ClassVar[bool] = False
    phases_voxels: ClassVar[bool] = False
    acts_on_water: ClassVar[bool] = False
    acts_on_frames: ClassVar[bool] = True
    repeatable: ClassVar[bool] = False

    @abstractmethod
    def requested(self, method: Method) -> tuple[Any, ...] | None:
        """Return the step's parameter values from the settings, or None if the step is off."""

    @abstractmethod
    def run(self, exam: Exam, method: Method, work: Work) -> Exam:
        """Return the exam after the step, or unchanged if the step does not apply."""

    def check(self, exam: Exam, method: Method) -> None:  # noqa: B027
        """Raise `MrsiError` if the step cannot be applied. This is called before any step runs."""

    def caveats(self, step: Step) -> Iterable[Message]:
        """Return the warnings for spectra that have had this step, now or in an earlier run."""
        return ()

    def idle_rules(self, exam: Exam, method: Method) -> Iterable[IdleRule]:
        """Return the rules for when the step's settings have no effect on a preprocessed exam."""
        return ()


class OptionalStep(StepDefinition):
    """A step that a setting turns on, and that treats the scan and the water scan separately."""

    @abstractmethod
    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        """Return ``data`` after the step, with the step added to its history.

        ``data`` is the exam's scan or its water scan, and ``values`` are the step's parameters.
        """

    def run(self, exam: Exam, method: Method, work: Work) -> Exam:
        """Apply the step to the scan if it is requested, then bring the water scan up to date."""
        scan, water = exam.scan, exam.water
        values = self.requested(method)
        if values is not None and (self.repeatable or not scan.has_step(Step(self.name, values))):
            if scan.steps_named(self.name):
                title = self.name.replace("_", " ")
                text = f"The step '{title}' had been applied before, and was applied again."
                scan = scan.with_messages(Message.warning("step-repeated", text))
            scan = self.apply(scan, values, exam, work)

        if water is not None and self.acts_on_water:
            n_applied_to_water = len(water.steps_named(self.name))
            for step in scan.steps_named(self.name)[n_applied_to_water:]:
                water = self.apply(water, step.values, exam, work)
        return replace(exam, scan=scan, water=water)
