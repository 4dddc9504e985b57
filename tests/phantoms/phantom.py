"""Scanning a drawn body: an anatomical image, and a CSI grid whose truth is known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Geometry, Image, Voxel
from napari_mrsi.model.lines import BETA_PER_HZ2, voigt_linewidth_hz
from napari_mrsi.model.prior import Peak
from napari_mrsi.model.spectra import Sampling, Spectra
from tests.phantoms.shapes import Canvas, Field

Drawing = Callable[[Field], Canvas]

_TEXTURE = 0.018  # no tissue is quite even
_SUBVOXELS = 5
_SPREAD_VOXELS = 0.25  # SD of the blur that is added to a voxel's own box


@dataclass(frozen=True, eq=False)
class Signal:
    """One peak in every voxel. The amplitude is complex: its angle is the phase."""

    peak: Peak
    amplitude: NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Phantom:
    """A simulated examination.

    ``truth`` has, for each metabolite, maps of ``amplitude`` (at the excitation, summed over its
    lines), ``shift_ppm``, ``linewidth_hz`` (full width at half height) and ``phase_deg``.
    """

    spectra: Spectra
    truth: Mapping[str, Mapping[str, Floats]]


def centred_grid(
    shape: Voxel, size_mm: ArrayLike, centre_mm: ArrayLike, axes: ArrayLike | None = None
) -> Geometry:
    """A grid whose axes run along the rows of ``axes``."""
    affine = np.eye(4)
    affine[:3, :3] = (np.eye(3) if axes is None else np.asarray(axes)).T * np.asarray(size_mm)
    affine[:3, 3] = np.asarray(centre_mm) - affine[:3, :3] @ (np.array(shape) - 1) / 2
    return Geometry(shape, affine)


def positions(geometry: Geometry, indices: NDArray | None = None) -> Field:
    """Scanner positions (3, ...) of indices (3, ...); by default of every voxel."""
    indices = np.indices(geometry.shape) if indices is None else indices
    return np.ascontiguousarray(geometry.to_scanner(indices.T).T, np.float32)


def take_image(
    draw: Drawing,
    brightness: Mapping[str, float],
    shading: Callable[[Field], Field],
    geometry: Geometry,
    noise_sd: float,
    random: np.random.Generator,
) -> Image:
    """A magnitude image of 8 bits, with the coil's shading and Rician noise."""
    points = positions(geometry)
    clean = np.stack(
        [
            shading(plane) * sum(brightness[name] * share for name, share in draw(plane).items())
            for plane in np.moveaxis(points, -1, 0).copy()
        ],
        axis=-1,
    )
    grain = ndimage.gaussian_filter(random.standard_normal(geometry.shape), (1.6, 1.6, 1))
    clean = clean * (1 + _TEXTURE * grain / grain.std())
    real, imaginary = noise_sd * random.standard_normal((2, *geometry.shape))
    magnitude = np.hypot(clean + real, imaginary)
    return Image(np.clip(np.round(160 * magnitude), 0, 255).astype(np.uint8), geometry)


def voxel_contents(
    draw: Drawing, geometry: Geometry, contents: Mapping[str, Mapping[str, float]]
) -> dict[str, Floats]:
    """How much of each substance every voxel sees, from each tissue's ``contents``."""
    n = _SUBVOXELS
    fine = np.indices([n * (size + 2) for size in geometry.shape])
    canvas = draw(positions(geometry, (fine + 0.5) / n - 1.5))
    seen: dict[str, Any] = {}
    for tissue, substances in contents.items():
        blurred = ndimage.gaussian_filter(canvas[tissue].astype(float), n * _SPREAD_VOXELS)
        boxes = blurred.reshape([part for size in geometry.shape for part in (size + 2, n)])
        share = boxes.mean(axis=(1, 3, 5))[1:-1, 1:-1, 1:-1]
        for name, amount in substances.items():
            seen[name] = seen.get(name, 0) + amount * share
    return seen


def take_spectra(
    signals: Sequence[Signal],
    geometry: Geometry,
    sampling: Sampling,
    *,
    offset_ppm: Floats,
    gaussian_hz: Floats,
    noise_sd: float,
    random: np.random.Generator,
    delay_s: float,
    header: Mapping[str, Any],
) -> Phantom:
    """Voigt lines plus white noise, rounded to whole numbers as a digitiser gives them.

    Peaks marked ``baseline`` are in the spectra and not in the truth.
    """
    t = sampling.times_s(delay_s)
    gauss = BETA_PER_HZ2 * gaussian_hz**2
    fids = np.zeros((*geometry.shape, sampling.n_points), np.complex128)
    members: dict[str, list[Floats]] = {}
    for signal in signals:
        peak = signal.peak
        shift_ppm, damping = peak.shift_ppm.value or 0.0, np.pi * (peak.linewidth_hz.value or 0.0)
        for split_hz, share in peak.multiplet:
            rate = 2j * np.pi * (sampling.to_hz(shift_ppm) + split_hz) - damping
            fids += share * signal.amplitude[..., None] * np.exp(rate * t)
        if not peak.baseline:
            width = voigt_linewidth_hz(np.full_like(gauss, damping), gauss)
            phase = np.angle(signal.amplitude, deg=True)
            values = np.array([np.abs(signal.amplitude), shift_ppm + offset_ppm, width, phase])
            members.setdefault(peak.metabolite or peak.name, []).append(values)
    turning = 2j * np.pi * sampling.frequency_mhz * offset_ppm
    fids *= np.exp((turning[..., None] - gauss[..., None] * t) * t)
    real, imaginary = noise_sd * random.standard_normal((2, *fids.shape))
    spectra = Spectra.from_array(
        np.round(fids + real + 1j * imaginary).astype(np.complex64),
        sampling.dwell_s,
        sampling.frequency_mhz,
        sampling.nucleus,
        centre_ppm=sampling.centre_ppm,
        affine=geometry.affine,
        delay_s=delay_s,
        delay_origin="AcquisitionStartTime",
        header=dict(header),
    )
    return Phantom(spectra, {name: _summed(np.array(rows)) for name, rows in members.items()})


def _summed(peaks: Floats) -> dict[str, Floats]:
    """A metabolite's truth, from peaks (peak, quantity, x, y, z) of equal amplitude."""
    means = zip(("shift_ppm", "linewidth_hz", "phase_deg"), peaks.mean(axis=0)[1:], strict=True)
    return {"amplitude": peaks[:, 0].sum(axis=0), **dict(means)}
