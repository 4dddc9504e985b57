"""What a preprocessing step declares about itself, and how a declared step is taken.

Spectra remember their steps. So a step that the scan has had is not taken again, and a water scan
is given those of the scan's steps that it lacks, whenever the scan had them.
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
    """One line of the table of steps.

    Attributes
    ----------
    name
        Its name in the history of the spectra. Files store it, so it must never change. For an
        optional step it is also the key of the setting that asks for the step.
    mixes_voxels
        Whether a voxel's output holds signal and noise from other voxels.
    phases_voxels
        Whether each voxel gets a phase or a frequency of its own. The point spread is estimated
        before a step that mixes or phases voxels, since the noise no longer shows it afterwards.
    acts_on_water
        Whether the water scan gets the step too.
    acts_on_frames
        Whether the step can be taken on the frames of a time course. If not, it is refused there.
    repeatable
        Whether asking again changes spectra that have had the step, as a second flip does. A
        fit's record does not count as asking again.
    """

    name: ClassVar[str]
    mixes_voxels: ClassVar[bool] = False
    phases_voxels: ClassVar[bool] = False
    acts_on_water: ClassVar[bool] = False
    acts_on_frames: ClassVar[bool] = True
    repeatable: ClassVar[bool] = False

    @abstractmethod
    def requested(self, method: Method) -> tuple[Any, ...] | None:
        """The values that the method gives the step, or None if it does not ask for the step."""

    @abstractmethod
    def run(self, exam: Exam, method: Method, work: Work) -> Exam:
        """The exam after the step, or unchanged if the step does not apply."""

    def check(self, exam: Exam, method: Method) -> None:  # noqa: B027
        """Raise `MrsiError` if the exam cannot have the requested step. No step has run yet."""

    def caveats(self, step: Step) -> Iterable[Message]:
        """The warnings that hold for spectra that have had this step, now or in an earlier run."""
        return ()

    def idle_rules(self, exam: Exam, method: Method) -> Iterable[IdleRule]:
        """When the step's settings have no effect, judged from the preprocessed exam."""
        return ()


class OptionalStep(StepDefinition):
    """A step that a setting asks for, and that treats the scan and its water scan one at a time."""

    @abstractmethod
    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        """The exam's scan or water scan after the step, which is `recorded` in its history."""

    def run(self, exam: Exam, method: Method, work: Work) -> Exam:
        scan, water, values = exam.scan, exam.water, self.requested(method)
        if values is not None and (self.repeatable or not scan.has_had(Step(self.name, values))):
            if scan.had(self.name):
                title = self.name.replace("_", " ")
                text = f"These spectra have had a {title} before, and got another."
                scan = scan.with_messages(Message.warning("step-repeated", text))
            scan = self.apply(scan, values, exam, work)
        if water is not None and self.acts_on_water:
            for step in scan.had(self.name)[len(water.had(self.name)) :]:
                water = self.apply(water, step.values, exam, work)
        return replace(exam, scan=scan, water=water)
