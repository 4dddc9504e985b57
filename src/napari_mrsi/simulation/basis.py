"""Basis sets from the density matrix."""

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import MAX_BASIS_POINTS, BasisSet
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import one_blas_thread
from napari_mrsi.settings.simulation import SEQUENCE_TITLES, BasisRecipe
from napari_mrsi.simulation.density import Complexes, transitions
from napari_mrsi.simulation.molecules import chosen_names, molecules
from napari_mrsi.simulation.sequences import completed, ideal_pulses, pulses_of

_CHUNK = 64


def simulate_basis(recipe: BasisRecipe, sampling: Sampling, delay_s: float = 0.0) -> BasisSet:
    """The signals of a recipe. One uncoupled nucleus has amplitude 1 at time zero."""
    recipe, messages = completed(recipe, sampling.nucleus)
    return assembled(recipe, sampling, delay_s, signals(recipe, sampling, delay_s), messages)


def signals(recipe: BasisRecipe, sampling: Sampling, delay_s: float) -> Complexes:
    """The FIDs (signal, time) of a completed recipe."""
    if sampling.n_points > MAX_BASIS_POINTS:
        raise MrsiError(f"A basis may have {MAX_BASIS_POINTS} points, not {sampling.n_points}")
    pulses, known = pulses_of(recipe), molecules(sampling.nucleus)
    names = chosen_names(sampling.nucleus, recipe.metabolites)
    fids = np.zeros((len(names), sampling.n_points), np.complex128)
    with one_blas_thread():
        for fid, name in zip(fids, names, strict=True):
            for system, count in known[name].parts:
                ppm, amplitude = transitions(system, pulses, sampling.frequency_mhz)
                fid += count * _fid(sampling.to_hz(ppm), amplitude, sampling, delay_s)
    return fids * np.exp(-np.pi * recipe.basis_width_hz * sampling.times_s(delay_s))


def assembled(
    recipe: BasisRecipe,
    sampling: Sampling,
    delay_s: float,
    fids: Complexes,
    messages: tuple[Message, ...],
) -> BasisSet:
    """The basis set that holds a completed recipe's `signals`, less any outside the band."""
    names = np.array(chosen_names(sampling.nucleus, recipe.metabolites))
    title = SEQUENCE_TITLES[recipe.sequence or "pulse-acquire"]
    echo = f" with an echo time of {recipe.echo_time_ms:g} ms" if recipe.echo_time_ms else ""
    made = (
        f"The basis was simulated with ideal pulses for {title}{echo} "
        f"at {sampling.frequency_mhz:.1f} MHz."
    )
    inside = fids.any(axis=1)
    if not inside.any():
        raise MrsiError("No signal lies inside the band", "Check the bandwidth and the centre")
    if not inside.all():
        text = f"Outside the band, and so left out: {', '.join(names[~inside])}."
        messages += (Message.warning("outside-band", text),)
    return BasisSet(
        tuple(names[inside].tolist()),
        fids[inside],
        sampling,
        echo_time_s=recipe.echo_time_ms / 1e3 if recipe.echo_time_ms else None,
        sequence=title,
        messages=(
            Message.note("basis-simulated", made),
            *messages,
            *ideal_pulses(recipe, sampling),
        ),
        delay_s=delay_s,
        spin_amplitude=1.0,
    )


def _fid(hz: Floats, amplitude: Complexes, sampling: Sampling, delay_s: float) -> Complexes:
    """Sum the lines that the receiver's filter passes, as one product of two small matrices."""
    passed = np.abs(hz) < sampling.bandwidth_hz / 2
    if np.abs(amplitude[passed]).sum() < 0.01:
        return np.zeros(sampling.n_points, np.complex128)
    rate, times_s = 2j * np.pi * hz[passed], sampling.times_s(delay_s)
    starts = amplitude[passed] * np.exp(np.outer(times_s[::_CHUNK], rate))
    onward = np.exp(np.outer(rate, np.arange(_CHUNK) * sampling.dwell_s))
    return (starts @ onward).ravel()[: sampling.n_points]
