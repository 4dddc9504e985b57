"""Grids with known regions, encoded from a fine drawing. They share no code with the product."""

import warnings
from typing import NamedTuple

import nibabel
import numpy as np

import napari_mrsi

FINE = 5
BRAIN_PPM = {"NAA": (2.008, 3), "Cr": (3.027, 3), "Cho": (3.2, 9)}
BRAIN = {"grey": (11.0, 9.0, 1.3), "white": (11.0, 6.5, 1.8), "lesion": (3.5, 5.0, 3.6)}
# PCr, each resonance of ATP, and each line of 2,3-DPG.
CHEST = {"wall": (28.0, 7.0, 0.0), "myocardium": (11.0, 5.5, 0.0), "blood": (0.0, 0.6, 3.0)}


class Phantom(NamedTuple):
    """``labels`` are on the fine grid, from 1 in the order of ``names``."""

    clean: np.ndarray
    labels: np.ndarray
    names: tuple
    voxel_mm: tuple
    window: np.ndarray
    facts: dict

    def scan(self, noise=0.0, seed=0, **more):
        """``noise`` is the SD of a sample's real part."""
        drawn = np.random.default_rng(seed).normal(size=(*self.clean.shape, 2)) @ [1, 1j]
        drawn = np.fft.ifft2(np.fft.fft2(drawn, axes=(0, 1)) * self.window[..., None], axes=(0, 1))
        fids = self.clean + noise * drawn / np.sqrt(np.mean(self.window**2))
        affine = np.diag([*self.voxel_mm, 1.0])
        return napari_mrsi.Spectra.from_array(fids[:, :, None], affine=affine, **self.facts | more)

    def write_labels(self, path, labels=None, names=None):
        """With a table beside them, unless ``names`` is empty."""
        write_fine(path, self.labels if labels is None else labels, self.voxel_mm)
        if names := self.names if names is None else names:
            rows = "".join(f"{number}\t{name}\n" for number, name in enumerate(names, 1))
            path.with_name(path.name.partition(".")[0] + ".tsv").write_text(f"index\tname\n{rows}")
        return path


def write_fine(path, values, voxel_mm, fine=FINE):
    x, y, z = voxel_mm
    affine = np.diag([x / fine, y / fine, z, 1.0])
    affine[:2, 3] = np.array([x, y]) * (0.5 / fine - 0.5)
    values = values.astype(np.float32 if values.dtype.kind == "f" else np.int32)
    nibabel.save(nibabel.Nifti1Image(values[:, :, None], affine), path)
    return path


def places(size):
    """Of the fine pixels, in voxels from the grid's middle."""
    along = (np.arange(size * FINE) + 0.5) / FINE - size / 2
    return np.meshgrid(along, along, indexing="ij")


def encode(fine, spread):
    """The voxels, and the window on k-space. ``spread`` is box, sinc, hamming or hann."""
    size = len(fine) // FINE
    k = np.fft.fftfreq(size, 1 / size)
    middle = {"hamming": 0.54, "hann": 0.5}.get(spread, 1.0)
    window = middle + (1 - middle) * np.cos(2 * np.pi * k / size)
    apart = np.arange(size)[:, None] + 0.5 - (np.arange(size * FINE) + 0.5) / FINE
    matrix = np.exp(2j * np.pi * apart[..., None] * k / size) @ window / (size * FINE)
    matrix = (np.abs(apart) < 0.5) / FINE if spread == "box" else matrix
    return np.einsum("ax,xy...,by->ab...", matrix, fine, matrix, optimize=True), np.outer(
        window, window
    )


def _phantom(labels, names, fids, spread, voxel_mm, shading, b0_hz, t, **facts):
    fine = np.vstack([0 * fids[0], fids])[labels] * shading[..., None]
    clean, window = encode(fine * np.exp(2j * np.pi * b0_hz[..., None] * t), spread)
    return Phantom(clean, labels, tuple(names), voxel_mm, window, facts)


def brain(spread="hamming", size=14, shading=0.0, variation=0.0, seed=0):
    """Three singlets. ``variation`` is the SD by which each tissue's Cho varies smoothly."""
    (x, y), t = places(size), np.arange(256) / 1000
    radius = np.hypot(x / 0.42, y / 0.45) / size
    folded = radius + 0.1 * np.sin(6 * np.arctan2(y, x)) > 0.7
    labels = np.where(np.hypot(x - 1.2, y + 0.9) < 1.5, 3, np.where(folded, 1, 2)) * (radius < 1)
    lines = np.array(
        [
            n * np.exp((2j * np.pi * (ppm - 4.65) * 123.2 - np.pi * 6) * t)
            for ppm, n in BRAIN_PPM.values()
        ]
    )
    arguments = spread, (10.0, 10.0, 15.0), np.exp(shading * x / size), 0.25 * x - 0.15 * y, t
    facts = {"dwell_s": t[1], "frequency_mhz": 123.2, "nucleus": "1H", "delay_s": 0.0}
    amounts = np.array(list(BRAIN.values()))
    made = _phantom(labels, BRAIN, amounts @ lines, *arguments, **facts)
    if not variation:
        return made
    waves = np.random.default_rng(seed).normal(size=(3, 40, 1, 1))
    field = np.cos(0.7 * (waves[0] * x + waves[1] * y) + 9 * waves[2]).sum(axis=0) / np.sqrt(20)
    for label in (1, 2, 3):
        field[labels == label] -= field[labels == label].mean()
    arguments = (*arguments[:2], arguments[2] * variation * field, *arguments[3:])
    extra = _phantom(labels, BRAIN, amounts[:, 2:] @ lines[2:], *arguments, **facts)
    return made._replace(clean=made.clean + extra.clean)


BRAIN_PRIOR = napari_mrsi.PriorKnowledge.model_validate(
    {
        "peaks": [
            {"name": name, "shift_ppm": ppm, "linewidth_hz": 6}
            for name, (ppm, _) in BRAIN_PPM.items()
        ],
        "ratios": ["Cho/Cr", "NAA/Cr"],
    }
)


def brain_ratio(tissue, name):
    sizes = dict(zip(BRAIN_PPM, BRAIN[tissue], strict=True))
    return sizes[name] * BRAIN_PPM[name][1] / (3 * sizes["Cr"])


def chest(spread="hamming", size=12, coil_mm=None):
    """A short axis with voxels of 20 mm, under a chest wall. ``coil_mm`` is a loop's radius."""
    (x, y), t = 20 * np.array(places(size)), 1e-3 + np.arange(384) / 2500
    radius, front = np.hypot(x - 5, y - 12), 82 - x**2 / 400
    labels = np.select([radius < 24, radius < 38, (front - 24 < y) & (y < front)], [3, 2, 1])

    def lines(ppm, hz=(0,), sizes=(1,)):
        turns = 2j * np.pi * (ppm * 49.9 + np.array(hz))[:, None] - np.pi * 12
        return np.array(sizes) @ np.exp(turns * t)

    atp = sum(lines(ppm, (-8, 8), (0.5, 0.5)) for ppm in (-2.48, -7.52))
    atp = atp + lines(-16.26, (-16, 0, 16), (0.25, 0.5, 0.25))
    fids = np.array(list(CHEST.values())) @ [lines(0), atp, lines(5.4) + lines(6.3)]
    away = np.hypot(x, y - 100) / (coil_mm or np.inf)
    return _phantom(
        labels, CHEST, fids, spread, (20.0, 20.0, 40.0), (1 + away**2) ** -1.5, 0.02 * x, t,
        dwell_s=1 / 2500, frequency_mhz=49.9, nucleus="31P", delay_s=1e-3,
    )  # fmt: skip


def muscle(noise, seed=0, size=16):
    """Uniform tissue with a PCr/ATP of 3 and a Pi/PCr of 0.15, and labels of its two halves.

    Each voxel has its own phase and offset. At a noise of 1.8, ATP is 3 SD in a voxel.
    """
    random, t = np.random.default_rng(seed), np.arange(256) / 2500

    def lines(ppm, width_hz, hz=(0,), sizes=(1,)):
        turns = 2j * np.pi * (ppm * 49.9 + np.array(hz))[:, None] - np.pi * width_hz
        return np.array(sizes) @ np.exp(turns * t)

    atp = sum(lines(ppm, 14, (-8, 8), (0.5, 0.5)) for ppm in (-2.48, -7.52))
    atp = atp + lines(-16.26, 14, (-16, 0, 16), (0.25, 0.5, 0.25))
    fid = 3 * lines(0, 8) + atp + 0.45 * lines(4.85, 10) + 0.3 * lines(2.95, 12)
    shape = size, size, 1, 1
    turns = random.uniform(0, 1, shape) + random.normal(0, 5, shape) * t
    fids = fid * np.exp(2j * np.pi * turns) + random.normal(0, noise, (*turns.shape, 2)) @ [1, 1j]
    labels = 1 + (np.indices(shape[:3])[0] >= size // 2)
    data = napari_mrsi.Spectra.from_array(
        fids, 1 / 2500, 49.9, "31P", delay_s=0.0, affine=np.diag([20, 20, 20, 1.0])
    )
    return data, labels


def lesion_without_naa(seed=0, creatine=5):
    """White matter (label 1) around a lesion (label 2) of 3 × 3 voxels; and where that lies."""
    t, labels = np.arange(256) / 1000, np.ones((10, 10, 1), int)
    labels[5:8, 4:7] = 2
    lines = [
        protons * np.exp((2j * np.pi * (ppm - 4.65) * 123.2 - np.pi * 6) * t)
        for ppm, protons in (*BRAIN_PPM.values(), (3.913, 2))
    ]
    fids = (np.array([(11, 6.5, 1.8, 6.5), (0, creatine, 3.6, creatine)]) @ lines)[labels - 1]
    fids = fids + np.random.default_rng(seed).normal(0, 3, (*fids.shape, 2)) @ [1, 1j]
    data = napari_mrsi.Spectra.from_array(
        fids, t[1], 123.2, "1H", delay_s=0.0, affine=np.diag([10, 10, 15, 1.0])
    )
    return data, labels, labels == 2


def fit(data, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", napari_mrsi.MrsiWarning)
        return napari_mrsi.fit(data, **settings)


def rows(result):
    return {(row.region, row.map, row.method): row for row in result.regions}
