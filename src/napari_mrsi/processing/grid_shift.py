"""Moving a phase-encoded grid by a fraction of a voxel.

Along an axis of N voxels, the value at ``x + s`` follows from the Fourier shift theorem::

    f(x + s) = 1/N Σ_k F(k) exp(2πi k (x + s) / N),    |k| ≤ N/2

An even grid measured only one of k = ±N/2, and files don't say which. That term is shared between
the two, so the outcome is the same whichever way the axes and the spectra were stored.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import recorded
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method

_SAMPLES_AT_ONCE = 2**20
# Neighbours of a smooth object correlate near +1, and near -1 if every other voxel is negated.
_OPPOSED = -0.3
_WRAPS_FROM = 0.2
"""Of a voxel. The opposite edge then counts a quarter as much as the voxel's own place."""


class GridShift(OptionalStep):
    name = "grid_shift"
    mixes_voxels = True
    acts_on_water = True
    repeatable = True

    def requested(self, method: Method) -> tuple[float, ...] | None:
        return method.grid_shift if any(method.grid_shift) else None

    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        if data is exam.water and data.geometry.n_voxels == 1:
            return data
        return shift_grid(data, values, work)


def shifted_geometry(geometry: Geometry, shift: Sequence[float]) -> Geometry:
    """The grid whose voxel i lies where this one has ``i + shift``."""
    if not any(shift):
        return geometry
    for axis, size, amount in zip("xyz", geometry.shape, shift, strict=True):
        if not abs(amount) <= 1:
            raise MrsiError(f"A grid shift of {amount:g} is over one voxel", "Give -1 to 1")
        if amount and size == 1:
            raise MrsiError(
                f"The grid has one voxel along {axis}, so it cannot be shifted that way",
                f"Give 0 for {axis}",
            )
    return geometry.moved(shift)


def shift_grid(data: Spectra, shift: Sequence[float], work: Work | None = None) -> Spectra:
    """The scan on the `shifted_geometry`, with ``shift`` in voxels along the file's axes.

    Voxels that are not finite stay so, and count as zero in their neighbours.
    """
    geometry = shifted_geometry(data.geometry, shift)
    if geometry is data.geometry:
        return data
    work, old = work or Work(), data.store
    kernels = {a: _kernel(geometry.shape[a], amount) for a, amount in enumerate(shift) if amount}
    store = FidStore.zeros(old.shape, old.dtype)
    step = max(_SAMPLES_AT_ONCE // geometry.n_voxels, 1)
    corrupted, warnings = np.zeros(geometry.shape, bool), []
    for start in range(0, old.n_planes, step):
        work.report("Shifting the grid", start, old.n_planes)
        planes = old.read_planes(start, min(start + step, old.n_planes))
        planes = planes.reshape(-1, *geometry.shape)
        bad = ~np.isfinite(planes)
        corrupted |= bad.any(axis=0)
        planes = np.where(bad, 0, planes).astype(np.complex128)
        for axis, kernel in kernels.items():
            if not start and _neighbour_correlation(planes, axis + 1) < _OPPOSED:
                warnings.append(
                    f"Neighbouring voxels along {'xyz'[axis]} have opposite phases. A grid shift "
                    "takes k-space as centred, so the shifted spectra may be wrong."
                )
            planes = np.moveaxis(np.tensordot(kernel, planes, (1, axis + 1)), 0, axis + 1)
        store.write_planes(start, np.where(bad, np.nan, planes).reshape(len(planes), -1))
    if corrupted.any():
        warnings.append(
            f"The grid shift took what is not finite in {corrupted.sum()} voxels as zero, which "
            "changes the voxels in their rows and columns."
        )
    voxels, mm = (
        ", ".join(f"{each + 0.0:.4g}" for each in amounts)
        for amounts in (shift, geometry.voxel_size_mm * shift)
    )
    details = f"The grid was shifted by ({voxels}) voxels along x, y and z"
    details += f", which is ({mm}) mm." if geometry.positioned else "."
    moved = data.with_fids(store, geometry=geometry)
    moved = moved.with_messages(*(Message.warning("grid-shift", text) for text in warnings))
    return recorded(moved, "Fourier grid shift", details, Step(GridShift.name, tuple(shift)))


def wrapped_voxels(data: Spectra) -> NDArray[np.bool_]:
    """The field of view is periodic, so a row that is shifted out of it enters the opposite one."""
    shift = sum((np.array(step.values) for step in data.had("grid_shift")), np.zeros(3))
    if not shift.any():
        return np.zeros(data.geometry.shape, bool)
    places = np.moveaxis(np.indices(data.geometry.shape), 0, -1) + shift
    beyond = np.maximum(-places, places + 1 - data.geometry.shape)
    return np.asarray((beyond.round(6) >= _WRAPS_FROM).any(axis=-1))


def _kernel(size: int, shift: float) -> Floats:
    """(new voxel, old voxel). Taking the real part is what shares the term at k = ±N/2."""
    ramp = np.exp(2j * np.pi * np.fft.fftfreq(size) * shift)
    return np.fft.ifft(np.fft.fft(np.eye(size)) * ramp).real.T


def _neighbour_correlation(planes: NDArray, axis: int) -> float:
    energy = np.vdot(planes, planes).real
    return float(np.vdot(planes, np.roll(planes, 1, axis)).real / energy) if energy else 0.0
