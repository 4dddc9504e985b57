"""A voxel's time course as it is drawn: its curves with their fit, and its spectra stacked."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.result import FitResult
from napari_mrsi.report.traces import DisplaySettings, Range, traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES, _MOST_SPECTRA = 4, 12
_CHANGES = 2.0
"""A signal that no kinetics model is drawn if it varies by this many times its noise."""


class Course(NamedTuple):
    """(frame,) each. ``fit`` is NaN where the kinetics say nothing."""

    name: str
    amplitude: Floats
    sd: Floats
    fit: Floats


class Stacked(NamedTuple):
    """Some frames' spectra (frame, ppm), each raised by its ``level``."""

    ppm: Floats
    spectra: Floats
    levels: Floats
    times_s: Floats


def courses(result: FitResult, voxel: Voxel) -> list[Course]:
    """The signals that the kinetics model, and those that change most."""
    course = result.course
    assert course is not None
    values = course.values.amplitude[voxel]
    sds = np.sqrt(np.diagonal(course.values.amplitude_covariance[voxel], axis1=1, axis2=2))
    taken = np.isfinite(values).any(axis=1)
    if not taken.any():
        return []
    with np.errstate(all="ignore"):
        change = np.nan_to_num(values[taken].std(axis=0) / np.median(sds[taken], axis=0))
    modelled = np.isin(result.metabolites, list(course.kinetic_curves))
    order = np.lexsort((-change, ~modelled))[:_MOST_CURVES]
    chosen = [n for n in order if modelled[n] or change[n] > _CHANGES] or order[:1].tolist()
    fits = {name: curves[voxel] for name, curves in course.kinetic_curves.items()}
    return [
        Course(name, values[:, n], sds[:, n], fits.get(name, np.nan * result.times_s))
        for n, name in enumerate(result.metabolites)
        if n in chosen
    ]


def stacked(result: FitResult, voxel: Voxel, display: DisplaySettings, range_ppm: Range) -> Stacked:
    count = len(result.times_s)
    numbers = np.linspace(0, count - 1, min(count, _MOST_SPECTRA)).round().astype(int)
    flat = np.array([result.data.geometry.flat(voxel)])
    frames = (result.frame(number) for number in numbers)
    drawn = [traces(frame.data, flat, display, range_ppm, frame) for frame in frames]
    seen = (drawn[0].ppm >= range_ppm[0]) & (drawn[0].ppm <= range_ppm[1])
    spectra = np.nan_to_num([each.data[0, seen] for each in drawn])
    levels = 0.25 * np.abs(spectra).max(initial=1e-300) * np.arange(len(numbers))
    return Stacked(drawn[0].ppm[seen], spectra + levels[:, None], levels, result.times_s[numbers])


def course_figure(
    result: FitResult, voxel: Voxel, display: DisplaySettings, range_ppm: Range
) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure((10.5, 3.4), facecolor="white")
    left, right = figure.add_axes((0.07, 0.14, 0.5, 0.77)), figure.add_axes((0.65, 0.14, 0.33, 0.8))
    for name, amplitude, sd, fit in courses(result, voxel):
        dots = left.errorbar(result.times_s, amplitude, sd, fmt="o", ms=2.5, lw=0.5, label=name)
        left.plot(result.times_s, fit, color=dots.lines[0].get_color(), lw=1.5)
    left.set(xlabel="s", ylabel="amplitude ± SD")
    legend = left.legend(loc="lower left", bbox_to_anchor=(0, 0.98), ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    ppm, spectra, levels, times_s = stacked(result, voxel, display, range_ppm)
    right.plot(ppm, spectra.T, color="black", lw=0.5)
    right.set(xlabel="ppm", xlim=range_ppm[::-1])
    right.set_yticks(levels, [f"{time_s:.4g} s" for time_s in times_s], size=8)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    return figure
