"""Which molecule a basis signal's name stands for, under the spellings that basis sets use."""

import re
from collections.abc import Sequence

from napari_mrsi.model.names import loose

_SPELLINGS = {
    "NAA": ("nacetylaspartate",),
    "NAAG": (),
    "Cr": ("cre", "creatine"),
    "PCr": ("pcre", "phosphocreatine"),
    "Cho": ("ch", "choline"),
    "PCh": ("pcho", "pc", "phosphocholine"),
    "GPC": ("gpcho", "glycerophosphocholine"),
    "Glu": ("glutamate",),
    "Gln": ("glutamine",),
    "Ins": ("mi", "mins", "myo", "myoins", "myoinositol"),
    "sIns": ("si", "scyllo", "scy", "scylloinositol"),
    "Ace": ("act", "acetate"),
    "Ala": ("alanine",),
    "Asc": ("ascorbate",),
    "Asp": ("aspartate",),
    "GABA": (),
    "Glc": ("glucose",),
    "Gly": ("glyc", "glycine"),
    "GSH": ("glutathione",),
    "Lac": ("lactate",),
    "PE": ("pea", "peth", "petn", "phosphoethanolamine"),
    "Ser": ("serine",),
    "Tau": ("taurine",),
    "Cit": ("citrate",),
    "tNAA": (),
    "tCr": (),
    "tCho": (),
    "Glx": (),
}
_USUAL = {loose(text): name for name, others in _SPELLINGS.items() for text in (name, *others)}


def molecule_of(name: str) -> str | None:
    """The usual name, "MM" for any macromolecule signal, "Lip" for any lipid, or else None."""
    text = loose(name)
    if re.match("mm|mac", text):
        return "MM"
    return "Lip" if text.startswith("lip") else _USUAL.get(text)


def is_extra_peak(name: str) -> bool:
    """Whether it is the name of a peak that a survey has added, such as ``Peak2.40``."""
    return re.fullmatch(r"Peak-?\d+\.\d\d", name) is not None


def counts_molecules(name: str) -> bool:
    """Whether a basis signal stands for a known molecule, so that it has a concentration."""
    return molecule_of(name) not in ("MM", "Lip") and not is_extra_peak(name)


def signals_of(names: Sequence[str], *molecules: str) -> list[int]:
    """The numbers of the names that stand for any of the molecules."""
    return [number for number, name in enumerate(names) if molecule_of(name) in molecules]
