"""HSVD: a FID as a sum of damped sinusoids, with no starting values.

    fid[n] = Σ amplitude_k · pole_k ** n

The dominant left singular vectors of the FID's Hankel matrix span the sinusoids, and the poles are
the eigenvalues of the matrix that shifts them by one sample (Barkhuijsen, de Beer and van Ormondt,
J Magn Reson 73:553, 1987). A square Hankel matrix is complex symmetric, so the Lanczos recurrence
for such matrices finds those vectors with one product a step, and each product is two FFTs.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.errors import MrsiError

Complexes = NDArray[np.complex128]

MIN_POINTS = 8
_MAX_POINTS = 2048  # for the poles; later samples add time and little else
_QUICK_POINTS = 1024
_NOISE, _QUIET_STEPS = 2.2, 7
"""The recurrence has reached the noise when so many steps give under so many times its level."""
_CHUNK = 32
_SPARE_STEPS = 15
_CONVERGED = 1e-3  # a vector's residual over its singular value
_MAX_GROWTH = 10.0  # a pole may grow by e to this power over the FID
_NEGLIGIBLE = 1e-11  # of the largest singular value: rounding errors


@dataclass(frozen=True, eq=False)
class Sinusoids:
    """Damped sinusoids (..., order), in order of rising frequency.

    Attributes
    ----------
    amplitude
        Complex, at the first sample that was given. Zero for those that the FID has no need of
        or that are lost in its noise.
    pole
        What each is multiplied by from one sample to the next.
    """

    amplitude: Complexes
    pole: Complexes
    dwell_s: float

    @property
    def frequency_hz(self) -> NDArray[np.float64]:
        return np.angle(self.pole) / (2 * np.pi * self.dwell_s)

    @property
    def damping_per_s(self) -> NDArray[np.float64]:
        """π times the full width at half height; negative for a sinusoid that grows."""
        return -np.log(np.maximum(np.abs(self.pole), 1e-300)) / self.dwell_s

    def fid(self, n_points: int, chosen: ArrayLike = True) -> Complexes:
        """The sum (..., n_points) of the sinusoids for which ``chosen`` is true."""
        starts, onward = _chunked_powers(self.pole, -(-n_points // _CHUNK))
        chunks = (np.where(chosen, self.amplitude, 0)[..., None] * starts).mT @ onward
        return chunks.reshape(*chunks.shape[:-2], -1)[..., :n_points]


def decompose(
    fids: ArrayLike, dwell_s: float, order: int = 25, noise_sd: ArrayLike | None = None
) -> Sinusoids:
    """Model one finite FID, or each of many (..., time), by ``order`` damped sinusoids.

    The order is cut to a third of the FID's length. The answer is the same on every run and for
    any grouping of the FIDs; about 16 in one call take the least time each. Given each one's
    ``noise_sd``, the search ends where only noise is left, which is much quicker.
    """
    given = np.asarray(fids, np.complex128)
    n_points = given.shape[-1]
    if n_points < MIN_POINTS:
        raise MrsiError(f"HSVD needs FIDs of {MIN_POINTS} points or more, not {n_points}")
    order = min(order, min(n_points, _MAX_POINTS) // 3)
    rows = given.reshape(-1, n_points)
    scale = np.abs(rows).max(axis=1, keepdims=True)
    rows = rows / np.where(scale > 0, scale, 1)

    floor = np.zeros(len(rows)) if noise_sd is None else np.ravel(noise_sd) / (scale[:, 0] + 1e-300)
    most = _MAX_POINTS if noise_sd is None else _QUICK_POINTS
    vectors = _signal_space(rows[:, :most], order, floor)
    pole = _poles(vectors)
    pole /= np.maximum(np.abs(pole) / np.exp(_MAX_GROWTH / n_points), 1)
    pole = np.take_along_axis(pole, np.argsort(np.angle(pole), axis=1), axis=1)
    amplitude = _amplitudes(rows, pole)

    shape = (*given.shape[:-1], order)
    return Sinusoids((amplitude * scale).reshape(shape), pole.reshape(shape), dwell_s)


def _signal_space(rows: Complexes, order: int, noise_sd: Floats) -> Complexes:
    """The leading left singular vectors (n, order, size) of each Hankel matrix H.

    The recurrence builds an orthonormal Q and a tridiagonal T with H conj(Q) = Q T. Vectors that
    have not converged lie in the noise, and are returned as zeros: they would give very broad
    sinusoids with huge amplitudes that cancel one another.
    """
    count, size = len(rows), (rows.shape[1] + 1) // 2
    steps = min(order + _SPARE_STEPS, size)
    length = fft.next_fast_len(2 * size - 1)
    spectrum = fft.fft(rows[:, : 2 * size - 1], length)

    def times_conjugate(vector: Complexes) -> Complexes:
        product = fft.fft(vector, length)
        np.conjugate(product, out=product)
        product *= spectrum
        return fft.ifft(product, overwrite_x=True)[:, :size]

    basis = np.empty((count, steps, size), np.complex128)
    band = np.zeros((count, steps, steps), np.complex128)
    vectors, going = np.zeros((count, order, size), np.complex128), np.arange(count)
    level, quiet = _NOISE * noise_sd * np.sqrt(2 * size), np.zeros(count, int)
    # Fresh directions keep the recurrence going once a noise-free signal is exhausted.
    fresh = _fresh(steps, size)
    vector = times_conjugate(np.broadcast_to(fresh[0], (count, size)))
    for step in range(steps):
        vector += 1e-14 * fresh[step]
        again = _orthogonalise(vector, basis[:, :step])
        for row in np.flatnonzero(again):
            _orthogonalise(vector[row], basis[row, :step])
        norm = np.sqrt(np.vecdot(vector, vector).real)
        basis[:, step] = vector * (1 / norm)[:, None]
        vector = times_conjugate(basis[:, step])
        quiet = (quiet + 1) * (np.vecdot(vector, vector).real < 2 * level**2)
        band[:, step, step] = np.vecdot(basis[:, step], vector)
        vector = vector - band[:, step, step, None] * basis[:, step]
        if step:
            band[:, step, step - 1] = band[:, step - 1, step] = norm
            vector -= norm[:, None] * basis[:, step - 1]
        taken = step + 1
        done = (quiet >= _QUIET_STEPS) & (taken % 4 == 0) | (taken == steps)
        if done.any():
            left, values, _ = np.linalg.svd(band[done, :taken, :taken])
            left, values = left[..., :order], values[:, :order]
            error = np.abs(left[:, -1]) * np.linalg.norm(vector[done], axis=1, keepdims=True)
            found = (error * (taken < size) < _CONVERGED * values) & (
                values > _NEGLIGIBLE * values[:, :1]
            )
            for row, mixes in zip(np.flatnonzero(done), (left * found[:, None]).mT, strict=True):
                np.matmul(mixes, basis[row, :taken], out=vectors[going[row], : len(mixes)])
            if done.all():
                break
            # The last rows move into the places of those that are done.
            kept = np.arange(np.count_nonzero(~done))
            holes = np.flatnonzero(done[kept])
            kept[holes] = len(kept) + np.flatnonzero(~done[len(kept) :])
            for hole in holes:
                basis[hole, :taken] = basis[kept[hole], :taken]
            basis, band, vector = basis[: len(kept)], band[kept], vector[kept]
            spectrum, going, level, quiet = spectrum[kept], going[kept], level[kept], quiet[kept]
    return vectors


@lru_cache(4)
def _fresh(steps: int, size: int) -> Floats:
    return np.random.default_rng(0).standard_normal((steps, size))


def _orthogonalise(vector: Complexes, earlier: Complexes) -> NDArray[np.bool_]:
    """In place. True where so little is left that rounding errors call for a second pass."""
    overlap = np.conj(earlier @ np.conj(vector)[..., None]).mT
    vector -= (overlap @ earlier)[..., 0, :]
    return np.vecdot(overlap, overlap).real[..., 0] > np.vecdot(vector, vector).real


def _poles(vectors: Complexes) -> Complexes:
    """Solve U[:-1] Z = U[1:] by least squares. U is orthonormal, so no inverse is needed."""
    shift = np.conj(vectors[..., :-1]) @ vectors[..., 1:].mT
    last = vectors[..., -1]
    rest = np.maximum(1 - np.vecdot(last, last).real, 1e-12)
    shift += np.conj(last)[..., None] * (last[:, None] @ shift) / rest[:, None, None]
    return np.linalg.eigvals(shift).astype(np.complex128)


def _amplitudes(rows: Complexes, pole: Complexes) -> Complexes:
    """Linear least squares by the normal equations, summed chunk by chunk."""
    whole, rest = divmod(rows.shape[1], _CHUNK)
    starts, onward = _chunked_powers(pole, whole + 1)
    starts[pole == 0] = 0

    def products(powers: Complexes) -> Complexes:
        return np.conj(powers) @ powers.mT

    gram = products(starts[..., :whole]) * products(onward)
    gram += products(starts[..., whole:]) * products(onward[..., :rest])
    chunks = np.pad(rows, ((0, 0), (0, _CHUNK - rest))).reshape(len(rows), -1, _CHUNK)
    projections = np.vecdot(starts, np.conj(onward) @ chunks.mT)
    diagonal = np.arange(pole.shape[1])
    gram[:, diagonal, diagonal] = gram[:, diagonal, diagonal] * (1 + 1e-13) + 1e-30
    return np.linalg.solve(gram, projections[..., None])[..., 0].astype(np.complex128)


def _chunked_powers(pole: Complexes, n_chunks: int) -> tuple[Complexes, Complexes]:
    """Two short tables: pole ** (_CHUNK·i + j) is ``starts[..., i] * onward[..., j]``."""
    onward = _powers(pole, _CHUNK)
    return _powers(onward[..., -1] * pole, n_chunks), onward


def _powers(pole: Complexes, n_points: int) -> Complexes:
    """pole ** n by doubling, with dead tails set to zero because subnormal numbers are slow."""
    powers = np.ones((*pole.shape, n_points), np.complex128)
    step, filled = pole[..., None], 1
    while filled < n_points:
        size = min(filled, n_points - filled)
        step = np.where(np.abs(step) < 1e-20, 0, step)
        np.multiply(powers[..., :size], step, out=powers[..., filled : filled + size])
        step, filled = step * step, 2 * filled
    return powers
