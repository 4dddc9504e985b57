"""The regions' pure values, and their SDs.

With X the `Design`, each signal y is fitted by ``x = P y``, and a map is the quotient of two such
x. For weights p, the variance of ``Σ p (A - value · B)`` has three parts:

    noise      κ · Σ p² · variance, where κ = p R p / p p counts the noise that voxels share
    scatter    the same for what the residuals show beyond the noise, taken to vary smoothly
    common     the error that a basis fit gives all voxels alike, which no averaging lessens
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import chdtri

from napari_mrsi.analysis.regions.design import Design
from napari_mrsi.analysis.regions.sums import Sums, spread_at
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.verdict import Terms
from napari_mrsi.runtime.threads import Work, in_blocks

_BY_CHANCE = 1e-2, 1e-4
"""Residuals start to count as scatter, and count in full, where noise gives them this seldom."""
_LOBE, _UNCENSORINGS = 0.03, 12
_LEEWAY = 1.2
"""A fit's own SDs may be a tenth too small, which is no sign of scatter."""


class Measure(NamedTuple):
    """Of each region: a map's value, its variance from noise and from all else, and its terms."""

    value: Floats
    noise: Floats
    other: Floats | float = 0.0
    terms: Terms | None = None

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.noise + self.other)


def terms_of(above: Floats, below: Floats, moments: Any) -> Terms:
    """``moments`` are AA, AB and BB."""
    return Terms(above, np.sqrt(moments[0]), below, np.sqrt(moments[2]), moments[1])


class Residuals(NamedTuple):
    """(3, n) each, as AA, AB and BB in units of the design's scale: the residuals' products, and
    what noise alone would give."""

    found: Floats
    expected: Floats


def correlated(
    rows: Floats | sparse.csr_array, shared: Callable[[Floats], Floats], design: Design,
    voxels: NDArray[np.intp], work: Work,
) -> Floats:  # fmt: skip
    """(row, voxel): weights of some voxels, times one of the encoding's correlations."""
    grid, out = design.compartments.encoding.grid, np.empty(rows.shape)

    def fill(numbers: NDArray[np.intp]) -> None:
        maps, few = np.zeros((len(numbers), grid.n_voxels)), rows[numbers]
        maps[:, voxels] = few.toarray() if sparse.issparse(few) else few  # type: ignore[union-attr]
        out[numbers] = shared(maps.reshape(-1, *grid.shape)).reshape(maps.shape)[:, voxels]

    blocks = in_blocks(np.arange(len(out)), max(2**19 // grid.n_voxels, 1))
    list(work.map("Counting the noise that voxels share", fill, blocks))
    return out


class Unmixing:
    """For the ``rows`` of a design in which some maps have values.

    Attributes
    ----------
    weights
        (term, voxel) P.
    lost
        (term, term) The share of each coefficient that the voxels leave undetermined.
    inverse, amplification
        Of the normal matrix; and each region's error, where each voxel has one of 1.
    freedom
        About how many independent residuals there are.
    """

    def __init__(self, design: Design, rows: NDArray[np.bool_], work: Work) -> None:
        self.rows, self._design, encoding = rows, design, design.compartments.encoding
        self._matrix = design.matrix if rows.all() else design.matrix[rows]
        self.scale, noise_sd, voxels = (
            design.scale[rows],
            design.noise_sd[rows],
            design.voxels[rows],
        )
        self.inverse, self.lost = design.inverse(design.matrix, rows)
        self.weights = self.inverse @ self._matrix.T / self.scale**2
        self._squares = self.weights[: design.count - 1] ** 2
        self._rings = self._matrix[:, : design.count].min() < -_LOBE
        self._fourths = self._squares**2
        self.amplification = np.sqrt(self._squares.sum(axis=1))

        def passed(shared: Callable[[Floats], Floats], sd: Floats) -> tuple[Floats, Floats]:
            """The estimates' covariance for errors of this SD, and what residuals keep of those."""
            spread = correlated(self.weights * sd, shared, design, voxels, work)
            spread *= sd
            covariance = spread @ self.weights.T
            taken = 2 * spread.T - self._matrix @ covariance
            kept = 1 - np.einsum("vk,vk->v", taken, self._matrix) / sd**2
            return covariance[: design.count - 1, : design.count - 1], np.maximum(kept, 0)

        self.noise_covariance, self._noise_kept = passed(encoding.shared_noise, noise_sd)
        self._noise_gain = np.diag(self.noise_covariance) / (self._squares @ noise_sd**2)
        scatter, self._scatter_kept = passed(encoding.shared_tissue, self.scale)
        self._scatter_variance = np.diag(scatter)
        self._noise_left = self._noise_kept * (noise_sd / self.scale) ** 2
        one = np.zeros(encoding.grid.shape)
        one[tuple(n // 2 for n in one.shape)] = 1
        self._alike = float(np.sum(encoding.shared_noise(one) ** 2))
        self.freedom = np.minimum(self._noise_kept, 1).sum() / self._alike

    def measure(self, of: Sums, sizes: Floats) -> Measure:
        """The pure values. ``sizes`` are as from `spectrum_sizes`."""
        assert of.sides is not None and of.noise is not None and of.common is not None
        sides, noise = of.sides[:, self.rows].copy(), of.noise[:, self.rows]
        fitted, count = sides @ self.weights.T, len(self._squares)
        for side, coefficients in zip(sides, fitted, strict=True) if self._rings else ():
            self._uncensor(side, coefficients)
        a, b = (sides - fitted @ self._matrix.T) / self.scale
        left = Residuals(np.array([a * a, a * b, b * b]), noise * self._noise_kept / self.scale**2)
        below = fitted[1, :count] if of.is_quotient else np.ones(count)
        value = fitted[0, :count] / below
        moments = self._noise_gain * (noise @ self._squares.T)
        # What is lost of any compartment may be as large as the strong voxels' signal.
        unknown = np.sum(self.lost[:count, : count + 1] ** 2, axis=1)
        strong = np.percentile(np.abs(sides), 95, axis=1) ** 2
        moments[::2] += np.outer(strong, unknown)
        near = self._sums(self._squares, self._fourths, left, self.scale**2)
        everywhere = self._sums(ones := np.ones((1, len(a))), ones, left)

        def scatter(at: Callable[[Floats], Floats]) -> Floats:
            return self._scatter_variance * np.maximum(
                *(_excess(each, at) for each in (near, everywhere))
            )

        size = self.weights[:count] @ sizes[self.rows] if of.common.any() else 0.0
        noise_variance = np.maximum(spread_at(moments, value), 0)
        other = scatter(lambda m: spread_at(m, value)) + spread_at(of.common, value) * size**2
        moments += of.common[:, None] * size**2
        moments[::2] += scatter(lambda m: m[0]), scatter(lambda m: m[2])
        terms = terms_of(fitted[0, :count], below, moments)
        return Measure(value, noise_variance / below**2, np.maximum(other, 0) / below**2, terms)

    def _uncensor(self, signal: Floats, coefficients: Floats) -> None:
        """An amplitude stops at zero. Where a neighbour's negative lobe takes the model below that,
        the model's own value stands in. Both arrays are changed."""
        held = np.flatnonzero(signal == 0)
        if 0 < len(held) < len(signal):
            weights, matrix, start = self.weights[:, held], self._matrix[held], coefficients.copy()
            for _ in range(_UNCENSORINGS):
                signal[held] = np.minimum(matrix @ coefficients, 0)
                coefficients[:] = start + weights @ signal[held]

    def _sums(
        self, weights: Floats, squares: Floats, left: Residuals, factor: Floats | float = 1.0
    ) -> tuple[Floats, ...]:
        columns = np.vstack([*left, self._scatter_kept, self._noise_left]) * factor
        sums = (weights @ columns.T).T
        # Satterthwaite's degrees of freedom, for residuals that are correlated like the noise.
        freedom = sums[7] ** 2 / (squares @ columns[7] ** 2 * self._alike + 1e-300)
        return sums[:3], sums[3:6], sums[6], np.maximum(freedom, 1)


def _excess(sums: tuple[Floats, ...], at: Callable[[Floats], Floats]) -> Floats:
    """The residuals' variance beyond the noise's, for a scatter of unit variance."""
    found, expected, unit, freedom = at(sums[0]), at(sums[1]), *sums[2:]
    least, most = (chdtri(freedom, chance) / freedom for chance in _BY_CHANCE)
    sure = np.clip((found / (_LEEWAY * expected + 1e-300) - least) / (most - least), 0, 1)
    return np.where(unit > 0, sure * (found - expected) / unit, 0.0)
