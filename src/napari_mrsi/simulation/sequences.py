"""From a scan's acquisition to the sequence that is simulated, with each assumption stated."""

from typing import NamedTuple

from napari_mrsi.model.acquisition import Origin
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import loose
from napari_mrsi.model.nuclei import profile_of
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.simulation import (
    REFOCUSING_PULSES,
    SEQUENCE_TITLES,
    BasisRecipe,
    PulseSequence,
)
from napari_mrsi.simulation.density import Pulse, echo_train, stimulated_echo

_FIRST_PRESS_ECHO_MS = 12.0
_SEMI_LASER_ECHOES_MS = (8, 5.5, 5.5, 9)  # a common timing at 28 ms, stretched to other echo times
_MIXING_TIME_MS = 10.0
_SHORTEST_ECHO_MS = 1.0
_HIGH_FIELD_T = 2.5
_LONG_ECHO_MS = 50.0  # beyond it, coupled signals depend much on how the echo time is divided


class Completed(NamedTuple):
    recipe: BasisRecipe
    messages: tuple[Message, ...]


def needs_a_basis(data: Spectra) -> bool:
    """Whether it is short-echo ¹H, which lists of peaks fit badly, and we can simulate for it."""
    facts = data.acquisition
    echo_s = facts.echo_time_s.value
    short = facts.sequence.value == "pulse-acquire" or 0 < 1e3 * (echo_s or 0) <= _LONG_ECHO_MS
    return data.sampling.profile.water_and_fat and short and not facts.edited


def ideal_pulses(recipe: BasisRecipe, sampling: Sampling) -> tuple[Message, ...]:
    """A warning where real pulses differ much (Lange et al., Am J Neuroradiol 2006;27:895)."""
    long_press = recipe.sequence == "press" and (recipe.echo_time_ms or 0) > _LONG_ECHO_MS
    if not (long_press and sampling.profile.water_and_fat and sampling.field_t > _HIGH_FIELD_T):
        return ()
    text = (
        "The basis has ideal pulses. In real PRESS at this field and echo time, coupled spins are "
        "refocused in different boxes, so lactate can read far too low (most near 144 ms), and "
        "alanine, Glu, Gln and Ins are also biased. The SDs leave that out. Give a basis simulated "
        "with your pulses (--basis), or use semi-LASER."
    )
    return (Message.warning("ideal-pulses", text),)


def completed(recipe: BasisRecipe, nucleus: str, data: Spectra | None = None) -> Completed:
    """The recipe with its sequence and timing filled in, from a scan if there is one."""
    said: list[Message] = []
    source, profile = data.source if data else None, profile_of(nucleus)
    if data is not None:
        recipe = _with_facts(recipe, data, said)
    if (sequence := recipe.sequence) is None:
        sequence = profile.sequence
        tell = Message.warning if data and sequence != "pulse-acquire" else Message.note
        assumed = f"No sequence that we know is named, so {SEQUENCE_TITLES[sequence]} was assumed"
        said.append(tell("sequence-assumed", f"{assumed} (--sequence changes that)."))
    if sequence == "pulse-acquire":
        if recipe.sub_echoes_ms:
            said.append(Message.warning("no-effect", "Pulse-acquire has no sub-echoes."))
        plain = recipe.replace(echo_time_ms=None, sub_echoes_ms=(), mixing_time_ms=None)
        return Completed(plain.replace(sequence=sequence), tuple(said))

    title, pulses = SEQUENCE_TITLES[sequence], REFOCUSING_PULSES.get(sequence, 0)
    echoes, mixing_ms = recipe.sub_echoes_ms, None
    echo_ms = sum(echoes) or recipe.echo_time_ms or None
    if echo_ms is None:
        cause = f"{title} needs an echo time" + (", and the header has no EchoTime" if data else "")
        raise MrsiError(cause, "Give it with --echo-time-ms", source)
    if 0 < echo_ms < _SHORTEST_ECHO_MS:
        text = (
            f"An echo time of {echo_ms:g} ms is too short for {title}. If that is in seconds, "
            f"give --echo-time-ms {1e3 * echo_ms:g}."
        )
        said.append(Message.warning("echo-time-too-short", text))
    if echoes and len(echoes) != pulses:
        raise MrsiError(f"{title} has {pulses} sub-echoes, not {len(echoes)}", "Correct them")
    if pulses and not echoes:
        echoes = _usual_sub_echoes(sequence, echo_ms)
        if pulses > 1:
            parts = " + ".join(f"{echo:.3g}" for echo in echoes)
            tell = Message.warning if echo_ms > _LONG_ECHO_MS else Message.note
            text = (
                f"The echo time was assumed to be divided as {parts} ms. Coupled signals such as "
                "Gln and Glu depend on that."
            )
            said.append(tell("sub-echoes-assumed", text))
    if sequence == "steam" and (mixing_ms := recipe.mixing_time_ms) is None:
        mixing_ms = _MIXING_TIME_MS
        text = f"A mixing time of {mixing_ms:g} ms was assumed."
        said.append(Message.note("mixing-time-assumed", text))
    full = recipe.replace(
        sequence=sequence, echo_time_ms=echo_ms, sub_echoes_ms=echoes, mixing_time_ms=mixing_ms
    )
    return Completed(full, tuple(said))


def _with_facts(recipe: BasisRecipe, data: Spectra, said: list[Message]) -> BasisRecipe:
    facts = data.acquisition.corrected(recipe.facts)
    if facts.edited and facts.sequence.origin is not Origin.USER:
        raise MrsiError(
            "This is an edited scan, and editing pulses are not simulated",
            "Give a basis set made for it with --basis",
            data.source,
        )
    condition = facts.edit_condition.value
    if (condition or "edit" in data.selected) and loose(condition or "") != "off":
        text = (
            "Editing pulses are not simulated, so the basis is unedited and coupled signals are "
            "fitted wrongly. Choose the OFF condition, or give a basis for this one with --basis."
        )
        said.append(Message.warning("basis-unedited", text))
    echo_s, mixing_s = facts.echo_time_s.value, facts.mixing_time_s.value
    return recipe.replace(
        sequence=facts.sequence.value,
        echo_time_ms=None if recipe.sub_echoes_ms else echo_s and round(1e3 * echo_s, 6),
        mixing_time_ms=None if mixing_s is None else round(1e3 * mixing_s, 6),
    )


def pulses_of(recipe: BasisRecipe) -> list[Pulse]:
    """The pulses of a completed recipe."""
    if recipe.sequence == "steam":
        return stimulated_echo((recipe.echo_time_ms or 0) / 1e3, (recipe.mixing_time_ms or 0) / 1e3)
    return echo_train([echo / 1e3 for echo in recipe.sub_echoes_ms])


def _usual_sub_echoes(sequence: PulseSequence, echo_ms: float) -> tuple[float, ...]:
    if sequence == "semi-laser":
        return tuple(echo_ms * part / sum(_SEMI_LASER_ECHOES_MS) for part in _SEMI_LASER_ECHOES_MS)
    first = min(echo_ms / 2, _FIRST_PRESS_ECHO_MS)
    return (first, echo_ms - first) if sequence == "press" else (echo_ms,)
