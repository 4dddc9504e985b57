"""The facts of a scan. Each is resolved once, and says where it came from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, Generic, NamedTuple, Self, TypeVar

from napari_mrsi.model.nuclei import profile_of
from napari_mrsi.model.point_spread import PointSpread
from napari_mrsi.settings.simulation import PulseSequence

T = TypeVar("T")
LONGEST_DELAY_S = 5e-3
"""Phase encoding takes less. A longer echo time is that of a real echo."""


class Origin(StrEnum):
    HEADER = "header"
    USER = "user"
    ESTIMATED = "estimated"
    ASSUMED = "assumed"


class Fact(NamedTuple, Generic[T]):
    """``stated`` is what the header says, even where it is overridden; ``source`` is its key, or
    the grounds of an estimate or an assumption."""

    value: T
    origin: Origin = Origin.ASSUMED
    stated: T | None = None
    source: str = ""

    @property
    def whence(self) -> str:
        return {
            Origin.HEADER: f"from the header ({self.source})",
            Origin.USER: "given by the user",
            Origin.ESTIMATED: f"estimated from {self.source}",
            Origin.ASSUMED: f"assumed, since {self.source or 'the header has none'}",
        }[self.origin]


UNKNOWN: Fact[Any] = Fact(None)


def stated(value: Any, key: str) -> Fact[Any]:
    return UNKNOWN if value is None else Fact(value, Origin.HEADER, value, key)


def agree(one: object, other: object) -> bool:
    """Whether two values of a fact are the same, as far as headers round and frequencies drift."""
    if isinstance(one, int | float) and isinstance(other, int | float):
        return math.isclose(one, other, rel_tol=1e-3, abs_tol=1e-9)
    return one == other


# What a user can give or correct, each with its title.
CORRECTABLE = {
    "nucleus": "nucleus",
    "frequency_mhz": "frequency",
    "dwell_s": "bandwidth",
    "centre_ppm": "centre",
    "sequence": "sequence",
    "start_time_s": "delay",
    "echo_time_s": "echo time",
    "repetition_time_s": "repetition time",
    "mixing_time_s": "mixing time",
    "flip_angle_deg": "flip angle",
}


class BrokenCycle(NamedTuple):
    """A selection, such as ``isis=0:3``, that splits add-subtract cycles of ``period`` steps."""

    selection: str
    period: int


@dataclass(frozen=True)
class Acquisition:
    """How a scan was acquired. No later stage reads a header or a setting for one of these.

    Attributes
    ----------
    start_time_s, echo_time_s
        As they are stated. Use `delay_s` and `relaxation_s`, since scanners give a FID sequence's
        delay as its echo time; ``echo_is_delay`` tells such a sequence.
    edited, edit_condition
        Whether the sequence's name is that of an edited one, and which condition these spectra are.
    add_subtract_steps
        How many transients localise together, as far as the sequence's name tells.
    broken_cycles
        The selections that kept only a part of such a cycle.
    unsuppressed
        Whether the spectra bear out a header which says that water was not suppressed. It is None
        until they have been looked at, which must be before any water is removed.
    averages
        The count that the scanner states.
    duration_s
        How long a grid took, with all its averages.
    excited_volume
        The 16 numbers of the affine from a unit cube about the origin to the box, row by row.
    point_spread, noise_spread
        What a voxel saw before any step of ours; and the encoding that explains the noise which
        voxels share. They differ where the user names the first.
    """

    nucleus: Fact[str]
    frequency_mhz: Fact[float]
    dwell_s: Fact[float]
    centre_ppm: Fact[float]
    sequence: Fact[PulseSequence | None] = UNKNOWN
    start_time_s: Fact[float | None] = UNKNOWN
    echo_time_s: Fact[float | None] = UNKNOWN
    repetition_time_s: Fact[float | None] = UNKNOWN
    mixing_time_s: Fact[float | None] = UNKNOWN
    inversion_time_s: Fact[float | None] = UNKNOWN
    flip_angle_deg: Fact[float | None] = UNKNOWN
    averages: Fact[float | None] = UNKNOWN
    duration_s: Fact[float | None] = UNKNOWN
    edit_condition: Fact[str | None] = UNKNOWN
    excited_volume: Fact[tuple[float, ...] | None] = UNKNOWN
    point_spread: Fact[PointSpread | None] = UNKNOWN
    noise_spread: Fact[PointSpread | None] = UNKNOWN
    echo_is_delay: bool = False
    edited: bool = False
    add_subtract_steps: int = 1
    broken_cycles: tuple[BrokenCycle, ...] = ()
    unsuppressed: bool | None = None

    @property
    def delay_s(self) -> Fact[float | None]:
        """The time of the first sample, from the excitation or the echo's top."""
        echo = self.echo_time_s
        if self.start_time_s.value is not None or not self.echo_is_delay:
            return self.start_time_s
        if echo.origin is Origin.USER and not 0 < (echo.value or 0) <= LONGEST_DELAY_S:
            echo = stated(echo.stated, "EchoTime")
        return echo if echo.value else UNKNOWN

    @property
    def relaxation_s(self) -> float | None:
        """How long T2 has acted at the time to which amplitudes refer."""
        return 0.0 if self.echo_is_delay else self.echo_time_s.value

    @property
    def is_echo(self) -> bool:
        return (self.relaxation_s or 0) > LONGEST_DELAY_S

    def corrected(self, given: Mapping[str, Any], origin: Origin = Origin.USER) -> Self:
        """With these of `CORRECTABLE` in place of the header's, unless they are None."""
        facts: dict[str, Any] = {
            name: Fact(value, origin, getattr(self, name).stated)
            for name, value in given.items()
            if value is not None
        }
        new = replace(self, **facts)
        if new.centre_ppm.origin is Origin.ASSUMED:
            new = replace(new, centre_ppm=Fact(profile_of(new.nucleus.value).centre_ppm))
        if new.sequence.origin is Origin.USER:
            short = self.echo_is_delay or (new.echo_time_s.value or 0) <= LONGEST_DELAY_S
            new = replace(new, echo_is_delay=short and new.sequence.value == "pulse-acquire")
        return new
