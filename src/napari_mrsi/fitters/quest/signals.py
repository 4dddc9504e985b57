"""From a basis set to the model: its signals, the ones that it lacks, and their priors."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.parameters import ParameterTable, Term
from napari_mrsi.fitters.quest import brain_constants
from napari_mrsi.fitters.quest.options import QuestOptions
from napari_mrsi.fitters.quest.traits import quest_traits
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import BasisSet, BroadLine, lacks_macromolecules
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BASELINE,
    DAMPING,
    FREQUENCY,
    GAUSS,
    PHASE,
    Adaptation,
    LearnedPrior,
    LineModel,
)
from napari_mrsi.model.molecule_names import molecule_of, signals_of
from napari_mrsi.model.names import find
from napari_mrsi.model.singlets import Singlet, out_of_scale, singlets
from napari_mrsi.model.spectra import Sampling, to_spectrum
from napari_mrsi.model.widths import GAUSS_PER_HZ2
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.simulation import macromolecules

_PROTON_PPM, _WITH_PROFILE_PPM = (0.2, 4.0), (0.2, 4.2)
"""Under our own profile, Ins needs its line at 4.05 ppm too."""
_MOST_GROWTH = 8.0
_RARE = 0.05
"""The scale, over creatine, of the Cauchy prior on what is absent unless the data ask for it."""
_FROM_NULLED = (
    "The macromolecules were those of the given nulled scan, less its residual metabolites, and "
    "were adapted to the scan's mean spectrum."
)
_FROM_TABLE = (
    "The macromolecules were a profile of measured ones (Cudalbu et al. 2021; Murali-Manohar et "
    "al. 2020) for this field and echo time, and were adapted to the scan's mean spectrum."
)
_CH2_LOSS = 0.3
"""The same for what creatine's CH2 has lost, where it lies on our profile. That is unsure near
water, so tCr is to rest on the CH3."""
_BY_GROUPS = 0.35
"""The share of the measured spread that whole groups may take. Their details take the rest."""


class RatioPrior(NamedTuple):
    """Student's t on a line's amplitude over the sum of the ``anchors``' amplitudes."""

    line: int
    anchors: tuple[int, ...]
    centre: float
    scale: float
    freedom: float = 3.0
    minor: bool = False
    """Whether the line is a minor metabolite's, which is reported without this prior."""
    profile: bool = False
    """Whether it ties two groups of the macromolecules' profile."""


@dataclass(frozen=True, eq=False)
class BasisModel(LineModel):
    """One line a signal. θ is each line's a, f and d, then β, then one φ or one a line.

    Attributes
    ----------
    range_ppm
        What is fitted.
    molecules
        What each line stands for, as `molecule_of` names it.
    unit_hz
        A usual linewidth, by which the limits on shifts and widths are scaled.
    spare_damping
        How much of its own damping the basis may still hold, in 1/s.
    learned
        Signals' own shifts and widths, and the ratio priors, as the scan taught them.
    """

    range_ppm: tuple[float, float] = _PROTON_PPM
    molecules: tuple[str | None, ...] = ()
    unit_hz: float = 1.0
    spare_damping: float = 0.0
    ratio_priors: tuple[RatioPrior, ...] = ()
    notes: tuple[str, ...] = ()
    learned: tuple[LearnedPrior, ...] = ()

    def taught(self, learned: Sequence[LearnedPrior]) -> Self:
        return replace(self, learned=tuple(learned))

    def adapted(self, adaptation: Adaptation) -> Self:
        assert self.templates is not None
        templates, lines = self.templates.copy(), adaptation.lines
        if lines:
            np.add.at(templates, [self.names.index(line.name) for line in lines], self.broad(lines))
        return replace(super().adapted(adaptation), templates=templates)

    @property
    def sizing(self) -> NDArray[np.bool_]:
        """Whether each line counts for a spectrum's size, as all do but the lipids."""
        has_fat = self.sampling.profile.shared_widths
        return np.array([not (has_fat and molecule == "Lip") for molecule in self.molecules])

    def broad(self, lines: Sequence[BroadLine]) -> NDArray[np.complex128]:
        """Templates for lines of macromolecules."""
        damping = macromolecules.DAMPING_PER_S
        return macromolecules.broad_signals(lines, self.sampling, self.times_s, damping)

    @property
    def is_baseline_peak(self) -> NDArray[np.bool_]:
        """No line is one: the only line without a metabolite corrects creatine's CH2."""
        return np.zeros(len(self.metabolite), bool)

    @property
    def in_profile(self) -> NDArray[np.bool_]:
        """Whether each line is a group of the macromolecules' profile."""
        tied = [(prior.line, *prior.anchors) for prior in self.ratio_priors if prior.profile]
        return np.isin(np.arange(len(self.molecules)), tied)


@dataclass
class _Signals:
    """The lines, while they are gathered."""

    names: list[str]
    templates: list[NDArray]
    starts: list[float]
    priors: list[RatioPrior] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, template: NDArray, start: float) -> int:
        self.names.append(name)
        self.templates.append(template)
        self.starts.append(start)
        return len(self.names) - 1


def basis_model(basis: BasisSet, options: QuestOptions) -> BasisModel:
    sampling, t = basis.sampling, basis.sampling.times_s(basis.delay_s)
    profile = sampling.profile
    unit_hz = max(0.045 * sampling.frequency_mhz, 4.0) if profile.shared_widths else 15.0
    known = singlets(basis)
    # With the basis's own width taken out, the fitted width is the whole.
    own_damping = min(max(known[0].damping_per_s, 0), _MOST_GROWTH / t[-1]) if known else 0.0
    templates = basis.fids * np.exp(own_damping * t)
    spectra = np.abs(to_spectrum(templates * np.exp(-np.pi * unit_hz * t), 4 * len(t)))
    ours = options.macromolecules and lacks_macromolecules(basis)
    low, high = _range_ppm(spectra, sampling, options, unit_hz, ours)

    signals = _Signals(list(basis.names), list(templates), _usual_amplitudes(basis, spectra, known))
    if known:
        _add_normal_priors(signals, known, options.normal_priors)
    if profile.water_and_fat and options.macromolecules:
        _add_broad_signals(signals, basis, known, (low, high))
    n_named = len(signals.names)
    if known and low < brain_constants.CREATINE_CH2_PPM < high:
        _add_creatine_loss(signals, basis, known[0])

    templates = np.array(signals.templates)
    origin_ppm, heights = _main_peaks(templates * np.exp(-np.pi * unit_hz * t), sampling, low, high)
    table = ParameterTable()
    return _with_fields(
        table.model(
            _terms(table, signals.starts, unit_hz, options),
            names=tuple(signals.names[:n_named]),
            metabolite=np.where((rows := np.arange(len(templates))) < n_named, rows, BASELINE),
            reference=_reference(basis.names, heights * signals.starts, options.reference_signal),
            peak=rows,
            origin_ppm=origin_ppm,
            sampling=sampling,
            delay_s=basis.delay_s,
            templates=templates,
            traits=quest_traits(profile),
            delay_built_in=True,
        ),
        range_ppm=(low, high),
        molecules=tuple(map(molecule_of, signals.names)),
        unit_hz=unit_hz,
        spare_damping=0.0 if known else np.pi * unit_hz,
        ratio_priors=tuple(signals.priors),
        notes=tuple(signals.notes),
    )


def _with_fields(model: LineModel, **more: object) -> BasisModel:
    return BasisModel(**vars(model), **more)  # type: ignore[arg-type]


def _terms(
    table: ParameterTable, starts: list[float], unit_hz: float, options: QuestOptions
) -> list[tuple[Term, ...]]:
    voigt = options.basis_lineshape in ("smooth", "voigt", "reference")
    damping, beta = np.pi * unit_hz * (0.6 if voigt else 1), GAUSS_PER_HZ2 * unit_hz**2
    a = [table.free(AMPLITUDE, start, 0, np.inf) for start in starts]
    f = [table.free(FREQUENCY, 0, -np.inf, np.inf) for _ in starts]
    d = [table.free(DAMPING, damping, -np.inf, np.inf) for _ in starts]
    gauss = table.free(GAUSS, 0.4 * beta, 0, 100 * beta) if voigt else Term()
    count = len(starts) if options.own_phases else 1
    phases = [table.free(PHASE, 0, -np.inf, np.inf) for _ in range(count)]
    return [(a[i], f[i], d[i], gauss, phases[i % count]) for i in range(len(starts))]


def _range_ppm(
    spectra: Floats, sampling: Sampling, options: QuestOptions, unit_hz: float, with_profile: bool
) -> tuple[float, float]:
    """The user's range, or else the usual one, or else the span of the basis's peaks."""
    axis = sampling.ppm_axis(spectra.shape[1])
    low, high = _WITH_PROFILE_PPM if with_profile else _PROTON_PPM
    if sampling.profile.metabolites_ppm is None:
        peaks = axis[(spectra > 0.3 * spectra.max(axis=1, keepdims=True)).any(axis=0)]
        margin = 10 * unit_hz / sampling.frequency_mhz
        low, high = peaks[0] - margin, peaks[-1] + margin
    low = max(low if options.low_ppm is None else options.low_ppm, axis[0])
    high = min(high if options.high_ppm is None else options.high_ppm, axis[-1])
    points = (high - low) * sampling.frequency_mhz * sampling.n_points * sampling.dwell_s
    if points < max(len(spectra), 16):
        raise MrsiError(
            f"From {low:.2f} to {high:.2f} ppm the spectrum has {max(points, 0):.0f} points, "
            f"too few for {len(spectra)} signals",
            "Widen the range with the options low_ppm and high_ppm, or check the scan's centre",
        )
    return float(low), float(high)


def _main_peaks(
    fids: NDArray, sampling: Sampling, low: float, high: float
) -> tuple[Floats, Floats]:
    """Where each signal is tallest, and how tall: within the range, if it shows there at all."""
    spectra = np.abs(to_spectrum(fids, 8 * fids.shape[1]))
    axis = sampling.ppm_axis(spectra.shape[1])
    tops = (spectra >= np.roll(spectra, 1, axis=1)) & (spectra >= np.roll(spectra, -1, axis=1))
    scores = spectra * tops * np.where((low <= axis) & (axis <= high), 1, 0.1)
    return axis[scores.argmax(axis=1)], scores.max(axis=1)


def _usual_amplitudes(basis: BasisSet, spectra: Floats, known: list[Singlet]) -> list[float]:
    """Normal brain where the names and the scale allow it, and else peaks of like heights."""
    heights = spectra.max(axis=1)
    molecules = [molecule_of(name) for name in basis.names]
    usual = brain_constants.MAJOR_MM | brain_constants.MINOR_MM
    amounts = np.array([usual.get(molecule or "", np.nan) for molecule in molecules])
    if not known or out_of_scale(known):
        return list(heights.max() / heights * np.where(amounts < 2.5, 0.2, 1))
    tallest = np.nanmax(amounts * heights)
    shares = np.where([molecule == "MM" for molecule in molecules], 0.15, 0.03)
    return list(np.where(np.isnan(amounts), shares * tallest / heights, amounts))


def _creatine(names: list[str]) -> tuple[int, ...]:
    return tuple(signals_of(names, "Cr", "PCr", "tCr"))


def _add_normal_priors(signals: _Signals, known: list[Singlet], wanted: bool) -> None:
    creatine = _creatine(signals.names)
    minor = signals_of(signals.names, *brain_constants.MINOR_MM)
    if not (wanted and minor and creatine and signals_of(signals.names, "NAA", "tNAA")):
        signals.notes.append("No metabolite's amplitude had a prior.")
    elif odd := out_of_scale(known):
        signals.notes.append(
            f"No metabolite's amplitude had a prior, because the basis's {odd.name} and "
            f"{known[0].name} are not scaled to one concentration."
        )
    else:
        listed = []
        for line in minor:
            ratio = (
                brain_constants.MINOR_MM[str(molecule_of(signals.names[line]))]
                / brain_constants.CREATINE_MM
            )
            signals.priors.append(RatioPrior(line, creatine, ratio, ratio / 2, minor=True))
            listed.append(signals.names[line])
        signals.notes.append(
            "Weak priors (Student's t, 3 degrees of freedom) on these signals' ratios to creatine "
            f"steadied their neighbours: {', '.join(listed)}. Each is reported without its own. "
            "The option normal_priors turns them off."
        )


def _add_broad_signals(
    signals: _Signals, basis: BasisSet, known: list[Singlet], range_ppm: tuple[float, float]
) -> None:
    """Macromolecules for a brain basis that has none, and lipids for any that has none."""
    sampling, t = basis.sampling, basis.sampling.times_s(basis.delay_s)
    spin = known[0].spin_amplitude if known else np.abs(basis.fids).max() / 5
    creatine, before = _creatine(signals.names), len(signals.names)
    size = sum(signals.starts[line] for line in creatine) or max(signals.starts)

    def add(lines: Sequence[BroadLine], damping: float, starts: dict[str, float]) -> dict[str, int]:
        """The signals whose strongest line is in the range, each with its number."""
        added, fids = {}, macromolecules.broad_signals(lines, sampling, t, damping)
        for name, start in starts.items():
            own = [line for line in lines if line.name == name]
            tallest = max(own, key=lambda line: line.size / line.width_hz)
            if range_ppm[0] < tallest.ppm < range_ppm[1]:
                fid = fids[[line.name == name for line in lines]].sum(axis=0)
                added[name] = signals.add(name, spin * fid, size * start)
        return added

    if lacks_macromolecules(basis):
        lines, amounts = _in_protons(
            basis.macromolecules
            or macromolecules.profile(sampling.frequency_mhz, macromolecules.echo_time_of(basis))
        )
        added = add(lines, macromolecules.DAMPING_PER_S, amounts)
        if added:
            signals.notes.append(_FROM_NULLED if basis.macromolecules else _FROM_TABLE)
        for name, (other, spread) in macromolecules.SPREADS.items():
            if other not in added:
                other, spread = next(iter(added), name), 0.4
            if name in added and other != name:
                ratio = amounts[name] / amounts[other]
                scale = ratio * spread * _BY_GROUPS
                prior = RatioPrior(added[name], (added[other],), ratio, scale, 8.0, profile=True)
                signals.priors.append(prior)
    if not signals_of(basis.names, "Lip"):
        mhz, ratios = sampling.frequency_mhz, brain_constants.LIPID_RATIOS
        lipids = [
            BroadLine(name, ppm, np.hypot(width * mhz, brain_constants.LIPID_COUPLING_HZ), protons)
            for name, ppm, width, protons in brain_constants.LIPIDS
        ]
        starts = {"Lip13": 0.1} | {name: 0.1 * ratio for name, (ratio, _) in ratios.items()}
        added = add(lipids, brain_constants.LIPID_DAMPING_PER_S, starts)
        if (main := added.pop("Lip13", None)) is not None:
            signals.priors += [RatioPrior(added[name], (main,), *ratios[name]) for name in added]
        for line in added.values() if main is None else (main,):
            signals.priors += [RatioPrior(line, creatine, 0.0, _RARE, 1.0)] * bool(creatine)
    if simulated := signals.names[before:]:
        signals.notes.append(f"The basis lacks these, so they were added: {', '.join(simulated)}.")


def _in_protons(lines: Sequence[BroadLine]) -> tuple[list[BroadLine], dict[str, float]]:
    """The lines of each group's unit signal, and each group's usual amplitude over creatine's."""
    amounts = dict.fromkeys((line.name for line in lines), 0.0)
    for line in lines:
        amounts[line.name] += line.size / brain_constants.MACROMOLECULE_PROTONS.get(line.name, 2)
    unit = [line._replace(size=line.size / amounts[line.name]) for line in lines]
    return unit, {name: 3 * brain_constants.MM09_OVER_CREATINE * x for name, x in amounts.items()}


def _add_creatine_loss(signals: _Signals, basis: BasisSet, singlet: Singlet) -> None:
    """A negative line: creatine's CH2 relaxes faster than its CH3, and lies nearer to water."""
    if creatine := _creatine(signals.names):
        hz = basis.sampling.to_hz(brain_constants.CREATINE_CH2_PPM)
        line = np.exp(2j * np.pi * hz * basis.sampling.times_s(basis.delay_s))
        start = 0.01 * signals.starts[creatine[0]]
        number = signals.add("-CrCH2", -2 * singlet.spin_amplitude * line, start)
        scale = _CH2_LOSS if any(prior.profile for prior in signals.priors) else _RARE
        signals.priors.append(RatioPrior(number, creatine, 0.0, scale, 1.0))


def _reference(names: tuple[str, ...], heights: Floats, asked: str | None) -> int:
    if asked is not None:
        if (name := find(asked, names)) is None:
            raise MrsiError(f"The basis has no signal '{asked}'", f"Choose from {', '.join(names)}")
        return names.index(name)
    for molecules in (("NAA", "tNAA"), ("Cr", "tCr"), ("PCr",)):
        for line in signals_of(names, *molecules):
            if heights[line] > 0.1 * heights.max():
                return line
    return int(heights[: len(names)].argmax())
