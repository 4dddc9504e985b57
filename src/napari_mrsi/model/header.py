"""The facts that a NIfTI-MRS header states, whichever reader filled it in."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from napari_mrsi.model.acquisition import CORRECTABLE, Acquisition, Origin, agree, stated
from napari_mrsi.model.point_spread import PointSpread
from napari_mrsi.settings.simulation import PulseSequence

DELAY_KEYS = ("AcquisitionStartTime", "AcqusitionStartTime")  # the second before version 0.6
ENCODING_KEY, SCALE_KEY = "PhaseEncoding", "ScaleOfSamples"
NUMBER_KEYS = {
    "start_time_s": DELAY_KEYS,
    "echo_time_s": ("EchoTime",),
    "repetition_time_s": ("RepetitionTime",),
    "mixing_time_s": ("MixingTime",),
    "inversion_time_s": ("InversionTime",),
    "flip_angle_deg": ("ExcitationFlipAngle",),
    "averages": ("NumberOfAverages", "NumberOfTransients"),
    "duration_s": ("ScanDuration",),
}
LONGEST_S = {"EchoTime": 5, "MixingTime": 5, "RepetitionTime": 200} | dict.fromkeys(DELAY_KEYS, 0.1)
"""Past any real sequence's: a longer time is in another unit."""
_NAME_KEYS = ("SequenceName", "PulseSequenceFile", "PulseSequenceType", "ProtocolName")
_NAMES: dict[PulseSequence, str] = {
    "semi-laser": r"laser|slsr",
    "steam": r"steam|\bst\b|probe s\b",
    "press": r"(?<!sup)press|(svs|csi) ?se\b|probe p\b",
    "spin-echo": r"special|spin ?echo|\bse\b",
    "pulse-acquire": r"\bfid\b|csifid|fidcsi|isis|pulse ?acq|nspect|single ?pulse|\bs ?puls?\b",
}
_EDITED = r"mega|hermes|hercules|mpress|mslaser|\bedit|jpress|svs ed\b|svs herc|\bgaba\b"
_ADD_SUBTRACT = {r"special": 2, r"(?<!cr)isis": 8}


def with_header(acquisition: Acquisition, header: Mapping[str, Any]) -> Acquisition:
    """The acquisition with what a header says of the sequence. The user's corrections stay."""
    facts: dict[str, Any] = {}
    for name, keys in NUMBER_KEYS.items():
        for key in keys:
            value = as_number(header.get(key))
            if value is None or abs(value) > LONGEST_S.get(key, math.inf):
                continue
            if value > 0 or key in DELAY_KEYS or (key == "EchoTime" and value == 0):
                facts.setdefault(name, stated(value, key))
    names = {key: name for key in _NAME_KEYS if isinstance(name := bare(header.get(key)), str)}
    is_fid = is_pulse_acquire(header)
    for key, name in names.items():
        if sequence := "pulse-acquire" if is_fid else sequence_named(name):
            facts.setdefault("sequence", stated(sequence, key))
    condition = bare(header.get("EditCondition"))
    if isinstance(condition, list) and len(condition) == 1:  # the standard wants a list
        (condition,) = condition
    if isinstance(condition, str):
        facts["edit_condition"] = stated(condition, "EditCondition")
    with suppress(TypeError, ValueError):
        box = np.array(bare(header.get("VOI")), float).reshape(16)
        if np.isfinite(box).all():
            facts["excited_volume"] = stated(tuple(box.tolist()), "VOI")
    if spread := point_spread_from(bare(header.get(ENCODING_KEY))):
        facts["point_spread"] = facts["noise_spread"] = stated(spread, ENCODING_KEY)
    words = " ".join(map(_words, names.values()))
    edited = bool(re.search(_EDITED, words) or header.get("EditTarget"))
    steps = next((count for name, count in _ADD_SUBTRACT.items() if re.search(name, words)), 1)
    own = {name: getattr(acquisition, name) for name in CORRECTABLE}
    given = {name: fact.value for name, fact in own.items() if fact.origin is Origin.USER}
    # A header that we wrote holds the correction, and no longer what the scanner stated.
    facts = {name: fact for name, fact in facts.items() if not agree(fact.value, given.get(name))}
    facts |= {"echo_is_delay": is_fid, "edited": edited, "add_subtract_steps": steps}
    return replace(acquisition, **facts).corrected(given)


def point_spread_from(fields: Any) -> PointSpread | None:
    """None unless these are the fields of a `PointSpread`."""
    try:
        spread = PointSpread(**fields)
        x, y, z = map(int, spread.matrix)
        sound = 0 <= spread.edge <= 1 and 0 < spread.taper <= 1 <= spread.averages < 1e6
        sound &= 0 < spread.reach < 2
    except (TypeError, ValueError, OverflowError):
        return None
    return spread._replace(matrix=(x, y, z)) if sound and min(x, y, z) >= 0 else None


def sequence_named(text: str) -> PulseSequence | None:
    """The sequence that a vendor's name, such as ``*svs_se``, stands for."""
    words = _words(text)
    return next((name for name, pattern in _NAMES.items() if re.search(pattern, words)), None)


def is_pulse_acquire(header: Mapping[str, Any]) -> bool:
    """Whether the sequence is a plain FID for certain."""
    name = str(header.get("SequenceName", "")).lower()
    words = re.findall("[a-z]+", name.replace("\\", "/").rpartition("/")[2])
    return any(re.fullmatch("(csi|svs|mrsi)?fid(csi|mrsi|all)?", w) for w in words) and not any(
        re.fullmatch("se|st|echo|press|steam|s?laser", word) for word in words
    )


def bare(value: Any) -> Any:
    """A header's value without the description that a user-defined key wraps it in."""
    return value.get("Value") if isinstance(value, Mapping) else value


def as_number(value: Any) -> float | None:
    """A finite number, also from text, from a list's first item or from under ``Value``."""
    if isinstance(value := bare(value), list):
        value = value[0] if value else None
    if isinstance(value, bool) or not isinstance(value, Real | str):
        return None
    try:
        number = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def _words(text: str) -> str:
    return re.sub(r"[^a-z]+", " ", text[:500].lower())
