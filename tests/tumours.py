"""Small ¹H grids that are partly or wholly tumour, with a known field.

The signals are those of `brain_slice`, so they share no code and no constant with the product.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_mrsi.model.spectra import Spectra
from napari_mrsi.pipeline import prepare
from napari_mrsi.quantitation.averaging import fit_mean_spectra
from napari_mrsi.runtime.threads import Work
from tests import brain_slice
from tests.brain_slice import MHZ, SPINS, TISSUES, molecule, peaks

POINTS, BANDWIDTH_HZ = 512, 1200.0
TIMES_S = np.arange(POINTS) / BANDWIDTH_HZ
# The protons of each molecule that no basis of brain has, as in `SPINS`.
FOREIGN = {
    "succinate": [(4, [2.40], [])],
    "pyruvate": [(3, [2.36], [])],
    "acetate": [(3, [1.91], [])],
    "ethanol": [(1, [1.18] * 3 + [3.65] * 2, [(a, b, 7.1) for a in range(3) for b in (3, 4)])],
    "propylene glycol": [(1, [1.14] * 3 + [3.88], [(a, 3, 6.4) for a in range(3)])],
    "mannitol": [(2, [3.86, 3.67, 3.76, 3.79], [(0, 1, -12), (0, 2, 3), (1, 2, 6), (2, 3, 9)])],
}  # fmt: skip


class Grid(NamedTuple):
    """``amounts`` are maps of mM. The field is a map of Hz."""

    scan: Spectra
    field_hz: np.ndarray
    tumour: np.ndarray
    amounts: dict

    def ratio(self, name):
        above = sum(self.amounts[each] for each in brain_slice.SCORED[name])
        return above / (self.amounts["Cr"] + self.amounts["PCr"])


def _tumour_mm(rng, has_naa):
    """From a low-grade glioma to a meningioma with hardly any creatine."""
    usual = {name: amounts[2] for name, amounts in TISSUES.items()}
    choline, creatine = rng.uniform(2, 6), rng.uniform(1.5, 7)
    return usual | {
        "NAA": 3.0 * has_naa, "NAAG": 0.4 * has_naa, "GPC": 0.6 * choline, "PCh": 0.4 * choline,
        "Cr": 0.55 * creatine, "PCr": 0.45 * creatine, "Ins": rng.uniform(2, 9),
        "Lac": rng.uniform(0, 10), "Lip": rng.uniform(0, 30) * (rng.random() < 0.5),
    }  # fmt: skip


def _signals(rng, echo_ms):
    echoes_s = (0.012, echo_ms / 1e3 - 0.012)
    signals = {
        name: molecule(name, POINTS, BANDWIDTH_HZ, echoes_s)
        * np.exp(-np.pi * TIMES_S * rng.uniform(1.5, 2.9))
        for name in SPINS
    }
    for name, parts in FOREIGN.items():
        lines = [(n, *brain_slice.press_lines(ppm, js, echoes_s)) for n, ppm, js in parts]
        fid = sum(n * sizes @ np.exp(2j * np.pi * np.outer(hz, TIMES_S)) for n, hz, sizes in lines)
        signals[name] = fid * np.exp(-2 * np.pi * TIMES_S)
    ppm, width_ppm, sizes = np.transpose(brain_slice.MACROMOLECULES["philips"])
    signals["MM"] = peaks(TIMES_S, ppm, 3 * sizes, 10.0, width_ppm * MHZ)
    signals["MM"] *= np.exp((30 - echo_ms) / 30)
    signals["Lip"] = peaks(TIMES_S, (1.28, 0.89, 2.05), (2, 0.4, 0.2), 14.0, 8.0)
    signals["Lip"] *= np.exp((30 - echo_ms) / 100)
    return signals


def make_grid(
    share, seed, *, snr=30.0, echo_ms=30, has_naa=False, size=5, lesion=None, water=None,
    step_hz=3.0,
):  # fmt: skip
    """``snr`` is that of healthy NAA. ``lesion`` gives amounts in place of the tumour's.

    Residual water is there in half of the draws, unless ``water`` gives its height over NAA's.
    """
    rng = np.random.default_rng(seed)
    signals, (x, y) = _signals(rng, echo_ms), np.indices((size, size)) - (size - 1) / 2
    from_corner = np.hypot(x + size / 2, y + 0.9 * size / 2).ravel()
    tumour = np.argsort(np.argsort(from_corner)).reshape(size, size) < round(share * size**2)
    grey, diseased = rng.random((size, size)), _tumour_mm(rng, has_naa)
    amounts = {}
    for name in signals:
        in_grey, in_white, _ = TISSUES.get(name, (0, 0, 0))
        healthy = grey * in_grey + (1 - grey) * in_white
        changed = diseased.get(name, 0) if lesion is None else lesion.get(name, healthy)
        amounts[name] = np.where(tumour, changed, healthy) * rng.uniform(0.9, 1.1, tumour.shape)

    slopes = rng.uniform(-1, 1, 3) * step_hz
    field_hz = rng.uniform(-15, 15) + slopes[0] * x + slopes[1] * y + slopes[2] * x * y / size
    phase = rng.uniform(0, 2 * np.pi) + 0.1 * (x + y)
    shim_hz = rng.uniform(3.5, 7) * rng.uniform(0.85, 1.15, tumour.shape)
    blur = np.exp(-((np.pi * shim_hz[..., None] * TIMES_S) ** 2) / np.log(16))
    naa = np.abs(np.fft.fft(10 * signals["NAA"] * blur.mean(axis=(0, 1)), 4096)).max()
    fids = sum(amounts[name][..., None] * signal for name, signal in signals.items())
    height = rng.choice([0, 10]) if water is None else water
    wet = peaks(TIMES_S, (4.67, 4.6), (1, -0.4), 6.0) * np.exp(2j * x)[..., None]
    fids = fids + 30 * height * wet
    fids *= blur * np.exp(1j * phase[..., None] + 2j * np.pi * field_hz[..., None] * TIMES_S)
    fids += rng.normal(0, naa / snr / np.sqrt(POINTS), (*fids.shape, 2)) @ [1, 1j]
    header = {"EchoTime": echo_ms / 1e3, "SequenceName": "csi_se"}
    scan = Spectra.from_array(fids[:, :, None], 1 / BANDWIDTH_HZ, MHZ, "1H", header=header)
    return Grid(scan, field_hz, tumour, amounts)


class Outcome(NamedTuple):
    """Each of the first two is of the voxels, and then of the tissues' mean spectra."""

    ok: np.ndarray
    mistaken: np.ndarray
    n_voxels: int
    extra_peaks: tuple


def outcome(grid, **settings):
    """A peak is mistaken if the spectrum is misplaced by half the way from creatine to choline, or
    if choline or NAA is wrong by half, and by 4 SD, over creatine."""
    work = Work(1)
    job = prepare(grid.scan, work=work, **{"fitter": "quest"} | settings)
    result, (exam, fitter) = job.run(work), job.survey()
    regions = np.array([inside.ravel() for inside in (grid.tumour, ~grid.tumour) if inside.any()])
    weights = regions * result.usable.ravel()
    weights = weights[weights.any(axis=1)].astype(float)
    fits = [(result, np.eye(grid.tumour.size))]
    if len(weights):
        means = fit_mean_spectra(fitter, result, exam.scan, sparse.csr_array(weights), work)
        fits.append((means, weights / weights.sum(axis=1, keepdims=True)))
    ok, mistaken = [], []
    for fit, shares in fits:
        error_hz = fit.quality["b0_shift_ppm"].ravel() * MHZ - shares @ grid.field_hz.ravel()
        wrong = np.abs(error_hz) > 0.09 * MHZ
        for name in ("tCho", "tNAA"):
            value, sd = np.reshape(fit.ratio(name, "tCr"), (2, -1))
            truth = shares @ grid.ratio(name).ravel()
            wrong |= np.abs(value - truth) > np.maximum(np.maximum(truth, 0.5) / 2, 4 * sd)
        ok.append(fit.status.ravel() == "ok")
        mistaken.append(wrong & ok[-1])
    return Outcome(
        np.hstack(ok), np.hstack(mistaken), grid.tumour.size, result.scan_model.extra_peaks
    )
