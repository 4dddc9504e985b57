"""What we have done to spectra and learned of them, kept in their NIfTI-MRS header.

A file of ours is then fitted as the spectra that it was written from would be.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, FiniteFloat, ValidationError

from napari_mrsi.model.acquisition import CORRECTABLE, BrokenCycle, Fact, Origin, agree
from napari_mrsi.model.header import as_number, bare, point_spread_from
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra, Step, Window
from napari_mrsi.settings.simulation import SEQUENCE_TITLES

OUR_KEY = "NapariMrsiHistory"


def _known_step(name: str) -> str:
    from napari_mrsi.processing.step_table import step_names

    if name not in step_names():
        raise ValueError(f"this release has no step {name}")
    return name


_StepName = Annotated[str, AfterValidator(_known_step)]


class _History(BaseModel):
    steps: list[tuple[_StepName, tuple[str | int | float, ...]]] = []
    windows: list[tuple[FiniteFloat, FiniteFloat, FiniteFloat]] = []
    selected: dict[str, int | str] = {}
    facts: dict[str, tuple[str | float, Origin, str | float | None]] = {}  # value, origin, header's
    spreads: dict[Literal["point_spread", "noise_spread"], tuple[dict, Origin, str]] = {}
    broken_cycles: tuple[BrokenCycle, ...] = ()
    unsuppressed: bool | None = None


# The first release recorded its steps only in words. Later steps need no line here.
_RELEASE_1: dict[str, str] = {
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


def history_of(spectra: Spectra) -> dict[str, Any]:
    """Our key for the header; nothing if the spectra are as the scanner left them."""
    facts = {name: getattr(spectra.acquisition, name) for name in CORRECTABLE}
    history: dict[str, Any] = {
        "steps": [[name, list(values)] for name, values in spectra.steps],
        "windows": [list(window) for window in spectra.windows],
        "selected": dict(spectra.selected),
        "facts": {
            name: [fact.value, fact.origin.value, fact.stated]
            for name, fact in facts.items()
            if fact.origin in (Origin.USER, Origin.ESTIMATED)
        },
    }
    for name in ("point_spread", "noise_spread"):
        value, origin, _, source = getattr(spectra.acquisition, name)
        if value is not None and origin is not Origin.HEADER:
            history.setdefault("spreads", {})[name] = [value._asdict(), origin.value, source]
    if broken := spectra.acquisition.broken_cycles:
        history["broken_cycles"] = [list(cycle) for cycle in broken]
    if (unsuppressed := spectra.acquisition.unsuppressed) is not None:
        history["unsuppressed"] = unsuppressed
    about = "The steps that napari-mrsi took, and the values that it was given or estimated."
    return {OUR_KEY: {"Value": history, "Description": about}} if any(history.values()) else {}


def with_history(spectra: Spectra, stored: Any) -> Spectra:
    """The scan with what our key holds. A value that has been changed since then stays changed."""
    if stored is None:
        return with_history_in_words(spectra, _details(spectra.header.get("ProcessingApplied")))
    try:
        history = _History.model_validate(bare(stored))
    except ValidationError:
        text = f"The header's {OUR_KEY} cannot be read, so earlier steps may be taken again."
        return spectra.with_messages(Message.warning("header", text))
    facts: dict[str, Any] = {
        "broken_cycles": history.broken_cycles,
        "unsuppressed": history.unsuppressed,
    }
    for name, (value, origin, header) in history.facts.items():
        now = getattr(spectra.acquisition, name).value if name in CORRECTABLE else None
        if value in SEQUENCE_TITLES if name == "sequence" else agree(value, now):
            facts[name] = Fact(value, origin, header)
    for name, (fields, origin, source) in history.spreads.items():
        if spread := point_spread_from(fields):
            facts[name] = Fact(spread, origin, getattr(spectra.acquisition, name).stated, source)
    return replace(
        spectra,
        acquisition=replace(spectra.acquisition, **facts).corrected({}),
        steps=tuple(Step(*step) for step in history.steps),
        windows=tuple(Window(*window) for window in history.windows),
        selected=history.selected,
    )


def with_history_in_words(spectra: Spectra, texts: Iterable[str]) -> Spectra:
    """The steps and windows that these sentences of the first release tell of."""
    steps = []
    for text, (name, pattern) in product(texts, _RELEASE_1.items()):
        if found := re.search(pattern, text):
            values: Any = [x.lower() if x.isalpha() else as_number(x) for x in found.groups("0")]
            if None in values:
                continue
            if name == "remove_water":
                values = [round((values[1] - values[0]) / 2, 6)]
            elif name == "zero_fill":
                values = [values[1] // (values[0] or 1)]
            elif name == "spatial_filter" and not values[1]:
                values = values[:1]
            steps.append(Step(name, tuple(values)))
    widths = (step.values for step in steps if step.name == "apodise")
    windows = tuple(Window(one, other, spectra.delay_s or 0.0) for one, other in widths)
    return replace(spectra, steps=tuple(steps), windows=windows)


def _details(applied: Any) -> list[str]:
    steps = [s for s in applied if isinstance(s, dict)] if isinstance(applied, list) else []
    ours = [s for s in steps if (s.get("Program"), s.get("Version")) == ("napari-mrsi", "0.1.0")]
    return [str(step.get("Details"))[:500] for step in ours]
