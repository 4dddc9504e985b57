"""The verdict on one value: determined, only a lower or an upper limit, or undetermined.

A value is determined if its SD is small enough. A ratio that is not determined may still have a
limit. For example, Cho/NAA in a tumour without NAA has no value, but is certainly above some
number. The same rules serve for voxels and for regions; see docs/uncertainty.md.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats

MAX_SD_PERCENT = 30
"""The largest SD, in per cent, of a determined value. Beyond it, a ratio's errors are skewed."""
MAX_PH_SD = 0.2
"""The largest SD of a determined pH."""
LIMIT_SDS = 2.0
"""How many SDs a limit lies from the estimate. Normal noise exceeds that in one case of forty."""
_MIN_CLEAR_SIGNAL_SDS = 4.0
"""A signal is clearly present if it is more than this many SDs above zero."""


class Verdict(IntEnum):
    """The status of one value. The first five repeat the spectrum's `Status`, with its numbers."""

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


class RatioTerms(NamedTuple):
    """A map written as a numerator over a denominator, with their SDs and their covariance.

    Both terms are signals that add up over the tissues in a voxel, which the map itself does not.
    So a region's value can be corrected for partial volume term by term. A ratio of amplitudes has
    these terms by nature, and pH is written as (pH · Pi) / Pi. Each term is an array or a constant.
    """

    numerator: Any
    numerator_sd: Any
    denominator: Any
    denominator_sd: Any = 0.0
    covariance: Any = 0.0
    multiple_of: str = ""
    """The name of another map, if this map equals that one times a known factor in each voxel."""

    @classmethod
    def for_weighted_mean(
        cls,
        value: Floats,
        sd: Floats,
        weight: Any,
        weight_sd: Any = 0.0,
        value_weight_covariance: Any = 0.0,
        multiple_of: str = "",
    ) -> "RatioTerms":
        """Return the terms (value · weight) / weight, for a value that is a weighted mean.

        An example is pH, to which each tissue in a voxel contributes in proportion to its Pi
        signal. The amplitude of Pi is then the ``weight``. Errors are propagated to first order.
        """
        with np.errstate(all="ignore"):
            # The covariance of the product value · weight with the weight, and its own variance.
            covariance = weight * value_weight_covariance + value * weight_sd**2
            variance = (weight * sd) ** 2 + value * (weight * value_weight_covariance + covariance)
            product_sd = np.sqrt(np.maximum(variance, 0))
            return cls(value * weight, product_sd, weight, weight_sd, covariance, multiple_of)

    def subset(self, index: Any) -> "RatioTerms":
        """Return the terms with every array indexed. Constants stay as they are."""
        return RatioTerms._make(field[index] if np.ndim(field) else field for field in self)


def is_precise(value: Any, sd: Any, max_percent: float = MAX_SD_PERCENT) -> NDArray[np.bool_]:
    """Return whether each SD is at most ``max_percent`` per cent of its value."""
    return np.asarray(sd <= np.abs(value) * (max_percent / 100))


def judge_values(
    value: Floats, sd: Floats, terms: RatioTerms | None
) -> tuple[NDArray[np.uint8], Floats]:
    """Return each value's `Verdict`, and its limit (NaN unless the verdict is a limit).

    An imprecise ratio has a lower limit if its numerator is clearly present and its denominator is
    the weaker term. It has an upper limit if its denominator is clearly present. A value without
    ``terms`` is treated as a ratio with the exact denominator 1.
    """
    terms = terms or RatioTerms(value, sd, 1.0)
    numerator, numerator_sd, denominator, denominator_sd, covariance, _ = terms

    with np.errstate(all="ignore"):
        # A true signal is never negative, so a negative denominator means that the model is wrong.
        is_determined = is_precise(value, sd) & (np.asarray(denominator) > 0)
        lower_limit, upper_limit = _fieller_limits(
            np.maximum(numerator, 0),
            numerator_sd,
            np.maximum(denominator, 0),
            denominator_sd,
            covariance,
        )

        # Each term in units of its own SD.
        numerator_z = np.divide(numerator, numerator_sd)
        denominator_z = np.divide(denominator, denominator_sd)
        has_lower_limit = (
            (numerator_z > _MIN_CLEAR_SIGNAL_SDS)
            & (np.abs(denominator_z) < numerator_z)
            & (denominator_z > -_MIN_CLEAR_SIGNAL_SDS)
            & (lower_limit > 0)
        )
        has_upper_limit = (
            (denominator_z > _MIN_CLEAR_SIGNAL_SDS)
            & (numerator_z > -LIMIT_SDS)
            & np.isfinite(upper_limit)
        )

    cases = [is_determined, has_lower_limit, has_upper_limit]  # the first that holds decides
    verdict = np.select(
        cases, [Verdict.OK, Verdict.LOWER_LIMIT, Verdict.UPPER_LIMIT], Verdict.UNDETERMINED
    )
    limit = np.select(cases, [np.nan, lower_limit, upper_limit], np.nan)
    return verdict.astype(np.uint8), limit


def _fieller_limits(
    numerator: Any, numerator_sd: Any, denominator: Any, denominator_sd: Any, covariance: Any
) -> tuple[Floats, Floats]:
    """Return Fieller's lower and upper confidence limits of a ratio (J R Stat Soc B 1954;16:175).

    The limits are the two values of R for which ``numerator - R · denominator`` lies `LIMIT_SDS` of
    its own SDs from zero. They are the roots of ``a R² - 2 b R + c = 0``. Each root is written in
    the form that stays accurate when the weaker term of the ratio tends to zero.
    """
    a = denominator**2 - (LIMIT_SDS * denominator_sd) ** 2
    b = numerator * denominator - LIMIT_SDS**2 * covariance
    c = numerator**2 - (LIMIT_SDS * numerator_sd) ** 2
    b_plus_root = b + np.sqrt(b**2 - a * c)
    return c / b_plus_root, b_plus_root / a
