"""The command ``napari-mrsi demo``, which fits the simulated heart that comes with the plugin."""

from importlib.resources import as_file, files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from napari_mrsi.cli.options import Overwrite
from napari_mrsi.cli.terminal import print_line, work_with_progress_bar

if TYPE_CHECKING:
    from napari_mrsi.model.result import FitResult

_PICTURE_NAME = "ratio-map.png"


def command(
    no_viewer: Annotated[
        bool,
        typer.Option(
            "--no-viewer", help="Write the results and a picture; do not open the viewer."
        ),
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The result folder. Without the viewer, the default is demo-result."
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit the simulated heart scan, and show its ratio map over the anatomy."""
    from napari_mrsi.export import check_folder
    from napari_mrsi.pipeline import prepare
    from napari_mrsi.runtime.errors import MrsiError

    if out is not None:
        check_folder(out, overwrite)
    with as_file(files("napari_mrsi_data") / "sample_data") as samples:
        scan = samples / "heart" / "csi.nii.gz"
        anatomy = samples / "heart" / "anatomy.nii.gz"
        with work_with_progress_bar() as work:
            result = prepare(scan, None, work, prior="heart-31p").run(work)

        if out is not None:
            _save(result, anatomy, out, overwrite)
        if not no_viewer:
            from napari_mrsi.viewer.launch import run

            try:
                return run(scan, anatomy, result)
            except MrsiError as error:  # there is no Qt, or no display
                print_line(f"{error.cause}, so the demo shows its results as files.\n")
        if out is None:
            _save(result, anatomy, _default_folder(overwrite), overwrite)


def _default_folder(overwrite: bool) -> Path:
    """Return demo-result or, if that must be kept, the first free one of demo-result-2, -3, ..."""
    folder = Path("demo-result")
    number = 1
    while not overwrite and folder.exists():
        number += 1
        folder = Path(f"demo-result-{number}")
    return folder


def _save(result: "FitResult", anatomy: Path, out: Path, overwrite: bool) -> None:
    """Write the result folder and a picture of the first ratio map, and print a summary."""
    from napari_mrsi.analysis.drawing import drawing
    from napari_mrsi.analysis.maps import named_map
    from napari_mrsi.cli.outcome import print_fit_summary
    from napari_mrsi.export import export_result
    from napari_mrsi.io.images import read_image
    from napari_mrsi.report.figure import map_figure, save_figure

    image = read_image(anatomy)
    ratio_map = named_map(result, result.settings.ratios[0])
    with work_with_progress_bar() as work:
        result = export_result(result, out, overwrite=overwrite, anatomy=image, work=work)
        figure = map_figure(drawing(ratio_map), result.data.geometry, image)
        picture_path = save_figure(figure, out / _PICTURE_NAME)
    print_fit_summary(result, out.absolute())
    print_line(f"A picture of the map over the anatomy is in {picture_path.absolute()}")
