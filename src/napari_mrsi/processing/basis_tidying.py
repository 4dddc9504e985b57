"""Undoing the habits of the programs that write basis sets. Each change is put in the notes."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import loose
from napari_mrsi.model.nuclei import PHOSPHORUS, PROTON
from napari_mrsi.model.spectra import to_spectrum
from napari_mrsi.processing.basis_matching import predicted_before

_SINGLETS = ("naa", "cr", "cre", "pcr")  # their shifts are the same in every table
_PROTON_NAMES = {"naa", "naag", "cr", "cre", "cho", "ins", "mi", "tau", "gsh", "sins", "cit", "2hg"}
_MARKER_HZ, _MARKER_PPM = 25.0, 0.7


def tidied(basis: BasisSet, marker_ppm: float | None = None) -> BasisSet:
    """A basis as read, made true to our conventions.

    ``marker_ppm`` is where the file says that a reference singlet may have been added.
    """
    basis = _with_nucleus(_whole_first_points(_without_zero_fill(basis)))
    if marker_ppm is None or abs(marker_ppm) < 1:
        marker_ppm = 0.0 if basis.sampling.nucleus == PROTON else None
    if marker_ppm is None:
        return _oriented(basis)
    basis = _oriented(basis, _marker_place_ppm(basis, marker_ppm))
    return _without_marker(basis, marker_ppm)


def tallest_ppm(basis: BasisSet, but_ppm: float = np.nan) -> NDArray[np.float64]:
    """Where each signal's spectrum is largest, apart from a line at ``but_ppm``."""
    sampling, fine = basis.sampling, max(8 * basis.sampling.n_points, 2**14)
    window = np.exp(-2 * np.pi * sampling.times_s())
    ppm = sampling.ppm_axis(fine)
    clear = ~(np.abs(_away_hz(basis, ppm, but_ppm)) < _MARKER_PPM * sampling.frequency_mhz)
    return ppm[[(np.abs(to_spectrum(fid * window, fine)) * clear).argmax() for fid in basis.fids]]


def _away_hz(basis: BasisSet, ppm: NDArray, line_ppm: float) -> NDArray:
    """How far these shifts are from a line, whose tails wrap round the band."""
    band_hz, hz = basis.sampling.bandwidth_hz, (ppm - line_ppm) * basis.sampling.frequency_mhz
    return (hz + band_hz / 2) % band_hz - band_hz / 2


def _marker_place_ppm(basis: BasisSet, marker_ppm: float) -> float:
    """Where a marker outgrows the signals' own lines, wherever a wrong handedness has put it."""
    tallest = tallest_ppm(basis)
    from_centre = abs(marker_ppm - basis.sampling.centre_ppm)
    near = np.abs(np.abs(tallest - basis.sampling.centre_ppm) - from_centre) < _MARKER_PPM
    return float(np.median(tallest[near])) if near.any() else np.nan


def _noted(basis: BasisSet, note: str, **changes: Any) -> BasisSet:
    return replace(basis, **changes).with_messages(Message.note("basis-tidied", note))


def _without_zero_fill(basis: BasisSet) -> BasisSet:
    size, n_points = np.abs(basis.fids).max(axis=0), basis.sampling.n_points
    while n_points > 32 and size[(n_points + 1) // 2 :].max() < 2e-5 * size.max():
        n_points = (n_points + 1) // 2
    sampling = replace(basis.sampling, n_points=n_points)
    return replace(basis, fids=basis.fids[:, :n_points], sampling=sampling)


def _whole_first_points(basis: BasisSet) -> BasisSet:
    first, expected = basis.fids[:, 0], predicted_before(basis.fids[:, 1:], 1)[:, 0]
    halved = np.abs(2 * first - expected) < 0.3 * np.abs(first - expected)
    if halved.mean() > 0.6:  # then it is the writer's habit, also where prediction fails
        halved |= np.abs(first - expected) > 0.1 * np.abs(expected)
    if not halved.any():
        return basis
    fids = basis.fids.copy()
    fids[halved, 0] *= 2
    which = "every signal" if halved.all() else ", ".join(np.array(basis.names)[halved])
    return _noted(basis, f"The halved first point of {which} was restored.", fids=fids)


def _with_nucleus(basis: BasisSet) -> BasisSet:
    if basis.sampling.nucleus:
        return basis
    names = set(map(loose, basis.names))
    if names & _PROTON_NAMES:
        nucleus = PROTON
    elif "pi" in names or any("atp" in name for name in names):
        nucleus = PHOSPHORUS
    else:
        return _noted(basis, "The basis does not tell its nucleus, so that could not be checked.")
    return replace(basis, sampling=replace(basis.sampling, nucleus=nucleus))


def _oriented(basis: BasisSet, marker_ppm: float = np.nan) -> BasisSet:
    """Find the handedness and the centre that put most signals where their names say."""
    sampling = basis.sampling
    landmarks = sampling.profile.landmarks_ppm
    rows = [row for row, name in enumerate(basis.names) if loose(name) in landmarks]
    unchecked = "The basis has too few well-known signals for its handedness to be checked."
    if not rows:
        return _noted(basis, unchecked)
    names = [loose(basis.names[row]) for row in rows]
    expected, tolerance = (
        np.array([landmarks[n] for n in names]),
        sampling.profile.landmark_error_ppm,
    )
    tallest = tallest_ppm(basis, marker_ppm)[rows]

    readings = []
    for sign in (1, -1):
        # How far each signal says that the centre must move.
        moves = expected - sampling.centre_ppm - sign * (tallest - sampling.centre_ppm)
        for move in moves:
            agree = np.abs(moves - move) < tolerance
            # Signals that lie together cannot tell a mirror image from a move.
            if abs(move) < tolerance or np.ptp(expected[agree]) > 2 * tolerance:
                readings.append(((agree.sum(), -abs(move)), sign, moves, agree))
    best = max(readings, key=lambda reading: reading[0], default=None)
    if best is None or best[3].mean() <= 0.5:
        warning = (
            f"The basis's signals are not where their names say: {basis.names[rows[0]]} is at "
            f"{tallest[0]:.2f} ppm, not {expected[0]:.2f}. Check its frequency and dwell time."
        )
        return basis.with_messages(Message.warning("basis-misplaced", warning))
    _, sign, moves, agree = best
    if sign < 0:
        mirrored = "The basis was stored mirrored, and was flipped."
        basis = _noted(basis, mirrored, fids=np.conj(basis.fids))
    sharp = agree & np.isin(names, _SINGLETS)
    move = float(np.median(moves[sharp if sharp.any() else agree]))
    if abs(move) < (tolerance / 8 if sharp.any() else tolerance):
        return basis
    centre_ppm = round(sampling.centre_ppm + move, 3)
    note = f"The basis's signals show its centre to be at {centre_ppm:g} ppm."
    return _noted(basis, note, sampling=replace(sampling, centre_ppm=centre_ppm))


def _without_marker(basis: BasisSet, marker_ppm: float) -> BasisSet:
    """Subtract the singlet that LCModel's users add to every signal to reference it."""
    from scipy.optimize import least_squares

    sampling, t = basis.sampling, basis.sampling.times_s()
    away_hz = _away_hz(basis, sampling.ppm_axis(), marker_ppm)
    near = np.abs(away_hz) < max(_MARKER_HZ, 8 / t[-1])
    if near.sum() < 12:
        return basis
    # The tails of the signal's own lines are smooth here, and are projected out.
    smooth = np.linalg.qr(np.vander(away_hz[near] / _MARKER_HZ, 3))[0]

    def detail(fids: NDArray) -> NDArray:
        part = to_spectrum(fids)[..., near]
        return part - part @ smooth @ smooth.T

    found = detail(basis.fids)
    size = np.linalg.norm(found, axis=1) + 1e-300
    directions = found / size[:, None]

    def line(shape: NDArray) -> NDArray:
        hz, damping, gauss = shape
        return np.exp((2j * np.pi * (sampling.to_hz(marker_ppm) + hz) - damping - gauss * t) * t)

    def misfit(shape: NDArray) -> NDArray:
        own = detail(line(shape))
        return directions - np.outer(directions @ own.conj(), own) / np.vdot(own, own)

    start = [away_hz[near][np.abs(directions).sum(axis=0).argmax()], 5.0, 1.0]
    reach_hz = np.abs(away_hz[near]).max() + 1
    bounds = ([-reach_hz, 0, 0], [reach_hz, 60, 2000])
    shape = least_squares(
        lambda shape: misfit(shape).ravel().view(float), start, bounds=bounds, loss="soft_l1",
        f_scale=0.01, x_scale="jac", max_nfev=40,
    ).x  # fmt: skip
    own = detail(line(shape))
    amplitude = found @ own.conj() / np.vdot(own, own)
    marked = np.linalg.norm(misfit(shape), axis=1) < 0.3
    marked &= np.abs(amplitude) > 1e-3 * np.abs(basis.fids).max(axis=1)
    rest = basis.fids - np.outer(amplitude * marked, line(shape))
    # A line that is really there takes its own energy with it; a likeness in a tail does not.
    lost = np.linalg.norm(basis.fids, axis=1) ** 2 - np.linalg.norm(rest, axis=1) ** 2
    marked &= lost > 0.5 * np.abs(amplitude * np.linalg.norm(line(shape))) ** 2
    # A signal that is nothing but this line is the reference compound itself.
    alone = np.linalg.norm(rest, axis=1) < 0.1 * np.linalg.norm(basis.fids, axis=1)
    if (marked & ~alone).mean() < 0.5:
        return basis
    rest = np.where((marked & ~alone)[:, None], rest, basis.fids)
    note = f"The reference singlet at {marker_ppm:g} ppm was taken out of the basis's signals."
    return _noted(basis, note, fids=rest)
