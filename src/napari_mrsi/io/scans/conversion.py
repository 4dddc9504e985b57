"""Running spec2nii in a process of its own, and choosing among the scans that it makes.

What spec2nii 0.8.15 assumes or drops on each route, by its source, and where that is made good:

Siemens DICOM (`siemens`, `dicom_spectra`)
    Up to VE, the echo time is the sum of all ``alTE`` slots, used or not, and the inversion time
    stays in ms. It needs the private headers, and a protocol that VA lacks. A folder's files are
    stacked as transients, also where they are slices. XA grids get no half-voxel shift.
Siemens twix (`twix`)
    The echo time is ``alTE[0]``, also where that is only the first of three parts. The inversion
    time is an unused slot, in µs. Samples from before the echo's top stay. CSI becomes zeros.
Siemens RDA (`rda`)
    Each header line needs a value, and five keys of no importance must be there. A voxel's length
    is taken from the file's, so a file that is cut short passes.
Philips DICOM (`philips_dicom`)
    A water reference is taken to be exactly one frame, and a voxel to be three slabs. Only
    enhanced files are checked for editing. Classic files keep their times in ms. CSI is refused.
Philips data/list (`vendors`)
    kx, ky, kz and the sign are ignored, so of CSI the last line of k-space is left.
GE P-file (`vendors`)
    It knows a list of sequences, and fails on every revision under 12. Which frames are water goes
    by the sequence's name. CSI is Fourier transformed, on an untested layout.
UIH DICOM, Bruker 2dseq, Philips HYPER
    The orientation is little tested, as it warns. A 2dseq grid is taken to hold spectra.
All
    No delay and no centre of the band is written. A voxel of size 0 stops it. A water reference
    has one of many names, and in XA twix is marked as suppressed.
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
from napari_mrsi.io.scans.questions import ChoiceNeeded, Scan, in_k_space
from napari_mrsi.io.text import shortened
from napari_mrsi.model.messages import Message
from napari_mrsi.model.nuclei import PROTON
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.selection import pick
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints

# spec2nii takes its arguments only from sys.argv. One process does all the jobs, since starting
# takes longer than converting. An affine that places nothing is left out.
_EACH_JOB = """
import json, sys
import numpy as np
from nifti_mrs import create_nmrs
make = create_nmrs.gen_nifti_mrs_hdr_ext
def placed(data, dwell, header, affine=None, **rest):
    sound = affine is not None and np.isfinite(affine).all() and np.linalg.det(affine[:3, :3])
    return make(data, dwell, header, affine if sound else None, **rest)
create_nmrs.gen_nifti_mrs_hdr_ext = placed
from spec2nii.spec2nii import main
for sys.argv[1:] in json.loads(sys.argv[1]):
    main()
"""
_MAIN_SCANS = ("main", "STD_0")
# Water as it is best for eddy currents (all gradients on), and for amounts (no saturation bands).
_WATER_FOR_ECC = ("ref_ecc", "ecc", "rf_off", "vapor_ovs_rfoff")
_WATER = ("ref", "STD_1", "wref", "ref_no_ovs", "quant", "rf_grads_ovs_off", "ws_ovs_off")
_NOISE = re.compile(r"highly experimental|(Deprecation|Future|Syntax|Resource|Runtime)Warning")
_INSTEAD = {
    "dicom": "RDA or twix",
    "rda": "DICOM",
    "twix": "DICOM or RDA",
    "philips_dcm": "SPAR and SDAT",
    "philips_dl": "SPAR and SDAT",
}
_OWN_WORDS = r"(?:Unknown|Unsupported|Incompatible|TooMany|inconsistent)\w*: (.+)"
_LACKS = r"KeyError: (.+)|AttributeError: '\w*Dataset' object has no attribute (.+)"


def convert(
    jobs: Sequence[Sequence[str]],
    folder: Path,
    inputs: Sequence[Path],
    source: Path,
    hints: ReadingHints,
    keys: Mapping[str, Any] = {},
    *,
    whole: bool = False,
) -> list[Spectra]:
    """The scan that each list of spec2nii's arguments gives, when it is run in a workspace.

    ``keys`` are from the vendor's own header, and replace spec2nii's. ``whole`` is whether the
    files are known to be.
    """
    arguments = [[*job, "-o", f"out/{n}", "-f", "scan"] for n, job in enumerate(jobs)]
    command = [sys.executable, "-P", "-u", "-c", _EACH_JOB, json.dumps(arguments)]
    status, output = programs.run("spec2nii", command, folder, inputs, source)
    made = [sorted((folder / "out" / str(n)).glob("*.nii.gz")) for n in range(len(jobs))]
    if "might not be reconstructed" in output or "Generating empty NIfTI-MRS" in output:
        raise in_k_space("its header", "as Siemens DICOM or RDA, or Bruker 2dseq", source)
    if status or not all(made):
        raise _failure(output, jobs[0][0], source, whole)
    said = [Message.warning("spec2nii", text) for text in _warnings(output)]
    if "An unexpected read error" in output:
        text = "The file ends before its measurement does, so transients may be missing."
        said.append(Message.warning("header", text))
    names = [file.name for file in inputs]
    scans = [_chosen(files, source, hints, keys) for files in made]
    return [
        replace(s, header={**s.header, "OriginalFile": names}, messages=(*said, *s.messages))
        for s in scans
    ]


def _failure(output: str, route: str, source: Path, whole: bool) -> MrsiError:
    last = programs.last_words(output)
    remedy = f"Export the scan as {_INSTEAD.get(route, 'NIfTI-MRS, or as text')}"
    if "CSINotHandledError" in last:
        why = "it does not convert Philips CSI that is stored as DICOM"
    elif last.startswith("EOFError"):
        why = "the header gives two bandwidths, and it stopped to ask which is right"
        remedy = "Convert the scan with spec2nii yourself, and open what it writes"
    elif lacks := re.match(_LACKS, last):
        why = f"it needs {lacks[1] or lacks[2]} in the header, which this file does not have"
    elif own := re.match(_OWN_WORDS, last):
        why = f'it says "{own[1]}"'
    elif re.search("reshape|multiple of element size|broadcast|IncorrectDataDim", last):
        why = "the samples are not laid out as it expects"
    else:
        why = "it does not know this variant of the format"
    if whole:
        return MrsiError(
            f"The file is whole, but spec2nii cannot convert it: {why}", remedy, source
        )
    remedy += ", or copy it again if the copy may be incomplete"
    return MrsiError(f"spec2nii cannot convert the file: {why}", remedy, source)


def _warnings(output: str) -> list[str]:
    lines = (line for line in output.splitlines() if not _NOISE.search(line))
    found = (
        re.search(r"(?i)warning[:!] *(.+)|^((?:Cannot|Correcting|No orient).+)", x) for x in lines
    )
    texts = (" ".join((match[1] or match[2]).split()) for match in found if match)
    return list(dict.fromkeys(f"spec2nii: {shortened(text, 400)}" for text in texts))[:20]


def _chosen(
    files: list[Path], source: Path, hints: ReadingHints, keys: Mapping[str, Any]
) -> Spectra:
    """One file may give several scans, such as the spectrum and its water reference."""
    by_name = {
        f.name.removesuffix(".nii.gz").removeprefix("scan").strip("_") or "main": f for f in files
    }
    number, name = split_series(hints.series)
    prefix = f"{number}:" if number else ""
    usual = [n for n in by_name if n in _MAIN_SCANS or len(by_name) == 1]
    name = _water_named(name, list(by_name)) or name or next(iter(usual), None)
    if name not in by_name:
        raise ChoiceNeeded.of([Scan("spectra", n, source, prefix + n) for n in by_name], source)
    try:
        file = by_name.pop(name)
        if read_nifti_mrs(file, hints, header_only=True).sampling.nucleus != PROTON:
            # Scanners give water's shift, whatever the nucleus.
            keys = {**keys, "SpecFreqChemShift": None}
        if name in (*_WATER, *_WATER_FOR_ECC):
            keys = {**keys, "WaterSuppressed": False}
        spectra = _without_singletons(read_nifti_mrs(file, hints, keys=keys))
    except MrsiError as error:
        error.source = str(source)
        raise
    if not by_name:
        return spectra
    others = " or ".join(prefix + other for other in by_name)
    note = f"Of several scans in the file, '{name}' is read; --series {others} reads another."
    return spectra.with_messages(Message.note("series-chosen", note))


def _water_named(asked: str | None, names: list[str]) -> str | None:
    """The scan that ``ref``, ``ref_ecc`` or ``ref_`` before another scan's name stands for."""
    if not asked or asked in names or not asked.startswith("ref"):
        return None
    usual = {"ref": _WATER + _WATER_FOR_ECC, "ref_ecc": _WATER_FOR_ECC + _WATER}.get(asked, ())
    own = [name for name in names if name != asked[4:] == name.replace("ref_", "")]
    return next((name for name in (*usual, *own) if name in names), None)


def _without_singletons(spectra: Spectra) -> Spectra:
    sizes = spectra.shape[4:]
    return pick(spectra, {axis: 0 for axis, size in enumerate(sizes) if size == 1})
