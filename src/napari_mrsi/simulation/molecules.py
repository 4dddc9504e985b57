"""Reads the shifts and couplings of the molecules that can be simulated from ``molecules.toml``."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from napari_mrsi.model.names import match_name
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.simulation.density import Partner, SpinSystem

_PARTNER_SPINS = {"14N": 1.0, "31P": 0.5}
"""The spin quantum number of each other kind of nucleus to which a spin system may be coupled."""


@dataclass(frozen=True)
class Molecule:
    """One molecule of the table."""

    title: str
    """The full name."""
    source: str
    """The publication that the shifts and couplings come from."""
    is_usual: bool
    """Whether the molecule is in the default basis set."""
    parts: tuple[tuple[SpinSystem, float], ...]
    """The separate spin systems, each with the number of times that it occurs in the molecule."""


@cache
def table_text() -> str:
    """Return the text of ``molecules.toml``."""
    return files(__package__).joinpath("molecules.toml").read_text("utf-8")


@cache
def molecules(nucleus: str) -> Mapping[str, Molecule]:
    """Return all molecules that can be simulated for a nucleus, by their short names."""
    table = tomllib.loads(table_text())
    sources = table.pop("sources")
    if nucleus not in table:
        raise MrsiError(
            f"Basis sets can be simulated for {' and '.join(table)}, not for {nucleus}",
            "Give a basis set with --basis, or use a fitter that takes a list of peaks",
        )
    return {
        name: Molecule(
            entry["title"],
            sources[entry["source"]],
            entry.get("usual", True),
            tuple((_read_spin_system(part), part.get("count", 1)) for part in entry["parts"]),
        )
        for name, entry in table[nucleus].items()
    }


def resolve_molecule_names(nucleus: str, user_names: Sequence[str] = ()) -> tuple[str, ...]:
    """Return the molecules that the user has named, as the table spells them and without repeats.

    A text may hold several names, separated by commas or spaces. The name "usual" stands for the
    default set, which is also returned if there are no names.
    """
    available = molecules(nucleus)
    words = " ".join(user_names).replace(",", " ").split()
    names: list[str] = []
    for word in words or ["usual"]:
        match = match_name(word, [*available, "usual"])
        if match is None:
            raise MrsiError(
                f"There is no {nucleus} spin system named '{word}'",
                f"Choose from {', '.join(available)}",
            )
        if match == "usual":
            names += [name for name, molecule in available.items() if molecule.is_usual]
        else:
            names.append(match)
    return tuple(dict.fromkeys(names))


def _read_spin_system(part: dict[str, Any]) -> SpinSystem:
    """Return the spin system of one entry of ``parts``. The head of the file explains the keys."""
    spin_numbers = range(1, len(part["ppm"]) + 1)
    j_by_pair = part.get("j", {})
    couplings_hz = [[j_by_pair.get(f"{a}-{b}", 0.0) for b in spin_numbers] for a in spin_numbers]

    partners = []
    for nucleus, spin in _PARTNER_SPINS.items():
        if nucleus in part:
            partner_couplings_hz = [part[nucleus].get(str(a), 0.0) for a in spin_numbers]
            partners.append(Partner(spin, np.array(partner_couplings_hz)))

    is_observed = np.isin(spin_numbers, part.get("seen", spin_numbers))
    return SpinSystem(np.array(part["ppm"]), np.array(couplings_hz), is_observed, tuple(partners))
