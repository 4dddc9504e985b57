"""Converting a vendor's files with spec2nii, and choosing among the scans that it writes.

spec2nii runs in a process of its own and writes NIfTI-MRS files, which are then read as usual. One
input may give several scans, such as a spectrum and its water reference.

Below is what spec2nii 0.8.15 assumes or leaves out for each format, according to its source code.
The modules in brackets correct these points or warn about them.

Siemens DICOM (`siemens`, `dicom_spectra`)
    Up to software VE, spec2nii takes the sum of all ``alTE`` entries as the echo time, including
    unused entries, and leaves the inversion time in ms. It needs the private headers, and a
    protocol that files from software VA lack. It stacks the files of a folder as transients, even
    if they are slices. It applies no half-voxel shift to grids from software XA.
Siemens twix (`twix`)
    The echo time is taken from ``alTE[0]``, even if that is only the first of three parts. The
    inversion time is taken from an unused entry, in µs. Samples from before the top of the echo are
    kept. For CSI, all samples are written as zeros.
Siemens RDA (`rda`)
    Every header line must have a value, and five unimportant keys must be present. The length of a
    single voxel's FID is taken from the file's size, so a file that is cut short is not noticed.
Philips DICOM (`philips_dicom`)
    A water reference is assumed to be exactly one frame, and a voxel to be defined by three slabs.
    Only enhanced DICOM is checked for spectral editing. The times of classic DICOM are left in ms.
    CSI is refused.
Philips data/list (`vendors`)
    The columns kx, ky, kz and sign are ignored, so only the last k-space line of a CSI remains.
GE P-file (`vendors`)
    Only a list of known sequences is supported, and every file revision below 12 fails. The
    sequence's name decides which frames are water. CSI is Fourier transformed, with a layout that
    has not been tested.
UIH DICOM, Bruker 2dseq, Philips HYPER
    spec2nii itself warns that the orientation is little tested. It assumes that a 2dseq grid holds
    spectra.
All formats
    Neither the acquisition delay nor the centre of the spectrum is written. A voxel of size 0 makes
    spec2nii fail. The water reference has one of many names, and in twix from software XA it is
    wrongly marked as water-suppressed.
"""

import json
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_mrsi.io import programs
from napari_mrsi.io.scans.listing import split_series
from napari_mrsi.io.scans.nifti_mrs import read_nifti_mrs
from napari_mrsi.io.scans.questions import ChoiceNeeded, ListedScan, k_space_error
from napari_mrsi.io.text import shorten
from napari_mrsi.model.messages import Message
from napari_mrsi.model.nuclei import PROTON
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.selection import pick_single_indices
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints

# The script that the child process runs. One process does all the jobs, because starting spec2nii
# takes longer than converting. spec2nii reads its arguments only from sys.argv. The script also
# drops an affine that is singular or not finite, on which spec2nii would fail.
_SPEC2NII_SCRIPT = """
import json, sys
import numpy as np
from nifti_mrs import create_nmrs

original_create = create_nmrs.gen_nifti_mrs_hdr_ext

def create_without_bad_affine(data, dwell, header, affine=None, **options):
    is_valid = affine is not None and np.isfinite(affine).all() and np.linalg.det(affine[:3, :3])
    return original_create(data, dwell, header, affine if is_valid else None, **options)

create_nmrs.gen_nifti_mrs_hdr_ext = create_without_bad_affine
from spec2nii.spec2nii import main

for arguments in json.loads(sys.argv[1]):
    sys.argv[1:] = arguments
    main()
"""

# spec2nii adds a name to each output file. "main" is our name for the file that has none.
_MAIN_SCAN_NAMES = ("main", "STD_0")
# The water references that suit eddy-current correction best (all gradients are on).
_ECC_WATER_NAMES = ("ref_ecc", "ecc", "rf_off", "vapor_ovs_rfoff")
# The water references that suit concentrations best (there are no saturation bands).
_CONCENTRATION_WATER_NAMES = (
    "ref", "STD_1", "wref", "ref_no_ovs", "quant", "rf_grads_ovs_off", "ws_ovs_off",
)  # fmt: skip

# The formats to suggest if a conversion fails, by spec2nii's subcommand.
_ALTERNATIVE_FORMATS = {
    "dicom": "RDA or twix",
    "rda": "DICOM",
    "twix": "DICOM or RDA",
    "philips_dcm": "SPAR and SDAT",
    "philips_dl": "SPAR and SDAT",
}

# Patterns in spec2nii's output.
_WARNING_LINE = re.compile(r"(?i)warning[:!] *(.+)|^((?:Cannot|Correcting|No orient).+)")
_IRRELEVANT_WARNING = re.compile(
    r"highly experimental|(Deprecation|Future|Syntax|Resource|Runtime)Warning"
)
_SELF_EXPLANATORY_ERROR = r"(?:Unknown|Unsupported|Incompatible|TooMany|inconsistent)\w*: (.+)"
_MISSING_KEY_ERROR = r"KeyError: (.+)|AttributeError: '\w*Dataset' object has no attribute (.+)"
_MAX_WARNINGS = 20


def convert(
    jobs: Sequence[Sequence[str]],
    folder: Path,
    inputs: Sequence[Path],
    source: Path,
    hints: ReadingHints,
    overrides: Mapping[str, Any] = {},
    *,
    is_complete: bool = False,
) -> list[Spectra]:
    """Run spec2nii, and return one scan for each job.

    Parameters
    ----------
    jobs
        For each conversion, spec2nii's subcommand and its arguments, without those for the output.
    folder
        The temporary folder in which spec2nii runs, from `programs.workspace`.
    inputs
        The user's original files.
    source
        The file or folder that the user named, which errors name too.
    hints
        The user's hints. Their ``series`` chooses among several scans in one file.
    overrides
        Values from the vendor's header that replace spec2nii's, under NIfTI-MRS's keys.
    is_complete
        Whether the caller has checked that the files are not cut short. This changes only the
        message if the conversion fails.
    """
    arguments = [[*job, "-o", f"out/{index}", "-f", "scan"] for index, job in enumerate(jobs)]
    command = [sys.executable, "-P", "-u", "-c", _SPEC2NII_SCRIPT, json.dumps(arguments)]
    exit_status, output = programs.run("spec2nii", command, folder, inputs, source)
    files_by_job = [
        sorted((folder / "out" / str(index)).glob("*.nii.gz")) for index in range(len(jobs))
    ]
    if "might not be reconstructed" in output or "Generating empty NIfTI-MRS" in output:
        raise k_space_error("its header", "as Siemens DICOM or RDA, or Bruker 2dseq", source)
    if exit_status != 0 or not all(files_by_job):
        raise _conversion_error(output, jobs[0][0], source, is_complete)

    messages = [Message.warning("spec2nii", text) for text in _extract_warnings(output)]
    if "An unexpected read error" in output:
        text = "The file ends before its measurement does, so transients may be missing."
        messages.append(Message.warning("header", text))

    # spec2nii saw the files under temporary names, so the original names are put back.
    original_names = [file.name for file in inputs]
    scans = []
    for files in files_by_job:
        scan = _read_chosen_scan(files, source, hints, overrides)
        header = {**scan.header, "OriginalFile": original_names}
        scans.append(replace(scan, header=header, messages=(*messages, *scan.messages)))
    return scans


def _conversion_error(output: str, subcommand: str, source: Path, is_complete: bool) -> MrsiError:
    """Return the error to raise when spec2nii has failed, with its reason put in plain words."""
    error_line = programs.failure_reason(output)
    remedy = f"Export the scan as {_ALTERNATIVE_FORMATS.get(subcommand, 'NIfTI-MRS, or as text')}"
    if "CSINotHandledError" in error_line:
        reason = "it does not convert Philips CSI that is stored as DICOM"
    elif error_line.startswith("EOFError"):
        reason = "the header gives two bandwidths, and it stopped to ask which is right"
        remedy = "Convert the scan with spec2nii yourself, and open what it writes"
    elif match := re.match(_MISSING_KEY_ERROR, error_line):
        reason = f"it needs {match[1] or match[2]} in the header, which this file does not have"
    elif match := re.match(_SELF_EXPLANATORY_ERROR, error_line):
        reason = f'it says "{match[1]}"'
    elif re.search("reshape|multiple of element size|broadcast|IncorrectDataDim", error_line):
        reason = "the samples are not laid out as it expects"
    else:
        reason = "it does not know this variant of the format"

    if is_complete:
        return MrsiError(
            f"The file is whole, but spec2nii cannot convert it: {reason}", remedy, source
        )
    remedy += ", or copy it again if the copy may be incomplete"
    return MrsiError(f"spec2nii cannot convert the file: {reason}", remedy, source)


def _extract_warnings(output: str) -> list[str]:
    """Return the warnings in spec2nii's output that matter to the user, each only once."""
    warnings = []
    for line in output.splitlines():
        match = _WARNING_LINE.search(line)
        if match and not _IRRELEVANT_WARNING.search(line):
            text = " ".join((match[1] or match[2]).split())
            warnings.append(f"spec2nii: {shorten(text, 400)}")
    return list(dict.fromkeys(warnings))[:_MAX_WARNINGS]


def _read_chosen_scan(
    files: list[Path], source: Path, hints: ReadingHints, overrides: Mapping[str, Any]
) -> Spectra:
    """Return the scan that the hints name among the output files of one job.

    By default that is the main scan. `ChoiceNeeded` is raised if there is no such scan.
    """
    files_by_name = {_scan_name(file): file for file in files}
    names = list(files_by_name)
    series_number, requested_name = split_series(hints.series)
    series_prefix = f"{series_number}:" if series_number else ""
    if requested_name:
        name = _resolve_water_name(requested_name, names) or requested_name
    elif len(names) == 1:
        name = names[0]
    else:
        name = next((candidate for candidate in names if candidate in _MAIN_SCAN_NAMES), "")
    if name not in files_by_name:
        choices = [
            ListedScan("spectra", choice, source, series_prefix + choice) for choice in names
        ]
        raise ChoiceNeeded.of(choices, source)

    file = files_by_name[name]
    try:
        # Scanners state water's chemical shift whatever the nucleus. That is right only for 1H.
        if read_nifti_mrs(file, hints, header_only=True).sampling.nucleus != PROTON:
            overrides = {**overrides, "SpecFreqChemShift": None}
        if name in (*_CONCENTRATION_WATER_NAMES, *_ECC_WATER_NAMES):
            overrides = {**overrides, "WaterSuppressed": False}
        spectra = _without_singleton_dimensions(read_nifti_mrs(file, hints, overrides=overrides))
    except MrsiError as error:
        error.source = str(source)  # The user does not know the temporary file.
        raise

    other_series = [series_prefix + other_name for other_name in names if other_name != name]
    if not other_series:
        return spectra
    text = (
        f"Of several scans in the file, '{name}' is read; "
        f"--series {' or '.join(other_series)} reads another."
    )
    return spectra.with_messages(Message.note("series-chosen", text))


def _scan_name(file: Path) -> str:
    """Return the name that spec2nii gave to a scan, such as "ref" for scan_ref.nii.gz."""
    return file.name.removesuffix(".nii.gz").removeprefix("scan").strip("_") or "main"


def _resolve_water_name(requested_name: str, names: list[str]) -> str | None:
    """Return spec2nii's name for the water reference that the user requests, or None.

    "ref" prefers a reference for concentrations, and "ref_ecc" one for eddy-current correction.
    "ref_" followed by a scan's name requests the reference of that scan. If the requested name is
    itself one of the ``names``, the result is None.
    """
    if requested_name in names or not requested_name.startswith("ref"):
        return None
    preferences = {
        "ref": _CONCENTRATION_WATER_NAMES + _ECC_WATER_NAMES,
        "ref_ecc": _ECC_WATER_NAMES + _CONCENTRATION_WATER_NAMES,
    }
    for name in preferences.get(requested_name, ()):
        if name in names:
            return name
    # The reference of a scan has the scan's name, with "ref_" inserted somewhere.
    scan_name = requested_name[len("ref_") :]
    for name in names:
        if name != scan_name and name.replace("ref_", "") == scan_name:
            return name
    return None


def _without_singleton_dimensions(spectra: Spectra) -> Spectra:
    """Return the scan without its extra dimensions of size 1."""
    sizes = spectra.shape[4:]
    return pick_single_indices(spectra, {axis: 0 for axis, size in enumerate(sizes) if size == 1})
