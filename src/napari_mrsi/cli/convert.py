"""napari-mrsi convert"""

from pathlib import Path
from typing import Annotated

import typer

from napari_mrsi.cli.options import with_group
from napari_mrsi.cli.terminal import say, say_messages
from napari_mrsi.settings.fit import FitSettings


@with_group("reading", "select", "flip", "delay_ms")
def command(
    settings: FitSettings,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="The scan: a file or a folder.")],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The file to write, ending in .nii.gz or .nii.")
    ],
    anonymise: Annotated[
        bool, typer.Option("--anonymise", help="Leave out the identifying header keys.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier file.")
    ] = False,
) -> None:
    """Write a scan in any format that we read as NIfTI-MRS."""

    from napari_mrsi.io.scans.files import read_spectra, write_spectra
    from napari_mrsi.processing.flip import flip
    from napari_mrsi.processing.selection import select
    from napari_mrsi.runtime.errors import MrsiError
    from napari_mrsi.runtime.threads import Work

    if not out.name.lower().endswith((".nii", ".nii.gz")):
        raise MrsiError("--out names the file to write", "End it with .nii.gz or .nii", out)
    if out.exists() and data.exists() and out.samefile(data):
        raise MrsiError("The input is never replaced", "Choose another name", out)
    if out.exists() and not overwrite:
        raise MrsiError("The file exists", "Choose another name, or add --overwrite", out)
    scan = select(read_spectra(data, settings.reading), settings.select)
    if settings.flip:
        scan = flip(scan, Work())
    if settings.delay_ms is not None:
        scan = scan.corrected({"start_time_s": settings.delay_ms / 1e3})
    write_spectra(scan, out, anonymise=anonymise)
    say_messages(scan, "Assumed")
    say(f"Wrote {out}: {' × '.join(map(str, scan.shape))} samples from {scan.file_format}.")
