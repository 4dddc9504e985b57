"""A time course: the fit of its mean, its frames, and the rates that were fitted to them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.map import Map
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.timing import Timing
from napari_mrsi.model.values import VoxelValues
from napari_mrsi.runtime.store import FidStore


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """The fit of the ``mean`` gives the frames their lineshapes.

    Attributes
    ----------
    data, values, lines
        The frames' spectra (x, y, z, time, frame), their numbers (x, y, z, frame, ...), and their
        lines (voxel, frame, 5, L).
    scale_covariance
        (x, y, z, M, M) Of the relative error that the shared lineshapes give every frame alike.
    derived_maps
        (x, y, z, frame) pH and the like.
    rates
        The kinetic maps.
    kinetic_curves
        For each metabolite that the kinetics model, its fitted amplitudes (x, y, z, frame).
    """

    mean: Fit
    data: Spectra
    timing: Timing
    values: VoxelValues
    lines: Floats
    scale_covariance: Floats
    derived_maps: Mapping[str, Map] = field(default_factory=dict)
    rates: Mapping[str, Map] = field(default_factory=dict)
    kinetic_curves: Mapping[str, Floats] = field(default_factory=dict)

    def frame(self, number: int) -> Fit:
        here = np.s_[:, :, :, number]
        store, extra_dims = _Frame(self.data.store, number), self.data.extra_dims[:-1]
        return replace(
            self.mean,
            data=replace(self.data, store=store, extra_dims=extra_dims),
            values=self.values.part(here),
            curves=replace(self.mean.curves, lines=self.lines[:, number], window=None),
            derived_maps={name: shown.part(here) for name, shown in self.derived_maps.items()},
        )

    @cached_property
    def frames(self) -> Fit:
        """All frames, with maps (x, y, z, frame). Frame t of voxel v is curve v · frames + t."""
        curves, count = self.mean.curves, self.lines.shape[1]
        stores: dict[str, Any] = {
            name: store and _Repeated(store, count)
            for name, store in (("background", curves.background), ("lineshape", curves.lineshape))
        }
        shifts = None if curves.time_shift_s is None else np.repeat(curves.time_shift_s, count)
        lines = self.lines.reshape(-1, *self.lines.shape[2:])
        return replace(
            self.mean,
            data=self.data,
            values=self.values,
            curves=replace(curves, lines=lines, time_shift_s=shifts, window=None, **stores),
            derived_maps=self.derived_maps,
        )


class _Frame(FidStore):
    def __init__(self, store: FidStore, number: int) -> None:
        self.shape, self.dtype = store.shape[:-1], store.dtype
        self._store, self._number = store, number

    def read(self, voxels: NDArray[np.intp]) -> NDArray:
        return self._store.read(voxels)[..., self._number].copy()

    def read_planes(self, start: int, stop: int) -> NDArray:
        first = self._number * self.n_planes
        return self._store.read_planes(first + start, first + stop)


class _Repeated(FidStore):
    def __init__(self, store: FidStore, count: int) -> None:
        self._store, self._count = store, count

    def read(self, voxels: NDArray[np.intp]) -> NDArray:
        return self._store.read(voxels // self._count)
