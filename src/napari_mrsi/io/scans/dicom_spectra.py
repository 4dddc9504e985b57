"""Spectra in DICOM: one file, a file a transient, or a file a slice."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_mrsi.io import programs
from napari_mrsi.io.dicom_tags import describe_dicom, layout_of
from napari_mrsi.io.disk import first_bytes
from napari_mrsi.io.scans.conversion import convert
from napari_mrsi.io.scans.header import with_averages
from napari_mrsi.io.scans.listing import split_series
from napari_mrsi.io.scans.philips_dicom import mended_copy
from napari_mrsi.io.scans.siemens import Protocol, with_encoding
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.settings.reading import ReadingHints

_COMMANDS = {"Siemens": "dicom", "Philips": "philips_dcm", "UIH": "uih", "United Imaging": "uih"}
_TOLERANCE_MM = 0.1


def read_dicom_spectra(files: Sequence[Path], source: Path, hints: ReadingHints) -> Spectra:
    """spec2nii would stack slices as if they were transients, so each place is its own job."""
    maker = describe_dicom(files[0]).manufacturer
    name = next((name for name in _COMMANDS if name.lower() in maker.lower()), None)
    if name is None:
        raise MrsiError(
            f"DICOM spectra are read from Siemens, Philips and UIH, and the maker is '{maker}'",
            "Export the scan in the scanner's own format",
            source,
        )
    command = _COMMANDS[name]
    layouts = [layout_of(file) for file in files]
    if not all(layout.is_time_domain for layout in layouts):
        raise MrsiError(
            "The file holds processed spectra, not FIDs", "Export the original series", source
        )
    # spec2nii leaves this tag out. Scanners fill it in only for water.
    reference_ppm = layouts[0].reference_ppm
    keys: dict[str, Any] = {"SpecFreqChemShift": reference_ppm} if 4.5 < reference_ppm < 5 else {}
    protocol = Protocol(first_bytes(files[0], 2**22) if name == "Siemens" else b"")
    echo_s, said = protocol.echo_time()
    keys |= layouts[0].siemens_keys | ({"EchoTime": echo_s} if echo_s else {})
    number, inner = split_series(hints.series)
    water, parted = (inner or "").startswith("ref"), False
    places = [layout.position_mm if layout.is_grid else () for layout in layouts]
    slices = list(dict.fromkeys(places))
    with programs.workspace(source) as folder:
        for n, (file, place) in enumerate(zip(files, places, strict=True)):
            staged = folder / "in" / str(slices.index(place)) / f"{n:06}.dcm"
            staged.parent.mkdir(exist_ok=True)
            if command == "philips_dcm":
                mended, parted = mended_copy(file, staged, water=water)
                keys |= mended
            else:
                programs.stage(file, staged)
        jobs = [[command, f"in/{n}"] for n in range(len(slices))]
        asked = hints.replace(series=number) if parted and water else hints
        parts = convert(jobs, folder, files, source, asked, keys, whole=True)
    spectra = parts[0] if len(parts) == 1 else assemble_slices(parts, source)
    if parted and not water:
        text = "The file's water frames were left out; --series ref reads them."
        said.append(Message.note("series-chosen", text))
    spectra = replace(
        spectra.with_messages(*said), hints=spectra.hints.replace(series=hints.series)
    )
    if len({layout.position_mm for layout in layouts}) > len(slices):
        moved = "The files give the voxel different positions; the first is used."
        spectra = spectra.with_messages(Message.warning("header", moved))
    # A single voxel's file may be one transient of many, and still state the duration of them all.
    duration_s = layouts[0].duration_s if layouts[0].is_grid else 0.0
    geometry = replace(spectra.geometry, visit=describe_dicom(files[0]).visit)
    spectra = replace(spectra, file_format=f"{name} DICOM", geometry=geometry)
    spectra = with_encoding(spectra, protocol)
    return with_averages(spectra, layouts[0].averages, duration_s)


def assemble_slices(parts: Sequence[Spectra], source: Path) -> Spectra:
    """One grid from parallel, evenly spaced slices, in any order."""

    def refuse(why: str) -> MrsiError:
        remedy = "Check that no file is missing, or open the slices one at a time"
        return MrsiError(f"The {len(parts)} slices do not make one grid: {why}", remedy, source)

    first, axes = parts[0], parts[0].geometry.affine[:3, :3]
    if first.shape[2] > 1 or any(
        (part.shape, part.sampling.dwell_s) != (first.shape, first.sampling.dwell_s)
        for part in parts
    ):
        raise refuse("they differ in size or sampling")
    if not all(np.allclose(p.geometry.affine[:3, :3], axes, atol=1e-2) for p in parts):
        raise refuse("they are not parallel")
    thickness = first.geometry.voxel_size_mm[2]
    normal = axes[:, 2] / thickness
    parts = sorted(parts, key=lambda part: part.geometry.affine[:3, 3] @ normal)
    steps = np.diff([part.geometry.affine[:3, 3] for part in parts], axis=0)
    spacing = float(np.mean(steps @ normal))
    if np.abs(steps - spacing * normal).max() > _TOLERANCE_MM or spacing < _TOLERANCE_MM:
        raise refuse("they are not evenly stacked")
    if abs(spacing - thickness) > _TOLERANCE_MM:
        text = (
            f"The slices are {thickness:.4g} mm thick and {spacing:.4g} mm apart. "
            f"They are drawn, and overlaid on regions, as {spacing:.4g} mm thick."
        )
        first = first.with_messages(Message.warning("slice-gaps", text))
    affine = parts[0].geometry.affine.copy()
    affine[:3, 2] = spacing * normal
    geometry = Geometry((*first.geometry.shape[:2], len(parts)), affine)
    store = FidStore.zeros((geometry.n_voxels, *first.shape[3:]), first.store.dtype)
    in_slice = np.arange(first.geometry.n_voxels)
    for z, part in enumerate(parts):
        store.write(in_slice * len(parts) + z, part.store.read(in_slice))
    return first.with_fids(store, geometry=geometry)
