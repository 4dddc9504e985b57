"""The planner's answer, `Plan`, as numbers and as a sentence.

The *pilot* is the short scan that a plan starts from. The *target* is the metabolite, sum or ratio
that is to be measured to the wanted error.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.study.planner.simulation import ErrorRow

PlanVerdict = Literal["reachable", "weak", "overlap", "bias", "failures"]


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """How many averages a measurement needs. ``str(plan)`` gives the answer in a sentence.

    Attributes
    ----------
    target, error_percent
        The metabolite, sum or ratio to measure, and its wanted root mean square error.
    averages
        The advised number, checked by simulation; None unless ``verdict`` is "reachable".
    verdict
        "reachable" if some number of averages is enough. Otherwise it is "weak" if the target's SD
        in the pilot is 50% or more; "overlap" if the fit cannot separate the target from another
        signal; or, if even 1,000 times ``bound_averages`` are not enough, "bias" (the error stays
        too large) or "failures" (too many fits fail).
    averages_range
        The range in which the advice would lie for 9 of 10 repeats of the pilot. None without a
        pilot.
    bound_averages
        The number that follows from the pilot's SD alone (the Cramér-Rao bound), assuming that the
        SD falls with the square root of the averages.
    scan_time_s
        The duration of a scan with the advised averages, if the repetition time is known.
    pilot_averages, pilot_error_percent
        The pilot's number of averages, and the target's relative SD in the pilot.
    errors
        One row for each simulated number of averages and quantity; ``pandas.DataFrame`` takes the
        rows. Each has ``rmse``, ``bias`` and ``bound``, in per cent or in Hz, and
        ``failure_percent``.
    needed, geometry
        For a grid, the averages that each voxel (x, y, z) needs, and the grid's geometry. A voxel
        in which the pilot does not measure the target is NaN.
    warnings, notes
        As in a fit's result.
    share_percent
        For a grid, the percentage of the voxels that must reach the wanted error.
    shares
        For a grid, pairs of a number of averages and the percentage of voxels that it suffices for.
    """

    target: str
    error_percent: float
    verdict: PlanVerdict
    pilot_averages: int
    pilot_error_percent: float
    averages: int | None = None
    averages_range: tuple[int, int] | None = None
    bound_averages: int | None = None
    scan_time_s: float | None = None
    errors: tuple[ErrorRow, ...] = ()
    needed: Floats | None = None
    geometry: Geometry | None = None
    share_percent: float | None = None
    shares: tuple[tuple[int, float], ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        answer = f"{self.averages} averages" if self.averages else self.verdict
        return f"<Plan for {self.target} to {self.error_percent:g}%: {answer}>"

    def __str__(self) -> str:
        if self.averages is None:
            return self._why_unreachable()
        text = f"{self.averages} averages" if self.averages > 1 else f"{self.averages} average"
        if self.averages_range is not None:
            low, high = self.averages_range
            if low != high:
                text += f" ({low} to {high}, given the pilot's own noise)"
        text += f" will measure {self.target} to {self.error_percent:g}%"
        if self.share_percent is not None:
            text += f" in {self.share_percent:g}% of the voxels"
        if self.scan_time_s is not None:
            text += f", in {_duration_text(self.scan_time_s)}"
        return f"{text}."

    def curve(self, name: str | None = None, quantity: str | None = None) -> list[ErrorRow]:
        """Return one quantity's rows of ``errors``, in order of rising averages.

        ``name`` and ``quantity`` are a pair from `quantities`. By default it is the target's.
        """
        if not self.errors:
            return []
        key = (name, quantity) if name else self.quantities[0]
        return [row for row in self.errors if (row.name, row.quantity) == key]

    @property
    def quantities(self) -> list[tuple[str, str]]:
        """The pairs of a name and a quantity that have a curve. The target's pair comes first."""
        return list(dict.fromkeys((row.name, row.quantity) for row in self.errors))

    def as_dict(self) -> dict[str, Any]:
        """Return the plan as plain values for JSON, without the map.

        A number that is not finite becomes None.
        """
        fields = {
            key: value for key, value in vars(self).items() if key not in ("needed", "geometry")
        }
        fields["errors"] = [row._asdict() for row in self.errors]
        fields["shares"] = [
            {"averages": averages, "percent": percent} for averages, percent in self.shares
        ]
        return _for_json({"format": 1, "averages": self.averages, "answer": str(self), **fields})

    def _why_unreachable(self) -> str:
        """Return the sentences that explain a verdict other than "reachable"."""
        if self.verdict == "weak":
            subject = "The pilot"
            if self.share_percent is not None:
                subject = f"In over {100 - self.share_percent:g}% of the voxels, the pilot"
            return (
                f"{subject} is too weak to plan from: it does not measure {self.target} to within "
                "50%. Repeat it with at least 4 times the averages or, if the target overlaps "
                "another signal, plan for their sum."
            )
        if self.verdict == "overlap":
            return (
                f"No number of averages is enough: {self.target} overlaps another signal so "
                "closely that the fit cannot tell them apart. Tie them in the prior, or make them "
                "one metabolite."
            )
        last_row = self.curve()[-1]
        if self.verdict == "bias":
            return (
                f"No number of averages is enough: the error of {self.target} stays at "
                f"{last_row.rmse:.2g}% (bias {last_row.bias:+.2g}%) even with {last_row.averages} "
                "averages. Try another fitter or prior, or allow more error."
            )
        return (
            f"No number of averages is enough: {last_row.failure_percent:.0f}% of the fits of "
            f"{self.target} fail even with {last_row.averages} averages. Try another fitter or "
            "prior."
        )


def _duration_text(seconds: float) -> str:
    """Return a duration in seconds, minutes or hours, whichever is easiest to read."""
    if seconds < 120:
        return f"{seconds:.3g} s"
    minutes = seconds / 60
    return f"{minutes:.3g} min" if minutes < 120 else f"{minutes / 60:,.1f} h"


def _for_json(value: Any) -> Any:
    """Return nested values with each float rounded to 6 digits, or None if it is not finite."""
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_for_json(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
