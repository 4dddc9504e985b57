"""The preprocessing step that shifts a phase-encoded grid by a fraction of a voxel.

Along an axis of N voxels, the value at ``x + s`` follows from the Fourier shift theorem::

    f(x + s) = 1/N Σ_k F(k) exp(2πi k (x + s) / N),    |k| ≤ N/2

If N is even, only one of k = ±N/2 was measured, and files do not say which. Half of that term is
given to each of the two, so the result is the same whichever way the axes and spectra were stored.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import record_step
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method

_SAMPLES_AT_ONCE = 2**20
"""The number of samples that are shifted in one block."""
_MIN_NEIGHBOUR_CORRELATION = -0.3
"""A lower correlation between neighbouring voxels gets a warning. It is near +1 for a smooth
object, and near -1 if every second voxel is negated, as when k-space is not centred."""
_MIN_WRAP_VOXELS = 0.2
"""A voxel counts as wrapped if it is shifted at least this far beyond the edge of the grid. The
opposite edge then contributes a quarter as much signal as the voxel's original position."""


class GridShift(OptionalStep):
    """The step that shifts the grid. Its parameters are the shifts along x, y and z, in voxels."""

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
    """Return the grid whose voxel ``i`` lies at the index ``i + shift`` of this grid."""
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
    return geometry.with_first_voxel_at(shift)


def shift_grid(data: Spectra, shift: Sequence[float], work: Work | None = None) -> Spectra:
    """Return the scan on the `shifted_geometry`, with ``shift`` in voxels along the file's axes.

    Samples that are not finite become NaN, and count as zero in the other voxels.
    """
    geometry = shifted_geometry(data.geometry, shift)
    if geometry is data.geometry:
        return data
    store, warnings = _shift_samples(data, shift, work or Work())

    distance = f"({_format_numbers(shift)}) voxels"
    if geometry.has_position:
        distance += f", or ({_format_numbers(geometry.voxel_size_mm * shift)}) mm,"
    details = f"The grid was shifted by {distance} along x, y and z using Fourier interpolation."
    shifted = data.with_fids(store, geometry=geometry)
    shifted = shifted.with_messages(*(Message.warning("grid-shift", text) for text in warnings))
    return record_step(shifted, "Fourier grid shift", details, Step(GridShift.name, tuple(shift)))


def wrapped_voxels(data: Spectra) -> NDArray[np.bool_]:
    """Return which voxels (x, y, z) have been shifted beyond the edge of the original grid.

    The field of view is periodic, so these voxels contain signal from the opposite edge.
    """
    shift = sum((np.array(step.values) for step in data.steps_named("grid_shift")), np.zeros(3))
    if not shift.any():
        return np.zeros(data.geometry.shape, bool)
    original_indices = np.moveaxis(np.indices(data.geometry.shape), 0, -1) + shift
    beyond_edge = np.maximum(-original_indices, original_indices + 1 - data.geometry.shape)
    return np.asarray((beyond_edge.round(6) >= _MIN_WRAP_VOXELS).any(axis=-1))


def _shift_samples(data: Spectra, shift: Sequence[float], work: Work) -> tuple[FidStore, list[str]]:
    """Return (the shifted FIDs, the texts of any warnings).

    The work is done on blocks of planes. A plane is one sample of every voxel.
    """
    source, shape = data.store, data.geometry.shape
    matrices = {
        axis: _shift_matrix(shape[axis], amount) for axis, amount in enumerate(shift) if amount
    }
    store = FidStore.zeros(source.shape, source.dtype)
    is_bad_voxel = np.zeros(shape, bool)
    warnings = []

    planes_per_block = max(_SAMPLES_AT_ONCE // data.geometry.n_voxels, 1)
    for start in range(0, source.n_planes, planes_per_block):
        work.report("Shifting the grid", start, source.n_planes)
        planes = source.read_planes(start, min(start + planes_per_block, source.n_planes))
        planes = planes.reshape(-1, *shape)
        is_bad = ~np.isfinite(planes)
        is_bad_voxel |= is_bad.any(axis=0)
        planes = np.where(is_bad, 0, planes).astype(np.complex128)
        for axis, matrix in matrices.items():
            if start == 0 and _neighbour_correlation(planes, axis + 1) < _MIN_NEIGHBOUR_CORRELATION:
                warnings.append(
                    f"Neighbouring voxels along {'xyz'[axis]} have opposite phases. A grid shift "
                    "assumes that k-space is centred, so the shifted spectra may be wrong."
                )
            planes = np.moveaxis(np.tensordot(matrix, planes, (1, axis + 1)), 0, axis + 1)
        store.write_planes(start, np.where(is_bad, np.nan, planes).reshape(len(planes), -1))

    if is_bad_voxel.any():
        warnings.append(
            f"Some samples are not finite in {is_bad_voxel.sum()} voxels. The grid shift treated "
            "them as zero, which changes the other voxels in their rows and columns."
        )
    return store, warnings


def _shift_matrix(n_voxels: int, shift: float) -> Floats:
    """Return the matrix (new voxel, old voxel) that shifts one axis.

    Taking the real part divides the term at k = ±N/2 equally between the two signs.
    """
    phase_ramp = np.exp(2j * np.pi * np.fft.fftfreq(n_voxels) * shift)
    return np.fft.ifft(np.fft.fft(np.eye(n_voxels)) * phase_ramp).real.T


def _neighbour_correlation(planes: NDArray, axis: int) -> float:
    """Return the correlation, from -1 to 1, between neighbouring voxels along an array axis."""
    energy = np.vdot(planes, planes).real
    return float(np.vdot(planes, np.roll(planes, 1, axis)).real / energy) if energy else 0.0


def _format_numbers(numbers: Iterable[float]) -> str:
    # Adding 0.0 turns -0.0 into 0.0.
    return ", ".join(f"{number + 0.0:.4g}" for number in numbers)
