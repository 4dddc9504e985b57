"""report.html: one fit on one page. It names no patient, and no file but the scan's."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from scipy.ndimage import center_of_mass

from napari_mrsi.analysis.drawing import DRAWING_RULE, Drawing, drawing
from napari_mrsi.analysis.maps import SD_PREFIX, named_map
from napari_mrsi.fitters import described_fitter
from napari_mrsi.model.fit_maps import maps_of
from napari_mrsi.model.geometry import Image
from napari_mrsi.model.map import STATUS, Kind, Map
from napari_mrsi.model.regions import RegionResult
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.summary import BRACKETS_RULE, RATE_RULE, SUMMARY_RULE
from napari_mrsi.model.value_text import with_sd
from napari_mrsi.model.verdict import Verdict
from napari_mrsi.report import methods
from napari_mrsi.report.courses import course_figure
from napari_mrsi.report.figure import anatomy_slices, fullest_slices, map_figure
from napari_mrsi.report.fits import caption, chosen_voxels, display_for, fit_figure
from napari_mrsi.report.outlines import shown_labels
from napari_mrsi.report.page import Picture, picture, render
from napari_mrsi.report.planes import DisplayFrame
from napari_mrsi.report.privacy import redactor, scan_title
from napari_mrsi.report.regions import (
    estimate_rows,
    main_maps,
    make_up,
    mixture_figure,
    region_rows,
)
from napari_mrsi.report.summary import frames_line, model_name, summary_rows
from napari_mrsi.report.traces import usual_range
from napari_mrsi.runtime.threads import Work

# Each picture costs a twentieth of a second; the table and the files have the rest.
_MOST_LARGE, _MOST_SMALL = 3, 9
_MOST_SLICES, _MOST_REGIONS = 4, 12
_STATUS_COLOURS = ListedColormap(["#2e9e5b", "#f0b429", "#8895a3", "#4a5561", "#d9381e"])


def fit_page(
    result: FitResult, anatomy: Image | None = None, work: Work | None = None, named: bool = False
) -> bytes:
    """The page, in UTF-8; if ``named``, under the name of the scan's file."""
    work = work or Work()
    redact = redactor(result)
    geometry = result.data.geometry
    single = geometry.n_voxels == 1
    kinds = Kind.RATIO, Kind.DERIVED, Kind.AMPLITUDE, Kind.QUALITY
    ratios, derived, amplitudes, quality = (maps_of(result, kind) for kind in kinds)
    painter = _Painter(result, anatomy, work)
    large, further, pictured = list[Map](), list[Map](), list[Map]()
    if not (single or result.rates):  # rates have the pictures
        asked = ratios[: len(result.settings.ratios)]
        large = asked[:_MOST_LARGE]
        further = _best_determined([*asked[_MOST_LARGE:], *derived], _MOST_SMALL // 3)
        # In a lesion that has little else, an added peak's ratio is not determined.
        added = [peak.name for peak in result.scan_model.extra_peaks]
        large += [shown for shown in amplitudes if shown.name in added]
        pictured = _best_determined(amplitudes, _MOST_SMALL - len(further))
    # A single voxel's status over its anatomy shows where it lay.
    quality_maps = [painter.status()] if anatomy or not single else []
    quality_maps += [] if single else map(painter.small, quality)
    kind = "single voxel" if single else f"grid of {' × '.join(map(str, geometry.shape))}"
    title = scan_title(result) * named, f"{result.data.sampling.nucleus} {kind}"
    return render(
        "fit.html",
        title=": ".join(filter(None, title)),
        series=_series(result, painter),
        regions=_regions(result, painter, redact),
        facts=_facts(result, redact),
        warnings=[redact(line) for line in result.warnings],
        notes=[redact(line) for line in result.notes],
        single=single,
        rules={
            "maps": DRAWING_RULE,
            "tables": SUMMARY_RULE,
            "rates": RATE_RULE,
            "brackets": BRACKETS_RULE,
        },
        main_maps=[p for shown in large for p in painter.with_its_sd(shown)],
        further_maps=[painter.small(shown) for shown in further],
        tables=[
            summary_rows(maps, title)
            for title, maps in (("Ratio", ratios), ("Derived", derived), ("Amplitude", amplitudes))
            if maps
        ],
        amplitude_maps=[painter.small(shown) for shown in pictured],
        amplitudes_left_out=len(pictured) < len(amplitudes),
        quality=summary_rows(quality, "Measure"),
        quality_maps=quality_maps,
        statuses=_statuses(result),
        settings=methods.settings_rows(result, redact),
        learned=_learned(result, redact),
        paragraph=methods.paragraph(result, redact),
        citations=methods.citations(result),
        checklist=methods.checklist(result, redact),
        **_fits(result),
    )


class _Painter:
    """Draws the maps of one result on the same slices."""

    def __init__(self, result: FitResult, anatomy: Image | None, work: Work) -> None:
        self._result, self._work = result, work
        frame = DisplayFrame.of(result.data.geometry)
        fitted = frame.place(np.where(result.values.status <= Status.DOUBTFUL, 1.0, np.nan))
        self._slices = partial(fullest_slices, fitted, frame.slice_axis)
        self._turn = frame.upright(frame.slice_axis, anatomy.geometry if anatomy else None)
        self._under = anatomy_slices(anatomy, frame, frame.slice_axis) if anatomy else None

    def with_its_sd(self, shown: Map) -> list[Picture]:
        drawn, count = drawing(shown), len(self._slices(_MOST_SLICES))
        layout: dict[str, Any] = {"most": _MOST_SLICES, "panel_in": min(4.7, 10.4 / count)}
        sd = np.where(shown.status == Verdict.OK, shown.estimate.sd, np.nan)
        of_sd = drawing(Map(SD_PREFIX + shown.name, sd, unit=shown.unit))
        of_sd = of_sd._replace(colour_range=(0, of_sd.colour_range[1]))
        return [self._draw(drawn, **layout), self._draw(of_sd, colormap="magma", **layout)]

    def with_regions(self, shown: Map, measured: RegionResult) -> Picture:
        """On the slice that has the most of the smallest region."""
        frame = DisplayFrame.of(self._result.data.geometry)
        smallest = min(measured.labels, key=lambda each: np.count_nonzero(each.image.array))
        image = shown_labels(smallest, frame.geometry)
        middle = frame.from_scanner(image.geometry.to_scanner(center_of_mass(image.array > 0)))
        voxel = frame.voxel_at(np.where(np.arange(3) == frame.slice_axis, middle, frame.middle_mm))
        place = [frame.centre_mm(voxel)[frame.slice_axis]] if voxel else self._slices(1)
        style: dict[str, Any] = {"regions": measured.labels, "positions_mm": place, "opacity": 0.55}
        return self._draw(drawing(shown), panel_in=4.0, **style)

    def small(self, shown: Map) -> Picture:
        return self._draw(drawing(shown))

    def status(self) -> Picture:
        drawn, labels = drawing(named_map(self._result, STATUS)), [kind.label for kind in Status]
        return self._draw(drawn, colormap=_STATUS_COLOURS, classes=labels)

    def _draw(self, drawn: Drawing, most: int = 1, panel_in: float = 2.8, **style: Any) -> Picture:
        self._work.report("Drawing the report")
        figure = map_figure(
            drawn,
            self._result.data.geometry,
            self._under,
            panel_in=panel_in,
            turn=self._turn,
            **{"positions_mm": self._slices(most), **style},
        )
        return picture(figure, f"Map of {drawn.map.name}", photograph=self._under is not None)


def _series(result: FitResult, painter: _Painter) -> dict[str, Any] | None:
    if result.course is None:
        return None
    rates = result.rate_maps
    drawn = rates * (result.data.geometry.n_voxels > 1)
    chosen = list(chosen_voxels(result))[:2]
    if drawn and (known := np.flatnonzero(drawn[0].status == Verdict.OK)).size:
        order = known[np.argsort(np.asarray(drawn[0].sd).flat[known] / drawn[0].value.flat[known])]
        chosen = list(dict.fromkeys(order[[0, len(order) // 2]].tolist()))  # the best; the median
    peaks_ppm = usual_range(result.data.sampling, result.prior)
    curves = []
    for flat in chosen:
        x, y, z = map(int, np.unravel_index(flat, result.data.geometry.shape))
        figure = course_figure(result, (x, y, z), display_for(result, chosen), peaks_ppm)
        curves.append((picture(figure, "A time course"), f"Voxel {x}, {y}, {z}"))
    return {
        "frames": frames_line(result),
        "table": summary_rows(rates, "Rate") if rates else None,
        "main_maps": [each for shown in drawn[:1] for each in painter.with_its_sd(shown)],
        "further_maps": [painter.small(shown) for shown in drawn[1:7]],
        "curves": curves,
        "methods": [(rate.name, rate.method) for rate in rates],
    }


def _regions(result: FitResult, painter: _Painter, redact: methods.Redact) -> dict[str, Any] | None:
    if result.measured is None:
        return None
    maps, ratios = main_maps(result), result.settings.ratios[:6]
    plots = ((name, mixture_figure(result, name)) for name in ratios if not result.rates)
    tables = {
        "table": region_rows(result, maps, _MOST_REGIONS),
        "estimates": [] if result.rates else estimate_rows(result, maps, _MOST_REGIONS),
        "make_up": make_up(result, _MOST_REGIONS),
    }
    return {
        **{key: [(redact(name), *rest) for name, *rest in rows] for key, rows in tables.items()},
        "more": max(len(result.measured.names) - _MOST_REGIONS, 0),
        "reference": result.measured.reference_name,
        "spread": " ".join(each.text for each in result.messages if each.code == "point-spread"),
        "map": painter.with_regions(named_map(result, maps[0]), result.measured),
        "plots": [picture(figure, f"{name} in each voxel") for name, figure in plots if figure],
    }


def _best_determined(maps: Sequence[Map], most: int) -> list[Map]:
    def doubt(shown: Map) -> tuple[int, float]:
        keep = (shown.status == Verdict.OK) & (shown.value != 0)
        relative = np.asarray(shown.sd)[keep] / np.abs(shown.value[keep])
        return -int(keep.sum()), float(relative.sum())

    ranked = sorted((doubt(shown), shown.name) for shown in maps)
    best = {name for (count, _), name in ranked[:most] if count}
    return [shown for shown in maps if shown.name in best]


def _facts(result: FitResult, redact: methods.Redact) -> list[tuple[str, str, str]]:
    sampling, counts = result.data.sampling, result.counts
    others = ", ".join(f"{n:,} {label}" for label, n in counts.items() if n and label != "ok")
    return [
        (
            "Scan",
            f"{sampling.frequency_mhz:.1f} MHz",
            f"{sampling.n_points} points at {sampling.bandwidth_hz:.0f} Hz",
        ),
        (
            "Fitter",
            described_fitter(result.settings.fitter).title,
            f"with {redact(model_name(result))}",
        ),
        ("Delay", f"{result.delay_s * 1e3:.4g} ms", result.delay_origin),
        ("Status", result.status.item(), Reason(result.values.reason.item()).label)
        if result.values.status.size == 1
        else ("Voxels", f"{counts['ok']:,} ok", others),
    ]


def _statuses(result: FitResult) -> list[tuple[str, str]]:
    rows = [("Status", "voxels")]
    rows += [(label, f"{count:,}") for label, count in result.counts.items() if count]
    for reason in Reason:
        if count := np.count_nonzero(result.values.reason & reason.value):
            rows.append((f"reason: {reason.label}", f"{count:,}"))
    return rows


def _learned(result: FitResult, redact: methods.Redact) -> list[tuple[str, ...]]:
    rows = [
        (redact(name), unit, with_sd(preset, preset_sd), with_sd(round(centre, 9), sd))
        for name, unit, preset, preset_sd, centre, sd in result.scan_model.learned
    ]
    return [("Soft prior", "unit", "preset", "learned"), *rows] if rows else []


def _fits(result: FitResult) -> dict[str, Any]:
    chosen = chosen_voxels(result)
    if not chosen:
        return {"fits": [], "fits_note": "No voxel was fitted."}
    display = display_for(result, list(chosen))
    size_in = (10.5, 4.4) if len(chosen) == 1 else (5.5, 3.3)
    note = "The real part, with the fitted phase, the B0 shift and the delay undone"
    note += (
        f", broadened by {display.broadening_hz:g} Hz for display."
        if display.broadening_hz
        else "."
    )
    if result.skipped_points:
        note += f" The fit left out the first {result.skipped_points} points, "
        note += "whose other content is drawn as baseline."
    fits = [
        (picture(fit_figure(result, voxel, display, why, size_in), why), caption(result, voxel))
        for voxel, why in chosen.items()
    ]
    return {"fits": fits, "fits_note": note}
