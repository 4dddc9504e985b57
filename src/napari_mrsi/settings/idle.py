"""The form in which a step, or any other user of a setting, says when that setting is idle."""

from collections.abc import Collection
from typing import NamedTuple


class IdleRule(NamedTuple):
    """Where ``holds``, a user who gives one of these settings is warned that it has no effect.

    Attributes
    ----------
    keys
        The settings, by their names within their groups.
    reason
        It completes the sentence "... has no effect, since".
    spares_records
        Whether a value is let pass if it comes from a fit's record, where it did have an effect.
    """

    holds: bool
    keys: Collection[str]
    reason: str
    spares_records: bool = False
