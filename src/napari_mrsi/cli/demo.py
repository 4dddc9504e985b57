"""napari-mrsi demo"""

from importlib.resources import as_file, files
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from napari_mrsi.cli.options import Overwrite
from napari_mrsi.cli.terminal import say, watched

if TYPE_CHECKING:
    from napari_mrsi.model.result import FitResult

_PICTURE = "ratio-map.png"


def command(
    no_viewer: Annotated[
        bool, typer.Option("--no-viewer", help="Write the results and a picture; open no window.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The result folder; with no window, demo-result."),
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
        scan, anatomy = (samples / "heart" / name for name in ("csi.nii.gz", "anatomy.nii.gz"))
        with watched() as work:
            result = prepare(scan, None, work, prior="heart-31p").run(work)
        if out is not None:
            _save(result, anatomy, out, overwrite)
        if not no_viewer:
            from napari_mrsi.viewer.launch import run

            try:
                return run(scan, anatomy, result)
            except MrsiError as error:  # there is no Qt, or no display
                say(f"{error.cause}, so the demo shows its results as files.\n")
        if out is None:
            names = (Path(f"demo-result-{n}" if n > 1 else "demo-result") for n in count(1))
            _save(result, anatomy, next(n for n in names if overwrite or not n.exists()), overwrite)


def _save(result: "FitResult", anatomy: Path, out: Path, overwrite: bool) -> None:
    from napari_mrsi.analysis.drawing import drawing
    from napari_mrsi.analysis.maps import named_map
    from napari_mrsi.cli.outcome import say_outcome
    from napari_mrsi.export import export_result
    from napari_mrsi.io.images import read_image
    from napari_mrsi.report.figure import map_figure, save_figure

    image, shown = read_image(anatomy), named_map(result, result.settings.ratios[0])
    with watched() as work:
        result = export_result(result, out, overwrite=overwrite, anatomy=image, work=work)
        figure = map_figure(drawing(shown), result.data.geometry, image)
        picture = save_figure(figure, out / _PICTURE)
    say_outcome(result, out.absolute())
    say(f"The map over its anatomy is {picture.absolute()}")
