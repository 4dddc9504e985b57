"""Converts a basis set, as read from a file, to the conventions of napari-mrsi.

The programs that write basis sets differ in ways that their files do not state. This module
detects and corrects:

- zero-filling;
- a first point that was halved;
- an unstated nucleus;
- a mirrored frequency axis (wrong handedness), or a wrong centre frequency;
- a *marker*: the singlet, usually at 0 ppm, that LCModel's users add to every signal as a shift
  reference.

A note reports each correction, except the removal of zero-filling and the choice of the nucleus.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import normalise_name
from napari_mrsi.model.nuclei import PHOSPHORUS, PROTON
from napari_mrsi.model.spectra import to_spectrum
from napari_mrsi.processing.basis_matching import predict_backwards

_RELIABLE_SINGLETS = ("naa", "cr", "cre", "pcr")
"""The signals whose shifts are the same in every published table."""
_PROTON_NAMES = {"naa", "naag", "cr", "cre", "cho", "ins", "mi", "tau", "gsh", "sins", "cit", "2hg"}
"""Signal names that show a basis to be for ¹H."""
_MARKER_FIT_RANGE_HZ = 25.0
"""The marker is fitted within this distance of its shift, or further if the FIDs are short."""
_MIN_MARKER_BINS = 12
"""The fewest frequency bins from which the marker is fitted."""
_MARKER_RANGE_PPM = 0.7
"""A line within this distance of the marker's shift is taken for the marker."""
_MAX_MARKER_MISFIT = 0.3
"""The largest relative residual with which a signal counts as containing the marker. It is a
ratio of norms: the residual over the signal's spectrum, both taken near the marker only."""
_MIN_MARKER_AMPLITUDE = 1e-3
"""The smallest amplitude of a marker, relative to the largest sample of its signal."""
_ZERO_LEVEL = 2e-5
"""The second half of the FIDs is zero-filling if it stays below this fraction of the largest
sample of the whole basis."""
_MIN_POINTS = 32
"""FIDs of this length or less are not shortened any further."""


class _AxisCandidate(NamedTuple):
    """One way to read the frequency axis of a basis, judged by its well-known signals."""

    is_mirrored: bool
    offset_ppm: float
    """The correction of the centre that this candidate proposes."""
    signal_offsets_ppm: Floats
    """(signal,) The correction of the centre that would put each signal at its known shift."""
    agrees: NDArray[np.bool_]
    """(signal,) Whether the signal's correction agrees with the proposed one."""


def tidy_basis(basis: BasisSet, marker_ppm: float | None = None) -> BasisSet:
    """Return the basis with all of the module's corrections.

    ``marker_ppm`` is the shift at which the file says that a marker may have been added. If it is
    None or within 1 ppm of zero, a marker is looked for at 0 ppm, and only in a ¹H basis.
    """
    basis = _remove_zero_filling(basis)
    basis = _restore_first_points(basis)
    basis = _infer_nucleus(basis)
    if marker_ppm is None or abs(marker_ppm) < 1:
        marker_ppm = 0.0 if basis.sampling.nucleus == PROTON else None
    if marker_ppm is None:
        return _correct_frequency_axis(basis)
    basis = _correct_frequency_axis(basis, _apparent_marker_ppm(basis, marker_ppm))
    return _remove_marker(basis, marker_ppm)


def tallest_line_ppm(basis: BasisSet, excluded_ppm: float = np.nan) -> NDArray[np.float64]:
    """Return the shift of each signal's tallest line, ignoring a marker at ``excluded_ppm``."""
    sampling = basis.sampling
    n_bins = max(8 * sampling.n_points, 2**14)
    apodisation = np.exp(-2 * np.pi * sampling.times_s())  # 2 Hz
    ppm = sampling.ppm_axis(n_bins)
    distances_hz = np.abs(_offsets_from_line_hz(basis, ppm, excluded_ppm))
    is_excluded = distances_hz < _MARKER_RANGE_PPM * sampling.frequency_mhz  # all false for NaN

    tallest_bins = []
    for fid in basis.fids:
        magnitudes = np.abs(to_spectrum(fid * apodisation, n_bins))
        magnitudes[is_excluded] = 0
        tallest_bins.append(magnitudes.argmax())
    return ppm[tallest_bins]


def _offsets_from_line_hz(basis: BasisSet, ppm: NDArray, line_ppm: float) -> NDArray:
    """Return how far each shift in ``ppm`` is from the line at ``line_ppm``, in Hz with a sign.

    The offsets wrap round at the edges of the spectrum, because the tails of a line do so too.
    """
    bandwidth_hz = basis.sampling.bandwidth_hz
    offsets_hz = (ppm - line_ppm) * basis.sampling.frequency_mhz
    return (offsets_hz + bandwidth_hz / 2) % bandwidth_hz - bandwidth_hz / 2


def _apparent_marker_ppm(basis: BasisSet, marker_ppm: float) -> float:
    """Return the shift at which the marker appears before the frequency axis is corrected.

    The axis may still be mirrored, so the marker is looked for on both sides of the centre. The
    result is NaN if the marker is not the tallest line of any signal.
    """
    centre_ppm = basis.sampling.centre_ppm
    peaks_ppm = tallest_line_ppm(basis)
    marker_distance_ppm = abs(marker_ppm - centre_ppm)
    is_marker = np.abs(np.abs(peaks_ppm - centre_ppm) - marker_distance_ppm) < _MARKER_RANGE_PPM
    return float(np.median(peaks_ppm[is_marker])) if is_marker.any() else np.nan


def _with_note(basis: BasisSet, note: str, **changes: Any) -> BasisSet:
    """Return a copy of the basis with these fields changed, and with a note for the user."""
    return replace(basis, **changes).with_messages(Message.note("basis-tidied", note))


def _remove_zero_filling(basis: BasisSet) -> BasisSet:
    """Halve the length of the FIDs for as long as their second half is zero."""
    envelope = np.abs(basis.fids).max(axis=0)
    zero_level = _ZERO_LEVEL * envelope.max()
    n_points = basis.sampling.n_points
    while n_points > _MIN_POINTS and envelope[(n_points + 1) // 2 :].max() < zero_level:
        n_points = (n_points + 1) // 2
    sampling = replace(basis.sampling, n_points=n_points)
    return replace(basis, fids=basis.fids[:, :n_points], sampling=sampling)


def _restore_first_points(basis: BasisSet) -> BasisSet:
    """Double each first point that is about half of what the later samples predict."""
    first = basis.fids[:, 0]
    predicted = predict_backwards(basis.fids[:, 1:], 1)[:, 0]
    is_halved = np.abs(2 * first - predicted) < 0.3 * np.abs(first - predicted)
    if is_halved.mean() > 0.6:
        # The program that wrote the basis evidently halves first points. So each remaining first
        # point is doubled too, unless it already matches its prediction to within 10%.
        is_halved |= np.abs(first - predicted) > 0.1 * np.abs(predicted)
    if not is_halved.any():
        return basis
    fids = basis.fids.copy()
    fids[is_halved, 0] *= 2
    names = "every signal" if is_halved.all() else ", ".join(np.array(basis.names)[is_halved])
    return _with_note(basis, f"The halved first point of {names} was restored.", fids=fids)


def _infer_nucleus(basis: BasisSet) -> BasisSet:
    """Take the nucleus from the names of the signals, if the file does not state it."""
    if basis.sampling.nucleus:
        return basis
    names = set(map(normalise_name, basis.names))
    if names & _PROTON_NAMES:
        nucleus = PROTON
    elif "pi" in names or any("atp" in name for name in names):
        nucleus = PHOSPHORUS
    else:
        note = "The basis does not state its nucleus, so that could not be checked."
        return _with_note(basis, note)
    return replace(basis, sampling=replace(basis.sampling, nucleus=nucleus))


def _correct_frequency_axis(basis: BasisSet, marker_ppm: float = np.nan) -> BasisSet:
    """Choose the handedness and the centre so that well-known signals lie at their shifts.

    ``marker_ppm`` is where the marker appears on the uncorrected axis, or NaN for no marker. Lines
    near it are ignored. Unless more than half of the well-known signals agree on one axis, the axis
    is left as it is, with a warning.
    """
    sampling = basis.sampling
    known_shifts_ppm = sampling.nucleus_profile.landmarks_ppm
    tolerance_ppm = sampling.nucleus_profile.landmark_tolerance_ppm
    rows = [row for row, name in enumerate(basis.names) if normalise_name(name) in known_shifts_ppm]
    if not rows:
        note = "The basis has too few well-known signals for its handedness to be checked."
        return _with_note(basis, note)
    names = [normalise_name(basis.names[row]) for row in rows]
    expected_ppm = np.array([known_shifts_ppm[name] for name in names])
    observed_ppm = tallest_line_ppm(basis, marker_ppm)[rows]

    best = _best_axis(expected_ppm, observed_ppm, sampling.centre_ppm, tolerance_ppm)
    if best is None or best.agrees.mean() <= 0.5:
        warning = (
            f"The basis's signals are not where their names say: {basis.names[rows[0]]} is at "
            f"{observed_ppm[0]:.2f} ppm, not {expected_ppm[0]:.2f}. Check its frequency and dwell "
            "time."
        )
        return basis.with_messages(Message.warning("basis-misplaced", warning))
    if best.is_mirrored:
        note = "The basis was stored mirrored, and was flipped."
        basis = _with_note(basis, note, fids=np.conj(basis.fids))

    # The reliable singlets give the centre more exactly, so with them a smaller error is corrected.
    is_reliable = best.agrees & np.isin(names, _RELIABLE_SINGLETS)
    if is_reliable.any():
        offset_ppm = float(np.median(best.signal_offsets_ppm[is_reliable]))
        min_offset_ppm = tolerance_ppm / 8
    else:
        offset_ppm = float(np.median(best.signal_offsets_ppm[best.agrees]))
        min_offset_ppm = tolerance_ppm
    if abs(offset_ppm) < min_offset_ppm:
        return basis
    centre_ppm = round(sampling.centre_ppm + offset_ppm, 3)
    note = f"The basis's signals show its centre to be at {centre_ppm:g} ppm."
    return _with_note(basis, note, sampling=replace(sampling, centre_ppm=centre_ppm))


def _best_axis(
    expected_ppm: Floats, observed_ppm: Floats, centre_ppm: float, tolerance_ppm: float
) -> _AxisCandidate | None:
    """Return the candidate axis with which the most signals agree; None if there is no candidate.

    If several candidates are equally good, the one that moves the centre least is returned.
    """
    candidates = []
    for sign in (1, -1):
        offsets_ppm = expected_ppm - centre_ppm - sign * (observed_ppm - centre_ppm)
        for offset_ppm in offsets_ppm:
            agrees = np.abs(offsets_ppm - offset_ppm) < tolerance_ppm
            # Signals that lie close together cannot distinguish a mirrored axis from a shifted
            # one. So an offset beyond the tolerance is accepted only if the agreeing signals are
            # well apart.
            if abs(offset_ppm) < tolerance_ppm or np.ptp(expected_ppm[agrees]) > 2 * tolerance_ppm:
                candidates.append(_AxisCandidate(sign < 0, offset_ppm, offsets_ppm, agrees))
    return max(
        candidates, key=lambda axis: (axis.agrees.sum(), -abs(axis.offset_ppm)), default=None
    )


def _remove_marker(basis: BasisSet, marker_ppm: float) -> BasisSet:
    """Subtract the marker from the signals that contain it, if at least half of them do."""
    marker = _fit_marker(basis, marker_ppm)
    if marker is None:
        return basis
    marker_fid, amplitudes, misfits = marker
    has_marker = misfits < _MAX_MARKER_MISFIT
    has_marker &= np.abs(amplitudes) > _MIN_MARKER_AMPLITUDE * np.abs(basis.fids).max(axis=1)
    cleaned = basis.fids - np.outer(amplitudes * has_marker, marker_fid)

    # Subtracting a true marker lowers a signal's energy by about the marker's energy. Subtracting
    # a chance match to the tail of another line does not.
    original_norms = np.linalg.norm(basis.fids, axis=1)
    cleaned_norms = np.linalg.norm(cleaned, axis=1)
    marker_energies = np.abs(amplitudes * np.linalg.norm(marker_fid)) ** 2
    has_marker &= original_norms**2 - cleaned_norms**2 > 0.5 * marker_energies

    # A signal that consists only of this line is the reference compound itself, and is kept.
    is_reference_compound = cleaned_norms < 0.1 * original_norms
    has_marker &= ~is_reference_compound
    if has_marker.mean() < 0.5:
        return basis
    note = f"The reference singlet at {marker_ppm:g} ppm was removed from the basis's signals."
    return _with_note(basis, note, fids=np.where(has_marker[:, None], cleaned, basis.fids))


def _fit_marker(basis: BasisSet, marker_ppm: float) -> tuple[NDArray, NDArray, Floats] | None:
    """Fit one Voigt line near ``marker_ppm`` to all signals, with an amplitude for each signal.

    Return (the line's FID, the complex amplitudes, the relative residual of each signal), or None
    if the spectrum has too few bins there.
    """
    from scipy.optimize import least_squares

    sampling = basis.sampling
    t = sampling.times_s()
    offsets_hz = _offsets_from_line_hz(basis, sampling.ppm_axis(), marker_ppm)
    is_near = np.abs(offsets_hz) < max(_MARKER_FIT_RANGE_HZ, 8 / t[-1])
    if is_near.sum() < _MIN_MARKER_BINS:
        return None
    offsets_hz = offsets_hz[is_near]
    # The tails of the metabolite's lines are smooth here, so a quadratic baseline removes them.
    baseline = np.linalg.qr(np.vander(offsets_hz / _MARKER_FIT_RANGE_HZ, 3))[0]

    def local_spectra(fids: NDArray) -> NDArray:
        """Return the spectra near the marker, without their baselines."""
        spectra = to_spectrum(fids)[..., is_near]
        return spectra - spectra @ baseline @ baseline.T

    observed = local_spectra(basis.fids)
    normalised = observed / (np.linalg.norm(observed, axis=1) + 1e-300)[:, None]

    def line_fid(parameters: NDArray) -> NDArray:
        """Return the FID for (frequency offset in Hz, damping in 1/s, Gaussian damping in 1/s²)."""
        offset_hz, damping, gauss = parameters
        frequency_hz = sampling.to_hz(marker_ppm) + offset_hz
        return np.exp((2j * np.pi * frequency_hz - damping - gauss * t) * t)

    def residuals(parameters: NDArray) -> NDArray:
        """Return the normalised spectra (signal, bin), each minus its best multiple of the line."""
        line = local_spectra(line_fid(parameters))
        return normalised - np.outer(normalised @ line.conj(), line) / np.vdot(line, line)

    peak_offset_hz = offsets_hz[np.abs(normalised).sum(axis=0).argmax()]
    max_offset_hz = np.abs(offsets_hz).max() + 1
    solution = least_squares(
        lambda parameters: residuals(parameters).ravel().view(float),
        [peak_offset_hz, 5.0, 1.0],
        bounds=([-max_offset_hz, 0, 0], [max_offset_hz, 60, 2000]),
        loss="soft_l1",
        f_scale=0.01,
        x_scale="jac",
        max_nfev=40,
    )
    marker_fid = line_fid(solution.x)
    marker_spectrum = local_spectra(marker_fid)
    amplitudes = observed @ marker_spectrum.conj() / np.vdot(marker_spectrum, marker_spectrum)
    return marker_fid, amplitudes, np.linalg.norm(residuals(solution.x), axis=1)
