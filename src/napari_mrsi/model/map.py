"""A map: one quantity over the grid, with an SD and a verdict for each value.

A *status* says whether a voxel's spectrum can be trusted (`model.status`). A *verdict* says the
same of one value (`model.verdict`). They differ because a good spectrum may still lack one signal,
whose value is then undetermined or only a limit.
"""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.estimate import Estimate
from napari_mrsi.model.names import display_name
from napari_mrsi.model.status import Reason, Status, is_usable, without_kinetic_status
from napari_mrsi.model.verdict import RatioTerms, Verdict, judge_values

STATUS_MAP_NAME = "Status"
"""The name of the map that shows each spectrum's status."""
# The two units that a ratio can have. They differ because signals come from different numbers of
# nuclei: choline has nine protons at 3.2 ppm, and NAA has three at 2.0 ppm.
SIGNAL_RATIO = "ratio of signals"
MOLAR_RATIO = "ratio of moles"


class MapKind(StrEnum):
    """The kinds of map. The values are stored, as folder names and in a cohort's table."""

    RATE = "kinetics"
    RATIO = "ratio"
    DERIVED = "derived"
    AMPLITUDE = "amplitude"
    QUALITY = "quality"


@dataclass(frozen=True, eq=False, repr=False)
class Map:
    """One quantity in every voxel. Arrays are (x, y, z) or (x, y, z, frame), as in the scan's file.

    The last four attributes are filled in by `with_verdicts`.

    Attributes
    ----------
    value, sd
        The values and their SDs. ``sd`` is None for a map without SDs, such as a quality map.
    method
        The formula and its constants, in words.
    terms
        The map's numerator and denominator. They are needed to compute limits, and to correct the
        values of regions for partial volume. The map of an amplitude needs none.
    max_sd
        The largest SD at which a value counts as determined. It is set for a quantity whose zero is
        arbitrary, such as pH, because an SD in per cent has no meaning there.
    status
        Each value's `Verdict`.
    reason
        The `Reason` flags of each voxel's spectrum.
    limit
        The lower or upper limit where the verdict is a limit, and NaN elsewhere.
    usable
        Whether each voxel counts in statistics.
    """

    name: str
    value: Floats
    sd: Floats | None = None
    unit: str = ""
    method: str = ""
    kind: MapKind = MapKind.DERIVED
    terms: RatioTerms | None = None
    max_sd: float | None = None
    status: Any = None
    reason: Any = None
    limit: Any = None
    usable: Any = None

    def __post_init__(self) -> None:
        """Give default verdicts: a value is ok if it is finite, and otherwise empty.

        These remain for a map that does not come from a fit, such as a peak's area.
        """
        if self.status is None:
            has_value = np.isfinite(self.value)
            vars(self).update(  # the dataclass is frozen, so plain assignment is refused
                status=np.where(has_value, np.uint8(Verdict.OK), np.uint8(Verdict.EMPTY)),
                reason=np.broadcast_to(np.uint16(0), has_value.shape),
                limit=np.broadcast_to(np.nan, has_value.shape),
                usable=has_value,
            )

    @property
    def label(self) -> str:
        """The name as a paper would print it, with Greek letters."""
        return display_name(self.name)

    @property
    def title(self) -> str:
        """The name followed by the unit in brackets, for a table."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def estimate(self) -> Estimate:
        """The values and the SDs as a pair. The map must have SDs."""
        assert self.sd is not None
        return Estimate(self.value, self.sd)

    @property
    def verdicts_as_status(self) -> NDArray[np.uint8]:
        """The verdicts as `Status` codes: undetermined values and limits become doubtful."""
        return np.where(self.status > max(Status), np.uint8(Status.DOUBTFUL), self.status)

    def with_verdicts(
        self,
        status: NDArray[np.uint8],
        reason: NDArray[np.uint16],
        is_determined: NDArray[np.bool_] | None = None,
    ) -> "Map":
        """Return the map with a verdict on each value, given the spectra's statuses and reasons.

        If a spectrum is unusable, its value takes the spectrum's status. Otherwise the value is
        judged by its SD, and a value that passes takes the spectrum's status too.

        A map with a rule of its own passes ``is_determined``, which replaces the test of the SD.
        Values that this rule rejects are also left out of statistics, because they mean nothing.
        An example is the recovery time τ in a muscle that stayed at rest.
        """
        has_usable_spectrum = is_usable(status, reason)
        spectrum_status = without_kinetic_status(status, reason)
        is_counted = has_usable_spectrum

        if is_determined is not None:
            is_counted = has_usable_spectrum & is_determined
        elif self.sd is None:
            is_determined = np.isfinite(self.value)
        elif self.max_sd is not None:
            is_determined = np.isfinite(self.value) & (self.sd <= self.max_sd)

        if is_determined is not None:
            verdict = np.where(is_determined, np.uint8(Verdict.OK), np.uint8(Verdict.UNDETERMINED))
            limit = np.broadcast_to(np.nan, status.shape)
        else:
            verdict, limit = judge_values(*self.estimate, self.terms)
            # A doubtful fit may have missed a signal by looking for it at the wrong shift.
            is_unsafe_limit = (verdict == Verdict.UPPER_LIMIT) & (spectrum_status != Status.OK)
            verdict[is_unsafe_limit] = Verdict.UNDETERMINED
            limit = np.where(has_usable_spectrum & ~is_unsafe_limit, limit, np.nan)

        verdict = np.where(has_usable_spectrum & (verdict != Verdict.OK), verdict, spectrum_status)
        return replace(self, status=verdict, reason=reason, limit=limit, usable=is_counted)

    def subset(self, index: Any) -> "Map":
        """Return the map with all its arrays indexed, to select some voxels or one frame."""

        def select(array: Any) -> Any:
            return None if array is None else array[index]

        return replace(
            self,
            value=select(self.value),
            sd=select(self.sd),
            terms=None if self.terms is None else self.terms.subset(index),
            status=select(self.status),
            reason=select(self.reason),
            limit=select(self.limit),
            usable=select(self.usable),
        )

    def verdict_text(self, index: Any) -> str:
        """Return one value's verdict in words, followed by any reasons to doubt its spectrum."""
        verdict = Verdict(int(self.status[index]))
        reason = Reason(int(self.reason[index])) & ~Reason.RATE_UNDETERMINED
        return f"{verdict.label} ({reason.label})" if reason else verdict.label
