"""Changes to prior knowledge that keep it whole: ties, the reference and ratios follow along."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from napari_mrsi.model.fit import reported_names
from napari_mrsi.model.names import parse_ratio, parse_sum, ratio_label
from napari_mrsi.model.prior import QUANTITIES, Parameter, Peak, PriorKnowledge
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.runtime.errors import MrsiError

NO_TIE: dict[str, Any] = {"tie": None, "ratio": 1.0, "offset": None, "offset_hz": None, "sd": None}
_NEW_PEAK_REACH_HZ = 15.0


def start_of(prior: PriorKnowledge, name: str, quantity: str, frequency_mhz: float) -> float:
    """A peak's starting value, through any chain of ties."""
    given = prior.parameters(quantity)[name]
    if not given.follows:
        return float(given.value or 0.0)
    leader = start_of(prior, str(given.tie), quantity, frequency_mhz)
    return given.ratio * leader + (given.offset or 0) + (given.offset_hz or 0) / frequency_mhz


def with_peak(prior: PriorKnowledge, row: int, **changes: Any) -> PriorKnowledge:
    """Change fields of one peak."""
    old = prior.peaks[row]
    new = old.replace(**changes)
    peaks = [*prior.peaks[:row], new, *prior.peaks[row + 1 :]]
    if new.name != old.name:
        peaks = _retied(peaks, [old.name], lambda _, __, given: given.replace(tie=new.name))
    reference = new.name if prior.reference == old.name else prior.reference
    changed = prior.replace(peaks=tuple(peaks), reference=reference)
    before, after = (peak.metabolite or peak.name for peak in (old, new))
    if before in changed.metabolites or after not in changed.metabolites:
        return changed
    names = reported_names(prior.metabolites, {})
    return changed.replace(ratios=tuple(_renamed(r, names, before, after) for r in prior.ratios))


def with_new_peak(
    prior: PriorKnowledge | None, shift_ppm: float, sampling: Sampling
) -> PriorKnowledge:
    """Add a singlet that starts as wide as the reference, and smaller."""
    taken = [] if prior is None else [*prior.metabolites, *(peak.name for peak in prior.peaks)]
    name = next(name for n in range(1, len(taken) + 2) if (name := f"Peak{n}") not in taken)
    reach = float(f"{_NEW_PEAK_REACH_HZ / sampling.frequency_mhz:.1g}")
    shift = Parameter(value=shift_ppm, min=_tidy(shift_ppm - reach), max=_tidy(shift_ppm + reach))
    if prior is None:
        peaks = (Peak(name=name, shift_ppm=shift),)
        return PriorKnowledge(name="own", nucleus=sampling.nucleus, peaks=peaks)
    leader, mhz = prior.reference_peak, sampling.frequency_mhz
    width = _freed(prior, leader.name, "linewidth_hz", mhz).replace(fixed=False)
    size = _tidy(abs(start_of(prior, leader.name, "amplitude", mhz)) / 4)
    peak = Peak(
        name=name, shift_ppm=shift, linewidth_hz=width, amplitude=Parameter(value=size, min=0)
    )
    return prior.replace(peaks=(*prior.peaks, peak))


def without_peaks(
    prior: PriorKnowledge, rows: Collection[int], frequency_mhz: float
) -> PriorKnowledge:
    """Remove peaks. Whatever was tied to them is set free where it started."""
    gone = [prior.peaks[row].name for row in rows]
    kept = [peak for peak in prior.peaks if peak.name not in gone]
    if not kept:
        raise MrsiError("Prior knowledge needs at least one peak", "Add another first")

    def freed(peak: Peak, quantity: str, _: Parameter) -> Parameter:
        return _freed(prior, peak.name, quantity, frequency_mhz)

    reference = None if prior.reference in gone else prior.reference
    return prior.replace(peaks=tuple(_retied(kept, gone, freed)), reference=reference)


def with_peak_at(
    prior: PriorKnowledge, row: int, shift_ppm: float, frequency_mhz: float
) -> PriorKnowledge:
    """Move a peak with its bounds. A tie stays, and takes the new distance."""
    peak = prior.peaks[row]
    move = shift_ppm - start_of(prior, peak.name, "shift_ppm", frequency_mhz)
    given = peak.shift_ppm
    changes = {
        k: _tidy(v + move) for k, v in given if k in ("value", "min", "max") and v is not None
    }
    if given.follows or given.offset is not None or given.offset_hz is not None:
        changes["offset"] = _tidy((given.offset or 0) + move)
    return with_peak(prior, row, shift_ppm=given.replace(**changes))


def with_ties(
    prior: PriorKnowledge, rows: Sequence[int], quantity: str, frequency_mhz: float
) -> PriorKnowledge:
    """Tie the other rows to the first as they stand: by their ratio, or for shifts and phases by
    their distance."""
    if len(rows) < 2:
        raise MrsiError("A tie needs two peaks", "Select the leader, then Ctrl-click the others")
    leader = prior.peaks[rows[0]].name
    lead = start_of(prior, leader, quantity, frequency_mhz)
    for row in rows[1:]:
        name = prior.peaks[row].name
        own = start_of(prior, name, quantity, frequency_mhz)
        tie = NO_TIE | {"tie": leader, "fixed": False}
        if quantity in ("shift_ppm", "phase_deg"):
            tie["offset"] = _tidy(own - lead) or None
        elif lead:
            tie["ratio"] = _tidy(own / lead)
        prior = with_peak(prior, row, **{quantity: prior.parameters(quantity)[name].replace(**tie)})
    return prior


def without_ties(
    prior: PriorKnowledge, rows: Sequence[int], quantity: str, frequency_mhz: float
) -> PriorKnowledge:
    for row in rows:
        name = prior.peaks[row].name
        if prior.parameters(quantity)[name].tie is not None:
            prior = with_peak(
                prior, row, **{quantity: _freed(prior, name, quantity, frequency_mhz)}
            )
    return prior


def starting_at(given: Parameter, value: float, **changes: Any) -> Parameter:
    """A parameter with another start, less any bound that had no effect and now excludes it."""
    low, high = given.bounds
    if value < low:
        changes["min"] = None
    if value > high:
        changes["max"] = None
    return given.replace(value=value, **changes)


def _freed(prior: PriorKnowledge, name: str, quantity: str, frequency_mhz: float) -> Parameter:
    given = prior.parameters(quantity)[name]
    start = _tidy(start_of(prior, name, quantity, frequency_mhz)) if given.follows else given.value
    if given.follows and given.bounds == Parameter(value=0).bounds and quantity != "shift_ppm":
        leader = prior.parameters(quantity)[str(given.tie)]
        given = given.replace(min=0 if leader.min == 0 else None)
    return starting_at(given, start or 0.0, **NO_TIE)


def _retied(
    peaks: Sequence[Peak],
    leaders: Collection[str],
    change: Callable[[Peak, str, Parameter], Parameter],
) -> list[Peak]:
    """The peaks, with each parameter that is tied to one of ``leaders`` changed."""

    def changes(peak: Peak) -> dict[str, Parameter]:
        given = ((quantity, getattr(peak, quantity)) for quantity in QUANTITIES)
        return {q: change(peak, q, each) for q, each in given if each and each.tie in leaders}

    return [peak.replace(**changes(peak)) for peak in peaks]


def _renamed(ratio: str, names: tuple[str, ...], before: str, after: str) -> str:
    try:
        sides = [parse_sum(side, names) for side in parse_ratio(ratio, names)]
    except MrsiError:  # its peak was removed earlier
        return ratio
    return ratio_label(*("+".join(after if t == before else t for t in side) for side in sides))


def _tidy(number: float) -> float:
    """Without the last digits of binary arithmetic, which a table would show."""
    return float(f"{round(number, 12):.12g}") + 0.0 if abs(number) > 1e-6 else number
