"""The maps that are worked out from a finished fit."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from napari_mrsi.analysis.companions import Companions
from napari_mrsi.analysis.concentrations import concentrations
from napari_mrsi.analysis.corrections import corrected_ratios
from napari_mrsi.analysis.inseparable import inseparable_signals
from napari_mrsi.analysis.tissue_maps import tissue_maps
from napari_mrsi.analysis.titration import titrations
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.map import Map
from napari_mrsi.model.messages import Message
from napari_mrsi.model.time_course import TimeCourse
from napari_mrsi.model.verdict import Terms

ANALYSES: list[Callable[[Fit, Companions], Iterable[Map | Message]]] = [
    titrations,
    corrected_ratios,
    concentrations,
    tissue_maps,
    inseparable_signals,
]
"""Each yields its maps and its messages, and nothing for a fit that it does not suit."""


def analysed(fit: Fit, companions: Companions) -> Fit:
    """The fit with its derived maps. An analysis sees the maps of those before it."""
    for analysis in ANALYSES:
        outputs = list(analysis(fit, companions))
        maps = {output.name: output for output in outputs if isinstance(output, Map)}
        messages = (output for output in outputs if isinstance(output, Message))
        if outputs:
            fit = replace(fit, derived_maps={**fit.derived_maps, **maps}).with_messages(*messages)
    return fit


def analysed_course(course: TimeCourse, companions: Companions) -> TimeCourse:
    """The course with the derived maps of its mean, and those of its frames that vary."""
    numbers = range(len(course.timing.times_s))
    frames = [analysed(course.frame(number), companions).derived_maps for number in numbers]
    maps = {}
    for name, first in frames[0].items():
        if not all(np.shares_memory(frame[name].value, first.value) for frame in frames[1:]):
            maps[name] = _stacked([frame[name] for frame in frames])
    return replace(course, mean=analysed(course.mean, companions), derived_maps=maps)


def _stacked(frames: list[Map]) -> Map:
    first = frames[0]

    def stack(arrays: Iterable) -> np.ndarray:
        return np.stack([np.broadcast_to(array, first.value.shape) for array in arrays], axis=-1)

    terms = None
    if first.terms is not None:
        fields = zip(*(frame.terms[:-1] for frame in frames if frame.terms), strict=True)
        terms = Terms._make((*map(stack, fields), first.terms.multiple_of))
    value, sd = map(stack, zip(*(frame.estimate for frame in frames), strict=True))
    return Map(first.name, value, sd, first.unit, first.method, terms=terms, max_sd=first.max_sd)
