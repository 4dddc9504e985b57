"""The signals that QUEST adds to a ¹H basis set, and the priors on ratios of amplitudes.

Three kinds of signal are added: macromolecules and lipids if the basis lacks them, and a correction
of creatine's CH2 line. The macromolecules come from a measured spectrum, the profile, which is
split into signals such as MM09 and MM20. `signals.basis_model` calls the functions here.

The argument ``singlets`` lists the known singlets of the basis, the most reliable first. They show
the amplitude that one proton has in the basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.quest import brain_constants
from napari_mrsi.fitters.quest.model import RatioPrior
from napari_mrsi.model.basis import BasisSet, BroadLine, lacks_macromolecules
from napari_mrsi.model.names import join_words, molecule_indices, molecule_of
from napari_mrsi.model.singlets import Singlet, find_misscaled_singlet
from napari_mrsi.simulation import macromolecules

_ABSENT_SIGNAL_SCALE = 0.05
"""The scale, relative to creatine, of the Cauchy prior on a signal that is usually absent. The
amplitude stays near zero unless the data clearly need the signal."""
_CH2_LOSS_SCALE = 0.3
"""The scale of the prior on the loss of creatine's CH2 line, if the profile has been added. The
profile is uncertain near water, so this weaker prior lets total creatine depend on the CH3 line."""
_PROFILE_SPREAD_FRACTION = 0.35
"""The fraction of the measured variation of the profile that the ratios of its signals may have.
The remainder is left to the narrower corrections of the profile (see `learning`)."""
_FALLBACK_RELATIVE_SD = 0.4
"""The relative SD of a profile signal's ratio, if its usual denominator is not being fitted."""
_LIP13_START = 0.1
"""The starting amplitude of the main lipid signal, relative to creatine."""
_NULLED_SCAN_NOTE = (
    "The macromolecule signals were taken from a metabolite-nulled scan after removal of residual "
    "metabolites, and were adapted to the mean spectrum of the scan."
)
_BUILT_IN_PROFILE_NOTE = (
    "The macromolecules were modelled by a profile of measured macromolecule spectra (Cudalbu et "
    "al. 2021; Murali-Manohar et al. 2020) for this field strength and echo time, which was "
    "adapted to the mean spectrum of the scan."
)


@dataclass
class SignalList:
    """The signals of a model that is being built, with their priors and notes for the report.

    ``names``, ``templates`` (the FIDs) and ``start_amplitudes`` have one entry for each signal.
    """

    names: list[str]
    templates: list[NDArray]
    start_amplitudes: list[float]
    priors: list[RatioPrior] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, template: NDArray, start_amplitude: float) -> int:
        """Append a signal, and return its index."""
        self.names.append(name)
        self.templates.append(template)
        self.start_amplitudes.append(start_amplitude)
        return len(self.names) - 1

    def creatine_indices(self) -> tuple[int, ...]:
        """Return the indices of the signals that make up total creatine."""
        return tuple(molecule_indices(self.names, "Cr", "PCr", "tCr"))


def add_normal_priors(signals: SignalList, singlets: list[Singlet], is_enabled: bool) -> None:
    """Add priors that draw the minor metabolites towards their normal ratios to creatine.

    The priors need a brain basis whose signals are all scaled to the same concentration. A note for
    the report is added in every case.
    """
    creatine = signals.creatine_indices()
    minor_indices = molecule_indices(signals.names, *brain_constants.MINOR_MILLIMOLAR)
    has_naa = bool(molecule_indices(signals.names, "NAA", "tNAA"))
    if not (is_enabled and minor_indices and creatine and has_naa):
        signals.notes.append("No metabolite's amplitude had a prior.")
        return
    misscaled = find_misscaled_singlet(singlets)
    if misscaled is not None:
        signals.notes.append(
            f"No metabolite's amplitude had a prior, because the basis signals {misscaled.name} "
            f"and {singlets[0].name} were not scaled to one concentration."
        )
        return

    for index in minor_indices:
        molecule = str(molecule_of(signals.names[index]))
        ratio = brain_constants.MINOR_MILLIMOLAR[molecule] / brain_constants.CREATINE_MILLIMOLAR
        signals.priors.append(RatioPrior(index, creatine, ratio, ratio / 2, is_minor=True))
    minor_names = join_words([signals.names[index] for index in minor_indices])
    signals.notes.append(
        "To stabilise the fit of neighbouring signals, weak priors (Student's t, 3 degrees of "
        f"freedom) were placed on the ratios of {minor_names} to creatine. "
        "Each of these signals was reported without the effect of its own prior."
    )


def add_macromolecules_and_lipids(
    signals: SignalList, basis: BasisSet, singlets: list[Singlet], range_ppm: tuple[float, float]
) -> None:
    """Add macromolecules to a brain basis that has none, and lipids to any basis that has none."""
    n_before = len(signals.names)
    adder = _BroadSignalAdder(signals, basis, singlets, range_ppm)
    if lacks_macromolecules(basis):
        adder.add_macromolecules()
    if not molecule_indices(basis.names, "Lip"):
        adder.add_lipids()
    added_names = signals.names[n_before:]
    if added_names:
        signals.notes.append(
            f"The broad signals {join_words(added_names)} were added to the basis set."
        )


class _BroadSignalAdder:
    """Adds macromolecule and lipid signals to a `SignalList`, on the scale of its basis."""

    def __init__(
        self,
        signals: SignalList,
        basis: BasisSet,
        singlets: list[Singlet],
        range_ppm: tuple[float, float],
    ) -> None:
        self._signals = signals
        self._basis = basis
        self._range_ppm = range_ppm
        # Without a known singlet, the largest signal of the basis is taken to have five protons.
        self._proton_amplitude = (
            singlets[0].spin_amplitude if singlets else np.abs(basis.fids).max() / 5
        )
        # Starting amplitudes are relative to creatine, or else to the largest starting amplitude.
        self._creatine = signals.creatine_indices()
        creatine_start = sum(signals.start_amplitudes[index] for index in self._creatine)
        self._reference_start = creatine_start or max(signals.start_amplitudes)

    def add_macromolecules(self) -> None:
        """Add the profile, from the user's metabolite-nulled scan or else the built-in table."""
        basis, signals = self._basis, self._signals
        profile = basis.macromolecules or macromolecules.profile(
            basis.sampling.frequency_mhz, macromolecules.echo_time_of(basis)
        )
        lines, amplitudes = _normalise_profile(profile)
        indices = self._add_signals(lines, macromolecules.DAMPING_PER_S, amplitudes)
        if not indices:
            return
        signals.notes.append(_NULLED_SCAN_NOTE if basis.macromolecules else _BUILT_IN_PROFILE_NOTE)

        # Each signal has a prior on its ratio to the signal with which it varies most closely.
        for name, (partner, relative_sd) in macromolecules.GROUP_RATIO_PRIORS.items():
            if partner not in indices:
                partner = next(iter(indices))
                relative_sd = _FALLBACK_RELATIVE_SD
            if name in indices and partner != name:
                ratio = amplitudes[name] / amplitudes[partner]
                prior = RatioPrior(
                    signal=indices[name],
                    denominator=(indices[partner],),
                    centre=ratio,
                    scale=ratio * relative_sd * _PROFILE_SPREAD_FRACTION,
                    degrees_of_freedom=8.0,
                    is_in_profile=True,
                )
                signals.priors.append(prior)

    def add_lipids(self) -> None:
        """Add the lipid signals, with priors that keep them near zero unless the data need them."""
        lines = []
        for lipid in brain_constants.LIPID_LINES:
            uncoupled_hz = lipid.width_ppm * self._basis.sampling.frequency_mhz
            linewidth_hz = np.hypot(uncoupled_hz, brain_constants.LIPID_COUPLING_HZ)
            lines.append(BroadLine(lipid.name, lipid.ppm, linewidth_hz, lipid.protons))
        amplitudes = {"Lip13": _LIP13_START}
        for name, (ratio, _) in brain_constants.LIPID_RATIOS.items():
            amplitudes[name] = _LIP13_START * ratio
        indices = self._add_signals(lines, brain_constants.LIPID_DAMPING_PER_S, amplitudes)

        # The other lipids follow Lip13. If Lip13 is outside the fitted range, each is independent.
        priors = self._signals.priors
        lip13 = indices.pop("Lip13", None)
        if lip13 is None:
            independent_lipids = list(indices.values())
        else:
            independent_lipids = [lip13]
            for name, index in indices.items():
                priors.append(RatioPrior(index, (lip13,), *brain_constants.LIPID_RATIOS[name]))
        if self._creatine:
            for index in independent_lipids:
                priors.append(_cauchy_prior_at_zero(index, self._creatine, _ABSENT_SIGNAL_SCALE))

    def _add_signals(
        self, lines: Sequence[BroadLine], damping_per_s: float, amplitudes: dict[str, float]
    ) -> dict[str, int]:
        """Add each signal whose tallest line is in the fitted range. Return their indices by name.

        A signal is the sum of the lines with its name. ``amplitudes`` has each signal's starting
        amplitude, relative to creatine.
        """
        sampling = self._basis.sampling
        times_s = sampling.times_s(self._basis.delay_s)
        line_fids = macromolecules.broad_signals(lines, sampling, times_s, damping_per_s)
        low_ppm, high_ppm = self._range_ppm
        indices = {}
        for name, amplitude in amplitudes.items():
            members = [line for line in lines if line.name == name]
            tallest = max(members, key=lambda line: line.amplitude / line.linewidth_hz)
            if low_ppm < tallest.ppm < high_ppm:
                fid = line_fids[[line.name == name for line in lines]].sum(axis=0)
                indices[name] = self._signals.add(
                    name, self._proton_amplitude * fid, self._reference_start * amplitude
                )
        return indices


def _normalise_profile(lines: Sequence[BroadLine]) -> tuple[list[BroadLine], dict[str, float]]:
    """Return the profile's lines, and the usual amplitude of each signal relative to creatine.

    The returned lines are scaled so that an amplitude of 1 represents one CH3 or CH2 group.
    """
    amplitudes = dict.fromkeys((line.name for line in lines), 0.0)
    for line in lines:
        protons = brain_constants.MACROMOLECULE_PROTONS.get(
            line.name, brain_constants.DEFAULT_MACROMOLECULE_PROTONS
        )
        amplitudes[line.name] += line.amplitude / protons
    unit_lines = [line._replace(amplitude=line.amplitude / amplitudes[line.name]) for line in lines]

    # In the profile, the MM09 line has a size of 1 at an echo time of zero.
    to_creatine = brain_constants.MACROMOLECULE_PROTONS["MM09"] * brain_constants.MM09_OVER_CREATINE
    return unit_lines, {name: to_creatine * amplitude for name, amplitude in amplitudes.items()}


def add_creatine_ch2_loss(signals: SignalList, basis: BasisSet, singlet: Singlet) -> None:
    """Add a negative line that lets creatine's CH2 line be smaller than in the basis.

    The CH2 group relaxes faster than the CH3 group. Its line is also closer to water, so water
    suppression reduces it.
    """
    creatine = signals.creatine_indices()
    if not creatine:
        return
    hz = basis.sampling.to_hz(brain_constants.CREATINE_CH2_PPM)
    unit_fid = np.exp(2j * np.pi * hz * basis.sampling.times_s(basis.delay_s))
    template = -2 * singlet.spin_amplitude * unit_fid  # The group has two protons.
    index = signals.add("-CrCH2", template, 0.01 * signals.start_amplitudes[creatine[0]])
    has_profile = any(prior.is_in_profile for prior in signals.priors)
    scale = _CH2_LOSS_SCALE if has_profile else _ABSENT_SIGNAL_SCALE
    signals.priors.append(_cauchy_prior_at_zero(index, creatine, scale))


def _cauchy_prior_at_zero(signal: int, denominator: tuple[int, ...], scale: float) -> RatioPrior:
    """Return a prior that expects a signal to be absent, but whose long tail allows a peak."""
    return RatioPrior(signal, denominator, centre=0.0, scale=scale, degrees_of_freedom=1.0)
