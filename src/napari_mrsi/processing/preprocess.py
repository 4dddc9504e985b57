"""Takes an exam through the table of steps that come before a fit."""

from collections.abc import Iterator
from dataclasses import replace

from napari_mrsi.model.exam import Exam
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.processing.apodisation import as_measured
from napari_mrsi.processing.compartments import tissue_fractions
from napari_mrsi.processing.encoding import Encoding
from napari_mrsi.processing.point_spread import about_point_spread, with_point_spread
from napari_mrsi.processing.step_definition import StepDefinition
from napari_mrsi.processing.step_table import STEPS
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method


def preprocess(exam: Exam, method: Method, work: Work) -> Exam:
    """The exam with one FID per voxel. `as_presented` apodises and zero-fills, after the fit."""
    requested = [step for step in STEPS if step.requested(method) is not None]
    _check(exam, requested, method)
    exam = _as_measured(exam, work)
    # The noise shows the point spread best before voxels are mixed. Else it can wait until needed.
    hides_spread = any(step.mixes_voxels or step.phases_voxels for step in requested)
    if hides_spread or exam.scan.extra_dims or exam.segmentation or method.point_spread != "auto":
        exam = replace(exam, scan=with_point_spread(exam.scan, method.point_spread))
    for step in STEPS:
        exam = step.run(exam, method, work)
    if exam.segmentation:
        exam = replace(exam, tissue=tissue_fractions(exam.segmentation, Encoding(exam.scan)))
        exam = exam.with_messages(
            *[about_point_spread(exam.scan)] * (exam.scan.geometry.n_voxels > 1)
        )
    scan = exam.scan.with_messages(*_caveats(exam.scan, exam.matching_water))
    if exam.timing is None:
        return replace(exam, scan=scan)
    from napari_mrsi.processing.frames import first_mean

    return replace(exam, scan=first_mean(scan, work), frames=scan)


def _check(exam: Exam, requested: list[StepDefinition], method: Method) -> None:
    """Refuse what cannot be done, before any time is spent."""
    for step in requested:
        step.check(exam, method)
    refused = [step.name for step in requested if not step.acts_on_frames]
    if refused and exam.timing is not None:
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in refused)
        raise MrsiError(f"{flags} cannot be used on a time course", f"Leave out {flags}")


def _as_measured(exam: Exam, work: Work) -> Exam:
    scan, windows = as_measured(exam.scan, work)
    water = exam.water and as_measured(exam.water, work, likely=windows)[0]
    return replace(
        exam,
        scan=scan,
        water=water,
        windows=windows,
        n_points=exam.scan.shape[3],
        earlier_steps=exam.scan.steps,
    )


def _caveats(scan: Spectra, water: Spectra | None) -> Iterator[Message]:
    """The warnings about the scan's steps, whether they were taken now or in an earlier run."""
    if water is not None and _spatial_history(scan) != _spatial_history(water):
        text = (
            "The scan and its water scan were not filtered, shifted and phased alike, so "
            "concentrations may be wrong. Fit both as they were measured."
        )
        yield Message.warning("water-unlike", text)
    for definition in STEPS:
        for step in scan.had(definition.name):
            yield from definition.caveats(step)


def _spatial_history(data: Spectra) -> list[Step]:
    """The steps that a scan and its water scan must share: those that mix the voxels of both, and
    any earlier ones that phase each voxel by itself."""
    mixing = {step.name for step in STEPS if step.mixes_voxels and step.acts_on_water}
    phasing = {step.name for step in STEPS if step.phases_voxels}
    steps = [step for step in data.steps if step.name in mixing | phasing]
    while steps and steps[-1].name not in mixing:
        steps.pop()
    return steps
