"""Whether the data determine a value, only limit it, or do neither; in a voxel or in a region."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats

MAX_SD_PERCENT = 30
"""A value is determined up to this SD. Beyond it, a ratio's distribution is lopsided."""
MAX_PH_SD = 0.2
"""A pH is determined up to this SD."""
LIMIT_SDS = 2.0
"""A limit lies so many SDs out, which normal noise exceeds in one case of forty."""
_CLEAR_SDS = 4.0
"""A signal is clear if it is so many SDs above zero."""


class Verdict(IntEnum):
    """A value's status. The first five are the spectrum's, and have the numbers of `Status`."""

    OK = 0
    DOUBTFUL = 1
    EMPTY = 2
    MASKED = 3
    FAILED = 4
    UNDETERMINED = 5
    LOWER_LIMIT = 6
    UPPER_LIMIT = 7

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


class Terms(NamedTuple):
    """A map as the quotient of two signals that add up over a voxel's tissues.

    A ratio has its numerator and denominator. pH has pH · Pi over Pi. Each is a map or a constant.

    Attributes
    ----------
    multiple_of
        The map that this one is, but for a known factor in each voxel; or nothing.
    """

    above: Any
    above_sd: Any
    below: Any
    below_sd: Any = 0.0
    covariance: Any = 0.0
    multiple_of: str = ""

    @classmethod
    def weighted(
        cls, value: Floats, sd: Floats, weight: Any, weight_sd: Any = 0.0, shared: Any = 0.0,
        multiple_of: str = "",
    ) -> "Terms":  # fmt: skip
        """Of a map in which each part of a voxel counts by a signal, the ``weight``.

        ``shared`` is the covariance of the map with that signal.
        """
        with np.errstate(all="ignore"):
            covariance = weight * shared + value * weight_sd**2
            variance = (weight * sd) ** 2 + value * (weight * shared + covariance)
            above_sd = np.sqrt(np.maximum(variance, 0))
            return cls(value * weight, above_sd, weight, weight_sd, covariance, multiple_of)

    def part(self, index: Any) -> "Terms":
        return Terms._make(field[index] if np.ndim(field) else field for field in self)


def is_precise(value: Any, sd: Any, max_percent: float = MAX_SD_PERCENT) -> NDArray[np.bool_]:
    return np.asarray(sd <= np.abs(value) * (max_percent / 100))


def judge(value: Floats, sd: Floats, terms: Terms | None) -> tuple[NDArray[np.uint8], Floats]:
    """Each value's verdict by its own SD, and its limit where the verdict is one.

    The limit is on the side that the weaker of the two terms leaves open: a denominator that is
    lost in the noise gives a lower limit, and such a numerator an upper one.
    """
    above, above_sd, below, below_sd, covariance, _ = terms or Terms(value, sd, 1.0)
    with np.errstate(all="ignore"):
        above_sds, below_sds = np.divide(above, above_sd), np.divide(below, below_sd)
        # No signal's amount is negative, so such a quotient says only that the model is wrong.
        determined = is_precise(value, sd) & (np.asarray(below) > 0)
        lowest, highest = _fieller_limits(
            np.maximum(above, 0), above_sd, np.maximum(below, 0), below_sd, covariance
        )
        has_lower = (above_sds > _CLEAR_SDS) & (np.abs(below_sds) < above_sds) & (lowest > 0)
        has_lower &= below_sds > -_CLEAR_SDS
        has_upper = (below_sds > _CLEAR_SDS) & (above_sds > -LIMIT_SDS) & np.isfinite(highest)
    verdict = np.select(
        [determined, has_lower, has_upper],
        [Verdict.OK, Verdict.LOWER_LIMIT, Verdict.UPPER_LIMIT],
        Verdict.UNDETERMINED,
    )
    limit = np.select([determined, has_lower, has_upper], [np.nan, lowest, highest], np.nan)
    return verdict.astype(np.uint8), limit


def _fieller_limits(
    above: Any, above_sd: Any, below: Any, below_sd: Any, covariance: Any
) -> tuple[Floats, Floats]:
    """The two R for which ``above - R · below`` is `LIMIT_SDS` of its own SD from zero.

    Fieller, J R Stat Soc B 1954;16:175. Each root is written in the form that stays exact as the
    other term vanishes.
    """
    square = below**2 - (LIMIT_SDS * below_sd) ** 2
    cross = above * below - LIMIT_SDS**2 * covariance
    constant = above**2 - (LIMIT_SDS * above_sd) ** 2
    larger = cross + np.sqrt(cross**2 - square * constant)
    return constant / larger, larger / square
