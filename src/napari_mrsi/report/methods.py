"""What a paper must say of a fit: its settings, its sources and the MRSinMRS checklist.

Header keys are taken by name, never wholesale, so that none about the patient can slip in.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import Field

from napari_mrsi.analysis.maps import named_map
from napari_mrsi.fitters import described_fitter
from napari_mrsi.model.header import as_number, bare
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.summary import SUMMARY_RULE, summarise
from napari_mrsi.model.value_text import figures
from napari_mrsi.report.summary import delay_line, model_name
from napari_mrsi.runtime.version import __version__
from napari_mrsi.settings.declared import Declared

Rows = list[tuple[str, str]]
Redact = Callable[[str], str]

_METHOD_CODES = (
    "basis-simulated",
    "sub-echoes-assumed",
    "fitter",
    "fat",
    "point-spread",
    "frames",
    "kinetics",
    "recovery-start",
)
_BOUNDS = (
    "Cavassila S, Deval S, Huegen C, van Ormondt D, Graveron-Demilly D. Cramér-Rao bounds: an "
    "evaluation tool for quantitation. NMR Biomed 2001;14:278-283."
)
_HSVD = (
    "Barkhuijsen H, de Beer R, van Ormondt D. Improved algorithm for noniterative time-domain "
    "model fitting to exponentially damped magnetic resonance signals. "
    "J Magn Reson 1987;73:553-557."
)
_NIFTI_MRS = (
    "Clarke WT, Bell TK, Emir UE, et al. NIfTI-MRS: a standard data format for magnetic resonance "
    "spectroscopy. Magn Reson Med 2022;88:2358-2370."
)
_MRSINMRS = (
    "Lin A, Andronesi O, Bogner W, et al. Minimum Reporting Standards for in vivo Magnetic "
    "Resonance Spectroscopy (MRSinMRS): experts' consensus recommendations. "
    "NMR Biomed 2021;34:e4484."
)


def settings_rows(result: FitResult, redact: Redact) -> Rows:
    """The settings, but of groups only the changes; each input by its hash, not its name."""
    settings = result.settings
    fields = described_fitter(settings.fitter).Options.model_fields
    rows = [*_declared(settings), *_rows(fields, settings.options)]
    rows += [
        (f"SHA-256 of the {role}", about["sha256"])
        for role, about in result.inputs.items()
        if about.get("sha256")
    ]
    return [(label, redact(text)) for label, text in rows]


def paragraph(result: FitResult, redact: Redact) -> str:
    """What was done, for a paper's methods."""
    steps = [message.text for message in result.messages if message.code == "step"]
    title = described_fitter(result.settings.fitter).title
    program = f"napari-mrsi {__version__}"
    fitted = f"The spectra were fitted in {program} by {title}, with {model_name(result)}."
    sds = "Standard deviations are from the covariance of the fit."
    if result.measured is not None:
        sds += (
            " Unmixed values are from a regression of the amplitudes on the regions, convolved "
            "with the point spread. The regions' SDs count the noise that voxels share and the "
            "residual scatter."
        )
    return redact(" ".join([*steps, fitted, *_of_the_fit(result), sds]))


def _of_the_fit(result: FitResult) -> list[str]:
    return [each.text for each in result.messages if each.code in _METHOD_CODES]


def citations(result: FitResult) -> Rows:
    fitter = described_fitter(result.settings.fitter)
    rows = [(fitter.title, fitter.citation), ("Standard deviations", _BOUNDS)]
    if result.prior is not None and result.prior.sources:
        rows.append(("Prior knowledge", "\n".join(result.prior.sources)))
    if result.data.had("remove_water"):
        rows.append(("Water removal", _HSVD))
    rows += _derivations(result)
    return [*rows, ("NIfTI-MRS and spec2nii", _NIFTI_MRS), ("The checklist", _MRSINMRS)]


def checklist(result: FitResult, redact: Redact) -> dict[str, Rows]:
    """The four parts of MRSinMRS. What the file does not say is an empty text."""
    parts = _scan_items(result) | _fit_items(result)
    return {part: [(item, redact(text)) for item, text in rows] for part, rows in parts.items()}


def _scan_items(result: FitResult) -> dict[str, Rows]:
    data = result.data
    sampling, geometry, facts = data.sampling, data.geometry, data.acquisition

    def said(*keys: str) -> str:
        values = (bare(data.header.get(key)) for key in keys)
        return ", ".join(dict.fromkeys(_text(v)[:200] for v in values if v not in (None, "")))

    def numbers(unit: str, factor: float, found: dict[str, float | None]) -> str:
        return ", ".join(f"{k} {v * factor:g}{unit}" for k, v in found.items() if v is not None)

    field = f"{sampling.nucleus} at {sampling.frequency_mhz:.6g} MHz"
    if np.isfinite(sampling.field_t):
        field = f"{sampling.field_t:.2f} T ({field})"
    size = f"{_by(geometry.voxel_size_mm)} mm" if geometry.positioned else ""
    further = [f"{sampling.n_points} points at {sampling.bandwidth_hz:.6g} Hz"]
    if geometry.n_voxels > 1:
        further.append(f"matrix {_by(geometry.shape)}")
        if geometry.positioned:
            further.append(f"field of view {_by(geometry.voxel_size_mm * geometry.shape)} mm")
    further.append(numbers("°", 1, {"flip angle": facts.flip_angle_deg.value}))
    times = {"TR": facts.repetition_time_s.value, "TE": facts.echo_time_s.value}
    times |= {"TI": as_number(data.header.get("InversionTime")), "TM": facts.mixing_time_s.value}
    return {
        "1. Hardware": [
            ("a. Field strength", field),
            ("b. Manufacturer", said("Manufacturer")),
            ("c. Model and software", said("ManufacturersModelName", "SoftwareVersions")),
            ("d. RF coils", said("TxCoil", "RxCoil")),
            ("e. Additional hardware", ""),
        ],
        "2. Acquisition": [
            ("a. Pulse sequence", said("SequenceName", "ProtocolName")),
            ("b. Location of the volume", ""),
            ("c. Nominal voxel size", size),
            ("d. Repetition and echo time", numbers(" ms", 1e3, times)),
            ("e. Acquisitions per spectrum", said("NumberOfTransients", "NumberOfAverages")),
            ("f. Further parameters", "; ".join(filter(None, further))),
            ("g. Water suppression", said("WaterSuppressionType") or said("WaterSuppressed")),
            ("h. Shimming", ""),
            ("i. Triggering or motion correction", said("SequenceTriggered")),
        ],
    }


def _fit_items(result: FitResult) -> dict[str, Rows]:
    def median(name: str) -> str:
        shown = named_map(result, name)
        return f"{figures(summarise(shown).median)} {shown.unit}".strip()

    reference = f" of {result.prior.reference_peak.name}" if result.prior else ""
    ratios = (named_map(result, name).title for name in result.settings.ratios)
    outputs = ["amplitudes in the scan's units", *ratios, *result.derived]
    assumptions = [
        f"Fitted with {model_name(result)}: {', '.join(result.metabolites)}.",
        *_of_the_fit(result),
        f"Acquisition delay {delay_line(result)}.",
        *(
            [f"The first {result.skipped_points} points are left out."]
            * (result.skipped_points > 0)
        ),
        *(
            ["The derived maps' formulas and constants are under What to cite."]
            * bool(result.derived)
        ),
        "Amplitudes and their plain ratios are not corrected for relaxation or saturation.",
    ]
    title = described_fitter(result.settings.fitter).title
    return {
        "3. Data analysis": [
            ("a. Software", f"napari-mrsi {__version__}, {title}"),
            ("b. Processing steps", "\n".join(_steps(result)) or "None before the fit"),
            ("c. Output measure", "; ".join(outputs)),
            ("d. References and assumptions", "\n".join(assumptions)),
        ],
        "4. Data quality": [
            (
                "a. Reported variables",
                f"Median SNR {median('SNR')} and linewidth {median('Linewidth')}{reference}",
            ),
            ("b. Exclusion criteria", f"This report's statistics are over {SUMMARY_RULE}"),
            (
                "c. Quality of the fit",
                f"An SD for each value, from the fit's covariance; "
                f"median R factor {median('R factor')}",
            ),
            ("d. Sample spectrum", "See Fits, above"),
        ],
    }


def _derivations(result: FitResult) -> Rows:
    """Each method once, with the maps that it made."""
    names: dict[str, list[str]] = {}
    for name, derived in result.derived.items():
        names.setdefault(derived.method, []).append(name)
    return [
        (", ".join(maps) if len(maps) < 4 else f"{maps[0]} and {len(maps) - 1} more", method)
        for method, maps in names.items()
    ]


def _steps(result: FitResult) -> list[str]:
    """Our own steps in full. Other programs' details often hold paths, so only their methods."""
    applied = result.data.header.get("ProcessingApplied")
    steps = [s for s in applied if isinstance(s, Mapping)] if isinstance(applied, list) else []
    return [
        f"{step.get('Method')}: {step.get('Details')}"
        if step.get("Program") == "napari-mrsi"
        else f"{step.get('Method')} ({step.get('Program')})"
        for step in steps
    ]


def _declared(settings: Declared) -> Iterator[tuple[str, str]]:
    return _rows(type(settings).model_fields, dict(settings))


def _rows(fields: Mapping[str, Any], values: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        field = fields.get(key) or Field()
        if isinstance(value, Declared):
            usual = dict(_declared(field.default))
            yield from (row for row in _declared(value) if usual.get(row[0]) != row[1])
        elif key != "options" and value not in (None, (), [], {}):
            is_path = isinstance(value, str) and any(slash in value for slash in "/\\")
            unit = {"ms": " ms", "hz": " Hz", "ppm": " ppm", "s": " s", "deg": "°", "mhz": " MHz"}
            text = "a file" if is_path else _text(value) + unit.get(key.rpartition("_")[2], "")
            yield field.title or key, text


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    if isinstance(value, tuple | list):
        return ("; " if value and isinstance(value[0], tuple | list) else ", ").join(
            map(_text, value)
        )
    return f"{value:g}" if isinstance(value, float) else str(value)


def _by(sizes: Any) -> str:
    return " × ".join(f"{size:.4g}" for size in np.asarray(sizes))
