"""Checks that a scan's acquisition parameters are plausible for its nucleus and its sequence.

A wrong unit in a header, or a typing error in a flag, would otherwise go unnoticed. A failed check
gives a warning that names the value, its origin and the flag that corrects it. There are also
warnings for scans that our models do not describe, such as edited or metabolite-nulled scans.
"""

from collections.abc import Iterator
from math import inf

from napari_mrsi.model.acquisition import MAX_DELAY_S, Acquisition, Fact, Origin
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import normalise_name
from napari_mrsi.model.nuclei import NUCLEUS_PROFILES, profile_of
from napari_mrsi.settings.simulation import SEQUENCE_TITLES

# The codes of the warnings.
IMPLAUSIBLE_CODE = "implausible"
EDITED_CODE = "edited"
NULLED_CODE = "nulled"
UNSUPPRESSED_CODE = "unsuppressed"
BROKEN_CYCLE_CODE = "part-of-a-cycle"

RECHECKED_CODES = (IMPLAUSIBLE_CODE, EDITED_CODE, NULLED_CODE)
"""Warnings with these codes are dropped and worked out again when a fact is corrected."""
UNSUITED_SCAN_CODES = (EDITED_CODE, NULLED_CODE, UNSUPPRESSED_CODE, BROKEN_CYCLE_CODE)
"""These codes mark a scan that none of our models describes, so every voxel becomes doubtful.

A scan's file does not store messages. So each of these warnings must follow from a fact of the
`Acquisition`, which is stored in the header or in the processing history that we add to it.
"""

# Field strengths of real magnets. Those that are sold as 3 T have 2.89 or 3.00 T.
_COMMON_FIELDS_T = (1.495, 2.893, 3.0, 4.7, 7.0)
_OTHER_FIELDS_T = (
    0.55, 1.0, 2.0, 2.1, 2.35, 4.0, 5.0, 5.9, 9.4, 10.5, 11.1, 11.75, 14.1, 15.2, 16.4, 17.4, 18.8,
)  # fmt: skip
_MIN_FIELD_T, _MAX_FIELD_T = 0.04, 29
"""The range of field strengths that is accepted for a magnet that is not listed."""
_FIELD_TOLERANCE = 0.015
"""The relative difference within which a field strength matches a listed magnet."""
_OTHER_NUCLEUS_TOLERANCE = 0.005
"""The closer match that is needed to suggest that the frequency belongs to another nucleus."""

_MIN_BANDWIDTH_FACTOR, _MAX_BANDWIDTH_FACTOR = 1 / 8, 50
"""The plausible range of the spectral width, as multiples of the nucleus's typical width."""
_MAX_CENTRE_FROM_WATER_PPM = 6.0
"""How far the centre of the spectrum may lie from water, for a nucleus that has a water signal."""
_MAX_PHOSPHORUS_CENTRE_PPM = 30.0
"""How far the centre of a ³¹P spectrum may lie from 0 ppm."""

# The plausible ranges of the sequence's timings and of its flip angle.
_MIN_ECHO_TIME_S = {"press": 5e-3, "semi-laser": 12e-3, "steam": 5e-4, "spin-echo": 5e-4}
_MAX_ECHO_TIME_S = 0.6
_MIN_REPETITION_TIME_S, _MAX_REPETITION_TIME_S = 5e-3, 60.0
_MIN_MIXING_TIME_S, _MAX_MIXING_TIME_S = 1e-3, 2.0
_MIN_FLIP_ANGLE_DEG, _MAX_FLIP_ANGLE_DEG = 0.1, 180

_MIN_INVERSION_TIME_S, _MAX_INVERSION_TIME_S = 0.05, 5
"""An inversion time in this range gives a warning that the signals are weighted by T1."""
_MIN_NULLING_TIME_S, _MAX_NULLING_TIME_S = 0.45, 0.9
"""The inversion times that null the metabolites. Fat is nulled earlier, by 0.25 s."""


def acquisition_warnings(acquisition: Acquisition) -> Iterator[Message]:
    """Yield a warning for each doubtful fact, whether it came from the header or from the user."""
    yield from _frequency_axis_warnings(acquisition)
    yield from _timing_warnings(acquisition)
    yield from _flip_angle_warnings(acquisition)
    yield from _inversion_warnings(acquisition)
    yield from _editing_warnings(acquisition)
    yield from broken_cycle_warnings(acquisition)


def _implausible_warning(fact: Fact, subject: str, problem: str, flag: str) -> Message:
    """Return the warning for an implausible fact. ``subject`` names the fact and its value."""
    text = f"{subject}, {fact.origin_text}, {problem}. If it is wrong, give {flag}."
    return Message.warning(IMPLAUSIBLE_CODE, text)


def _frequency_axis_warnings(acquisition: Acquisition) -> Iterator[Message]:
    """Yield warnings about the spectrometer frequency, the bandwidth and the centre."""
    nucleus = acquisition.nucleus.value
    profile = profile_of(nucleus)
    frequency, dwell, centre = (
        acquisition.frequency_mhz,
        acquisition.dwell_s,
        acquisition.centre_ppm,
    )

    if problem := _field_strength_problem(nucleus, frequency.value):
        subject = f"The frequency of {frequency.value:g} MHz"
        yield _implausible_warning(frequency, subject, problem, "--frequency-mhz or --nucleus")

    width_ppm = 1 / (dwell.value * frequency.value)
    typical_ppm = profile.typical_bandwidth_ppm
    if not _MIN_BANDWIDTH_FACTOR * typical_ppm <= width_ppm <= _MAX_BANDWIDTH_FACTOR * typical_ppm:
        subject = f"The bandwidth of {1 / dwell.value:g} Hz"
        problem = f"spans {width_ppm:.3g} ppm, which is not usual for {nucleus}"
        yield _implausible_warning(dwell, subject, problem, "--bandwidth-hz")

    max_distance_ppm = inf
    if profile.water_ppm:
        max_distance_ppm = _MAX_CENTRE_FROM_WATER_PPM
    elif profile.is_phosphorus:
        max_distance_ppm = _MAX_PHOSPHORUS_CENTRE_PPM
    if abs(centre.value - profile.centre_ppm) > max_distance_ppm:
        subject = f"The centre of {centre.value:g} ppm"
        problem = f"is far from the peaks of {nucleus}"
        yield _implausible_warning(centre, subject, problem, "--centre-ppm")


def _field_strength_problem(nucleus: str, frequency_mhz: float) -> str:
    """Return a phrase that says why the frequency is doubtful for the nucleus, or "" if it is not.

    The frequency is doubtful if it matches no listed magnet but would match a common magnet for
    another nucleus, or if no magnet could have such a field.
    """
    if nucleus not in NUCLEUS_PROFILES:
        return ""
    field_t = frequency_mhz / profile_of(nucleus).mhz_per_tesla
    if _matching_magnet_t(field_t, _COMMON_FIELDS_T + _OTHER_FIELDS_T, _FIELD_TOLERANCE):
        return ""

    problem = f"means {field_t:.3g} T for {nucleus}"
    for other_nucleus, profile in NUCLEUS_PROFILES.items():
        other_field_t = frequency_mhz / profile.mhz_per_tesla
        magnet_t = _matching_magnet_t(other_field_t, _COMMON_FIELDS_T, _OTHER_NUCLEUS_TOLERANCE)
        if magnet_t:
            return f"{problem}, but {magnet_t:.2g} T for {other_nucleus}"
    return "" if _MIN_FIELD_T < field_t < _MAX_FIELD_T else problem


def _matching_magnet_t(
    field_t: float, magnets_t: tuple[float, ...], tolerance: float
) -> float | None:
    """Return the first magnet's field that is within a relative tolerance of a field, or None."""
    return next((magnet for magnet in magnets_t if abs(field_t / magnet - 1) < tolerance), None)


def _timing_warnings(acquisition: Acquisition) -> Iterator[Message]:
    """Yield warnings about the echo time, the repetition time, the mixing time and the delay."""
    sequence = acquisition.sequence.value
    sequence_title = SEQUENCE_TITLES[sequence] if sequence else "spectroscopy"

    def check(title: str, fact: Fact, low_s: float, high_s: float, flag: str) -> Iterator[Message]:
        if fact.value and not low_s <= fact.value <= high_s:
            subject = f"The {title} of {1e3 * fact.value:g} ms"
            problem = f"is too {'short' if fact.value < low_s else 'long'} for {sequence_title}"
            yield _implausible_warning(fact, subject, problem, flag)

    echo_time = acquisition.echo_time_s
    min_echo_s = 0.0 if acquisition.echo_is_delay else _MIN_ECHO_TIME_S.get(sequence or "", 0.0)
    yield from check("echo time", echo_time, min_echo_s, _MAX_ECHO_TIME_S, "--echo-time-ms")

    # TR must exceed TE. If TE is itself too long, TE is the doubtful value, and TR is not checked.
    echo_s = echo_time.value or 0
    if echo_s <= _MAX_ECHO_TIME_S:
        is_phosphorus = profile_of(acquisition.nucleus.value).is_phosphorus
        yield from check(
            "repetition time",
            acquisition.repetition_time_s,
            max(_MIN_REPETITION_TIME_S, echo_s),
            _MAX_REPETITION_TIME_S,
            "--tr-s" if is_phosphorus else "--repetition-time-ms",
        )

    mixing_time = acquisition.mixing_time_s
    yield from check(
        "mixing time", mixing_time, _MIN_MIXING_TIME_S, _MAX_MIXING_TIME_S, "--mixing-time-ms"
    )
    yield from check("delay", acquisition.delay_s, -inf, MAX_DELAY_S, "--delay-ms")


def _flip_angle_warnings(acquisition: Acquisition) -> Iterator[Message]:
    """Yield a warning if the flip angle is outside its plausible range."""
    angle = acquisition.flip_angle_deg
    if angle.value and not _MIN_FLIP_ANGLE_DEG <= angle.value < _MAX_FLIP_ANGLE_DEG:
        subject = f"The flip angle of {angle.value:g}°"
        problem = "would excite almost no signal"
        yield _implausible_warning(angle, subject, problem, "--flip-angle-deg")


def _inversion_warnings(acquisition: Acquisition) -> Iterator[Message]:
    """Yield a warning for a ¹H scan with an inversion pulse, which our models do not include."""
    inversion_s = acquisition.inversion_time_s.value or 0
    has_inversion = _MIN_INVERSION_TIME_S < inversion_s < _MAX_INVERSION_TIME_S
    if not (has_inversion and profile_of(acquisition.nucleus.value).has_water_and_fat):
        return

    text = (
        f"The header's InversionTime is {1e3 * inversion_s:g} ms, so each signal is weighted "
        "by its T1, and ratios of signals are not ratios of concentrations."
    )
    if _MIN_NULLING_TIME_S < inversion_s < _MAX_NULLING_TIME_S:
        text += " That nulls the metabolites: give such a scan as --nulled-file."
        yield Message.warning(NULLED_CODE, text)
    else:
        yield Message.warning(IMPLAUSIBLE_CODE, text)


def _editing_warnings(acquisition: Acquisition) -> Iterator[Message]:
    """Yield a warning for an edited scan, unless it is the OFF condition.

    A user who has named the sequence gets no warning.
    """
    condition = normalise_name(acquisition.edit_condition.value or "")
    has_editing_pulses = (acquisition.is_edited or bool(condition)) and condition != "off"
    if has_editing_pulses and acquisition.sequence.origin != Origin.USER:
        text = (
            "The header indicates an edited scan, and our presets and simulated basis sets do not "
            "model editing pulses. Choose its OFF condition with --select, or give a basis made "
            "for it with --basis. If it is not edited, or your prior is made for it, give "
            "--sequence."
        )
        yield Message.warning(EDITED_CODE, text)


def broken_cycle_warnings(acquisition: Acquisition) -> Iterator[Message]:
    """Yield a warning for each selection of transients that splits an add-subtract cycle."""
    for selection, period in acquisition.broken_cycles:
        text = (
            f"{selection} is not made of whole cycles of {period} add-subtract steps, so it holds "
            "signal from outside the voxel."
        )
        yield Message.warning(BROKEN_CYCLE_CODE, text)
