"""Builds QUEST's model from a basis set.

`basis_model` takes these steps:

1. Remove the damping of the basis, so that the fitted linewidth is the whole linewidth.
2. Choose the fitted range and the starting amplitudes.
3. Add the signals that the basis lacks, and the priors on ratios (see `added_signals`).
4. Create the free parameters, and choose the reference signal.

The variable ``basis_singlets`` lists the known singlets of the basis, the most reliable first. They
show the scale and the damping of the basis. The list is empty for nuclei other than ¹H.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.parameters import ParameterTable, Term
from napari_mrsi.fitters.quest import added_signals, brain_constants
from napari_mrsi.fitters.quest.model import PROTON_RANGE_PPM, BasisModel
from napari_mrsi.fitters.quest.options import QuestOptions
from napari_mrsi.fitters.quest.traits import quest_traits
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import BasisSet, lacks_macromolecules
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BASELINE,
    BETA_PER_HZ2,
    DAMPING,
    FREQUENCY,
    GAUSS,
    PHASE,
)
from napari_mrsi.model.names import match_name, molecule_indices, molecule_of
from napari_mrsi.model.singlets import Singlet, find_misscaled_singlet, measure_singlets
from napari_mrsi.model.spectra import Sampling, to_spectrum
from napari_mrsi.runtime.errors import MrsiError

_RANGE_WITH_MACROMOLECULES_PPM = 0.2, 4.2
"""The default range for ¹H if macromolecules are added. Ins then needs its line at 4.05 ppm too."""
_PROTON_FWHM_PPM, _MIN_PROTON_FWHM_HZ = 0.045, 4.0
"""The typical linewidth for ¹H, and its lower limit at low fields."""
_OTHER_NUCLEI_FWHM_HZ = 15.0
"""The typical linewidth for all other nuclei."""
_MAX_AMPLIFICATION_EXPONENT = 8.0
"""Removing the damping of the basis amplifies its last sample by at most exp(8)."""
_MIN_FITTED_POINTS = 16
"""The fitted range must hold this many points, and at least one point for each signal."""
_MAX_MINOR_CONCENTRATION = 2.5
"""A metabolite whose normal concentration is below this value, in mM, starts with a small peak."""
_MIN_REFERENCE_HEIGHT = 0.1
"""The height that a default reference signal needs, relative to the tallest signal."""


def basis_model(basis: BasisSet, options: QuestOptions) -> BasisModel:
    """Return QUEST's model for a basis set that has the sampling of the data."""
    sampling = basis.sampling
    times_s = sampling.times_s(basis.delay_s)
    typical_fwhm_hz = _typical_fwhm_hz(sampling)
    typical_decay = np.exp(-np.pi * typical_fwhm_hz * times_s)

    basis_singlets = measure_singlets(basis)
    basis_damping = 0.0
    if basis_singlets:
        max_damping = _MAX_AMPLIFICATION_EXPONENT / times_s[-1]
        basis_damping = min(max(basis_singlets[0].damping_per_s, 0), max_damping)
    undamped = basis.fids * np.exp(basis_damping * times_s)

    # These magnitude spectra show the signals with a typical linewidth, zero-filled fourfold.
    spectra = np.abs(to_spectrum(undamped * typical_decay, 4 * len(times_s)))
    adds_macromolecules = options.macromolecules and lacks_macromolecules(basis)
    low, high = _choose_range_ppm(spectra, sampling, options, typical_fwhm_hz, adds_macromolecules)
    start_amplitudes = _starting_amplitudes(basis, spectra, basis_singlets)

    signals = added_signals.SignalList(list(basis.names), list(undamped), start_amplitudes)
    if basis_singlets:
        added_signals.add_normal_priors(signals, basis_singlets, options.normal_priors)
    if sampling.nucleus_profile.has_water_and_fat and options.macromolecules:
        added_signals.add_macromolecules_and_lipids(signals, basis, basis_singlets, (low, high))
    n_reported = len(signals.names)  # The signal that is added next counts as baseline.
    if basis_singlets and low < brain_constants.CREATINE_CH2_PPM < high:
        added_signals.add_creatine_ch2_loss(signals, basis, basis_singlets[0])

    templates = np.array(signals.templates)
    indices = np.arange(len(templates))
    main_peak_ppm, heights = _find_main_peaks(templates * typical_decay, sampling, low, high)
    start_heights = heights * signals.start_amplitudes
    table = ParameterTable()
    line_model = table.build_model(
        _add_parameters(table, signals.start_amplitudes, typical_fwhm_hz, options),
        names=tuple(signals.names[:n_reported]),
        metabolite_of_line=np.where(indices < n_reported, indices, BASELINE),
        reference_index=_choose_reference(basis.names, start_heights, options.reference_signal),
        peak_of_line=indices,
        origin_ppm=main_peak_ppm,
        sampling=sampling,
        delay_s=basis.delay_s,
        templates=templates,
        traits=quest_traits(sampling.nucleus_profile),
        has_fixed_delay=True,
    )
    return BasisModel(
        **vars(line_model),
        range_ppm=(low, high),
        molecules=tuple(map(molecule_of, signals.names)),
        typical_fwhm_hz=typical_fwhm_hz,
        max_basis_damping=0.0 if basis_singlets else np.pi * typical_fwhm_hz,
        ratio_priors=tuple(signals.priors),
        notes=tuple(signals.notes),
    )


def _typical_fwhm_hz(sampling: Sampling) -> float:
    """Return a typical linewidth in vivo for the nucleus and the field."""
    if sampling.nucleus_profile.has_shared_linewidths:
        # This is ¹H, whose linewidths depend on the shim.
        return max(_PROTON_FWHM_PPM * sampling.frequency_mhz, _MIN_PROTON_FWHM_HZ)
    return _OTHER_NUCLEI_FWHM_HZ


def _add_parameters(
    table: ParameterTable,
    start_amplitudes: list[float],
    typical_fwhm_hz: float,
    options: QuestOptions,
) -> list[tuple[Term, ...]]:
    """Add the free parameters to the table, and return the five terms of each signal.

    The terms are the amplitude, the frequency, the Lorentzian and Gaussian dampings, and the phase.
    """
    n_signals = len(start_amplitudes)
    is_voigt = options.basis_lineshape in ("smooth", "voigt", "reference")
    # A Voigt line starts with 0.6 of the Lorentzian damping, and 0.4 of the Gaussian damping, that
    # would each give the typical linewidth.
    start_damping = np.pi * typical_fwhm_hz * (0.6 if is_voigt else 1)
    typical_gauss = BETA_PER_HZ2 * typical_fwhm_hz**2

    amplitudes = [table.add_parameter(AMPLITUDE, start, 0, np.inf) for start in start_amplitudes]
    frequencies = [table.add_parameter(FREQUENCY, 0, -np.inf, np.inf) for _ in range(n_signals)]
    dampings = [
        table.add_parameter(DAMPING, start_damping, -np.inf, np.inf) for _ in range(n_signals)
    ]
    gauss = (
        table.add_parameter(GAUSS, 0.4 * typical_gauss, 0, 100 * typical_gauss)
        if is_voigt
        else Term()
    )
    if options.own_phases:
        phases = [table.add_parameter(PHASE, 0, -np.inf, np.inf) for _ in range(n_signals)]
    else:
        # All signals share one phase parameter.
        phases = [table.add_parameter(PHASE, 0, -np.inf, np.inf)] * n_signals
    return [
        (amplitudes[i], frequencies[i], dampings[i], gauss, phases[i]) for i in range(n_signals)
    ]


def _choose_range_ppm(
    spectra: Floats,
    sampling: Sampling,
    options: QuestOptions,
    typical_fwhm_hz: float,
    adds_macromolecules: bool,
) -> tuple[float, float]:
    """Return the (low, high) range to fit. An end that the user has set replaces the default.

    ``spectra`` (signal, point) are the magnitude spectra of the basis.
    """
    ppm = sampling.ppm_axis(spectra.shape[1])
    if sampling.nucleus_profile.metabolite_range_ppm is not None:
        low, high = _RANGE_WITH_MACROMOLECULES_PPM if adds_macromolecules else PROTON_RANGE_PPM
    else:
        # Span all points where a signal has over 30% of its maximum, plus ten linewidths.
        is_peak = (spectra > 0.3 * spectra.max(axis=1, keepdims=True)).any(axis=0)
        margin_ppm = 10 * typical_fwhm_hz / sampling.frequency_mhz
        low, high = ppm[is_peak][0] - margin_ppm, ppm[is_peak][-1] + margin_ppm
    low = max(low if options.low_ppm is None else options.low_ppm, ppm[0])
    high = min(high if options.high_ppm is None else options.high_ppm, ppm[-1])

    n_points = (high - low) * sampling.frequency_mhz * sampling.n_points * sampling.dwell_s
    if n_points < max(len(spectra), _MIN_FITTED_POINTS):
        raise MrsiError(
            f"From {low:.2f} to {high:.2f} ppm the spectrum has {max(n_points, 0):.0f} points, "
            f"too few for {len(spectra)} signals",
            "Widen the range with the options low_ppm and high_ppm, or check the scan's centre",
        )
    return float(low), float(high)


def _find_main_peaks(
    fids: NDArray, sampling: Sampling, low_ppm: float, high_ppm: float
) -> tuple[Floats, Floats]:
    """Return the shift in ppm and the height of each signal's tallest peak.

    A peak outside the fitted range counts with only a tenth of its height.
    """
    spectra = np.abs(to_spectrum(fids, 8 * fids.shape[1]))
    ppm = sampling.ppm_axis(spectra.shape[1])
    is_maximum = (spectra >= np.roll(spectra, 1, axis=1)) & (spectra >= np.roll(spectra, -1, 1))
    range_weights = np.where((low_ppm <= ppm) & (ppm <= high_ppm), 1, 0.1)
    heights = np.where(is_maximum, spectra, 0.0) * range_weights
    return ppm[heights.argmax(axis=1)], heights.max(axis=1)


def _starting_amplitudes(
    basis: BasisSet, spectra: Floats, basis_singlets: list[Singlet]
) -> list[float]:
    """Return the starting amplitude of each signal, from its magnitude spectrum in ``spectra``.

    If the signals are scaled to one concentration, the amplitudes are those of normal brain.
    Otherwise they make all peaks equally tall, and those of minor metabolites a fifth as tall.
    """
    heights = spectra.max(axis=1)
    molecules = [molecule_of(name) for name in basis.names]
    normal_millimolar = brain_constants.MAJOR_MILLIMOLAR | brain_constants.MINOR_MILLIMOLAR
    concentrations = np.array(
        [normal_millimolar.get(molecule or "", np.nan) for molecule in molecules]
    )
    if not basis_singlets or find_misscaled_singlet(basis_singlets):
        relative_heights = np.where(concentrations < _MAX_MINOR_CONCENTRATION, 0.2, 1)
        return list(heights.max() / heights * relative_heights)

    # A signal with no normal value starts at a small fraction of the height of the tallest peak.
    tallest = np.nanmax(concentrations * heights)
    relative_heights = np.where([molecule == "MM" for molecule in molecules], 0.15, 0.03)
    fallback_amplitudes = relative_heights * tallest / heights
    return list(np.where(np.isnan(concentrations), fallback_amplitudes, concentrations))


def _choose_reference(names: tuple[str, ...], heights: Floats, user_name: str | None) -> int:
    """Return the index of the reference signal: the user's, NAA, creatine, or else the tallest.

    ``heights`` are the peak heights at the starting amplitudes. They also cover the added signals.
    """
    if user_name is not None:
        name = match_name(user_name, names)
        if name is None:
            raise MrsiError(
                f"The basis has no signal '{user_name}'", f"Choose from {', '.join(names)}"
            )
        return names.index(name)
    for molecules in (("NAA", "tNAA"), ("Cr", "tCr"), ("PCr",)):
        for index in molecule_indices(names, *molecules):
            if heights[index] > _MIN_REFERENCE_HEIGHT * heights.max():
                return index
    return int(heights[: len(names)].argmax())
