"""What each voxel sees of each compartment, under the coil's shading.

A surface coil weakens a heart several times against the chest wall. So the object is taken as
``gain(r) · Σ amplitude · compartment(r)``, where the gain's logarithm is a polynomial.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtri

from napari_mrsi.model.acquisition import Fact, Origin
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.point_spread import PointSpread
from napari_mrsi.model.regions import Labels
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.compartments import Compartments
from napari_mrsi.processing.encoding import Encoding
from napari_mrsi.runtime.threads import Work, in_blocks

_PRIOR_SD = 5.0
"""Of an amplitude, in the scan's strong signals. It only keeps what no voxel shows finite."""
_MODEL_ERROR = 0.05
"""Of a voxel's signal. It keeps the strongest voxels from deciding the fit alone."""
_GUESS_SD = 0.4
"""Of a region's amplitude about the level of the voxels that it lies in, relative to that."""
_BY_CHANCE, _PHASINGS = 1e-3, 8
_OUTERMOST, _CLEARLY_BETTER = 0.3, 0.8
"""A filter that leaves less of the outermost k makes its sign moot. A rival needs this share of the
misfit or less; boxes are one, since many a simulation has them."""
_VOXELS_A_TERM, _FEWEST_STEPS = 3, 3
_ITERATIONS, _SETTLED, _MOST_ENTRIES = 12, 0.02, 2e6
"""Steps of the gain, until its logarithm changes by less than this. A larger design than this has
regions so small that each takes up its own gain, and keeps to the first order."""


class Design:
    """Least squares for one signal of the ``voxels``, which others then share.

    Attributes
    ----------
    matrix
        (voxel, term): the compartments at their own mean gain, and then changes of the gain.
    amplitudes, misfit
        The signal's coefficients, and its squared residuals in units of ``scale``.
    """

    def __init__(
        self, compartments: Compartments, data: Spectra, voxels: NDArray[np.intp], signal: Floats,
        noise_sd: Floats, work: Work,
    ) -> None:  # fmt: skip
        self.compartments, self.voxels, self._work = compartments, voxels, work
        self.noise_sd, self.scale = noise_sd, np.hypot(noise_sd, _MODEL_ERROR * signal)
        self._turns = np.ones(len(voxels))
        self._signal, self._strong = signal, np.percentile(np.abs(signal), 95)
        self._gain = _excited(compartments, data)
        self.count = compartments.own.shape[1]
        self._seen = self._compartments()
        self._fit()

    def reweight(self) -> None:
        """Where lobes cancel, the model's error goes with what they hold and not with their sum."""
        held = np.abs(self._seen) @ np.abs(self.amplitudes[: self.count])
        self.scale = np.hypot(self.noise_sd, _MODEL_ERROR * np.maximum(held, self._signal))
        self._fit()

    def inverse(
        self, matrix: Floats, rows: NDArray[np.bool_] | slice = np.s_[:]
    ) -> tuple[Floats, Floats]:
        """Of the normal matrix for some rows; and the share of each coefficient that is lost."""
        whitened = matrix[rows] / self.scale[rows, None]
        prior = np.full(matrix.shape[1], (_PRIOR_SD * self._strong) ** -2.0)
        prior[self.count :] = _PRIOR_SD**-2
        inverse: Any = np.linalg.inv(whitened.T @ whitened + np.diag(prior))
        return inverse, inverse * prior

    def likely_amplitudes(self) -> Floats:
        """Each compartment's. What the voxels leave open of a region's, they fill in themselves.

        A small region's own amplitude may come out as anything, even below zero. So it is joined
        with a guess that it is like its voxels.
        """
        overlap, seen = self.compartments.overlap[:, self.voxels], self.matrix[:, : self.count]
        guess = overlap @ self._signal / (overlap @ seen.sum(axis=1))
        ones = np.zeros(self.compartments.encoding.grid.shape)
        ones.flat[self.voxels] = 1
        # What the regions do not explain is shared by neighbouring voxels.
        shared = max(self.compartments.encoding.shared_tissue(ones).flat[self.voxels].mean(), 1)
        gain = max(shared * self.misfit / len(self.voxels), 1)
        variance = gain * np.diag(self.inverse(self.matrix)[0])[: len(guess)]
        amplitudes = self.amplitudes[: self.count].copy()
        step = (guess - amplitudes[:-1]) * variance / (variance + (_GUESS_SD * guess) ** 2)
        amplitudes[:-1] += np.nan_to_num(step)
        return amplitudes

    def shade(self) -> None:
        """Take in a gain, if the voxels are enough and show one beyond chance."""
        terms, spare = self._terms(), len(self.voxels) - np.count_nonzero(self.matrix.any(axis=0))
        if not len(terms):
            return
        flat = self.misfit
        self._fit(terms)
        ones = np.zeros(self.compartments.encoding.grid.shape)
        ones.flat[self.voxels] = 1
        shared = max(self.compartments.encoding.shared_noise(ones).flat[self.voxels].mean(), 1)
        spare -= len(terms)
        enough = fdtri(len(terms), max(spare / shared, 1), 1 - _BY_CHANCE)
        if (flat - self.misfit) / len(terms) <= enough * shared * self.misfit / spare:
            return self._fit()
        for _ in range(_ITERATIONS if self.matrix.size < _MOST_ENTRIES else 0):
            step = self.amplitudes[self.count :] @ terms
            if (largest := np.abs(step).max()) < _SETTLED:
                break
            self._gain = self._gain * np.exp(step / max(largest, 1))
            self._seen = self._compartments()
            self._fit()
            self._fit(terms)

    def _fit(self, terms: Floats | None = None) -> None:
        """Each voxel was fitted at its own phase, so under a negative lobe too it is positive."""
        seen = self._seen if terms is None else np.hstack([self._seen, self._changes(terms)])
        for _ in range(_PHASINGS if seen.size < _MOST_ENTRIES else 2):
            self.matrix = (seen * self._turns[:, None]).real
            inverse = self.inverse(self.matrix)[0]
            self.amplitudes = inverse @ (self._signal / self.scale**2 @ self.matrix)
            fitted, before = seen @ self.amplitudes, self._turns
            self._turns = np.where(fitted != 0, fitted.conj() / np.abs(fitted), 1)
            if np.allclose(self._turns, before, atol=0.01):
                break
        self.misfit = np.sum(((self._signal - self.matrix @ self.amplitudes) / self.scale) ** 2)

    def _compartments(self) -> NDArray:
        own, kind = self.compartments.own, float if self.compartments.encoding.is_real else complex
        matrix = np.empty((len(self.voxels), self.count), kind, "F")
        self._mean_gain = np.maximum(self._gain @ own, 1e-100) / np.maximum(
            (self._gain > 0) @ own, 1e-100
        )

        def fill(numbers: NDArray[np.intp]) -> None:
            for number in numbers:
                seen = self.compartments.seen(number, self._gain)[self.voxels]
                matrix[:, number] = seen / self._mean_gain[number]

        list(self._work.map("Unmixing the regions", fill, in_blocks(np.arange(self.count), 32)))
        return matrix

    def _changes(self, terms: Floats) -> NDArray:
        """How the signal changes with each term of the gain, at each compartment's same mean."""
        own, encoding = self.compartments.own, self.compartments.encoding
        sizes = self.amplitudes[: self.count] / self._mean_gain
        means = (terms * self._gain) @ own / np.maximum(self._gain @ own, 1e-100)
        fields = self._gain * (terms * (own @ sizes) - (own @ (means * sizes).T).T)
        seen = (encoding.seen(field.reshape(encoding.cells.shape)) for field in fields)
        return np.column_stack([each.flat[self.voxels] for each in seen])

    def _terms(self) -> Floats:
        """(term, cell) of degree two, or one. They stay flat beyond the voxels that are used."""
        grid, cells = self.compartments.encoding.grid, self.compartments.encoding.cells
        used = np.array(np.unravel_index(self.voxels, grid.shape))
        first = grid.from_scanner(cells.affine[:3, 3])
        steps = cells.voxel_size_mm / grid.voxel_size_mm
        along = []
        for axis, index in enumerate(np.indices(cells.shape, sparse=True)):
            if (half := np.ptp(used[axis]) / 2) >= 1.5:
                place = first[axis] + steps[axis] * index - used[axis].min() - half
                along.append(
                    np.broadcast_to(np.clip(place / (half + 1), -1, 1), cells.shape).ravel()
                )
        room = len(self.voxels) / _VOXELS_A_TERM - np.count_nonzero(self.matrix.any(axis=0))
        squares = [one * other for one, other in combinations_with_replacement(along, 2)]
        return np.array(next((t for t in (along + squares, along) if len(t) <= room), []))


def _excited(compartments: Compartments, data: Spectra) -> Floats:
    """1 in the cells within the header's excited volume, and 0 in the others."""
    cells, box = compartments.encoding.cells, data.acquisition.excited_volume.value
    inside = np.ones(cells.shape, bool)
    if box is not None and cells.positioned and abs(np.linalg.det(np.reshape(box, (4, 4)))) > 1e-6:
        for row in np.linalg.solve(np.reshape(box, (4, 4)), cells.affine)[:3]:
            places = zip(row, np.indices(cells.shape, sparse=True), strict=False)
            inside &= np.abs(sum(step * index for step, index in places) + row[3]) <= 0.5 + 1e-6
    return (inside | ~inside.any()).ravel().astype(float)


def best_encoding(
    found: Compartments, labels: Sequence[Labels], data: Spectra, voxels: NDArray[np.intp],
    signal: Floats, noise_sd: Floats, work: Work, *, keep_spread: bool = False,
) -> Design:  # fmt: skip
    """Of the encodings that neither a header nor the noise tells apart, the one that fits best.

    With ``keep_spread``, only the sign of the outermost k is open.
    """

    def design(compartments: Compartments) -> Design:
        return Design(compartments, data, voxels, signal, noise_sd, work)

    best, spread = design(found), found.encoding.spread
    small, rivals = best.matrix.size < _MOST_ENTRIES, []
    for each in (spread, *([] if keep_spread else other_spreads(data, spread, small))):
        plain = found if each is spread else Compartments(labels, Encoding(data, each))
        rivals += [plain] * (each is not spread)
        even = [axis for axis, steps in enumerate(each.matrix) if steps and not steps % 2]
        if small and even and each.edge > _OUTERMOST and not each.elliptical:
            signs = product(*((-1, 1) if axis in even[1:] else (-1,) for axis in range(3)))
            rivals += [plain.under(Encoding(data, each, (x, y, z))) for x, y, z in signs]
    enough = best.misfit * _CLEARLY_BETTER / (1 + 10 / len(voxels))
    better = (each for each in map(design, rivals) if each.misfit < enough)
    return min(better, key=lambda each: each.misfit, default=best)


def with_spread(data: Spectra, spread: PointSpread) -> Spectra:
    """The scan with the point spread that `best_encoding` chose."""
    if spread == Encoding(data).spread:
        return data
    fact: Fact = Fact(spread, Origin.ESTIMATED, source="how sharply the regions' edges show")
    return replace(data, acquisition=replace(data.acquisition, point_spread=fact))


def other_spreads(data: Spectra, spread: PointSpread, small: bool = True) -> list[PointSpread]:
    """Where no voxels share noise, any axis may be phase-encoded with no filter, or not be."""
    fact, shape = data.acquisition.point_spread, np.array(data.geometry.shape)
    white = data.acquisition.noise_spread.origin is not Origin.HEADER and spread == PointSpread(
        spread.matrix
    )
    if not white or (fact.origin is Origin.USER and not any(spread.matrix)):
        return []
    whole = shape * (shape >= _FEWEST_STEPS)
    slices = whole * (np.arange(3) != 2 - np.argmin(shape[::-1]))
    matrices = [whole, slices] * small + [0 * shape] * (fact.origin is not Origin.USER)
    others = dict.fromkeys(PointSpread(tuple(each.tolist())) for each in matrices)
    return [
        each
        for each in others
        if each != spread and (any(each.matrix) or fact.origin is not Origin.USER)
    ]
