"""HSVD: models a FID as a sum of damped sinusoids, without starting values.

    fid[n] = Σ amplitude_k · pole_k ** n

The method is that of Barkhuijsen, de Beer and van Ormondt (J Magn Reson 73:553, 1987):

1. The leading left singular vectors of the Hankel matrix H[i, j] = fid[i + j] span the sinusoids.
2. The poles are the eigenvalues of the matrix that shifts these vectors by one sample.
3. The amplitudes follow by linear least squares.

A square Hankel matrix is complex symmetric. So step 1 uses the Lanczos recurrence for such
matrices, which needs one product with H per iteration, and each product takes two FFTs.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.errors import MrsiError

Complexes = NDArray[np.complex128]

MIN_POINTS = 8
"""The shortest FID that can be decomposed."""
_MAX_POINTS = 2048
"""The most samples from which the poles are found. Later samples cost time and add little."""
_MAX_POINTS_WITH_KNOWN_NOISE = 1024
"""The same limit for the faster search that is used when the noise SD is given."""
_NOISE_MARGIN = 2.2
_MIN_NOISE_STEPS = 7
"""The recurrence has reached the noise when `_MIN_NOISE_STEPS` consecutive products with H are
below √2 · `_NOISE_MARGIN` times the RMS norm that noise alone gives them."""
_EXTRA_STEPS = 15
"""The number of Lanczos steps is at most the number of sinusoids plus this number."""
_MAX_RELATIVE_RESIDUAL = 1e-3
"""A singular vector has converged if its residual is below this fraction of its singular value."""
_MIN_RELATIVE_SINGULAR_VALUE = 1e-11
"""Singular values below this fraction of the largest are rounding errors."""
_MAX_LOG_GROWTH = 10.0
"""The natural logarithm of the largest factor by which a sinusoid may grow along the FID."""
_CHUNK = 32
"""The length of the segments in which sinusoids are computed; see `_chunked_powers`."""


@dataclass(frozen=True, eq=False)
class Sinusoids:
    """The damped sinusoids of one or more FIDs, as arrays (..., sinusoid) by rising frequency.

    Attributes
    ----------
    amplitude
        The complex amplitudes at the first sample. They are zero for sinusoids that are not needed
        to describe the FID, or that are lost in its noise.
    pole
        The complex factor by which each sinusoid changes from one sample to the next.
    """

    amplitude: Complexes
    pole: Complexes
    dwell_s: float

    @property
    def frequency_hz(self) -> NDArray[np.float64]:
        return np.angle(self.pole) / (2 * np.pi * self.dwell_s)

    @property
    def damping_per_s(self) -> NDArray[np.float64]:
        """The decay rates, which are π times the linewidths; negative for a sinusoid that grows."""
        return -np.log(np.maximum(np.abs(self.pole), 1e-300)) / self.dwell_s

    def fid(self, n_points: int, is_included: ArrayLike = True) -> Complexes:
        """Return the sum (..., n_points) of the sinusoids for which ``is_included`` is true."""
        at_starts, within_chunk = _chunked_powers(self.pole, math.ceil(n_points / _CHUNK))
        amplitude = np.where(is_included, self.amplitude, 0)
        chunks = (amplitude[..., None] * at_starts).mT @ within_chunk
        return chunks.reshape(*chunks.shape[:-2], -1)[..., :n_points]


def decompose(
    fids: ArrayLike, dwell_s: float, order: int = 25, noise_sd: ArrayLike | None = None
) -> Sinusoids:
    """Return ``order`` damped sinusoids for each FID of (..., time). The FIDs must be finite.

    The order is limited to a third of the FID's length. If each FID's ``noise_sd`` (of a sample's
    real part) is given, the search stops when only noise remains, which is much faster.

    The result is the same on every run, and however the FIDs are grouped into calls. The time per
    FID is shortest with about 16 FIDs in a call.
    """
    samples = np.asarray(fids, np.complex128)
    n_points = samples.shape[-1]
    if n_points < MIN_POINTS:
        raise MrsiError(f"HSVD needs FIDs of {MIN_POINTS} points or more, not {n_points}")
    order = min(order, min(n_points, _MAX_POINTS) // 3)

    # Each FID is scaled to a largest magnitude of 1.
    rows = samples.reshape(-1, n_points)
    scale = np.abs(rows).max(axis=1, keepdims=True)
    rows = rows / np.where(scale > 0, scale, 1)
    if noise_sd is None:
        scaled_noise_sd = np.zeros(len(rows))
        max_points = _MAX_POINTS
    else:
        scaled_noise_sd = np.ravel(noise_sd) / (scale[:, 0] + 1e-300)
        max_points = _MAX_POINTS_WITH_KNOWN_NOISE

    pole = _poles(_singular_vectors(rows[:, :max_points], order, scaled_noise_sd))
    pole /= np.maximum(np.abs(pole) / np.exp(_MAX_LOG_GROWTH / n_points), 1)
    pole = np.take_along_axis(pole, np.argsort(np.angle(pole), axis=1), axis=1)
    amplitude = _amplitudes(rows, pole)

    shape = (*samples.shape[:-1], order)
    return Sinusoids((amplitude * scale).reshape(shape), pole.reshape(shape), dwell_s)


def _singular_vectors(fids: Complexes, order: int, noise_sd: Floats) -> Complexes:
    """Return the leading left singular vectors (FID, order, size) of each FID's Hankel matrix H.

    The Lanczos recurrence builds an orthonormal Q and a tridiagonal T with H conj(Q) = Q T. The
    singular vectors of the small matrix T then give those of H. All FIDs are processed together,
    and a FID leaves the working arrays as soon as its recurrence has reached the noise.
    """
    n_fids = len(fids)
    size = (fids.shape[1] + 1) // 2  # H is (size, size)
    max_steps = min(order + _EXTRA_STEPS, size)
    fft_length = fft.next_fast_len(2 * size - 1)
    result = np.zeros((n_fids, order, size), np.complex128)

    # The working arrays have a row for each unfinished FID. `fid_indices` are its rows in `result`.
    fid_indices = np.arange(n_fids)
    spectra = fft.fft(fids[:, : 2 * size - 1], fft_length)
    q = np.empty((n_fids, max_steps, size), np.complex128)
    tridiagonal = np.zeros((n_fids, max_steps, max_steps), np.complex128)
    noise_level = _NOISE_MARGIN * noise_sd * np.sqrt(2 * size)
    n_noise_steps = np.zeros(n_fids, int)

    random_vectors = _random_vectors(max_steps, size)
    vector = _hankel_product(spectra, np.broadcast_to(random_vectors[0], (n_fids, size)))
    for step in range(max_steps):
        # A tiny random part keeps the recurrence going after a noise-free signal is exhausted.
        vector += 1e-14 * random_vectors[step]
        needs_second_pass = _orthogonalise(vector, q[:, :step])
        for row in np.flatnonzero(needs_second_pass):
            _orthogonalise(vector[row], q[row, :step])
        norm = np.sqrt(np.vecdot(vector, vector).real)
        q[:, step] = vector * (1 / norm)[:, None]

        vector = _hankel_product(spectra, q[:, step])
        is_noise = np.vecdot(vector, vector).real < 2 * noise_level**2
        n_noise_steps = np.where(is_noise, n_noise_steps + 1, 0)
        tridiagonal[:, step, step] = np.vecdot(q[:, step], vector)
        vector = vector - tridiagonal[:, step, step, None] * q[:, step]
        if step > 0:
            tridiagonal[:, step, step - 1] = tridiagonal[:, step - 1, step] = norm
            vector -= norm[:, None] * q[:, step - 1]

        # A FID can finish early only at every fourth step. All FIDs finish at the last step.
        n_steps = step + 1
        has_reached_noise = (n_noise_steps >= _MIN_NOISE_STEPS) & (n_steps % 4 == 0)
        is_done = has_reached_noise | (n_steps == max_steps)
        if not is_done.any():
            continue
        combinations = _converged_combinations(
            tridiagonal[is_done, :n_steps, :n_steps], vector[is_done], order
        )
        for row, weights in zip(np.flatnonzero(is_done), combinations, strict=True):
            np.matmul(weights, q[row, :n_steps], out=result[fid_indices[row], : len(weights)])
        if is_done.all():
            break

        # Remove the finished rows. Q is large, so it is compacted in place and not copied.
        remaining = _remaining_rows(is_done)
        for row in np.flatnonzero(is_done[: len(remaining)]):
            q[row, :n_steps] = q[remaining[row], :n_steps]
        q = q[: len(remaining)]
        tridiagonal = tridiagonal[remaining]
        vector = vector[remaining]
        spectra = spectra[remaining]
        fid_indices = fid_indices[remaining]
        noise_level = noise_level[remaining]
        n_noise_steps = n_noise_steps[remaining]
    return result


def _hankel_product(spectra: Complexes, vectors: Complexes) -> Complexes:
    """Return H conj(v) for each FID and its vector v. ``spectra`` are the FFTs of the FIDs."""
    product = fft.fft(vectors, spectra.shape[1])
    np.conjugate(product, out=product)
    product *= spectra
    return fft.ifft(product, overwrite_x=True)[:, : vectors.shape[1]]


def _converged_combinations(tridiagonal: Complexes, remainder: Complexes, order: int) -> Complexes:
    """Return the weights (FID, singular vector, step) that combine Q into singular vectors of H.

    ``remainder`` (FID, size) is the part of the last product with H that is not yet in Q.

    A vector that has not converged lies in the noise, and gets weights of zero. Such vectors would
    give very broad sinusoids with huge amplitudes that cancel one another.
    """
    left_vectors, singular_values, _ = np.linalg.svd(tridiagonal)
    left_vectors = left_vectors[..., :order]
    singular_values = singular_values[:, :order]

    is_significant = singular_values > _MIN_RELATIVE_SINGULAR_VALUE * singular_values[:, :1]
    n_steps, size = tridiagonal.shape[1], remainder.shape[1]
    if n_steps < size:  # otherwise Q spans the whole space, and every vector is exact
        residuals = np.abs(left_vectors[:, -1]) * np.linalg.norm(remainder, axis=1, keepdims=True)
        is_significant &= residuals < _MAX_RELATIVE_RESIDUAL * singular_values
    return (left_vectors * is_significant[:, None]).mT


def _remaining_rows(is_done: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return the indices of the unfinished rows, in the order that moves the fewest of them.

    Rows keep their index if they can, and the last rows fill the gaps that finished rows leave.
    """
    n_remaining = np.count_nonzero(~is_done)
    rows = np.arange(n_remaining)
    rows[is_done[:n_remaining]] = n_remaining + np.flatnonzero(~is_done[n_remaining:])
    return rows


@lru_cache(4)
def _random_vectors(count: int, size: int) -> Floats:
    """Return random vectors (count, size) that are the same on every run."""
    return np.random.default_rng(0).standard_normal((count, size))


def _orthogonalise(vector: Complexes, earlier: Complexes) -> NDArray[np.bool_]:
    """Make ``vector`` (..., size) orthogonal to the orthonormal rows of ``earlier``, in place.

    Return whether most of the vector was removed. Rounding errors then call for a second pass.
    """
    overlap = np.conj(earlier @ np.conj(vector)[..., None]).mT
    vector -= (overlap @ earlier)[..., 0, :]
    return np.vecdot(overlap, overlap).real[..., 0] > np.vecdot(vector, vector).real


def _poles(vectors: Complexes) -> Complexes:
    """Return the poles (FID, order) from the singular vectors (FID, order, size).

    With the vectors as the columns of U, the poles are the eigenvalues of the least-squares
    solution Z of U[:-1] Z = U[1:]. U is orthonormal, so the inverse in the normal equations follows
    from the last row of U alone (the Sherman-Morrison formula).
    """
    z = np.conj(vectors[..., :-1]) @ vectors[..., 1:].mT
    last_row = vectors[..., -1]
    denominator = np.maximum(1 - np.vecdot(last_row, last_row).real, 1e-12)
    z += np.conj(last_row)[..., None] * (last_row[:, None] @ z) / denominator[:, None, None]
    return np.linalg.eigvals(z).astype(np.complex128)


def _amplitudes(fids: Complexes, pole: Complexes) -> Complexes:
    """Return the least-squares amplitudes (FID, order) of the sinusoids with these poles.

    The normal equations are built from `_chunked_powers`, so no sinusoid is computed in full.
    """
    n_full_chunks, n_left_over = divmod(fids.shape[1], _CHUNK)
    at_starts, within_chunk = _chunked_powers(pole, n_full_chunks + 1)
    at_starts[pole == 0] = 0  # these poles come from singular vectors that were set to zero

    def inner_products(powers: Complexes) -> Complexes:
        return np.conj(powers) @ powers.mT

    gram = inner_products(at_starts[..., :n_full_chunks]) * inner_products(within_chunk)
    last_start, last_chunk = at_starts[..., n_full_chunks:], within_chunk[..., :n_left_over]
    gram += inner_products(last_start) * inner_products(last_chunk)
    chunks = np.pad(fids, ((0, 0), (0, _CHUNK - n_left_over))).reshape(len(fids), -1, _CHUNK)
    projections = np.vecdot(at_starts, np.conj(within_chunk) @ chunks.mT)

    # A slightly larger diagonal keeps the equations solvable with zero or repeated poles.
    diagonal = np.arange(pole.shape[1])
    gram[:, diagonal, diagonal] = gram[:, diagonal, diagonal] * (1 + 1e-13) + 1e-30
    return np.linalg.solve(gram, projections[..., None])[..., 0].astype(np.complex128)


def _chunked_powers(pole: Complexes, n_chunks: int) -> tuple[Complexes, Complexes]:
    """Return two short tables (at_starts, within_chunk) that give all powers of the poles.

    pole ** (_CHUNK·i + j) is ``at_starts[..., i] * within_chunk[..., j]``.
    """
    within_chunk = _powers(pole, _CHUNK)
    return _powers(within_chunk[..., -1] * pole, n_chunks), within_chunk


def _powers(pole: Complexes, count: int) -> Complexes:
    """Return pole ** n for n from 0 to ``count - 1``, as (..., count), by repeated doubling.

    Negligible powers are set to zero, because arithmetic on subnormal numbers is slow.
    """
    powers = np.ones((*pole.shape, count), np.complex128)
    n_filled = 1
    factor = pole[..., None]  # pole ** n_filled
    while n_filled < count:
        n_new = min(n_filled, count - n_filled)
        factor = np.where(np.abs(factor) < 1e-20, 0, factor)
        np.multiply(powers[..., :n_new], factor, out=powers[..., n_filled : n_filled + n_new])
        factor = factor * factor
        n_filled *= 2
    return powers
