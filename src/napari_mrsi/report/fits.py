"""Which voxels' fits the report shows, and their figures."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.value_text import figures
from napari_mrsi.report.traces import DisplaySettings, traces, usual_range

_CLEAR_SNR = 30
_MOST_LABELS, _LETTER_IN, _LABEL_IN = 12, 0.07, 0.12
LEGEND: dict[str, Any] = {"ncols": 4, "frameon": False, "fontsize": 7.5}
LEGEND |= {"handlelength": 1.0, "columnspacing": 0.8, "handletextpad": 0.4}


def chosen_voxels(result: FitResult) -> dict[int, str]:
    """Flat voxel numbers, each with why it is shown: the user's, then those of fixed rules."""
    fitted = np.flatnonzero(result.values.status <= Status.DOUBTFUL)
    if len(fitted) < 2:
        return dict.fromkeys(fitted.tolist(), "The fit")
    snr, misfit = (np.nan_to_num(result.quality[key].ravel()) for key in ("snr", "r_factor"))
    sound = fitted[result.values.status.flat[fitted] == Status.OK]
    pool, among = (sound, "ok") if len(sound) else (fitted, "fitted")
    by_snr, by_misfit = pool[np.argsort(snr[pool])], fitted[np.argsort(misfit[fitted])]
    grid = result.data.geometry
    selected = (grid.flat(v) for v in result.view.voxels if all(np.less(v, grid.shape)))
    candidates = [
        *((voxel, "Selected") for voxel in selected if voxel in fitted),
        *(
            (fitted[result.amplitude(peak.name).value.flat[fitted].argmax()], f"Most {peak.name}")
            for peak in result.scan_model.extra_peaks
        ),
        (by_snr[len(by_snr) // 2], f"Typical: median SNR of {among} voxels"),
        (fitted[snr[fitted].argmax()], "The highest SNR"),
        (by_misfit[-1], "Worst: the largest R factor"),
        (fitted[snr[fitted].argmin()], "Worst: the lowest SNR"),
    ]
    chosen: dict[int, str] = {}
    for voxel, why in candidates:
        chosen.setdefault(int(voxel), why)
    return chosen


def display_for(result: FitResult, voxels: list[int]) -> DisplaySettings:
    """Noisy spectra are broadened by half their linewidth, or the eye could not judge the fit."""
    snr, width = (np.median(result.quality[key].flat[voxels]) for key in ("snr", "linewidth_hz"))
    noisy = snr < _CLEAR_SNR and np.isfinite(width)
    return DisplaySettings(broadening_hz=min(round(width / 2), 200) if noisy else 0)


def caption(result: FitResult, voxel: int) -> str:
    snr, width, misfit = (
        figures(result.quality[key].flat[voxel]) for key in ("snr", "linewidth_hz", "r_factor")
    )
    status = Status(int(result.values.status.flat[voxel])).label
    reason = Reason(int(result.values.reason.flat[voxel])).label
    index = ", ".join(map(str, np.unravel_index(voxel, result.data.geometry.shape)))
    verdict = f"{status} ({reason})" if reason else status
    return f"Voxel {index}: {verdict}. SNR {snr}, linewidth {width} Hz, R factor {misfit}."


def fit_figure(
    result: FitResult,
    voxel: int,
    display: DisplaySettings,
    title: str,
    size_in: tuple[float, float],
) -> Figure:
    figure = Figure(size_in, facecolor="white")
    FigureCanvasAgg(figure)
    draw_fit(
        figure.add_axes((0.02, 0.42 / size_in[1], 0.96, 1 - 0.75 / size_in[1])),
        result,
        voxel,
        display,
    )
    figure.text(0.02, 1 - 0.06 / size_in[1], title, size=10, va="top")
    figure.legend(loc="upper right", borderpad=0.3, **LEGEND)
    return figure


def draw_fit(axes: Axes, result: FitResult, voxel: int, display: DisplaySettings) -> None:
    """One voxel's spectrum with its fit, its baseline and, below them, the residual."""
    low, high = usual_range(result.data.sampling, result.prior)
    drawn = traces(result.data, np.array([voxel]), display, (low, high), result, detail=True)
    low, high = display.range_ppm or (low, high)
    within = (drawn.ppm >= low) & (drawn.ppm <= high)
    ppm = drawn.ppm[within]
    data, fit, baseline, residual = (
        np.asarray(curve)[0, within]
        for curve in (drawn.data, drawn.fit, drawn.baseline, drawn.residual)
    )
    bottom, top = min(data.min(), fit.min()), max(data.max(), fit.max())
    lowered = residual - residual.max() + bottom - 0.04 * (top - bottom)

    axes.plot(ppm, data, color="#1d2733", lw=0.7, label="data")
    axes.plot(ppm, fit, color="#d9381e", lw=1.1, label="fit")
    if baseline.any():
        axes.plot(ppm, baseline, color="#1a8f9c", lw=0.8, label="baseline")
    axes.plot(ppm, lowered, color="#8895a3", lw=0.7, label="residual")
    low_y, inch = lowered.min() - 0.03 * (top - bottom), axes.figure.dpi
    line = _LABEL_IN * inch / axes.bbox.height
    top = low_y + (top - low_y) / (1 - 1.6 * line)
    axes.set(xlim=(high, low), ylim=(low_y, top), yticks=[])
    letter = np.array([_LETTER_IN * inch / axes.bbox.width * (high - low), line * (top - low_y)])
    components = {name: curve[0, within] for name, curve in drawn.components.items()}
    for name, at in _labels(components, ppm, np.maximum(data, fit), letter):
        axes.text(at[0], at[1], name, ha="center", va="bottom", size=7.5, parse_math=False)
    axes.spines[["left", "top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.set_xlabel("ppm", size=8, labelpad=1)


def _labels(
    components: dict[str, Floats], ppm: Floats, outline: Floats, letter: Floats
) -> list[tuple[str, Floats]]:
    """Names over their tallest points, tallest first. Two at one place are joined, as Cr+PCr."""
    heights = {name: np.abs(curve).max() for name, curve in components.items()}
    peaks: dict[float, list[str]] = {}
    for name in sorted(heights, key=lambda name: -heights[name])[:_MOST_LABELS]:
        if heights[name] > 0.03 * max(heights.values()):
            at = ppm[np.abs(components[name]).argmax()]
            at = next((there for there in peaks if abs(at - there) < letter[0] / 2), at)
            peaks.setdefault(at, []).append(name[:14])
    placed: list[tuple[str, Floats]] = []
    for at, names in peaks.items():
        text = "+".join(names[:2])
        near = np.abs(ppm - at) <= letter[0]
        place = np.array([at, outline[near].max() + letter[1] / 5])
        if all(
            (np.abs(place - there) > letter * (len(text + other) / 2, 1)).any()
            for other, there in placed
        ):
            placed.append((text, place))
    return placed
