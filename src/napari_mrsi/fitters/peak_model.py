"""Prior knowledge to a `LineModel`, once for a whole scan."""

import numpy as np

from napari_mrsi.fitters.parameters import ParameterTable, Term
from napari_mrsi.model.atp import atp_resonances
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BASELINE,
    DAMPING,
    FREQUENCY,
    GAUSS,
    PHASE,
    LearnedPrior,
    LineModel,
    Tie,
)
from napari_mrsi.model.prior import QUANTITIES, Parameter, Peak, PriorKnowledge
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.model.widths import GAUSS_PER_HZ2
from napari_mrsi.runtime.errors import MrsiError

_LEARNED = {FREQUENCY: ("shift", "ppm"), DAMPING: ("width", "Hz"), GAUSS: ("width", "Hz")}
"""What a scan may teach. No amplitude is drawn towards those of other voxels."""


def compile_prior(prior: PriorKnowledge, sampling: Sampling, delay_s: float = 0.0) -> LineModel:
    table = ParameterTable()
    terms = {name: _Quantity(prior, name, sampling, table).terms() for name in QUANTITIES}
    shared_gauss = _shared_gauss(prior, table)
    columns, metabolite, number = [], [], []
    for i, peak in enumerate(prior.peaks):
        amplitude, frequency, width, phase = (terms[name][peak.name] for name in QUANTITIES)
        damping, gauss = _decay(prior, peak, width, shared_gauss)
        own = BASELINE if peak.baseline else prior.metabolites.index(peak.metabolite or peak.name)
        for offset_hz, share in peak.multiplet:
            columns.append(
                (amplitude.mapped(share), frequency.mapped(1, offset_hz), damping, gauss, phase)
            )
            metabolite.append(own)
            number.append(i)
    reference = prior.reference_peak
    return table.model(
        columns,
        names=prior.metabolites,
        metabolite=np.array(metabolite, np.intp),
        reference=prior.metabolites.index(reference.metabolite or reference.name),
        peak=np.array(number, np.intp),
        origin_ppm=np.full(len(columns), float(sampling.centre_ppm)),
        sampling=sampling,
        delay_s=delay_s,
    )


def _decay(prior: PriorKnowledge, peak: Peak, width: Term, shared: Term) -> tuple[Term, Term]:
    """A peak's d and β."""
    if prior.lineshape == "gaussian":
        return Term(), width
    if g := peak.gaussian_fraction:
        return width.mapped(1 - g), width.mapped(g)
    return width, shared


def _gauss(width_hz: float) -> float:
    return GAUSS_PER_HZ2 * max(width_hz, 0.0) ** 2


def _gauss_sd(width_hz: float, sd_hz: float) -> float:
    return _gauss(width_hz + sd_hz) - _gauss(width_hz)


def _shared_gauss(prior: PriorKnowledge, table: ParameterTable) -> Term:
    given = prior.gaussian_hz
    start = given.value or 0.0
    if prior.lineshape != "voigt":
        return Term()
    if given.fixed:
        return Term(offset=_gauss(start))
    term = table.free(GAUSS, *map(_gauss, (start, *given.bounds)))
    if given.sd is not None:
        table.soft(term, Term(offset=_gauss(start)), _gauss_sd(start, given.sd))
    return term


class _Quantity:
    """One quantity of every peak, turned from the user's units into the model's."""

    def __init__(
        self, prior: PriorKnowledge, name: str, sampling: Sampling, table: ParameterTable
    ) -> None:
        self.given = prior.parameters(name)
        self.table = table
        self.owner = {p.name: p.metabolite or p.name for p in prior.peaks if not p.baseline}
        self.atp = set(atp_resonances(prior.metabolites))
        self.done: dict[str, Term] = {}
        # The model's value is unit · (the user's value) + zero, except for a Gaussian's width.
        self.kind, self.unit, self.zero = {
            "amplitude": (AMPLITUDE, 1.0, 0.0),
            "shift_ppm": (FREQUENCY, sampling.frequency_mhz, sampling.to_hz(0.0)),
            "linewidth_hz": (GAUSS if prior.lineshape == "gaussian" else DAMPING, np.pi, 0.0),
            "phase_deg": (PHASE, np.pi / 180, 0.0),
        }[name]

    def terms(self) -> dict[str, Term]:
        terms = {name: self._term(name) for name in self.given}
        for name, given in self.given.items():
            if given.sd is None:
                continue
            own = terms[name]
            target = Term() if given.tie is None else self._tied(name, given)
            if given.tie is None or (given.offset is None and given.offset_hz is None):
                target = target.mapped(1, self.table.start_of(own) - self.table.start_of(target))
            sd = given.sd * self.unit
            if self.kind == GAUSS:
                sd = _gauss_sd(given.value or 0.0, given.sd)
            row = self.table.soft(own, target, sd)
            # A tie within one molecule is chemistry, which no subject changes; but Mg moves ATP.
            pair = {self.owner.get(name), self.owner.get(str(given.tie))}
            one = len(pair) == 1 or (self.kind != FREQUENCY and pair <= self.atp)
            between = name in self.owner and not one
            if given.tie is not None and between and self.kind in _LEARNED:
                what, unit = _LEARNED[self.kind]
                apart = self.table.start_of(target) - self.table.start_of(terms[given.tie])
                preset = float(apart * given.sd / sd), given.sd
                learned = LearnedPrior(f"{name} {what} from {given.tie}", unit, *preset, *preset)
                self.table.ties.append(Tie(row, self.kind, learned))
        return terms

    def _inside(self, value: float) -> float:
        return _gauss(value) if self.kind == GAUSS else self.unit * value + self.zero

    def _term(self, name: str) -> Term:
        if name not in self.done:
            given = self.given[name]
            self.done[name] = self._tied(name, given) if given.follows else self._own(given)
        return self.done[name]

    def _own(self, given: Parameter) -> Term:
        start, (low, high) = self._inside(given.value or 0.0), given.bounds
        if given.fixed or low == high:
            return Term(offset=start)
        if self.kind == DAMPING:
            low = max(low, 0.0)
        if self.kind == PHASE and high - low >= 360:  # a full turn has no edge to stick at
            low, high = -np.inf, np.inf
        low, high = self._inside(low), self._inside(high)
        return self.table.free(self.kind, min(max(start, low), high), low, high)

    def _tied(self, name: str, given: Parameter) -> Term:
        leader = self._term(str(given.tie))
        if self.kind != GAUSS:
            offset = self.unit * (given.offset or 0.0) + (given.offset_hz or 0.0)
            return leader.mapped(given.ratio, offset + self.zero * (1 - given.ratio))
        if given.offset:
            raise MrsiError(
                f"The width of {name} is tied with an offset, which Gaussian lines cannot have",
                "Tie it by a ratio, or choose Voigt lines",
            )
        return leader.mapped(given.ratio**2)
