"""From the transients of each voxel to one FID: cycles summed, the rest aligned and averaged."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from napari_mrsi.model.arrays import Fids, Voxels
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.processing.selection import (
    CYCLE_TAGS,
    TRANSIENT,
    as_ranges,
    part,
)
from napari_mrsi.processing.step_definition import StepDefinition
from napari_mrsi.processing.steps import recorded, transformed, without_dimension
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.idle import IdleRule
from napari_mrsi.settings.processing import ProcessingSettings

_MOST_CORRUPTED, _WATER_SPREAD = 0.4, 0.2
_CHOOSE = "Look at them, and choose those to keep with --select, such as dyn=2:18."


class TransientAveraging(StepDefinition):
    name = "average"
    acts_on_water = True

    def requested(self, method: Method) -> tuple[()]:
        return ()

    def run(self, exam: Exam, method: Method, work: Work) -> Exam:
        scan = one_transient(exam.scan, method.processing, work, is_water=False)
        water = exam.water and one_transient(exam.water, method.processing, work, is_water=True)
        return replace(exam, scan=scan, water=water)

    def idle_rules(self, exam: Exam, method: Method) -> Iterator[IdleRule]:
        from napari_mrsi.processing.repeats import MIN_FOR_OUTLIERS

        both, rejection = ["align_transients", "reject_transients"], ["reject_transients"]
        water_steps = exam.water.steps if exam.water else ()
        most_ever = _most_repeats((*exam.scan.steps, *water_steps))
        most_now = _most_repeats((*exam.scan.steps[len(exam.earlier_steps) :], *water_steps))
        yield IdleRule(most_ever == 1, both, "there are no repeated transients to average")
        yield IdleRule(
            most_now == 1, both, "the transients were averaged earlier", spares_records=True
        )
        is_tracer = exam.scan.sampling.profile.tracer
        yield IdleRule(is_tracer, rejection, "a tracer's transients are never left out")
        yield IdleRule(
            most_ever < MIN_FOR_OUTLIERS,
            rejection,
            f"none is left out of fewer than {MIN_FOR_OUTLIERS} transients",
        )


def _most_repeats(steps: Iterable[Step]) -> int:
    """The most transients that these steps averaged as repeats, and not as steps of a cycle."""
    averages = (step.values for step in steps if step.name == TransientAveraging.name)
    return max((values[0] for values in averages if len(values) == 1), default=1)


def one_transient(data: Spectra, asked: ProcessingSettings, work: Work, is_water: bool) -> Spectra:
    """The steps of a cycle come first, since only whole cycles are repeats."""
    for tag in (*CYCLE_TAGS, TRANSIENT):
        while tag in data.extra_dims:
            number = data.extra_dims.index(tag)
            data = _whole_cycles(data, number, work, is_water)
            if data.shape[4 + number] > 1:
                data = _repeats(data, number, asked, work, is_water)
            data = average_transients(data, work, number)
    return data


def _whole_cycles(data: Spectra, number: int, work: Work, is_water: bool) -> Spectra:
    """The mean of each add-subtract or phase cycle, whose steps must not be aligned."""
    from napari_mrsi.processing import repeats

    tag, count = data.extra_dims[number], data.shape[4 + number]
    look = repeats.Look.at(data, number, None if is_water else data.sampling.profile.steady_ppm)
    summed = any(step.values[1:] == ("cycle",) for step in data.had("average"))
    named = 1 if summed or tag != TRANSIENT else data.acquisition.add_subtract_steps
    period = count if tag in CYCLE_TAGS else repeats.cycle_length(look)
    period = max(period, min(named, 2 ** int(np.log2(count))))
    if tag == TRANSIENT and period > named == 1:
        text = (
            f"The transients alternate, with a period of {period}. That suits add-subtract "
            "localisation. If they are edit conditions, choose one, as with --select dyn=0::2."
        )
        doubts = [Message.warning("unnamed-cycle", text)]
    elif count < named:
        text = f"The sequence's name tells of cycles of {named} transients, and there are {count}."
        doubts = [Message.warning("unnamed-cycle", text)]
    else:
        doubts = []
    if named == 1 and tag != "DIM_ISIS" and repeats.only_phase_steps(look, max(period, 2)):
        text = (
            "The transients are of one size, at phases that cancel in turn, so they are taken for "
            "repeats. If they are meant to cancel, give --no-align-transients."
        )
        return data.with_messages(Message.warning("phase-steps", text))
    if period == 1:
        return data

    def cycles(fids: Fids, _: Voxels) -> Fids:
        series = np.moveaxis(fids, 2 + number, -1)[..., : count - count % period]
        series = series.reshape(*series.shape[:-1], -1, period)
        whole = series.any(axis=1, keepdims=True).all(axis=-1)
        return np.moveaxis(series.mean(axis=-1) * whole, -1, 2 + number)

    shape = list(data.store.shape[1:])
    shape[1 + number] = count // period
    details = f"The transients form cycles of {period}. The steps of each were averaged unaligned."
    if count % period:
        details += f" The last {count % period}, which fill no cycle, were left out."
    done = transformed(data, work, "Summing cycles", cycles, tuple(shape))
    step = Step(TransientAveraging.name, (period, "cycle"))
    return recorded(done, "Subtraction / Addition of sub-spectra", details, step).with_messages(
        *doubts
    )


def _repeats(
    data: Spectra, number: int, asked: ProcessingSettings, work: Work, is_water: bool
) -> Spectra:
    """The transients aligned and without the corrupted ones; or as they are, if they are unlike."""
    from napari_mrsi.processing.repeats import Look, outliers, size_spread, unlike

    def aligned(scan: Spectra) -> Spectra:
        wanted = asked.align_transients
        return align_transients(scan, work, number, is_water=is_water) if wanted else scan

    done, profile = aligned(data), data.sampling.profile
    if profile.tracer:  # its signal is meant to change
        return done
    band = None if is_water else profile.metabolites_ppm
    # A spike may come late in the FID, where the first look gives no weight.
    bad = outliers(Look.at(done, number, band)) | outliers(Look.at(done, number, band, np.inf))
    if bad.any() and data.extra_dims[number] == TRANSIENT:
        told = f"{bad.sum()} of {len(bad)} transients ({as_ranges(np.flatnonzero(bad))}, counted "
        told += "from 0 after any selection) differ strongly from the rest"
        if asked.reject_transients and bad.mean() <= _MOST_CORRUPTED:
            text = f"{told}, as motion or a spike leaves them, and were left out. To keep them, "
            text += "give --no-reject-transients. For a time course, use 'napari-mrsi dynamic'."
            data = part(data, number, np.flatnonzero(~bad).tolist())
            done = aligned(data := data.with_messages(Message.warning("transients-rejected", text)))
        else:
            text = f"{told}, and were averaged with them. {_CHOOSE}"
            done = done.with_messages(Message.warning("transients-unlike", text))
    if is_water and (spread := size_spread(Look.at(done, number, None))) > _WATER_SPREAD:
        text = f"Its transients differ in size by {spread:.0%}, so concentrations may be off."
        done = done.with_messages(Message.warning("transients-unlike", text))
    steady = None if is_water else profile.steady_ppm
    if asked.align_transients and unlike(Look.at(done, number, steady)):
        text = f"The transients are not repeats, so they were averaged as they are. {_CHOOSE}"
        return data.with_messages(Message.warning("transients-unlike", text))
    return done


def align_transients(data: Spectra, work: Work, number: int, *, is_water: bool = False) -> Spectra:
    """Register each transient to the mean of the others. Too noisy ones stay as they are."""
    from napari_mrsi.processing.registration import register_to_one_another

    axis, t = 2 + number, data.sampling.times_s()
    moved_hz: list[float] = []

    def aligned(fids: Fids, _: Voxels) -> Fids:
        series = np.moveaxis(fids, (axis, 1), (-2, -1))
        for index in np.ndindex(series.shape[:-2]):
            offsets = register_to_one_another(series[index], data.sampling, whole_band=is_water)
            series[index] *= offsets.undone(t)
            moved_hz.extend(np.abs(offsets.hz[offsets.sure]))
        return fids

    done = transformed(data, work, "Aligning transients", aligned)
    total = data.geometry.n_voxels * int(np.prod(data.store.shape[2:]))
    details = (
        f"{len(moved_hz)} of {total} transients were aligned in frequency and phase, by up to "
        f"{max(moved_hz):.1f} Hz."
        if moved_hz
        else "The transients were too noisy to be aligned."
    )
    return recorded(done, "Frequency and phase correction", details)


def average_transients(data: Spectra, work: Work, number: int) -> Spectra:
    """Their mean. Transients of all zeros, as a scan that was stopped leaves them, don't count."""
    shape = list(data.store.shape[1:])
    count = shape.pop(1 + number)

    def mean(fids: Fids, _: Voxels) -> Fids:
        taken = fids.any(axis=1, keepdims=True).sum(axis=2 + number)
        return fids.sum(axis=2 + number) / np.maximum(taken, 1)

    one = without_dimension(transformed(data, work, "Averaging", mean, tuple(shape)), number)
    if count == 1:
        return one
    details = f"{count} transients were averaged."
    return recorded(one, "Signal averaging", details, Step(TransientAveraging.name, (count,)))
