"""The record from which the warning "this setting has no effect" is made.

A setting is *idle* if it cannot affect the result, such as a filter's width when no filter is
applied. The preprocessing steps and ``io/unused.py`` state the rules, and ``io/unused.py`` turns
them into warnings.
"""

from collections.abc import Collection
from typing import NamedTuple


class IdleRule(NamedTuple):
    """One condition under which some settings have no effect."""

    is_met: bool
    """Whether the condition is met. If so, a user who gave one of the settings is warned."""
    keys: Collection[str]
    """The names of the settings, without the names of their groups."""
    reason: str
    """The end of the sentence "... has no effect, since"."""
    exempts_recorded_values: bool = False
    """Whether to omit the warning for a value that was read from the record of an earlier fit, in
    which it did have an effect."""
