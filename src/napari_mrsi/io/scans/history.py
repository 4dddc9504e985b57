"""Storing a scan's history in its NIfTI-MRS header, and reading it back.

The *history* is what napari-mrsi has done to the spectra (preprocessing steps and selections) and
what it knows about them beyond the original header (facts from the user, and estimates). With the
history, a file that we have written gives the same fit as the spectra from which it was written.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, FiniteFloat, ValidationError

from napari_mrsi.model.acquisition import CORRECTABLE_FACTS, BrokenCycle, Fact, Origin, values_agree
from napari_mrsi.model.header import as_number, parse_point_spread, unwrap_header_value
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Apodisation, Spectra, Step
from napari_mrsi.settings.simulation import SEQUENCE_TITLES

HISTORY_KEY = "NapariMrsiHistory"


def _check_step_name(name: str) -> str:
    """Return the name, or raise `ValueError` if no preprocessing step has that name."""
    from napari_mrsi.processing.step_table import step_names

    if name not in step_names():
        raise ValueError(f"this release has no step {name}")
    return name


_StepName = Annotated[str, AfterValidator(_check_step_name)]


class _StoredHistory(BaseModel):
    """The history as it is stored in a header. The names of the fields are the stored keys.

    Attributes
    ----------
    steps
        The name and the parameters of each preprocessing step, in order.
    windows
        Each apodisation: its Lorentzian and Gaussian widths in Hz, and its start time in s.
    selected
        The index or the range that was selected from each extra dimension.
    facts
        For each user-supplied or estimated fact: its value, its origin, and the value in the
        scanner's header.
    spreads
        For a point spread that is not from the header: its fields, its origin and its source.
    broken_cycles, unsuppressed
        As in `Acquisition`.
    """

    steps: list[tuple[_StepName, tuple[str | int | float, ...]]] = []
    windows: list[tuple[FiniteFloat, FiniteFloat, FiniteFloat]] = []
    selected: dict[str, int | str] = {}
    facts: dict[str, tuple[str | float, Origin, str | float | None]] = {}
    spreads: dict[Literal["point_spread", "noise_spread"], tuple[dict, Origin, str]] = {}
    broken_cycles: tuple[BrokenCycle, ...] = ()
    unsuppressed: bool | None = None


# The first release (0.1.0) recorded its steps only as sentences. These patterns recognise them, and
# their groups are the steps' parameters. A step that was added later needs no pattern.
_FIRST_RELEASE_PATTERNS: dict[str, str] = {
    "grid_shift": r"grid was shifted by \((\S+), (\S+), (\S+)\) voxels",
    "flip": r"spectra were mirrored",
    "spatial_filter": r"spatial (\w+) filter (?:of (\S+) mm )?was applied",
    "combine_coils": r"(\d+) coils were combined.* (?:(water)|scan itself)",
    "average": r"(\d+) transients were averaged",
    "lineshape_correction": r"Lineshapes were corrected by (\w+)",
    "remove_water": r"water was removed by HSVD, from (\S+) to (\S+) ppm",
    "remove_lipids": r"by L2 at strength (\S+),",
    "align_voxels": r"voxels were aligned in frequency",
    "apodise": r"broadened by (?:(\S+) Hz Lorentzian)?(?: and )?(?:(\S+) Hz Gaussian)?",
    "zero_fill": r"zero-filled from (\d+) to (\d+)",
}


def history_header_entry(spectra: Spectra) -> dict[str, Any]:
    """Return the header entry with the scan's history, or {} if the scan has no history."""
    acquisition = spectra.acquisition
    facts = {name: getattr(acquisition, name) for name in CORRECTABLE_FACTS}
    history: dict[str, Any] = {
        "steps": [[name, list(values)] for name, values in spectra.steps],
        "windows": [list(apodisation) for apodisation in spectra.apodisations],
        "selected": dict(spectra.selected),
        "facts": {
            name: [fact.value, fact.origin.value, fact.header_value]
            for name, fact in facts.items()
            if fact.origin in (Origin.USER, Origin.ESTIMATED)
        },
    }
    for name in ("point_spread", "noise_spread"):
        spread, origin, _, source = getattr(acquisition, name)
        if spread is not None and origin is not Origin.HEADER:
            history.setdefault("spreads", {})[name] = [spread._asdict(), origin.value, source]
    if acquisition.broken_cycles:
        history["broken_cycles"] = [list(cycle) for cycle in acquisition.broken_cycles]
    if acquisition.unsuppressed is not None:
        history["unsuppressed"] = acquisition.unsuppressed

    if not any(history.values()):
        return {}
    description = "The steps that napari-mrsi took, and the values that it was given or estimated."
    return {HISTORY_KEY: {"Value": history, "Description": description}}


def with_history(spectra: Spectra, stored_history: Any) -> Spectra:
    """Return a scan that has just been read, with its history restored.

    ``stored_history`` is the header's value under `HISTORY_KEY`. If it is None, any steps of the
    first release are read from their sentences instead.
    """
    if stored_history is None:
        sentences = _first_release_sentences(spectra.header.get("ProcessingApplied"))
        return with_first_release_history(spectra, sentences)
    try:
        history = _StoredHistory.model_validate(unwrap_header_value(stored_history))
    except ValidationError:
        text = f"The header's {HISTORY_KEY} cannot be read, so earlier steps may be taken again."
        return spectra.with_messages(Message.warning("header", text))

    facts: dict[str, Any] = {
        "broken_cycles": history.broken_cycles,
        "unsuppressed": history.unsuppressed,
    }
    for name, (value, origin, scanner_value) in history.facts.items():
        # If the header no longer has the stored value, someone has edited it since, and the edit
        # is respected. The sequence is never written to the header, so it need only be valid.
        if name == "sequence":
            is_current = value in SEQUENCE_TITLES
        else:
            header_value = (
                getattr(spectra.acquisition, name).value if name in CORRECTABLE_FACTS else None
            )
            is_current = values_agree(value, header_value)
        if is_current:
            facts[name] = Fact(value, origin, scanner_value)
    for name, (fields, origin, source) in history.spreads.items():
        if spread := parse_point_spread(fields):
            facts[name] = Fact(
                spread, origin, getattr(spectra.acquisition, name).header_value, source
            )

    return replace(
        spectra,
        # An empty correction recomputes whatever depends on the restored facts.
        acquisition=replace(spectra.acquisition, **facts).with_corrections({}),
        steps=tuple(Step(*step) for step in history.steps),
        apodisations=tuple(Apodisation(*apodisation) for apodisation in history.windows),
        selected=history.selected,
    )


def with_first_release_history(spectra: Spectra, sentences: Iterable[str]) -> Spectra:
    """Return the scan with the steps and apodisations in the first release's sentences."""
    steps = []
    for sentence, (name, pattern) in product(sentences, _FIRST_RELEASE_PATTERNS.items()):
        match = re.search(pattern, sentence)
        if match is None:
            continue
        # A parameter that the sentence leaves out is 0.
        values: Any = [
            word.lower() if word.isalpha() else as_number(word) for word in match.groups("0")
        ]
        if None in values:
            continue
        # For three steps, today's parameters differ from the numbers in the sentence.
        if name == "remove_water":  # The half-width of the range, in place of its two ends.
            values = [round((values[1] - values[0]) / 2, 6)]
        elif name == "zero_fill":  # The factor, in place of the two lengths.
            values = [values[1] // (values[0] or 1)]
        elif name == "spatial_filter" and not values[1]:  # A filter without a width.
            values = values[:1]
        steps.append(Step(name, tuple(values)))

    widths_hz = (step.values for step in steps if step.name == "apodise")
    apodisations = tuple(
        Apodisation(lorentzian_hz, gaussian_hz, spectra.delay_s or 0.0)
        for lorentzian_hz, gaussian_hz in widths_hz
    )
    return replace(spectra, steps=tuple(steps), apodisations=apodisations)


def _first_release_sentences(processing_applied: Any) -> list[str]:
    """Return the sentences that the first release wrote into the header key ProcessingApplied."""
    if not isinstance(processing_applied, list):
        return []
    return [
        str(entry.get("Details"))[:500]
        for entry in processing_applied
        if isinstance(entry, dict)
        and (entry.get("Program"), entry.get("Version")) == ("napari-mrsi", "0.1.0")
    ]
