"""Building the JSON header of a NIfTI-MRS file that we write.

The result must be valid NIfTI-MRS, even if the header that was read was not. The standard has two
kinds of key. A *standard key* must have a value of a defined type. Any other key is *user-defined*,
and its value must be a dictionary with a "Description".
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_mrsi.io.scans.history import history_header_entry
from napari_mrsi.model.acquisition import CORRECTABLE_FACTS, Origin
from napari_mrsi.model.header import DELAY_KEYS, NUMERIC_FACT_KEYS, as_number, unwrap_header_value
from napari_mrsi.model.spectra import Spectra

# The keys that anonymising removes. The text of the specification and its definitions.json mark
# different keys for removal, so this list has the keys of both.
IDENTIFYING_KEYS = (
    "ManufacturersModelName",
    "DeviceSerialNumber",
    "InstitutionName",
    "InstitutionAddress",
    "PatientName",
    "PatientID",
    "PatientDoB",
    "OriginalFile",
    "ProcessingApplied",
)
_WRONG_TYPE_SUFFIX = "AsFound"
"""A standard key whose value has the wrong type is written with this ending added to its name."""
_DIMENSION_KEY = re.compile(r"dim_\d(_info|_header)?")


def build_json_header(spectra: Spectra, *, anonymise: bool = False) -> dict[str, Any]:
    """Return the scan's header, updated with its current facts, dimensions and history."""
    original = _as_json(spectra.header, anonymise)
    sampling = spectra.sampling
    header: dict[str, Any] = {
        "SpectrometerFrequency": [float(sampling.frequency_mhz)],
        "ResonantNucleus": [sampling.nucleus],
    }
    # An indirect spectral dimension may have its own frequency and nucleus, later in these lists.
    if any(tag.startswith("DIM_INDIRECT") for tag in spectra.extra_dims):
        for key, values in header.items():
            if isinstance(original.get(key), list):
                values.extend(original[key][1:])

    for key, value in original.items():
        if key not in (*header, *DELAY_KEYS) and not _DIMENSION_KEY.fullmatch(key):
            header |= _valid_entry(key, value)

    # The facts that were used, including the user's corrections, replace the original values.
    header["SpectralWidth"] = float(sampling.bandwidth_hz)
    header["SpecFreqChemShift"] = round(sampling.centre_ppm - header.get("RxOffset", 0.0), 12)
    if spectra.delay_s is not None:
        header[DELAY_KEYS[0]] = float(spectra.delay_s)
    for name, keys in NUMERIC_FACT_KEYS.items():
        fact = getattr(spectra.acquisition, name)
        if name in CORRECTABLE_FACTS and fact.origin is Origin.USER:
            header[keys[0]] = float(fact.value)
    return header | _dimension_entries(spectra, original) | history_header_entry(spectra)


def _as_json(value: Any, anonymise: bool) -> Any:
    """Return a value in types that JSON can hold. NaN and infinity become None.

    With ``anonymise``, identifying keys are left out at every depth.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {
            str(key): _as_json(item, anonymise)
            for key, item in value.items()
            if not (anonymise and _is_identifying(str(key)))
        }
    if isinstance(value, list | tuple):
        return [_as_json(item, anonymise) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _is_identifying(key: str) -> bool:
    """Return whether anonymising must remove a key."""
    return key.removesuffix(_WRONG_TYPE_SUFFIX) in IDENTIFYING_KEYS or key.startswith("private_")


def _with_description(value: Any) -> dict[str, Any]:
    """Return a value in the form for a user-defined key, with an empty description if needed."""
    if not isinstance(value, dict):
        return {"Value": value, "Description": ""}
    return value if "Description" in value else {**value, "Description": ""}


def _valid_entry(key: str, value: Any) -> dict[str, Any]:
    """Return a key and its value in a form that the standard allows, as a dictionary of one entry.

    A standard key without a value is dropped. A value of the wrong type is converted if possible,
    and is otherwise moved to a user-defined key.
    """
    from nifti_mrs.definitions import standard_defined

    if key not in standard_defined:
        return {key: _with_description(value)}
    if value is None or value == []:
        return {}
    required_types = standard_defined[key].type
    unwrapped = unwrap_header_value(value)
    as_text = str(unwrapped) if isinstance(unwrapped, int | float) else None
    for candidate in (value, unwrapped, [unwrapped], as_number(unwrapped), as_text):
        if _has_type(candidate, required_types):
            return {key: candidate}
    entry = {"Value": value, "Description": f"{key}, of the wrong type."}
    return {key + _WRONG_TYPE_SUFFIX: entry}


def _has_type(value: Any, types: tuple) -> bool:
    """Return whether a value has a nested type: ``(list, str)`` is a non-empty list of strings."""
    if not isinstance(value, types[0]):
        return False
    return len(types) == 1 or (bool(value) and all(_has_type(item, types[1:]) for item in value))


def _dimension_entries(spectra: Spectra, original: dict[str, Any]) -> dict[str, Any]:
    """Return the header keys for the scan's extra dimensions: dim_5, dim_5_info and so on.

    Processing may have removed a dimension, so a remaining dimension may have had another number
    in the ``original`` header. It is found there by its tag.
    """
    entries: dict[str, Any] = {}
    unmatched_keys = ["dim_5", "dim_6", "dim_7"]
    tags_and_sizes = zip(spectra.extra_dims, spectra.shape[4:], strict=True)
    for number, (tag, size) in enumerate(tags_and_sizes, 5):
        new_key = f"dim_{number}"
        entries[new_key] = tag
        old_key = next((key for key in unmatched_keys if original.get(key) == tag), None)
        if old_key is None:
            continue
        unmatched_keys.remove(old_key)
        info = original.get(f"{old_key}_info")
        if isinstance(info, str):
            entries[f"{new_key}_info"] = info
        if dimension_header := _valid_dimension_header(original.get(f"{old_key}_header"), size):
            entries[f"{new_key}_header"] = dimension_header
    return entries


def _valid_dimension_header(dimension_header: Any, size: int) -> dict[str, Any]:
    """Return those entries of a dimension's header that give a value for each of its indices.

    Such an entry is either a list of ``size`` values, or a start and an increment.
    """
    from nifti_mrs.definitions import standard_defined

    if not isinstance(dimension_header, dict):
        return {}
    valid_entries = {}
    for key, entry in dimension_header.items():
        is_wrapped = isinstance(entry, dict) and "Value" in entry
        values = entry["Value"] if is_wrapped else entry
        is_full_list = isinstance(values, list) and len(values) == size
        is_even_series = isinstance(values, dict) and {"start", "increment"} <= set(values)
        if not (is_full_list or is_even_series):
            continue
        if key in standard_defined:
            valid_entries[key] = values
        else:
            valid_entries[key] = _with_description(entry if is_wrapped else {"Value": values})
    return valid_entries
