"""Reading the formats in which a basis set is a folder of files: FSL-MRS JSON and jMRUI text.

Each function reads one file and returns it as a small `BasisSet`. `io.basis.files` joins these.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from napari_mrsi.io.jmrui import read_jmrui
from napari_mrsi.io.text import read_text
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.header import as_number
from napari_mrsi.model.nuclei import PROTON, profile_of
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import nucleus_name


def read_json_signal(path: Path) -> BasisSet:
    """Read the one signal of an FSL-MRS JSON file."""
    try:
        document = json.loads(read_text(path))
        signal = document["basis"]
        real = np.array(signal["basis_re"], float)
        imaginary = np.array(signal["basis_im"], float)
        dwell_s = float(signal["basis_dwell"])
        frequency_mhz = float(signal["basis_centre"])
        if real.ndim != 1 or real.shape != imaginary.shape:
            raise ValueError("basis_re and basis_im are not two lists of one length")
    except MrsiError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError, OverflowError) as error:
        raise MrsiError(
            f"This is not a signal of an FSL-MRS basis: {_describe_fault(error)}",
            "Create it again, or take it out of the folder",
            path,
        ) from None

    name = str(signal.get("basis_name") or path.stem)
    # FSL-MRS has the sign convention of NIfTI-MRS files, which is the complex conjugate of ours.
    fid = real - 1j * imaginary
    stated_nucleus = signal.get("basis_nucleus") or _nested_value(document, "seq", "Nucleus")
    nucleus = nucleus_name(str(stated_nucleus)[:20])
    sampling = _make_sampling(len(fid), dwell_s, frequency_mhz, nucleus)
    return BasisSet((name,), fid[None], sampling, echo_time_s=_echo_time_s(document))


def read_jmrui_signals(path: Path) -> BasisSet:
    """Read the signals of a jMRUI text file. A single signal is named after the file."""
    contents = read_jmrui(path)
    if contents.dwell_s is None or contents.frequency_mhz is None:
        key = "SamplingInterval" if contents.dwell_s is None else "TransmitterFrequency"
        raise MrsiError(f"The file gives no {key}", "Add it to the header", path)

    n_signals, n_points = contents.fids.shape
    names = contents.signal_names if n_signals > 1 else (path.stem,)
    if len(names) != n_signals:
        raise MrsiError(
            f"The file has {n_signals} signals and {len(names)} SignalNames",
            "Name each signal, or save each in a file of its own",
            path,
        )
    sampling = _make_sampling(n_points, contents.dwell_s, contents.frequency_mhz, nucleus=None)
    return BasisSet(names, contents.fids, sampling, delay_s=contents.delay_s or 0.0)


def _describe_fault(error: Exception) -> str:
    """Return a phrase that says what is wrong with a JSON file."""
    if isinstance(error, json.JSONDecodeError):
        return f"it is cut short or damaged at line {error.lineno}"
    if isinstance(error, KeyError):
        return f"it has no {error}"
    return str(error)[:100]


def _echo_time_s(document: dict[str, Any]) -> float | None:
    """Return a JSON file's echo time, if it has one. A value of 1 or more is taken to be in ms."""
    echo_time = as_number(_nested_value(document, "meta", "TE"))
    if echo_time is None or echo_time <= 0:
        return None
    return echo_time / 1e3 if echo_time >= 1 else echo_time


def _make_sampling(
    n_points: int, dwell_s: float, frequency_mhz: float, nucleus: str | None
) -> Sampling:
    """Return a sampling with the nucleus's usual centre, or with ¹H's if the nucleus is unknown."""
    centre_ppm = profile_of(nucleus or PROTON).centre_ppm
    return Sampling(n_points, dwell_s, frequency_mhz, nucleus or "", centre_ppm)


def _nested_value(document: dict[str, Any], section: str, key: str) -> Any:
    """Return ``document[section][key]``, or None if there is no such entry."""
    return document[section].get(key) if isinstance(document.get(section), dict) else None
