"""Whether a scan's facts are ones that a real scan of its nucleus and sequence could have."""

from collections.abc import Iterator
from math import inf

from napari_mrsi.model.acquisition import LONGEST_DELAY_S, Acquisition, Fact, Origin
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import loose
from napari_mrsi.model.nuclei import PROFILES, profile_of
from napari_mrsi.settings.simulation import SEQUENCE_TITLES

IMPLAUSIBLE, EDITED, NULLED, UNSUPPRESSED = "implausible", "edited", "nulled", "unsuppressed"
RECHECKED = (IMPLAUSIBLE, EDITED, NULLED)
UNLOCALISED = "part-of-a-cycle"
UNSUITED = (EDITED, NULLED, UNSUPPRESSED, UNLOCALISED)
"""The codes of scans that no model of ours describes, so that every voxel is doubtful.

A file does not store messages. So each of these must follow from a fact of the `Acquisition`, which
the header or our history in it does store.
"""
# In tesla. Magnets that are sold as 3 T have 2.89 or 3.00.
_COMMON_FIELDS = (1.495, 2.893, 3.0, 4.7, 7.0, 9.4, 11.75)
_RARE_FIELDS = (0.55, 1.0, 2.0, 2.1, 2.35, 4.0, 5.0, 5.9, 10.5, 11.1, 14.1, 15.2, 16.4, 17.4, 18.8)
_SHORTEST_ECHO_S = {"press": 5e-3, "semi-laser": 12e-3, "steam": 5e-4, "spin-echo": 5e-4}
_LONGEST_ECHO_S = 0.6
_NULLS_METABOLITES_S = 0.45  # fat is nulled by 0.25 s


def doubts(facts: Acquisition) -> Iterator[Message]:
    """A warning for each doubtful fact, whoever gave it. It names the field and the flag."""
    nucleus, frequency_mhz = facts.nucleus.value, facts.frequency_mhz.value
    profile, sequence = profile_of(nucleus), facts.sequence.value
    width_ppm = 1 / (facts.dwell_s.value * frequency_mhz)
    kind = SEQUENCE_TITLES[sequence] if sequence else "spectroscopy"

    def doubt(fact: Fact, what: str, why: str, flag: str) -> Message:
        return Message.warning(
            IMPLAUSIBLE, f"{what}, {fact.whence}, {why}. If it is wrong, give {flag}."
        )

    if why := _odd_field(nucleus, frequency_mhz):
        what = f"The frequency of {frequency_mhz:g} MHz"
        yield doubt(facts.frequency_mhz, what, why, "--frequency-mhz or --nucleus")
    if not profile.band_ppm / 8 <= width_ppm <= 50 * profile.band_ppm:
        what = f"The bandwidth of {1 / facts.dwell_s.value:g} Hz"
        why = f"spans {width_ppm:.3g} ppm, which is not usual for {nucleus}"
        yield doubt(facts.dwell_s, what, why, "--bandwidth-hz")
    reach_ppm = 6.0 if profile.water_ppm else 30.0 if profile.phosphates else inf
    if abs(facts.centre_ppm.value - profile.centre_ppm) > reach_ppm:
        what = f"The centre of {facts.centre_ppm.value:g} ppm"
        yield doubt(facts.centre_ppm, what, f"is far from the peaks of {nucleus}", "--centre-ppm")

    echo, repetition = facts.echo_time_s, facts.repetition_time_s
    echoes = 0.0 if facts.echo_is_delay else _SHORTEST_ECHO_S.get(sequence or "", 0.0)
    tr_flag = "--tr-s" if profile.phosphates else "--repetition-time-ms"
    for title, fact, low, high, flag in (
        ("echo time", echo, echoes, _LONGEST_ECHO_S, "--echo-time-ms"),
        ("repetition time", repetition, max(5e-3, echo.value or 0), 60.0, tr_flag),
        ("mixing time", facts.mixing_time_s, 1e-3, 2.0, "--mixing-time-ms"),
        ("delay", facts.delay_s, -inf, LONGEST_DELAY_S, "--delay-ms"),
    ):
        if fact.value and not low <= fact.value <= high:
            if fact is repetition and (echo.value or 0) > _LONGEST_ECHO_S:
                continue  # the echo time is the doubtful one
            why = f"is too {'short' if fact.value < low else 'long'} for {kind}"
            yield doubt(fact, f"The {title} of {1e3 * fact.value:g} ms", why, flag)
    if (angle := facts.flip_angle_deg).value and not 0.1 <= angle.value < 180:
        why = "would excite next to nothing"
        yield doubt(angle, f"The flip angle of {angle.value:g}°", why, "--flip-angle-deg")
    yield from _prepared(facts)
    yield from unlocalised(facts)


def unlocalised(facts: Acquisition) -> Iterator[Message]:
    """A warning for each selection that broke add-subtract cycles."""
    for selection, period in facts.broken_cycles:
        text = (
            f"{selection} is not made of whole cycles of {period} add-subtract steps, so it holds "
            "signal from outside the voxel."
        )
        yield Message.warning(UNLOCALISED, text)


def _prepared(facts: Acquisition) -> Iterator[Message]:
    """Pulses that change the spectrum, and that no model of ours holds."""
    inversion_s = facts.inversion_time_s.value or 0
    if profile_of(facts.nucleus.value).water_and_fat and 0.05 < inversion_s < 5:
        text = (
            f"The header's InversionTime is {1e3 * inversion_s:g} ms, so each signal is weighted "
            "by its T1, and ratios are not those of concentrations."
        )
        if _NULLS_METABOLITES_S < inversion_s < 2 * _NULLS_METABOLITES_S:
            text += " That nulls the metabolites: give such a scan as --nulled-file."
            yield Message.warning(NULLED, text)
        else:
            yield Message.warning(IMPLAUSIBLE, text)
    condition = loose(facts.edit_condition.value or "")
    if (facts.edited or condition) and condition != "off" and facts.sequence.origin != Origin.USER:
        text = (
            "The header tells of an edited scan, and no prior or simulated basis of ours holds "
            "editing pulses. Choose its OFF condition with --select, or give a basis made for it "
            "with --basis. If it is not edited, or your prior is made for it, give --sequence."
        )
        yield Message.warning(EDITED, text)


def _odd_field(nucleus: str, frequency_mhz: float) -> str:
    def at(name: str, fields: tuple[float, ...], within: float) -> float | None:
        own = frequency_mhz / profile_of(name).mhz_per_tesla
        return next((field for field in fields if abs(own / field - 1) < within), None)

    tesla = frequency_mhz / profile_of(nucleus).mhz_per_tesla
    if nucleus not in PROFILES or at(nucleus, _COMMON_FIELDS + _RARE_FIELDS, 0.015):
        return ""
    for other in PROFILES:
        if field := at(other, _COMMON_FIELDS[:5], 0.005):
            return f"means {tesla:.3g} T for {nucleus}, but {field:.2g} T for {other}"
    return "" if 0.04 < tesla < 29 else f"means {tesla:.3g} T for {nucleus}"
