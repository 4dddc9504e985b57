"""The reader, the writers and the samples that napari.yaml names."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from napari_mrsi.model.geometry import Image
from napari_mrsi.model.result import FitResult
from napari_mrsi.report.planes import DisplayFrame
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.canvas import placing
from napari_mrsi.viewer.state.opening import Opened, result_folder, sample_paths
from napari_mrsi.viewer.state.state import OWNER_KEY

LayerData = tuple[Any, ...]


def get_reader(path: str | Sequence[str]) -> Callable[..., list[LayerData]] | None:
    """Spectra, result folders and also plain anatomy: a reader that declines gets no fallback."""
    return read if all(each.exists() for each in _paths(path)) else None


def read(path: str | Sequence[str]) -> list[LayerData]:
    """A layer for each file. It carries what was read to the viewer's state, which takes over."""
    import napari

    from napari_mrsi.viewer.docking import open_workbench
    from napari_mrsi.viewer.files.open_dialogs import read_or_question, take

    outcomes = [(read_or_question(each), result_folder(each)) for each in _paths(path)]
    viewer = napari.current_viewer()
    bench = None if viewer is None else open_workbench(viewer)
    layers = []
    for outcome, folder in outcomes:
        if not isinstance(outcome, MrsiError):
            layers.append(_layer(outcome, folder))
        elif bench is None:
            raise outcome
        else:
            take(bench.state, outcome)
    # An anatomy joins the scan before it. (None,) tells napari that nothing is amiss.
    return sorted(layers, key=lambda layer: layer[2] == "image") or [(None,)]


def heart_sample() -> list[LayerData]:
    return read([str(path) for path in sample_paths("heart")])


def brain_sample() -> list[LayerData]:
    return read([str(path) for path in sample_paths("brain")])


def calf_sample() -> list[LayerData]:
    return read([str(path) for path in sample_paths("calf")])


def write_map(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """A map layer as NIfTI: unfiltered, on the scan's own grid and with its affine."""
    from napari_mrsi.io.images import write_image

    state, (kind, name) = _owner(attributes)
    if kind != "map":
        raise MrsiError("This layer is not a map", "Select a map's layer, or use another plugin")
    values = state.drawing(name, whole=True).map.value
    write_image(Image(values, state.current.spectra.geometry), Path(path))
    return [path]


def write_spectra(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """A grid layer's spectra as NIfTI-MRS."""
    from napari_mrsi.io.scans.files import write_spectra as write_nifti_mrs

    state, (kind, scan) = _owner(attributes)
    write_nifti_mrs((scan if kind == "grid" else state.current).data, Path(path))
    return [path]


def _owner(attributes: dict[str, Any]) -> tuple[Any, tuple[str, Any]]:
    owner = attributes.get("metadata", {}).get(OWNER_KEY)
    if owner is None or (state := owner[0]()) is None:
        raise MrsiError("This layer is not one of MRSI's", "Save it with another plugin")
    return state, owner[1]


def _paths(path: str | Sequence[str]) -> list[Path]:
    return [Path(each) for each in ([path] if isinstance(path, str | Path) else path)]


def _layer(opened: Opened, folder: Path | None) -> LayerData:
    from napari_mrsi.viewer.canvas.anatomy import anatomy_style
    from napari_mrsi.viewer.canvas.scene import GRID_STYLE

    carried = {"metadata": {placing.OPENED_KEY: (opened, folder)}}
    if isinstance(opened, Image):
        placed = DisplayFrame.of(opened.geometry).place(opened.array)
        options = placing.layer_options(placed) | anatomy_style(opened)
        return placed.array, options | carried, "image"
    frame = DisplayFrame.of((opened.data if isinstance(opened, FitResult) else opened).geometry)
    options = placing.line_options(frame, frame.slice_axis) | GRID_STYLE | {"name": "grid"}
    return placing.grid_lines(frame, frame.slice_axis), options | carried, "vectors"
