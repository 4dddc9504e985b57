"""The operations of the prior-knowledge editor: adding, removing, changing, moving and tying peaks.

Each returns a changed copy of the prior, which is still consistent: ties, the reference and the
ratios are updated to match. A *row* is a peak's index in ``prior.peaks``, a *quantity* is a field
of a peak such as "shift_ppm", and a *leader* is the peak that another peak is tied to.
"""

from collections.abc import Callable, Collection, Sequence
from itertools import count
from typing import Any

from napari_mrsi.model.fit import reported_names
from napari_mrsi.model.names import parse_ratio, parse_sum, ratio_label
from napari_mrsi.model.prior import PEAK_QUANTITIES, Parameter, Peak, PriorKnowledge
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.runtime.errors import MrsiError

NO_TIE: dict[str, Any] = {"tie": None, "ratio": 1.0, "offset": None, "offset_hz": None, "sd": None}
"""The values of a `Parameter`'s fields that remove any tie and any soft prior."""
_NEW_PEAK_HALF_RANGE_HZ = 15.0
"""The bounds on a new peak's shift lie about this far on either side of its starting shift."""


def with_peak(prior: PriorKnowledge, row: int, **changes: Any) -> PriorKnowledge:
    """Return the prior with some fields of one peak changed.

    If a name changes, the ties, the reference and the ratios take the new name.
    """
    old_peak = prior.peaks[row]
    new_peak = old_peak.replace(**changes)
    peaks = list(prior.peaks)
    peaks[row] = new_peak

    def rename_leader(peak: Peak, quantity: str) -> Parameter:
        parameter: Parameter = getattr(peak, quantity)
        return parameter.replace(tie=new_peak.name)

    if new_peak.name != old_peak.name:
        peaks = _replace_tied_parameters(peaks, [old_peak.name], rename_leader)
    reference = new_peak.name if prior.reference == old_peak.name else prior.reference
    new_prior = prior.replace(peaks=tuple(peaks), reference=reference)

    old_metabolite = old_peak.metabolite or old_peak.name
    new_metabolite = new_peak.metabolite or new_peak.name
    if old_metabolite in new_prior.metabolites or new_metabolite not in new_prior.metabolites:
        return new_prior  # no metabolite has been renamed
    old_names = reported_names(prior.metabolites, {})
    ratios = tuple(
        _rename_in_ratio(ratio, old_names, old_metabolite, new_metabolite) for ratio in prior.ratios
    )
    return new_prior.replace(ratios=ratios)


def with_new_peak(
    prior: PriorKnowledge | None, shift_ppm: float, sampling: Sampling
) -> PriorKnowledge:
    """Return the prior with a singlet added, or a new prior of that singlet if there is none yet.

    The singlet starts with the reference peak's linewidth, and a quarter of its amplitude.
    """
    used_names = [] if prior is None else [*prior.metabolites, *(peak.name for peak in prior.peaks)]
    name = next(f"Peak{number}" for number in count(1) if f"Peak{number}" not in used_names)

    frequency_mhz = sampling.frequency_mhz
    half_range_ppm = float(f"{_NEW_PEAK_HALF_RANGE_HZ / frequency_mhz:.1g}")
    shift = Parameter(
        value=shift_ppm,
        min=_round_off(shift_ppm - half_range_ppm),
        max=_round_off(shift_ppm + half_range_ppm),
    )
    if prior is None:
        peaks = (Peak(name=name, shift_ppm=shift),)
        return PriorKnowledge(name="own", nucleus=sampling.nucleus, peaks=peaks)

    reference = prior.reference_peak.name
    linewidth = _untied_parameter(prior, reference, "linewidth_hz", frequency_mhz)
    reference_amplitude = _starting_value(prior, reference, "amplitude", frequency_mhz)
    peak = Peak(
        name=name,
        shift_ppm=shift,
        linewidth_hz=linewidth.replace(fixed=False),
        amplitude=Parameter(value=_round_off(abs(reference_amplitude) / 4), min=0),
    )
    return prior.replace(peaks=(*prior.peaks, peak))


def without_peaks(
    prior: PriorKnowledge, rows: Collection[int], frequency_mhz: float
) -> PriorKnowledge:
    """Return the prior without some peaks.

    A parameter that was tied to a removed peak becomes free, and keeps its starting value.
    """
    removed_names = [prior.peaks[row].name for row in rows]
    peaks = [peak for peak in prior.peaks if peak.name not in removed_names]
    if not peaks:
        raise MrsiError("Prior knowledge needs at least one peak", "Add another first")

    def untie(peak: Peak, quantity: str) -> Parameter:
        return _untied_parameter(prior, peak.name, quantity, frequency_mhz)

    peaks = _replace_tied_parameters(peaks, removed_names, untie)
    reference = None if prior.reference in removed_names else prior.reference
    return prior.replace(peaks=tuple(peaks), reference=reference)


def with_peak_at(
    prior: PriorKnowledge, row: int, shift_ppm: float, frequency_mhz: float
) -> PriorKnowledge:
    """Return the prior with one peak moved to a new shift, together with its bounds.

    If the peak's shift is tied, the tie remains and its offset changes.
    """
    peak = prior.peaks[row]
    shift = peak.shift_ppm
    change_ppm = shift_ppm - _starting_value(prior, peak.name, "shift_ppm", frequency_mhz)

    old_values = {"value": shift.value, "min": shift.min, "max": shift.max}
    changes = {
        key: _round_off(ppm + change_ppm) for key, ppm in old_values.items() if ppm is not None
    }
    if shift.is_tied or shift.offset is not None or shift.offset_hz is not None:
        changes["offset"] = _round_off((shift.offset or 0) + change_ppm)
    return with_peak(prior, row, shift_ppm=shift.replace(**changes))


def with_ties(
    prior: PriorKnowledge, rows: Sequence[int], quantity: str, frequency_mhz: float
) -> PriorKnowledge:
    """Return the prior with one quantity of several peaks tied to the peak in the first row.

    The ties preserve the starting values: their difference for shifts and phases, and their ratio
    for amplitudes and linewidths.
    """
    if len(rows) < 2:
        raise MrsiError("A tie needs two peaks", "Select the leader, then Ctrl-click the others")
    leader = prior.peaks[rows[0]].name
    leader_start = _starting_value(prior, leader, quantity, frequency_mhz)

    for row in rows[1:]:
        name = prior.peaks[row].name
        start = _starting_value(prior, name, quantity, frequency_mhz)
        tie_fields = NO_TIE | {"tie": leader, "fixed": False}
        if quantity in ("shift_ppm", "phase_deg"):
            tie_fields["offset"] = _round_off(start - leader_start) or None
        elif leader_start:
            tie_fields["ratio"] = _round_off(start / leader_start)
        parameter = prior.parameters(quantity)[name].replace(**tie_fields)
        prior = with_peak(prior, row, **{quantity: parameter})
    return prior


def without_ties(
    prior: PriorKnowledge, rows: Sequence[int], quantity: str, frequency_mhz: float
) -> PriorKnowledge:
    """Return the prior with one quantity of some peaks untied, at its present starting value."""
    for row in rows:
        name = prior.peaks[row].name
        if prior.parameters(quantity)[name].tie is not None:
            parameter = _untied_parameter(prior, name, quantity, frequency_mhz)
            prior = with_peak(prior, row, **{quantity: parameter})
    return prior


def with_starting_value(parameter: Parameter, value: float, **changes: Any) -> Parameter:
    """Return a tied or fixed parameter with a new starting value, and any further changes.

    The bounds of such a parameter had no effect, so a bound that excludes the value is removed.
    """
    low, high = parameter.bounds
    if value < low:
        changes["min"] = None
    if value > high:
        changes["max"] = None
    return parameter.replace(value=value, **changes)


def _starting_value(prior: PriorKnowledge, name: str, quantity: str, frequency_mhz: float) -> float:
    """Return the starting value of one quantity of a peak, following any chain of ties."""
    parameter = prior.parameters(quantity)[name]
    if not parameter.is_tied:
        return float(parameter.value or 0.0)
    leader_start = _starting_value(prior, str(parameter.tie), quantity, frequency_mhz)
    offset_hz_in_ppm = (parameter.offset_hz or 0) / frequency_mhz
    return parameter.ratio * leader_start + (parameter.offset or 0) + offset_hz_in_ppm


def _untied_parameter(
    prior: PriorKnowledge, name: str, quantity: str, frequency_mhz: float
) -> Parameter:
    """Return a peak's parameter without its tie or soft prior, but with the same starting value."""
    parameters = prior.parameters(quantity)
    parameter = parameters[name]
    start = parameter.value
    if parameter.is_tied:
        start = _round_off(_starting_value(prior, name, quantity, frequency_mhz))
        # If the leader could not be negative, neither could this parameter. That should remain so.
        has_bounds = parameter.min is not None or parameter.max is not None
        if not has_bounds and quantity != "shift_ppm" and parameters[str(parameter.tie)].min == 0:
            parameter = parameter.replace(min=0)
    return with_starting_value(parameter, start or 0.0, **NO_TIE)


def _replace_tied_parameters(
    peaks: Sequence[Peak],
    leaders: Collection[str],
    new_parameter: Callable[[Peak, str], Parameter],
) -> list[Peak]:
    """Return the peaks with every parameter replaced that is tied to one of the ``leaders``.

    The replacement is ``new_parameter(peak, quantity)``.
    """
    new_peaks = []
    for peak in peaks:
        changes = {}
        for quantity in PEAK_QUANTITIES:
            parameter = getattr(peak, quantity)
            if parameter is not None and parameter.tie in leaders:
                changes[quantity] = new_parameter(peak, quantity)
        new_peaks.append(peak.replace(**changes))
    return new_peaks


def _rename_in_ratio(ratio: str, names: tuple[str, ...], old_name: str, new_name: str) -> str:
    """Return a ratio such as ``(A+B)/C`` with one metabolite renamed."""
    try:
        numerator, denominator = parse_ratio(ratio, names)
        numerator_terms = parse_sum(numerator, names)
        denominator_terms = parse_sum(denominator, names)
    except MrsiError:  # the ratio names a peak that was removed earlier
        return ratio

    def join_renamed(terms: tuple[str, ...]) -> str:
        return "+".join(new_name if term == old_name else term for term in terms)

    return ratio_label(join_renamed(numerator_terms), join_renamed(denominator_terms))


def _round_off(number: float) -> float:
    """Return the number without rounding errors that a table would show: 0.3 for 0.1 + 0.2."""
    if abs(number) > 1e-6:
        return float(f"{round(number, 12):.12g}")
    return number  # rounding to 12 decimals would cost such a small number its digits
