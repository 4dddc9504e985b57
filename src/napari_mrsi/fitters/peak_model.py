"""Converts prior knowledge (a list of peaks) into the `LineModel` that the peak fitters fit.

This is done once for a whole scan. A multiplet becomes several lines, a tie becomes a shared free
parameter, and a value with an SD becomes a soft prior. The user's units (ppm, linewidths in Hz,
degrees) become those of the model, in which a line is

    a · exp(iφ + 2πi f t - d t - β t²)

with the frequency f in Hz, the Lorentzian damping d in 1/s, the Gaussian damping β in 1/s², and the
phase φ in radians.
"""

import numpy as np

from napari_mrsi.fitters.parameters import ParameterTable, Term
from napari_mrsi.model.atp import atp_resonances
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BASELINE,
    BETA_PER_HZ2,
    DAMPING,
    FREQUENCY,
    GAUSS,
    PHASE,
    LearnedPrior,
    LineModel,
    SoftConstraint,
)
from napari_mrsi.model.prior import PEAK_QUANTITIES, Parameter, Peak, PriorKnowledge
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.runtime.errors import MrsiError

_ADAPTABLE_QUANTITIES = {
    FREQUENCY: ("shift", "ppm"),
    DAMPING: ("width", "Hz"),
    GAUSS: ("width", "Hz"),
}
"""The label and the unit of each quantity whose soft priors the survey may estimate from the scan.
Amplitudes are not listed, so no amplitude is drawn towards its value in other voxels."""


def compile_prior(prior: PriorKnowledge, sampling: Sampling, delay_s: float = 0.0) -> LineModel:
    """Return the model of the prior's peaks, for FIDs whose first sample is at ``delay_s``."""
    table = ParameterTable()
    terms = {
        name: _QuantityCompiler(prior, name, sampling, table).compile() for name in PEAK_QUANTITIES
    }
    shared_gauss = _add_shared_gauss(prior, table)

    line_terms = []
    metabolite_of_line = []
    peak_of_line = []
    for peak_index, peak in enumerate(prior.peaks):
        amplitude, frequency, linewidth, phase = (
            terms[name][peak.name] for name in PEAK_QUANTITIES
        )
        damping, gauss = _damping_terms(prior, peak, linewidth, shared_gauss)
        metabolite = BASELINE if peak.baseline else _metabolite_index(prior, peak)
        for offset_hz, fraction in peak.multiplet:
            line_terms.append(
                (amplitude.scaled(fraction), frequency.scaled(1, offset_hz), damping, gauss, phase)
            )
            metabolite_of_line.append(metabolite)
            peak_of_line.append(peak_index)

    return table.build_model(
        line_terms,
        names=prior.metabolites,
        metabolite_of_line=np.array(metabolite_of_line, np.intp),
        reference_index=_metabolite_index(prior, prior.reference_peak),
        peak_of_line=np.array(peak_of_line, np.intp),
        origin_ppm=np.full(len(line_terms), float(sampling.centre_ppm)),
        sampling=sampling,
        delay_s=delay_s,
    )


def _metabolite_index(prior: PriorKnowledge, peak: Peak) -> int:
    """Return the index of the peak's metabolite in ``prior.metabolites``."""
    return prior.metabolites.index(peak.metabolite or peak.name)


def _damping_terms(
    prior: PriorKnowledge, peak: Peak, linewidth: Term, shared_gauss: Term
) -> tuple[Term, Term]:
    """Return the terms of a peak's Lorentzian damping d and Gaussian damping β."""
    if prior.lineshape == "gaussian":
        return Term(), linewidth
    if peak.gaussian_fraction:
        fraction = peak.gaussian_fraction
        return linewidth.scaled(1 - fraction), linewidth.scaled(fraction)
    return linewidth, shared_gauss


def _gauss_damping(linewidth_hz: float) -> float:
    """Return β, in 1/s², of a Gaussian line with this linewidth."""
    return BETA_PER_HZ2 * max(linewidth_hz, 0.0) ** 2


def _gauss_damping_sd(linewidth_hz: float, sd_hz: float) -> float:
    """Return the SD of β: its increase when the linewidth increases by ``sd_hz``."""
    return _gauss_damping(linewidth_hz + sd_hz) - _gauss_damping(linewidth_hz)


def _add_shared_gauss(prior: PriorKnowledge, table: ParameterTable) -> Term:
    """Return the term of the β that all Voigt lines share, and add it to the table if it is free.

    For other lineshapes the term is zero.
    """
    if prior.lineshape != "voigt":
        return Term()
    parameter = prior.gaussian_hz
    start_hz = parameter.value or 0.0
    start = _gauss_damping(start_hz)
    if parameter.fixed:
        return Term(offset=start)
    lower, upper = map(_gauss_damping, parameter.bounds)
    term = table.add_parameter(GAUSS, start, lower, upper)
    if parameter.sd is not None:
        table.add_soft_prior(term, Term(offset=start), _gauss_damping_sd(start_hz, parameter.sd))
    return term


class _QuantityCompiler:
    """Converts one quantity of all peaks (amplitude, shift, linewidth or phase) into terms.

    The free parameters and the soft priors that the terms need are added to ``table``.
    """

    def __init__(
        self, prior: PriorKnowledge, quantity: str, sampling: Sampling, table: ParameterTable
    ) -> None:
        self._parameters = prior.parameters(quantity)
        self._table = table
        self._metabolite_of_peak = {
            peak.name: peak.metabolite or peak.name for peak in prior.peaks if not peak.baseline
        }
        self._atp_names = set(atp_resonances(prior.metabolites))
        self._terms: dict[str, Term] = {}
        # The model's value is slope · (the user's value) + intercept, except for a Gaussian width.
        self._kind, self._slope, self._intercept = {
            "amplitude": (AMPLITUDE, 1.0, 0.0),
            "shift_ppm": (FREQUENCY, sampling.frequency_mhz, sampling.to_hz(0.0)),
            "linewidth_hz": (GAUSS if prior.lineshape == "gaussian" else DAMPING, np.pi, 0.0),
            "phase_deg": (PHASE, np.pi / 180, 0.0),
        }[quantity]

    def compile(self) -> dict[str, Term]:
        """Fill the table, and return the term of each peak by the peak's name."""
        terms = {peak_name: self._term_of(peak_name) for peak_name in self._parameters}
        for peak_name, parameter in self._parameters.items():
            if parameter.sd is not None:
                self._add_soft_prior(peak_name, parameter, parameter.sd)
        return terms

    def _add_soft_prior(self, peak_name: str, parameter: Parameter, user_sd: float) -> None:
        """Add the soft prior of a parameter that has an SD. ``user_sd`` is in the user's units."""
        table = self._table
        term = self._terms[peak_name]
        target = Term() if parameter.tie is None else self._tied_term(peak_name, parameter)
        has_offset = parameter.offset is not None or parameter.offset_hz is not None
        if parameter.tie is None or not has_offset:
            # Centre the prior so that the starting values satisfy it exactly.
            target = target.scaled(1, table.starting_value(term) - table.starting_value(target))
        if self._kind == GAUSS:
            sd = _gauss_damping_sd(parameter.value or 0.0, user_sd)
        else:
            sd = user_sd * self._slope
        row = table.add_soft_prior(term, target, sd)

        if parameter.tie is not None and self._is_adaptable(peak_name, parameter.tie):
            label, unit = _ADAPTABLE_QUANTITIES[self._kind]
            leader = self._terms[parameter.tie]
            difference = table.starting_value(target) - table.starting_value(leader)
            centre = float(difference * user_sd / sd)  # In the user's units.
            name = f"{peak_name} {label} from {parameter.tie}"
            preset = LearnedPrior(name, unit, centre, user_sd, centre, user_sd)
            table.adaptable_priors.append(SoftConstraint(row, self._kind, preset))

    def _is_adaptable(self, peak_name: str, leader_name: str) -> bool:
        """Return whether the survey may estimate the soft prior between two peaks from the scan.

        A relation within one molecule is fixed by chemistry, so it is the same in every subject.
        The shifts of the ATP resonances are the exception, because they depend on magnesium.
        """
        if self._kind not in _ADAPTABLE_QUANTITIES or peak_name not in self._metabolite_of_peak:
            return False
        metabolites = {self._metabolite_of_peak.get(name) for name in (peak_name, leader_name)}
        if len(metabolites) == 1:
            return False
        is_within_atp = metabolites <= self._atp_names
        return self._kind == FREQUENCY or not is_within_atp

    def _to_model_units(self, value: float) -> float:
        """Return a value of the user's in the units of the model."""
        if self._kind == GAUSS:
            return _gauss_damping(value)
        return self._slope * value + self._intercept

    def _term_of(self, peak_name: str) -> Term:
        """Return a peak's term. Each term is created only once, so tied peaks share a parameter."""
        if peak_name not in self._terms:
            parameter = self._parameters[peak_name]
            if parameter.is_tied:
                self._terms[peak_name] = self._tied_term(peak_name, parameter)
            else:
                self._terms[peak_name] = self._independent_term(parameter)
        return self._terms[peak_name]

    def _independent_term(self, parameter: Parameter) -> Term:
        """Return a constant for a fixed parameter, or else the term of a new free parameter."""
        start = self._to_model_units(parameter.value or 0.0)
        low, high = parameter.bounds
        if parameter.fixed or low == high:
            return Term(offset=start)
        if self._kind == DAMPING:
            low = max(low, 0.0)
        if self._kind == PHASE and high - low >= 360:
            # Such bounds exclude no phase, but the fit could get stuck at one of them.
            low, high = -np.inf, np.inf
        low, high = self._to_model_units(low), self._to_model_units(high)
        return self._table.add_parameter(self._kind, min(max(start, low), high), low, high)

    def _tied_term(self, peak_name: str, parameter: Parameter) -> Term:
        """Return the term ``ratio · leader + offset``. The leader is the peak named by the tie."""
        leader = self._term_of(str(parameter.tie))
        if self._kind != GAUSS:
            offset = self._slope * (parameter.offset or 0.0) + (parameter.offset_hz or 0.0)
            return leader.scaled(parameter.ratio, offset + self._intercept * (1 - parameter.ratio))
        # β is proportional to the square of the linewidth, so only a ratio stays linear.
        if parameter.offset:
            raise MrsiError(
                f"The width of {peak_name} is tied with an offset, which Gaussian lines cannot "
                "have",
                "Tie it by a ratio, or choose Voigt lines",
            )
        return leader.scaled(parameter.ratio**2)
