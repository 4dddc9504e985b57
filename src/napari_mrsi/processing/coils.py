"""Combining receive coils for the best signal-to-noise ratio (Roemer et al., 1990).

With the coils' noise covariance Ψ and a voxel's sensitivities s, the weights are
Ψ⁻¹s / (sᴴΨ⁻¹s). s is the first singular vector of the whitened spectra (Rodgers and Robson, 2010),
scaled to unit length, so that amplitudes are the root of the sum of squares over the coils.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Fids, Voxels
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.processing.noise import power_of
from napari_mrsi.processing.step_definition import StepDefinition
from napari_mrsi.processing.steps import (
    each_block,
    holds_signal,
    recorded,
    transformed,
    without_dimension,
)
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method

COIL = "DIM_COIL"
_NOISE_VOXELS = 256
_STRONGEST_SHARE = 0.05  # of the spectrum's bins, which decide the sensitivities


@dataclass(frozen=True, eq=False)
class CoilWeights:
    """(voxel, coil), NaN where there are none; and whether a water scan gave them."""

    weights: Fids
    from_water: bool


class CoilCombination(StepDefinition):
    """A water scan with the scan's coils and grid gives the weights for both."""

    name = "combine_coils"
    acts_on_water = True

    def requested(self, method: Method) -> tuple[()]:
        return ()

    def run(self, exam: Exam, method: Method, work: Work) -> Exam:
        exam = _combined_by_water(exam, work)
        scan = _combined_alone(exam.scan, work)
        return replace(exam, scan=scan, water=exam.water and _combined_alone(exam.water, work))


def _combined_by_water(exam: Exam, work: Work) -> Exam:
    """The exam combined with its water scan's weights, or with a warning if they cannot serve."""
    scan, water = exam.scan, exam.water
    if water is None:
        return exam
    scan_coils, water_coils = _coil_count(scan), _coil_count(water)
    if scan_coils == water_coils == 1 and "coil" not in scan.selected:
        return exam
    same_choice = scan.selected.get("coil") == water.selected.get("coil")
    if exam.matching_water is None or scan_coils != water_coils or not same_choice:
        text = (
            "The scan and its water scan differ in their coils or grid, so they were not "
            "combined with the same weights. Concentrations may be off by a factor."
        )
        return exam.with_messages(Message.warning("water-unlike", text))
    if COIL not in water.extra_dims:
        return exam
    weights = coil_weights(scan if COIL in scan.extra_dims else water, work, water)
    if COIL in scan.extra_dims:
        scan = combine_coils(scan, work, weights)
    return replace(exam, scan=scan, water=combine_coils(water, work, weights))


def _combined_alone(data: Spectra, work: Work) -> Spectra:
    while COIL in data.extra_dims:
        data = combine_coils(data, work, coil_weights(data, work))
    return data


def _coil_count(data: Spectra) -> int:
    """How many coils it has, or had before they were combined with the water scan's weights."""
    if COIL in data.extra_dims:
        return data.store.shape[2 + data.extra_dims.index(COIL)]
    return next((step.values[0] for step in data.had(CoilCombination.name) if step.values[1]), 1)


def coil_weights(data: Spectra, work: Work, water: Spectra | None = None) -> CoilWeights:
    """Weights for ``data``, from a water scan with its grid and coils where that has a signal."""
    covariance = noise_covariance(data)
    values, vectors = np.linalg.eigh(covariance)
    # A dead or duplicated channel has no noise of its own, and must not get a huge weight.
    alive = values > 1e-9 * values[-1]
    whiten = (vectors[:, alive] / np.sqrt(values[alive])).conj().T
    colour = vectors[:, alive] * np.sqrt(values[alive])

    def weights_of(fids: Fids, scan: Spectra) -> Fids:
        good = holds_signal(fids)
        out = np.full((len(fids), len(covariance)), np.nan, np.complex128)
        in_steps = scan.acquisition.add_subtract_steps > 1 or "DIM_ISIS" in scan.extra_dims
        series = _by_coil(fids[good], scan)
        mean = series.mean(axis=2) if in_steps else _mean_of_repeats(series)
        spectra = np.fft.fft(mean @ whiten.T, axis=1)
        count = max(round(_STRONGEST_SHARE * mean.shape[1]), 1)
        order = np.argsort(-np.linalg.norm(spectra, axis=2), axis=1)[:, :count]
        strongest = np.take_along_axis(spectra, order[..., None], axis=1)
        direction = np.linalg.eigh(strongest.mT @ strongest.conj())[1][..., -1]
        sensitivity = direction @ colour.T
        found = direction.conj() @ whiten * np.linalg.norm(sensitivity, axis=1, keepdims=True)
        if scan is water:  # water starts in phase
            phase = np.angle((mean[:, :4].mean(axis=1) * found).sum(axis=1))
        else:  # the voxel keeps the phase of its strongest coil
            phase = -np.angle(
                sensitivity[np.arange(len(found)), np.abs(sensitivity).argmax(axis=1)]
            )
        out[good] = found * np.exp(-1j * phase)[:, None]
        return out

    def task(fids: Fids, voxels: Voxels) -> Fids:
        if water is None:
            return weights_of(fids, data)
        found = weights_of(water.store.read(voxels).astype(np.complex128), water)
        if (missing := np.isnan(found[:, 0])).any():
            found[missing] = weights_of(fids[missing], data)
        return found

    blocks = each_block(data, work, "Weighing coils", task)
    return CoilWeights(np.concatenate([found for _, found in blocks]), water is not None)


def combine_coils(data: Spectra, work: Work, weights: CoilWeights) -> Spectra:
    number = data.extra_dims.index(COIL)
    shape = list(data.store.shape[1:])
    count = shape.pop(1 + number)

    def combined(fids: Fids, voxels: Voxels) -> Fids:
        return np.einsum(
            "v...c,vc->v...", np.moveaxis(fids, 2 + number, -1), weights.weights[voxels]
        )

    one = without_dimension(
        transformed(data, work, "Combining coils", combined, tuple(shape)), number
    )
    origin = "the water scan" if weights.from_water else "the scan itself"
    details = f"{count} coils were combined, with whitened noise and weights from {origin}."
    step = Step(CoilCombination.name, (count, weights.from_water))
    return recorded(one, "RF coil combination", details, step)


def noise_covariance(data: Spectra) -> NDArray[np.complex128]:
    """(coil, coil), up to a factor: from the ends of the FIDs, less any line that still rings."""
    count = data.store.shape[2 + data.extra_dims.index(COIL)]
    total, samples = np.zeros((count, count), np.complex128), 0
    n_voxels = data.geometry.n_voxels
    for voxel in np.unique(np.linspace(0, n_voxels - 1, _NOISE_VOXELS).astype(np.intp)):
        fids = data.store.read(np.array([voxel])).astype(np.complex128)
        if not holds_signal(fids)[0]:
            continue
        end = _by_coil(fids, data)[0, fids.shape[1] // 2 :]
        spectra = np.fft.fft(end * np.hanning(len(end) + 2)[1:-1, None, None], axis=0)
        power = (np.abs(spectra) ** 2).sum(axis=(1, 2))
        quiet = spectra[power <= 4 * np.median(power)].reshape(-1, count)
        total += quiet.T @ quiet.conj()
        samples += len(quiet)
    if not total.any():
        return np.eye(count, dtype=np.complex128)
    # Few samples make chance correlations, which are shrunk away.
    doubt = count / (count + samples)
    return (1 - doubt) * total + doubt * np.diag(np.diagonal(total))


def _mean_of_repeats(series: Fids) -> Fids:
    """(voxel, time, coil). Transients are aligned and rejected only after the coils are combined,
    so here a few loud ones are left out, and phases that would cancel are undone."""
    if series.shape[2] < 3:
        return series.mean(axis=2)
    energy = power_of(series).sum(axis=(1, 3))
    kept = energy <= 2 * np.median(energy, axis=1, keepdims=True)
    kept |= (kept.mean(axis=1) < 0.6)[:, None]
    head = np.moveaxis(series[:, : max(series.shape[1] // 8, 8)], 2, 1).reshape(*kept.shape, -1)
    head = head * kept[..., None]
    shares = np.linalg.eigh(head @ head.conj().mT)[1][..., -1] * kept
    sizes = np.abs(shares)
    mean_size = sizes.sum(axis=1) / kept.sum(axis=1)
    # Add-subtract steps cancel too, but differ in size; and so do the shares of noise.
    alike = ((sizes - mean_size[:, None]) ** 2 * kept).sum(axis=1) < 0.05
    cancel = np.abs(shares.sum(axis=1)) < 0.7 * sizes.sum(axis=1)
    turns = np.exp(-1j * np.angle(shares) * (alike & cancel)[:, None])
    return np.einsum("vtnc,vn->vtc", series, turns * kept / kept.sum(axis=1, keepdims=True))


def _by_coil(fids: Fids, scan: Spectra) -> Fids:
    """(voxel, time, everything else, coil)."""
    moved = np.moveaxis(fids, 2 + scan.extra_dims.index(COIL), -1)
    return moved.reshape(*moved.shape[:2], int(np.prod(moved.shape[2:-1])), moved.shape[-1])
