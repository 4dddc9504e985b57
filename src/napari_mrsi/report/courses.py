"""The plots of one voxel's time course: its amplitudes over time, and a stack of its spectra."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.result import FitResult
from napari_mrsi.report.traces import DisplaySettings, Range, traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CURVES = 4
_MAX_STACKED_SPECTRA = 12
_MIN_VARIATION_SDS = 2.0
"""A metabolite without a kinetic model is plotted if it varies by this many SDs of its noise."""
_STACK_SPACING = 0.25
"""The distance between stacked spectra, as a fraction of the tallest peak."""


class Course(NamedTuple):
    """One metabolite's amplitudes in one voxel. The arrays are (frame,).

    ``fit`` is the curve of the kinetic model, and is NaN in frames that no model describes.
    """

    name: str
    amplitude: Floats
    sd: Floats
    fit: Floats


class StackedSpectra(NamedTuple):
    """The spectra (frame, ppm) of some frames. Each is raised by its entry in ``levels``."""

    ppm: Floats
    spectra: Floats
    levels: Floats
    times_s: Floats


def plotted_courses(result: FitResult, voxel: Voxel) -> list[Course]:
    """Return the curves to plot: metabolites with a kinetic model, and those that vary most."""
    course = result.time_course
    assert course is not None
    amplitudes = course.values.amplitude[voxel]  # (frame, metabolite)
    sds = np.sqrt(np.diagonal(course.values.amplitude_covariance[voxel], axis1=1, axis2=2))
    is_fitted = np.isfinite(amplitudes).any(axis=1)
    if not is_fitted.any():
        return []

    with np.errstate(all="ignore"):
        noise_sd = np.median(sds[is_fitted], axis=0)
        variation = np.nan_to_num(amplitudes[is_fitted].std(axis=0) / noise_sd)
    is_modelled = np.isin(result.metabolites, list(course.kinetic_curves))
    # Modelled metabolites come first, and then the others by their variation.
    candidates = np.lexsort((-variation, ~is_modelled))[:_MAX_CURVES]
    plotted = [i for i in candidates if is_modelled[i] or variation[i] > _MIN_VARIATION_SDS]
    plotted = plotted or candidates[:1].tolist()

    model_curves = {name: curves[voxel] for name, curves in course.kinetic_curves.items()}
    return [
        Course(name, amplitudes[:, i], sds[:, i], model_curves.get(name, np.nan * result.times_s))
        for i, name in enumerate(result.metabolites)
        if i in plotted
    ]


def stack_spectra(
    result: FitResult, voxel: Voxel, display: DisplaySettings, range_ppm: Range
) -> StackedSpectra:
    """Return a voxel's spectra from evenly spaced frames, each raised above the one before."""
    n_frames = len(result.times_s)
    n_spectra = min(n_frames, _MAX_STACKED_SPECTRA)
    frame_numbers = np.linspace(0, n_frames - 1, n_spectra).round().astype(int)
    flat_index = np.array([result.data.geometry.flat_index(voxel)])
    frames = (result.frame(number) for number in frame_numbers)
    frame_traces = [traces(frame.data, flat_index, display, range_ppm, frame) for frame in frames]

    ppm = frame_traces[0].ppm
    is_in_range = (ppm >= range_ppm[0]) & (ppm <= range_ppm[1])
    spectra = np.nan_to_num([trace.data[0, is_in_range] for trace in frame_traces])
    levels = _STACK_SPACING * np.abs(spectra).max(initial=1e-300) * np.arange(len(frame_numbers))
    return StackedSpectra(
        ppm[is_in_range], spectra + levels[:, None], levels, result.times_s[frame_numbers]
    )


def course_figure(
    result: FitResult, voxel: Voxel, display: DisplaySettings, range_ppm: Range
) -> "Figure":
    """Return the report's figure: the amplitudes on the left, and the spectra on the right."""
    from matplotlib.figure import Figure

    figure = Figure((10.5, 3.4), facecolor="white")
    curve_axes = figure.add_axes((0.07, 0.14, 0.5, 0.77))
    stack_axes = figure.add_axes((0.65, 0.14, 0.33, 0.8))

    for name, amplitude, sd, fit in plotted_courses(result, voxel):
        dots = curve_axes.errorbar(
            result.times_s, amplitude, sd, fmt="o", ms=2.5, lw=0.5, label=name
        )
        curve_axes.plot(result.times_s, fit, color=dots.lines[0].get_color(), lw=1.5)
    curve_axes.set(xlabel="s", ylabel="amplitude ± SD")
    legend = curve_axes.legend(loc="lower left", bbox_to_anchor=(0, 0.98), ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)

    ppm, spectra, levels, times_s = stack_spectra(result, voxel, display, range_ppm)
    stack_axes.plot(ppm, spectra.T, color="black", lw=0.5)
    stack_axes.set(xlabel="ppm", xlim=range_ppm[::-1])
    stack_axes.set_yticks(levels, [f"{time_s:.4g} s" for time_s in times_s], size=8)
    for axes in (curve_axes, stack_axes):
        axes.spines[["top", "right"]].set_visible(False)
    return figure
