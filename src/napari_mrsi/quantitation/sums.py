"""The sums and ratios that are reported by default for a fit with a basis set.

Some metabolites overlap so much that they are usually reported as a sum, such as total creatine,
tCr = Cr + PCr. A list of peaks names its own default ratios; a basis set does not, so they are
chosen here from the names of its signals.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import match_name, molecule_indices, parse_ratio

_SUMS = {
    "tNAA": ("NAA", "NAAG"),
    "tCr": ("Cr", "PCr"),
    "tCho": ("GPC", "PCh", "Cho"),
    "Glx": ("Glu", "Gln"),
}
_PROTON_ONLY = ("NAA", "Cr", "Cho", "Glu", "Ins", "Lac", "Cit")
"""Molecules that identify a ¹H basis set. PCr and GPC do not, because a ³¹P basis has them too."""
_PROTON_RATIOS = (
    ("tNAA", "tCr"),
    ("tCho", "tCr"),
    ("Ins", "tCr"),
    ("Glu", "tCr"),
    ("Glx", "tCr"),
    ("tCho", "tNAA"),
)
_PHOSPHORUS_RATIOS = (("PCr", "ATP"), ("Pi", "PCr"))


def usual_sums(metabolites: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """Return the terms of tNAA, tCr, tCho and Glx among the metabolites of a ¹H basis set.

    A sum is left out if the basis has none of its terms, or already has a signal of that name.
    """
    if not molecule_indices(metabolites, *_PROTON_ONLY):
        return {}
    sums = {}
    for name, molecules in _SUMS.items():
        terms = tuple(metabolites[index] for index in molecule_indices(metabolites, *molecules))
        if terms and not match_name(name, metabolites):
            sums[name] = terms
    return sums


def usual_ratios(names: Sequence[str]) -> tuple[str, ...]:
    """Return the default ratios, such as ``"tNAA/tCr"``, that can be formed from these names.

    ``names`` are those of the metabolites and their sums.
    """

    def name_in_basis(molecule: str) -> str | None:
        """Return the basis set's own spelling of a molecule, or None if the basis lacks it."""
        return next((names[index] for index in molecule_indices(names, molecule)), None)

    pairs = [(name_in_basis(top), name_in_basis(bottom)) for top, bottom in _PROTON_RATIOS]
    pairs += [
        (match_name(top, names), match_name(bottom, names)) for top, bottom in _PHOSPHORUS_RATIOS
    ]
    return tuple(f"{top}/{bottom}" for top, bottom in pairs if top and bottom)


def notes_on_partial_sums(
    ratios: Sequence[str], names: Sequence[str], sums: Mapping[str, Sequence[str]]
) -> Iterator[Message]:
    """Yield a note for each ratio that uses only one term of tCr or tCho.

    That is an easy mistake. In a list of peaks, Cr is all creatine and Cho is all choline, but in a
    basis set each is only one term of the sum.
    """
    for ratio in ratios:
        for side, sum_name in product(parse_ratio(ratio, names), ("tCr", "tCho")):
            terms = sums.get(sum_name, ())
            if side in terms and len(terms) > 1:
                text = f"In {ratio}, {side} is only a part of {sum_name} = {' + '.join(terms)}."
                yield Message.note("part-of-sum", f"{text} Ratios usually use the whole sum.")
