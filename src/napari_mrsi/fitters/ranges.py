"""Ranges of the spectrum: the types that fitters use for such options, and a test for membership.

This module imports no compiled code, so that the fitters' options stay quick to import.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from napari_mrsi.model.arrays import Floats

Ranges = tuple[tuple[float, float], ...]
"""Any number of ranges, each as a (low, high) pair."""


def _sort_ends(ranges: Ranges) -> Ranges:
    """Return the ranges with the low end first. A range whose ends are equal is an error."""
    if any(first == second for first, second in ranges):
        raise ValueError("a range needs two different ends")
    return tuple((min(ends), max(ends)) for ends in ranges)


PpmRanges = Annotated[Ranges, AfterValidator(_sort_ends)]
"""The type of an option that holds ranges in ppm. Spectra are read from high to low ppm, so the
user may give either end first."""
PeakRanges = Annotated[
    PpmRanges,
    Field(
        title="Ranges",
        description="The parts of the spectrum to fit, in ppm; by default the prior's peaks and a "
        "margin.",
    ),
]
"""The type of the option ``ranges_ppm``, for a fitter that by default fits around the peaks."""


def within(values: Floats, ranges: Ranges) -> NDArray[np.bool_]:
    """Return whether each value lies in at least one of the ranges, including their ends."""
    is_inside = np.zeros(values.shape, bool)
    for low, high in ranges:
        is_inside |= (low <= values) & (values <= high)
    return is_inside
