"""Reading Philips SPAR and SDAT files, of single voxels and of grids.

The SPAR file is a text header. The SDAT file holds only the samples, one FID per *row*, as VAX
floating-point numbers. The FIDs have the same handedness as this package (a higher ppm is a higher
frequency), so they are not conjugated.

Philips's coordinate axes point to the patient's left, back and head. They are converted to RAS
(right, anterior, superior).
"""

import math
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_mrsi.io.disk import open_binary
from napari_mrsi.io.scans.header import Header, check_shape, with_averages
from napari_mrsi.io.text import read_text
from napari_mrsi.model.geometry import Geometry, Voxel
from napari_mrsi.model.header import as_number
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import in_blocks
from napari_mrsi.settings.reading import ReadingHints

_AXIS_NAMES = ("lr", "ap", "cc")  # Left-right, anterior-posterior and cranio-caudal.
_PHILIPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_BYTES_PER_SAMPLE = 8

# The NIfTI-MRS key for each SPAR key that holds text, and for each that holds a time in ms.
_TEXT_KEYS = {
    "scan_id": "ProtocolName",
    "patient_name": "PatientName",
    "patient_birth_date": "PatientDoB",
    "equipment_sw_verions": "SoftwareVersions",  # Philips spells the key this way.
}
_MILLISECOND_KEYS = {
    "echo_time": "EchoTime",
    "repetition_time": "RepetitionTime",
    "spectrum_inversion_time": "InversionTime",
}


class Spar:
    """The ``key : value`` lines of a SPAR file. Keys are in lower case, without a prefix "sun_"."""

    def __init__(self, path: Path) -> None:
        self.path = path
        fields = (line.partition(":") for line in read_text(path, 2**20).split("\n"))
        self.values = {
            key.strip().lower().removeprefix("sun_"): value.strip().strip('"')
            for key, _, value in fields
        }

    def text(self, key: str) -> str:
        """Return a key's value, or "" if the key is missing."""
        return self.values.get(key, "")

    def number(self, key: str) -> float | None:
        """Return a key's value as a number, or None if it is missing or absurdly large."""
        number = as_number(self.text(key))
        return number if number is not None and abs(number) < 1e12 else None

    def count(self, key: str, default: int | None = None) -> int:
        """Return a key's value as a positive whole number, or raise an error."""
        number = self.number(key) if key in self.values else default
        if number is None or number < 1 or number != int(number):
            raise MrsiError(f"The header has no usable {key}", "Export the scan again", self.path)
        return int(number)

    def vector(self, key_pattern: str) -> NDArray[np.float64]:
        """Return the values for the three axes, with NaN for a missing one.

        ``key_pattern`` has ``{}`` in place of the axis's name, as in ``"{}_size"``.
        """
        return np.array([self.number(key_pattern.format(axis)) for axis in _AXIS_NAMES], float)

    @property
    def is_phase_encoded(self) -> bool:
        return self.text("phase_encoding_enable").lower() == "yes"

    def echo_position_warnings(self) -> list[str]:
        """Return a warning if some samples may have been acquired before the top of the echo.

        The key t0_mu1_direction seems to be the position of the echo's top, in per cent of the
        samples, because the matching key of a phase-encoded axis is 50, the centre of k-space. We
        found no source that confirms this, so the samples are not changed.
        """
        percent = self.number("t0_mu1_direction")
        if not percent:
            return []
        n_points = self.number("samples") or 0
        bandwidth_hz = self.number("sample_frequency") or 1
        time_ms = 10 * percent * n_points / bandwidth_hz  # 10 is 1000 ms per second / 100 per cent.
        return [
            f"t0_mu1_direction is {percent:g}, not 0. That may mean that {percent:g}% of the "
            "samples come before the echo's top, and then a fit is wrong. Look at the FID: if it "
            f"first rises for {time_ms:.3g} ms, give --delay-ms -{time_ms:.3g}."
        ]


def read_philips(spar_path: Path, sdat_path: Path, hints: ReadingHints) -> Spectra:
    """Return the scan in a pair of SPAR and SDAT files."""
    spar = Spar(spar_path)
    header = Header(spar_path, "Philips SPAR/SDAT", _header_values(spar))
    # A missing bandwidth gives a dwell time of 0, which the header treats as missing.
    header.dwell_s = 1 / (spar.number("sample_frequency") or math.inf)
    header.warnings += spar.echo_position_warnings()

    grid_shape = _grid_shape(spar)
    # Dimension 1 is time. A spatial dimension that is still in k-space has a direction such as kx.
    if any(spar.text(f"dim{number}_direction").lower().startswith("k") for number in (2, 3, 4)):
        header.values["kSpace"] = [True] * 3
    if spar.text("dim1_ext").lower() in ("[hz]", "[ppm]"):
        raise MrsiError("The file holds spectra, not FIDs", "Export the time domain", spar_path)

    store = _read_sdat(spar, sdat_path, grid_shape)
    if grid_shape == (1, 1, 1):
        geometry = _excited_box(spar)
    else:
        geometry = _grid_geometry(spar, grid_shape, header)
    extra_dims = ("DIM_DYN",) if len(store.shape) > 2 else ()
    spectra = header.spectra(store, geometry, hints, extra_dims=extra_dims)
    return with_averages(spectra, spar.number("averages"))


def rotation_matrix(angles_deg: ArrayLike) -> NDArray[np.float64]:
    """Return the 3 × 3 matrix for Philips's angulations about the left, back and head axes.

    The matrix is in Philips's axes, and is the product R_left · R_back · R_head.
    """
    matrix = np.eye(3)
    for axis, angle in enumerate(np.radians(angles_deg)):
        i, j = (axis + 1) % 3, (axis + 2) % 3  # The two axes of the plane that rotates.
        rotation = np.eye(3)
        rotation[i, i], rotation[i, j] = np.cos(angle), -np.sin(angle)
        rotation[j, i], rotation[j, j] = np.sin(angle), np.cos(angle)
        matrix = matrix @ rotation
    return matrix


def _header_values(spar: Spar) -> dict[str, object]:
    """Return the values of a SPAR file under NIfTI-MRS's keys."""
    values: dict[str, object] = {
        "SpectrometerFrequency": [(spar.number("synthesizer_frequency") or 0) / 1e6],
        "ResonantNucleus": [spar.text("nucleus")],
        "Manufacturer": "Philips",
        "OriginalFile": [spar.path.name],
    }
    for spar_key, key in _TEXT_KEYS.items():
        if text := spar.text(spar_key):
            values[key] = text
    for spar_key, key in _MILLISECOND_KEYS.items():
        if time_ms := spar.number(spar_key):
            values[key] = time_ms / 1e3
    return values


def _grid_shape(spar: Spar) -> Voxel:
    """Return the number of voxels along x, y and z."""
    if not spar.is_phase_encoded:  # dim2_pnts then counts dynamics, and not voxels.
        return 1, 1, 1
    is_dim4_spatial = spar.text("dim4_direction").lower() in ("slice", "z", "kz")
    n_slices = spar.count("dim4_pnts" if is_dim4_spatial else "nr_of_slices_for_multislice", 1)
    return spar.count("dim2_pnts"), spar.count("dim3_pnts"), n_slices


def _read_sdat(spar: Spar, sdat_path: Path, grid_shape: Voxel) -> FidStore:
    """Return the FIDs as (voxel, time), or as (voxel, time, dynamic) if there are dynamics.

    The file has one row per voxel, with x changing fastest. The whole grid is repeated for each
    dynamic.
    """
    n_points = spar.count("samples")
    n_voxels = math.prod(grid_shape)
    n_rows = spar.count("rows")
    if n_rows == grid_shape[0] * grid_shape[1]:  # The header may count the rows of one slice only.
        n_rows = n_voxels
    n_dynamics = max(n_rows // n_voxels, 1)
    check_shape((*grid_shape, n_points, n_dynamics), spar.path)
    row_bytes = _BYTES_PER_SAMPLE * n_points

    with open_binary(sdat_path) as file:
        size = sdat_path.stat().st_size
        expected_size = row_bytes * n_voxels * n_dynamics
        if size != expected_size:
            raise MrsiError(
                f"The file has {size:,} bytes, where its header promises {expected_size:,}",
                f"Check that it is not cut short, and that it belongs with {spar.path.name}",
                sdat_path,
            )
        shape = (n_voxels, n_points, n_dynamics) if n_dynamics > 1 else (n_voxels, n_points)
        store = FidStore.zeros(shape)
        # In a store's voxel index z changes fastest, so the rows must be reordered.
        voxel_of_row = np.arange(n_voxels).reshape(grid_shape).ravel("F")
        rows_per_block = max(1, 2**22 // (n_points * n_dynamics))
        for rows in in_blocks(np.arange(n_voxels), rows_per_block):
            dynamics = []
            for dynamic in range(n_dynamics):
                file.seek(row_bytes * (dynamic * n_voxels + int(rows[0])))
                dynamics.append(_decode_vax(file.read(row_bytes * len(rows))).view(np.complex64))
            store.write(voxel_of_row[rows], np.stack(dynamics, -1).reshape(len(rows), *shape[1:]))
    return store


def _decode_vax(raw: bytes) -> NDArray[np.float32]:
    """Return the numbers in bytes that hold VAX F floats.

    Each number has two 16-bit words. The first has the sign (1 bit), the exponent (8 bits) and the
    top 7 bits of the mantissa. The second has the mantissa's lower 16 bits. With its implied
    leading 1, the mantissa has 24 bits::

        value = ± mantissa · 2^(exponent − 128 − 24),    or 0 if the exponent is 0
    """
    high_word, low_word = np.frombuffer(raw, "<u2").reshape(-1, 2).T.astype(np.int32)
    exponent = (high_word >> 7) & 0xFF
    mantissa = (((high_word & 0x7F) | 0x80) << 16) | low_word
    magnitude = np.ldexp(mantissa.astype(float), exponent - 128 - 24)
    magnitude[exponent == 0] = 0.0
    return np.where(high_word >> 15, -magnitude, magnitude).astype(np.float32)


def _make_geometry(
    shape: Voxel, voxel_sizes_mm: ArrayLike, angles_deg: NDArray, centre_mm: NDArray
) -> Geometry:
    """Return the geometry of a grid, from its angulations and its centre in Philips's axes.

    The grid has no position if one of the values is missing, or if a size is zero.
    """
    voxel_sizes_mm = np.asarray(voxel_sizes_mm, float)
    if not (np.isfinite([angles_deg, centre_mm]).all() and (np.abs(voxel_sizes_mm) > 1e-3).all()):
        return Geometry.without_position(shape)
    affine = np.eye(4)
    affine[:3, :3] = rotation_matrix(angles_deg) * voxel_sizes_mm
    affine[:3, 3] = centre_mm - affine[:3, :3] @ (np.array(shape) - 1) / 2
    return Geometry(shape, _PHILIPS_TO_RAS @ affine)


def _excited_box(spar: Spar) -> Geometry:
    """Return the excited box as one voxel, which has no position if the scan is not localised."""
    if spar.text("volume_selection_enable").lower() != "yes":
        return Geometry.without_position((1, 1, 1))
    # The signs make the box's axes point to the right, the front and the head, as in spec2nii.
    sizes_mm = spar.vector("{}_size") * [-1, -1, 1]
    angles_deg = spar.vector("{}_angulation")
    return _make_geometry((1, 1, 1), sizes_mm, angles_deg, spar.vector("{}_off_center"))


def _grid_geometry(spar: Spar, grid_shape: Voxel, header: Header) -> Geometry:
    """Return the geometry of a CSI grid. The excited box and a warning are added to ``header``."""
    box = _excited_box(spar)
    if box.has_position:
        header.values["VOI"] = box.affine.tolist()
    if not spar.text("phase_encoding_direction").lower().startswith("tra"):
        header.warnings.append("The layout of a Philips grid is known only for transverse grids.")
        return Geometry.without_position(grid_shape)

    # The keys that start with "si_" are the grid's. Without them, those of the box are used.
    angles_deg = spar.vector("si_{}_off_angulation")
    centre_mm = spar.vector("si_{}_off_center")
    if np.isnan([angles_deg, centre_mm]).any():
        angles_deg = spar.vector("{}_angulation")
        centre_mm = spar.vector("{}_off_center")
    width_mm = (spar.number("phase_encoding_fov") or 0) / grid_shape[0]
    depth_mm = spar.number("slice_distance" if grid_shape[2] > 1 else "slice_thickness") or 0
    header.warnings.append(
        "The Philips grid is laid out with x to the left, y to the back and z to the head, in "
        f"square voxels of {width_mm:.4g} mm. That is untried on a real scan: check it on the "
        "anatomy."
    )
    return _make_geometry(grid_shape, [width_mm, width_mm, depth_mm], angles_deg, centre_mm)
