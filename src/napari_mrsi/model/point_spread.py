"""The point spread function of a voxel, described by how k-space was sampled and filtered.

Along a phase-encoded axis of N voxels, with k in cycles over the field of view::

    voxel(x) = Σ_k W(k) Object(k) exp(2πi k x / N),    noise power(k) = W(k)² / averages(k)

W is the weight of the k-space filter, and is zero where k-space was not sampled. Along an axis
without phase encoding, a voxel receives signal only from its nominal box.
"""

from typing import NamedTuple

import numpy as np

from napari_mrsi.model.arrays import Floats

FILTER_EDGE_WEIGHTS = {"sinc": 1.0, "hamming": 0.08, "hann": 0.0}
"""The weight of each named filter at the edge of k-space. "sinc" means that there is no filter."""
_TOLERANCE = 1e-9
"""Allows for rounding when a point lies exactly on the boundary of the sampled k-space."""


class PointSpread(NamedTuple):
    """The sampling and the filter of k-space. The defaults describe the nominal box.

    The names of the fields are stored in headers and in results.

    Attributes
    ----------
    matrix
        The number of phase-encoding steps along x, y and z; 0 for an axis without phase encoding.
    edge, taper, reach
        The shape of the filter. Its weight is 1 at the centre of k-space, and has fallen to
        ``edge`` at ``reach`` times the largest k. The fall is a raised cosine, and takes the outer
        fraction ``taper`` of that distance.
    radial
        Whether the filter depends on the distance from the centre of k-space. If not, it is
        applied along each axis separately.
    elliptical
        Whether the corners of k-space were left out.
    averages
        The number of averages at the centre of k-space; it falls to 1 at the edge. Siemens divides
        each sample by its number of averages, so they affect the noise but not the signal.
    wraps
        Whether the grid covers the whole field of view, so that signal wraps round from one edge
        of the grid to the opposite edge.
    """

    matrix: tuple[int, int, int] = (0, 0, 0)
    edge: float = 1.0
    taper: float = 1.0
    radial: bool = False
    reach: float = 1.0
    elliptical: bool = False
    averages: int = 1
    wraps: bool = True

    def k_space_weights(self, k: list[Floats]) -> Floats:
        """Return W as an array (kx, ky, kz), given the values of k along x, y and z."""
        mesh = np.meshgrid(*k, indexing="ij", sparse=True)
        # Along each phase-encoded axis, k is scaled to run from -1 to 1.
        scaled_k = [2 * axis_k / n for axis_k, n in zip(mesh, self.matrix, strict=True) if n]

        # An even matrix has one more step below zero than above, so -1 is sampled but +1 is not.
        weights = np.ones([len(axis_k) for axis_k in k])
        for axis_k in scaled_k:
            weights *= (axis_k >= -1 - _TOLERANCE) & (axis_k < 1 - _TOLERANCE)

        if self.radial:
            weights *= self._filter_weight(np.sqrt(sum(axis_k**2 for axis_k in scaled_k)))
        else:
            for axis_k in scaled_k:
                weights *= self._filter_weight(axis_k)

        if self.elliptical:
            weights *= self._elliptical_radius(mesh) <= 1 + _TOLERANCE
        return weights

    def noise_power(self, k: list[Floats]) -> Floats:
        """Return the relative noise power (kx, ky, kz), given the values of k along x, y and z."""
        mesh = np.meshgrid(*k, indexing="ij", sparse=True)
        radius = np.minimum(self._elliptical_radius(mesh), 1)
        # The averages follow a Hann function, rounded to whole numbers.
        averages = 1 + np.floor((self.averages - 1) * np.cos(np.pi / 2 * radius) ** 2 + 0.5)
        return self.k_space_weights(k) ** 2 / averages

    def _filter_weight(self, scaled_k: Floats) -> Floats:
        """Return the filter's weight, for k as a fraction of the largest k."""
        # This is 0 in the flat part of the filter, and rises to 1 across the taper.
        position_in_taper = np.clip((np.abs(scaled_k) / self.reach - 1) / self.taper + 1, 0, 1)
        return self.edge + (1 - self.edge) * np.cos(np.pi / 2 * position_in_taper) ** 2

    def _elliptical_radius(self, mesh: tuple[Floats, ...]) -> Floats:
        """Return the distance from the centre of k-space.

        Along each axis it is 1 at the largest k that is sampled with both signs.
        """
        axes = zip(mesh, self.matrix, strict=True)
        return np.sqrt(sum((axis_k / max((n - 1) // 2, 1)) ** 2 for axis_k, n in axes if n))

    def __str__(self) -> str:
        """Return a description such as "16 × 16 phase-encoding steps and a Hamming filter"."""
        if not any(self.matrix):
            return "the nominal box"
        steps = " × ".join(str(n) for n in self.matrix if n)
        if self.averages > 1:
            steps += " weighted"
        elif self.elliptical:
            steps += " elliptical"
        return f"{steps} phase-encoding steps and {self._describe_filter()}"

    def _describe_filter(self) -> str:
        """Return a description of the filter, by its name if it has one."""
        name = next((name for name, edge in FILTER_EDGE_WEIGHTS.items() if edge == self.edge), None)
        if name == "sinc":
            return "no filter"

        text = "a radial" if self.radial else "a"
        text += f" {name.title()} filter" if name else f" filter that tapers to {self.edge:.0%}"
        if (self.taper, self.reach) != (1, 1):
            taper_start = self.reach * (1 - self.taper)
            text += f" between {taper_start:.0%} and {self.reach:.0%} of the maximum k"
        return text
