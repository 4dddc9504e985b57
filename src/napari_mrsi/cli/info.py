"""The command ``napari-mrsi info``, which describes a scan, an image or a folder of scans."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from napari_mrsi.cli.options import with_flags_for
from napari_mrsi.cli.terminal import print_line, print_messages, print_table, print_warning
from napari_mrsi.settings.fit import FitSettings

if TYPE_CHECKING:
    from napari_mrsi.model.geometry import Geometry
    from napari_mrsi.model.spectra import Spectra

Rows = list[tuple[str, str]]
"""The rows of a printed table, each a label and a value."""
_MAX_INDEX_LABELS = 20
"""At most this many labels of an extra dimension's indices, such as ON and OFF, are printed."""


@with_flags_for("reading")
def command(
    settings: FitSettings,
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A scan, an image, or the folder of an exam.")
    ],
) -> None:
    """Show what was read from a file and what was assumed, or list an exam's scans."""
    from napari_mrsi.io.scans.files import kind_of, read_spectra

    kind = kind_of(data)
    if kind == "result":
        print_line(f"{data} is a result folder. Open its report.html, or run: napari-mrsi view DIR")
        return
    if kind == "image":
        _print_image(data)
        return
    if kind == "exam" and settings.reading.series is None:
        n_spectroscopy_scans = _print_exam(data)
        if n_spectroscopy_scans != 1:
            return
        print_line()  # the exam's only spectroscopy scan is described below the list

    scan = read_spectra(data, settings.reading, header_only=True)
    print_table([("File", str(data)), *_scan_rows(scan), *_acquisition_rows(scan)])
    print_messages(scan, "Assumed")


def _print_exam(folder: Path) -> int:
    """Print a list of the scans in a folder, and return how many are spectroscopy scans."""
    from napari_mrsi.io.scans.listing import list_exam

    scans = list_exam(folder)
    rows = [
        (scan.kind, scan.label, f"--series {scan.series}" if scan.series else str(scan.path))
        for scan in scans
    ]
    print_table([("Kind", "Scan", "Choose it with"), *rows])
    return sum(scan.kind == "spectra" for scan in scans)


def _print_image(path: Path) -> None:
    """Print the geometry and the warnings of an anatomical image."""
    from napari_mrsi.io.images import read_image

    image = read_image(path)
    rows = [("File", str(path)), ("Format", "an image"), *_grid_rows(image.geometry)]
    rows += [("Frames", str(count)) for count in image.array.shape[3:]]
    print_table(rows)
    for line in image.warnings:
        print_warning(line)


def _grid_rows(geometry: "Geometry") -> Rows:
    """Return the rows for a grid's shape, voxel size, position and orientation."""
    from nibabel import aff2axcodes

    rows = [("Grid", " × ".join(map(str, geometry.shape)))]
    if not geometry.has_position:
        return [*rows, ("Centre", "the file gives no position")]
    centre_mm = geometry.to_scanner([(size - 1) / 2 for size in geometry.shape])
    return [
        *rows,
        ("Voxel", " × ".join(f"{mm:.4g}" for mm in geometry.voxel_size_mm) + " mm"),
        ("Centre", "RAS " + ", ".join(f"{mm:z.1f}" for mm in centre_mm) + " mm"),
        ("x, y, z towards", ", ".join(map(str, aff2axcodes(geometry.affine)))),
    ]


def _scan_rows(scan: "Spectra") -> Rows:
    """Return the rows for a scan's file format, sampling, grid and extra dimensions."""
    from napari_mrsi.processing.selection import dimensions

    sampling = scan.sampling
    ppm = sampling.ppm_axis()
    rows = [
        ("Format", scan.file_format),
        ("Nucleus", f"{sampling.nucleus} at {sampling.frequency_mhz:.6g} MHz"),
        ("Samples", f"{sampling.n_points} at {sampling.bandwidth_hz:.6g} Hz"),
        ("Axis", f"{ppm[0]:.2f} to {ppm[-1]:.2f} ppm, centred at {sampling.centre_ppm:g}"),
        *_grid_rows(scan.geometry),
    ]
    for name, labels in dimensions(scan).items():
        text = str(len(labels))
        if labels[0] != "0":  # the labels are more than the plain indices 0, 1, 2, ...
            text += f" ({', '.join(labels[:_MAX_INDEX_LABELS])})"
        rows.append((f"Dimension {name}", text))
    return rows


def _acquisition_rows(scan: "Spectra") -> Rows:
    """Return the rows for a scan's sequence, timing, point spread and flip angle, where known."""
    acquisition = scan.acquisition
    rows = []
    sequence_name = scan.header.get("SequenceName")
    if isinstance(sequence_name, str):
        rows.append(("Sequence", sequence_name))

    if scan.delay_s is None:
        rows.append(("Delay", "not in the header"))
    else:
        origin = acquisition.delay_s.source or acquisition.delay_s.origin_text
        rows.append(("Delay", f"{scan.delay_s * 1e3:.4g} ms ({origin})"))
    for label, time_s in (
        ("Echo time", acquisition.echo_time_s.value),
        ("Repetition time", acquisition.repetition_time_s.value),
    ):
        if time_s is not None:
            rows.append((label, f"{time_s * 1e3:.6g} ms"))

    point_spread = acquisition.point_spread
    if point_spread.value is not None and scan.geometry.n_voxels > 1:
        rows.append(("Point spread", f"{point_spread.value}; {point_spread.origin_text}"))
    if acquisition.flip_angle_deg.value is not None:
        rows.append(("Flip angle", f"{acquisition.flip_angle_deg.value:g} degrees"))
    return rows
