"""The command ``napari-mrsi convert``, which writes a scan as NIfTI-MRS."""

from pathlib import Path
from typing import Annotated

import typer

from napari_mrsi.cli.options import with_flags_for
from napari_mrsi.cli.terminal import print_line, print_messages
from napari_mrsi.settings.fit import FitSettings


@with_flags_for("reading", "select", "flip", "delay_ms")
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
    """Convert a scan from any supported format to NIfTI-MRS."""
    from napari_mrsi.io.scans.files import read_spectra, write_spectra
    from napari_mrsi.processing.flip import flip
    from napari_mrsi.processing.selection import select
    from napari_mrsi.runtime.errors import MrsiError
    from napari_mrsi.runtime.threads import Work

    if not out.name.lower().endswith((".nii", ".nii.gz")):
        raise MrsiError("--out must name a NIfTI file", "End the name with .nii.gz or .nii", out)
    if out.exists() and data.exists() and out.samefile(data):
        raise MrsiError("The input is never replaced", "Choose another name", out)
    if out.exists() and not overwrite:
        raise MrsiError("The file exists", "Choose another name, or add --overwrite", out)

    scan = select(read_spectra(data, settings.reading), settings.select)
    if settings.flip:
        scan = flip(scan, Work())
    if settings.delay_ms is not None:
        scan = scan.with_corrections({"start_time_s": settings.delay_ms / 1e3})

    write_spectra(scan, out, anonymise=anonymise)
    print_messages(scan, "Assumed")
    print_line(f"Wrote {out}: {' × '.join(map(str, scan.shape))} samples from {scan.file_format}.")
