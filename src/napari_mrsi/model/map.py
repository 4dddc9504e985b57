"""A map: values on the grid, each with its SD and its verdict."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.estimate import Estimate
from napari_mrsi.model.names import label_for_people
from napari_mrsi.model.status import Reason, Status, is_usable, without_kinetic_status
from napari_mrsi.model.verdict import Terms, Verdict, judge

STATUS = "Status"
"""The name of the map of the spectra's statuses."""
SIGNAL_RATIO, MOLAR_RATIO = "ratio of signals", "ratio of moles"
"""A ratio's unit. Choline has nine protons at 3.2 ppm and NAA three at 2.0, so the two differ."""


class Kind(StrEnum):
    """The names are those of the result's folders, and of the column in a cohort's table."""

    RATE = "kinetics"
    RATIO = "ratio"
    DERIVED = "derived"
    AMPLITUDE = "amplitude"
    QUALITY = "quality"


@dataclass(frozen=True, eq=False, repr=False)
class Map:
    """Arrays are (x, y, z) in the file's indices, or (x, y, z, frame).

    Attributes
    ----------
    sd
        None for a map that has none.
    method
        The formula and its constants, in words.
    terms
        Regions unmix these, and limits come from them. An amplitude needs none.
    max_sd
        For a map whose zero means nothing, such as pH: the SD up to which a value is determined.
    status, reason, limit, usable
        `judged` sets them: each value's `Verdict`, its spectrum's `Reason`, the limit where the
        verdict is one, and the voxels that count in statistics.
    """

    name: str
    value: Floats
    sd: Floats | None = None
    unit: str = ""
    method: str = ""
    kind: Kind = Kind.DERIVED
    terms: Terms | None = None
    max_sd: float | None = None
    status: Any = None
    reason: Any = None
    limit: Any = None
    usable: Any = None

    def __post_init__(self) -> None:
        """A map that is of no fit, such as a peak's area, is ok wherever it has a value."""
        if self.status is None:
            usable = np.isfinite(self.value)
            vars(self).update(
                status=np.where(usable, np.uint8(Verdict.OK), np.uint8(Verdict.EMPTY)),
                reason=np.broadcast_to(np.uint16(0), usable.shape),
                limit=np.broadcast_to(np.nan, usable.shape),
                usable=usable,
            )

    @property
    def label(self) -> str:
        return label_for_people(self.name)

    @property
    def title(self) -> str:
        """The name and the unit, for a table."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def estimate(self) -> Estimate:
        assert self.sd is not None
        return Estimate(self.value, self.sd)

    def judged(
        self, status: NDArray[np.uint8], reason: NDArray[np.uint16],
        determined: NDArray[np.bool_] | None = None,
    ) -> "Map":  # fmt: skip
        """The map with its verdicts, given the ``status`` and ``reason`` of the spectra.

        An unusable spectrum decides for all of its values. In a usable one each value is judged
        by its SD, unless the map has a rule of its own that says where it is ``determined``. What
        that rule rejects is no value at all, as τ is none in a muscle at rest.
        """
        usable, limit = is_usable(status, reason), np.broadcast_to(np.nan, status.shape)
        of_spectrum = without_kinetic_status(status, reason)
        counted = usable if determined is None else usable & determined
        if determined is None and self.sd is None:
            determined = np.isfinite(self.value)
        elif determined is None and self.max_sd is not None:
            determined = np.isfinite(self.value) & (self.estimate.sd <= self.max_sd)
        if determined is None:
            verdict, limit = judge(*self.estimate, self.terms)
            # A doubtful fit may lack a signal because it has misplaced it.
            is_unsure = (verdict == Verdict.UPPER_LIMIT) & (of_spectrum != Status.OK)
            verdict[is_unsure] = Verdict.UNDETERMINED
            limit = np.where(usable & ~is_unsure, limit, np.nan)
        else:
            verdict = np.where(determined, np.uint8(Verdict.OK), np.uint8(Verdict.UNDETERMINED))
        verdict = np.where(usable & (verdict != Verdict.OK), verdict, of_spectrum)
        return replace(self, status=verdict, reason=reason, limit=limit, usable=counted)

    def part(self, index: Any) -> "Map":
        """Some voxels, or one frame."""
        arrays = ("value", "sd", "status", "reason", "limit", "usable")
        parts = {
            name: getattr(self, name)[index] for name in arrays if vars(self)[name] is not None
        }
        return replace(self, terms=self.terms and self.terms.part(index), **parts)

    @property
    def plain_status(self) -> NDArray[np.uint8]:
        """The verdicts in the words of `Status`, in which a value that is unsure is doubtful."""
        return np.where(self.status > max(Status), np.uint8(Status.DOUBTFUL), self.status)

    def verdict_text(self, index: Any) -> str:
        """One value's verdict, with what speaks against its spectrum."""
        verdict = Verdict(int(self.status[index]))
        reason = Reason(int(self.reason[index])) & ~Reason.RATE_UNDETERMINED
        return f"{verdict.label} ({reason.label})" if reason else verdict.label
