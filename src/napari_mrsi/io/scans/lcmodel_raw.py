"""Reading LCModel's RAW and H2O files.

These are text files. Each run of samples follows a Fortran namelist, a block of ``KEY = value``
pairs. The FIDs have the opposite handedness to this package, so they are conjugated.

A RAW file need not state its sampling. That may be in its ``$SEQPAR`` block, or in an LCModel
*control file* beside it, which overrides the block. Otherwise the user must supply it.
"""

from contextlib import suppress
from itertools import islice
from pathlib import Path, PureWindowsPath

import numpy as np

from napari_mrsi.io.namelist import Namelist, parse_namelists
from napari_mrsi.io.numbers import parse_numbers
from napari_mrsi.io.scans.header import Header, check_shape, store_from_rows
from napari_mrsi.io.text import read_text
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.nuclei import PROTON, profile_of
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints

MAX_BLOCKS = 20_000
_MAX_SCALE_NOTES = 3
"""Every block may have its own scale factor, but only this many are reported."""
_MAX_CONTROL_FILES = 200
"""How many files of a folder are opened in the search for a scan's control file."""
_MAX_CONTROL_BYTES = 2**16


def read_lcmodel_raw(path: Path, hints: ReadingHints) -> Spectra:
    """Return the scan in a RAW or H2O file, which may be a single voxel or a grid."""
    header = Header(path, "LCModel RAW")
    blocks = list(islice(parse_namelists(read_text(path), path), MAX_BLOCKS + 1))
    if len(blocks) > MAX_BLOCKS:
        raise MrsiError(f"The file has over {MAX_BLOCKS:,} blocks", "Split it", path)
    samples, n_runs = _read_all_samples(blocks, header)

    # Merge the parameters of all blocks, and of any control file.
    values = {key: value for block in blocks for key, value in block.values.items()}
    if control := find_control_file(path):
        header.notes.append(f"The sampling is taken from {control.path.name} beside it.")
        values |= control.values
        _set_nucleus_and_centre(control, header, hints)
    elif "HZPPPM" in values:
        header.notes.append("The sampling is taken from the file's $SEQPAR block.")
    parameters = Namelist("", values, "", path)

    def first_nonzero(*keys: str) -> float | None:
        """Return the first of these parameters that is present and not zero, or None."""
        return next(filter(None, map(parameters.number, keys)), None)

    header.dwell_s = first_nonzero("DELTAT", "DWELLTIME")
    header.values["SpectrometerFrequency"] = [first_nonzero("HZPPPM")]  # Hz per ppm equals MHz.
    if echo_ms := first_nonzero("ECHOT"):
        header.values["EchoTime"] = echo_ms / 1e3
    if sequence := parameters.text("SEQ"):
        header.values["SequenceName"] = sequence

    x, y, z = (int(first_nonzero(key) or 1) for key in ("NDCOLS", "NDROWS", "NDSLIC"))
    n_voxels = x * y * z
    # Without a stated FID length, there is one FID per run or per voxel, whichever gives more.
    n_points = int(
        first_nonzero("NUNFIL", "NUMBEROFPOINTS") or len(samples) // max(n_runs, n_voxels)
    )
    check_shape((x, y, z, n_points), path)
    if len(samples) % (n_voxels * n_points):
        raise MrsiError(
            f"The file has {len(samples):,} samples, where {n_voxels * n_points:,} are promised",
            "Check that it is not cut short, and that NUNFIL is right",
            path,
        )
    store, extra_dims = store_from_rows(samples.reshape(-1, n_points), (x, y, z), "DIM_USER_0")
    return header.spectra(store, Geometry.without_position((x, y, z)), hints, extra_dims=extra_dims)


def _read_all_samples(blocks: list[Namelist], header: Header) -> tuple[np.ndarray, int]:
    """Return the complex samples after all the blocks as one array, and the number of runs."""
    path = header.path
    runs = []
    for block in blocks:
        numbers = parse_numbers(block.trailing_text, path)
        if len(numbers):
            runs.append((block, numbers))

    remedy = "Copy or export it again"
    run_lengths = {len(numbers) for _, numbers in runs}
    if not runs or any(length % 2 for length in run_lengths):  # A sample is two numbers.
        raise MrsiError("The file is cut short: its samples are not all there", remedy, path)
    if len(run_lengths) > 1:
        raise MrsiError("The file is cut short: its FIDs differ in length", remedy, path)
    samples = np.concatenate([_as_samples(block, numbers, header) for block, numbers in runs])
    return samples, len(runs)


def _as_samples(block: Namelist, numbers: np.ndarray, header: Header) -> np.ndarray:
    """Return the numbers after a block as complex samples, scaled as the block says."""

    def is_true(key: str) -> bool:
        """Return a Fortran logical value, which is written as T or .TRUE. if it is true."""
        return block.text(key).lstrip(".").upper().startswith("T")

    if is_true("SEQACQ"):
        raise MrsiError(
            "The real and imaginary parts were sampled alternately (SEQACQ), which we cannot undo",
            "Export the scan in another format",
            block.path,
        )
    scale = (block.number("TRAMP") or 1.0) / (block.number("VOLUME") or 1.0)
    note = f"The samples are multiplied by TRAMP / VOLUME = {scale:g}, as LCModel does."
    if scale != 1 and len(header.notes) < _MAX_SCALE_NOTES and note not in header.notes:
        header.notes.append(note)
    with np.errstate(all="ignore"):
        samples = numbers.view(np.complex128) * scale
    # With BRUKER, LCModel conjugates the samples itself, so they already have our handedness.
    return samples if is_true("BRUKER") else samples.conj()


def find_control_file(path: Path) -> Namelist | None:
    """Return the parameters in the control file of a RAW or H2O file, or None if there is none.

    A control file is in the same folder, has "control" in its name, and names this file as its
    FILRAW or FILH2O.
    """
    with suppress(OSError):
        candidates = sorted(
            file for file in path.parent.iterdir() if "control" in file.name.lower()
        )
        candidates.sort(key=lambda file: file.stem != path.stem)  # The same stem comes first.
        for file in candidates[:_MAX_CONTROL_FILES]:
            with suppress(MrsiError):
                for block in parse_namelists(read_text(file, _MAX_CONTROL_BYTES), file):
                    # A Windows path accepts both kinds of slash.
                    input_names = [
                        PureWindowsPath(block.text(key)).name.lower()
                        for key in ("FILRAW", "FILH2O")
                    ]
                    if block.name == "LCMODL" and path.name.lower() in input_names:
                        return block
    return None


def _set_nucleus_and_centre(control: Namelist, header: Header, hints: ReadingHints) -> None:
    """Put the centre from a control file into ``header``, and the nucleus if that follows.

    LCModel assumes ¹H, unless the centre (PPMCEN) has been changed for another nucleus.
    """
    centre_ppm = control.number("PPMCEN")
    if centre_ppm is not None:
        header.values["SpecFreqChemShift"] = centre_ppm
    if hints.nucleus is None and centre_ppm in (None, profile_of(PROTON).centre_ppm):
        header.values["ResonantNucleus"] = [PROTON]
        header.notes.append("The nucleus is taken as 1H, as LCModel does.")
