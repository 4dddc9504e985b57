"""Writing what the viewer shows: result folders, figures and spectra."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_mrsi.analysis.maps import named_map
from napari_mrsi.model.map import Map
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import Status
from napari_mrsi.model.view import View, moved_by
from napari_mrsi.report.regions import headline
from napari_mrsi.report.traces import Range
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.viewer.canvas.placing import cine_frame, slice_index
from napari_mrsi.viewer.parts import notify, readout
from napari_mrsi.viewer.regions.measuring import measuring_of
from napari_mrsi.viewer.regions.rows import regions_of
from napari_mrsi.viewer.state.anatomy_offset import anatomy_offset_mm, unmoved
from napari_mrsi.viewer.state.run import VoxelFit, first_maps
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work.fitting import fitting_of


def export_run(
    state: State, folder: Path, *, overwrite: bool = False, anonymise: bool = False
) -> None:
    """Write the current run's result folder in the background."""
    from napari_mrsi.export import ANATOMY, check_folder, export_result

    scan, run = state.current, fitting_of(state).finished_run()
    check_folder(folder, overwrite)
    if scan.arriving or not regions_of(state).settled:
        raise MrsiError("The regions are still being read", "Try again in a moment")
    measure, study = measuring_of(state).task(scan, run), scan.study
    anatomy, view = scan.anatomy and unmoved(scan.anatomy), _view(state)

    def write(work: Work) -> FitResult:
        result = measure(work).result.with_messages(replacing=ANATOMY)
        inputs = {role: about for role, about in result.inputs.items() if role != ANATOMY}
        result = replace(result, view=view, inputs=inputs)
        return export_result(
            result, folder, overwrite=overwrite, anatomy=anatomy, anonymise=anonymise, work=work
        )

    def done(saved: FitResult) -> None:
        said = (each for each in saved.messages if each.code == ANATOMY)
        state.run_exported(
            scan, run, folder, run.result.with_messages(*said, replacing=ANATOMY), study
        )
        notify.inform(f"The result is in {folder}")

    state.tasks.start(f"Writing {folder.name}", write, done)


def _view(state: State) -> View:
    scan, outlines = state.current, regions_of(state).content.outlines
    return View.checked(
        {
            "anatomy_frame": cine_frame(state),
            "anatomy_moved_mm": anatomy_offset_mm(scan.anatomy).tolist(),
            "voxels": scan.voxels,
            "map": scan.shown if scan.shown in scan.maps else None,
            "outlines": {title: corners.tolist() for title, corners in outlines.items()},
        }
    )


def export_figure(state: State, path: Path) -> None:
    """The slice in sight in the layers' colours, with the fit and the value of what is selected."""
    from napari_mrsi.report.figure import map_figure, save_figure
    from napari_mrsi.report.fits import draw_fit
    from napari_mrsi.report.paper import paper_figure

    scan, regions, display = state.current, regions_of(state), state.display
    if scan.shown is None:
        raise MrsiError("No map is in sight", "Fit the grid, or drag across a peak")
    if (index := slice_index(state.viewer, scan.frame)) is None:
        raise MrsiError("The slice in sight misses the grid", "Click a voxel, or move the slider")
    drawn, region = state.drawing(scan.shown), regions.in_focus
    shown = drawn.map
    rows = measuring_of(state).estimates(region, shown.name) if region else []
    if not rows and index != scan.frame.cell(scan.voxel)[state.turn.axis]:
        raise MrsiError("The selected voxel is in another slice", "Click one in this slice")
    if (layer := state.layer("map", shown.name)) is not None:
        drawn = drawn._replace(colour_range=tuple(layer.contrast_limits))
    anatomy = scan.anatomy and scan.anatomy.frame(cine_frame(state))
    draw = partial(map_figure, drawn, scan.frame.geometry, anatomy, **_look(state, shown))
    draw = partial(draw, regions=list(regions.content.labels), voxels=[] if rows else [scan.voxel])
    fit, caption = _fit_and_caption(scan, shown)
    measure = None
    if rows and scan.run is not None:
        count = max(row.voxels for row in rows)
        caption = (
            f"{region}: {headline(rows)}\nThe mean spectrum of {count} voxel{'s' * (count != 1)}"
        )
        caption += ", over all frames" * bool(scan.n_frames)
        measure = measuring_of(state).task(scan, scan.run, again=scan.run.means is None)
    if (offset_mm := anatomy_offset_mm(scan.anatomy)).any():
        caption += f"\n{moved_by(offset_mm)}"
    names = list(dict.fromkeys(n for each in regions.content.labels for n in each.names.values()))

    def save(work: Work) -> Path:
        means = measure(work).means if measure else None
        result, voxel = (means, (names.index(str(region)), 0, 0)) if means else fit or (None, None)
        spectrum = None
        if result is not None and voxel and result.values.status[voxel] <= Status.DOUBTFUL:
            flat = result.data.geometry.flat(voxel)
            spectrum = partial(draw_fit, result=result, voxel=flat, display=display)
        figure = paper_figure(
            lambda size: draw(panel_in=size), spectrum, caption, display.figure_width_mm
        )
        return save_figure(figure, path, 300)

    state.tasks.start(
        "Drawing the figure", save, lambda to: notify.inform(f"The figure is in {to}")
    )


def _fit_and_caption(scan: OpenScan, shown: Map) -> tuple[VoxelFit | None, str]:
    """Both are of the run whose map is drawn. A voxel's lone fit stands in only for no run."""
    fit, voxel = scan.fit_at(scan.voxel), scan.voxel
    if scan.run is not None:
        if scan.lone_fit and scan.lone_fit.voxel == voxel:
            notify.inform(f"The figure is of run {scan.run.name}, not of the voxel's lone fit")
        fit = VoxelFit(scan.now(scan.run.result), voxel)
    elif fit is not None:
        shown, voxel = named_map(fit.result, first_maps(fit.result)[0]), fit.voxel
    caption = f"{readout.voxel_index(scan.voxel)}: {shown.name} {readout.map_value(shown, voxel)}"
    caption = f"{caption} {scan.when(shown.name)}".strip()
    if fit and readout.voxel_status(*fit) != Status.OK.label:
        finished = scan.run is None or scan.run.finished
        caption += f", {readout.voxel_status(*fit, finished)}"
    return fit, caption


def _look(state: State, shown: Map) -> dict[str, Any]:
    """The canvas's plane and colours, as keywords of `map_figure`."""
    from matplotlib.colors import ListedColormap

    layer, under = (state.layer(*key) for key in (("map", shown.name), ("anatomy", None)))
    options: dict[str, Any] = {
        "turn": state.turn,
        "positions_mm": [state.viewer.dims.point[state.turn.axis - 3]],
        "smooth": state.display.smooth,
        "anatomy_limits": under and tuple(under.contrast_limits),
    }
    if layer is not None:
        options["colormap"] = ListedColormap(
            layer.colormap.map(np.linspace(0, 1, 256) ** layer.gamma)
        )
        options["opacity"] = layer.opacity
    return options


def export_spectrum(state: State, range_ppm: Range, path: Path) -> None:
    """The selected spectra as they are drawn: a picture of the range, or a sheet of all points."""
    scan = state.current
    traces = scan.traces(scan.voxel, state.display)
    columns = {"data": traces.data[0]}
    for voxel in scan.voxels[-2::-1]:
        other = scan.traces(voxel, state.display)
        columns[readout.voxel_index(voxel)] = np.interp(traces.ppm, other.ppm, other.data[0])
    fitted = {"fit": traces.fit, "baseline": traces.baseline, "residual": traces.residual}
    columns |= {name: curve[0] for name, curve in fitted.items() if curve is not None}
    parts = {name: curve[0] for name, curve in traces.components.items()}
    if path.suffix.lower() in (".csv", ".xlsx"):
        from napari_mrsi.io.sheets import write_sheet

        rows = np.array([traces.ppm, *columns.values(), *parts.values()]).T[::-1].tolist()
        write_sheet(path, ["ppm", *columns, *parts], rows)
    else:
        title = f"{scan.name}: {readout.voxel_index(scan.voxel)}"
        _draw_spectrum(
            traces.ppm, columns, parts if state.display.components else {}, range_ppm, title, path
        )
    notify.inform(f"The spectrum is in {path}")


def _draw_spectrum(
    ppm: np.ndarray, columns: dict, parts: dict, range_ppm: Range, title: str, path: Path
) -> None:
    from matplotlib.figure import Figure

    from napari_mrsi.report.figure import save_figure

    seen = (ppm >= range_ppm[0]) & (ppm <= range_ppm[1])
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    colours = {"data": "black", "fit": "#d62718", "baseline": "0.6", "residual": "0.45"}
    curves = [(n, c[seen], 0.0) for n, c in columns.items() if n != "residual"]
    floor = np.nan_to_num(columns["data"][seen]).min(initial=0)
    floor -= 0.2 * np.ptp(np.nan_to_num(columns["data"][seen])) * bool(parts)
    curves += [(name, curve[seen], floor) for name, curve in parts.items()]
    if "residual" in columns:
        residual = columns["residual"][seen]
        curves.append(("residual", residual, floor - 1.5 * np.nan_to_num(residual).max(initial=0)))
    lines = [
        axes.plot(ppm[seen], c + shift, lw=0.8, color=colours.get(n))[0] for n, c, shift in curves
    ]
    legend = figure.legend(
        lines, [name for name, *_ in curves], loc="outside right center", frameon=False, fontsize=8
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes.set(xlim=range_ppm[::-1], xlabel="ppm", yticks=[])
    axes.set_title(title, fontsize=10, loc="left", parse_math=False)
    axes.spines[["left", "right", "top"]].set_visible(False)
    save_figure(figure, path, 300)
