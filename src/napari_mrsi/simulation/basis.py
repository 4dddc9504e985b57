"""Simulates a basis set: the FID of each metabolite for a pulse sequence.

A *recipe* (`BasisRecipe`) names the sequence, its timing and the metabolites. ``sequences.py``
fills in what the recipe leaves open, ``density.py`` gives the lines of each spin system, and this
module adds the lines up to FIDs. Simulating the FIDs and assembling the `BasisSet` are separate
functions, so that ``io/basis/cache.py`` can cache the FIDs.
"""

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import MAX_BASIS_POINTS, BasisSet
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import one_blas_thread
from napari_mrsi.settings.simulation import SEQUENCE_TITLES, BasisRecipe
from napari_mrsi.simulation.density import Complexes, transitions
from napari_mrsi.simulation.molecules import molecules, resolve_molecule_names
from napari_mrsi.simulation.sequences import complete_recipe, ideal_pulse_warnings, pulses_of

_CHUNK_POINTS = 64
"""The length of the segments in which a FID is computed."""
_MIN_AMPLITUDE_IN_BAND = 0.01
"""A spin system with less total amplitude within the bandwidth gives no signal. One spin has 1."""


def simulate_basis(recipe: BasisRecipe, sampling: Sampling, delay_s: float = 0.0) -> BasisSet:
    """Return the basis set for a recipe. One uncoupled nucleus has amplitude 1 at time zero."""
    recipe, messages = complete_recipe(recipe, sampling.nucleus)
    fids = simulate_fids(recipe, sampling, delay_s)
    return assemble_basis(recipe, sampling, delay_s, fids, messages)


def simulate_fids(recipe: BasisRecipe, sampling: Sampling, delay_s: float) -> Complexes:
    """Return the FIDs (metabolite, time) for a recipe whose sequence and timing are filled in."""
    if sampling.n_points > MAX_BASIS_POINTS:
        raise MrsiError(f"A basis may have {MAX_BASIS_POINTS} points, not {sampling.n_points}")
    pulses = pulses_of(recipe)
    molecules_by_name = molecules(sampling.nucleus)
    names = resolve_molecule_names(sampling.nucleus, recipe.metabolites)

    fids = np.zeros((len(names), sampling.n_points), np.complex128)
    with one_blas_thread():
        for fid, name in zip(fids, names, strict=True):
            for system, count in molecules_by_name[name].parts:
                ppm, amplitudes = transitions(system, pulses, sampling.frequency_mhz)
                fid += count * _sum_lines(sampling.to_hz(ppm), amplitudes, sampling, delay_s)
    return fids * np.exp(-np.pi * recipe.basis_width_hz * sampling.times_s(delay_s))


def assemble_basis(
    recipe: BasisRecipe,
    sampling: Sampling,
    delay_s: float,
    fids: Complexes,
    messages: tuple[Message, ...],
) -> BasisSet:
    """Return the `BasisSet` of the FIDs (metabolite, time) that were simulated for a recipe.

    Metabolites with no line within the bandwidth are left out, with a warning. ``messages`` are
    the assumptions that were made in completing the recipe.
    """
    names = np.array(resolve_molecule_names(sampling.nucleus, recipe.metabolites))
    is_in_band = fids.any(axis=1)
    if not is_in_band.any():
        raise MrsiError("No signal lies inside the band", "Check the bandwidth and the centre")
    if not is_in_band.all():
        text = f"Signals outside the band were left out: {', '.join(names[~is_in_band])}."
        messages += (Message.warning("outside-band", text),)

    sequence_title = SEQUENCE_TITLES[recipe.sequence or "pulse-acquire"]
    echo_text = f" with an echo time of {recipe.echo_time_ms:g} ms" if recipe.echo_time_ms else ""
    methods_text = (
        f"The basis set was simulated with ideal pulses for {sequence_title}{echo_text} "
        f"at {sampling.frequency_mhz:.1f} MHz."
    )
    return BasisSet(
        tuple(names[is_in_band].tolist()),
        fids[is_in_band],
        sampling,
        echo_time_s=recipe.echo_time_ms / 1e3 if recipe.echo_time_ms else None,
        sequence=sequence_title,
        messages=(
            Message.note("basis-simulated", methods_text),
            *messages,
            *ideal_pulse_warnings(recipe, sampling),
        ),
        delay_s=delay_s,
        spin_amplitude=1.0,
    )


def _sum_lines(
    frequencies_hz: Floats, amplitudes: Complexes, sampling: Sampling, delay_s: float
) -> Complexes:
    """Return the FID of undamped lines, without those that the receiver's filter would stop."""
    is_in_band = np.abs(frequencies_hz) < sampling.bandwidth_hz / 2
    if np.abs(amplitudes[is_in_band]).sum() < _MIN_AMPLITUDE_IN_BAND:
        return np.zeros(sampling.n_points, np.complex128)

    # exp(r·(t + τ)) = exp(r·t)·exp(r·τ), with t the start of a segment and τ the time within it.
    # So the FID is the product of two small matrices, (segment, line) and (line, τ).
    rates = 2j * np.pi * frequencies_hz[is_in_band]
    start_times_s = sampling.times_s(delay_s)[::_CHUNK_POINTS]
    at_starts = amplitudes[is_in_band] * np.exp(np.outer(start_times_s, rates))
    within_segment = np.exp(np.outer(rates, np.arange(_CHUNK_POINTS) * sampling.dwell_s))
    return (at_starts @ within_segment).ravel()[: sampling.n_points]
