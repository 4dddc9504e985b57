"""The regions' accuracy, SDs and speed: python -m benchmarks.regions [accuracy|sds|real|speed]"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import napari_mrsi
from napari_mrsi.analysis.regions.table import with_regions
from napari_mrsi.io.labels import as_labels
from napari_mrsi.model.acquisition import UNKNOWN_FACT
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.geometry import Geometry, Image
from napari_mrsi.model.regions import REGION_METHODS
from napari_mrsi.processing.encoding import Encoding
from napari_mrsi.processing.point_spread import with_point_spread
from napari_mrsi.runtime.threads import Work
from tests import brain_slice, regional
from tests.challenge import slice_scan
from tests.regional import fit, rows

DATA = Path("../shared/data")
DRAWS = 200


def accuracy(folder):
    """The error in per cent, ± the stated SD, of grey matter, white matter and the lesion."""
    for seed, shape in enumerate(("rat", "philips", "rat", "philips"), 11):
        made = brain_slice.make_slice(400, seed=seed, tumour_radius=0.15, macromolecules=shape)
        data = slice_scan(made)
        data = replace(data, geometry=replace(data.geometry, has_position=True))
        maps = np.moveaxis(made.tissues, 0, -1)
        path = regional.write_fine(folder / "p.nii", maps, (10, 10, 10), brain_slice.FINE)
        signals = {name: fid for name, fid in made.signals.items() if name != "Lip"}
        true = BasisSet(tuple(signals), np.array(list(signals.values())), data.sampling)
        for title, basis in (("true basis", true), ("no basis", None)):
            found = rows(fit(data, fitter="quest", basis=basis, regions=path))
            for name in ("tCho", "tNAA"):
                cells = []
                for method in ("unmixed", "mean"):
                    for number, truth in enumerate(brain_slice.pure_ratios(name), 1):
                        value, sd = found[str(number), f"{name}/tCr", method][3:5]
                        cells.append(f"{100 * (value / truth - 1):+5.1f} ± {100 * sd / truth:4.1f}")
                print(f"{shape:8}{title:11}{name} unmixed", *cells[:3], " mean", *cells[3:])
    for spread in ("hamming", "sinc"):
        for coil_mm in (None, 70):
            made = regional.chest(spread, coil_mm=coil_mm)
            found = rows(fit(made.scan(0.05, 7), regions=made.write_labels(folder / "c.nii")))
            cells = (f"{m} {found['myocardium', 'PCr/ATP', m].value:.2f}" for m in REGION_METHODS)
            print(f"myocardium (2.00), {spread}, coil {coil_mm}:", *cells)


def sds(folder):
    """The mean SD over the spread, for each region."""
    brain, own = {"prior": regional.BRAIN_PRIOR}, {"processing": {"spatial_filter": "hamming"}}
    for title, made, noise, settings, maps in (
        ("brain, no filter", regional.brain("sinc"), 2, brain, ("Cho/Cr", "NAA/Cr", "Cho")),
        ("brain, Hamming", regional.brain(), 2, brain, ("Cho/Cr", "NAA/Cr", "Cho")),
        ("brain, our filter", regional.brain("sinc"), 3, brain | own, ("Cho/Cr", "NAA/Cr")),
        ("chest, no filter", regional.chest("sinc"), 0.6, {}, ("PCr/ATP",)),
        ("chest, Hamming", regional.chest(), 0.6, {}, ("PCr/ATP",)),
    ):
        path = made.write_labels(folder / "l.nii")
        draws = [
            rows(fit(made.scan(noise, 1000 + seed), regions=path, workers=1, **settings))
            for seed in range(DRAWS)
        ]
        for name in maps:
            cells = []
            for method in REGION_METHODS:
                keys = [(region, name, method) for region in made.names if region != "blood"]
                value, sd = np.array([[draw[key][3:5] for key in keys] for draw in draws]).T
                cells.append(f"{method} {(sd.mean(axis=1) / value.std(axis=1, ddof=1)).round(2)}")
            print(f"{title:18}{name:8}", *cells)


def weak(_):
    """Uniform muscle in which ATP is 3 SD in a voxel: the rows that are ok, of 200."""
    truths, draws = {"PCr/ATP": 3.0, "PCr/gATP": 3.0, "Pi/PCr": 0.15}, []
    for seed in range(1000, 1100):
        data, labels = regional.muscle(1.8, seed)
        draws += fit(data, prior="muscle-31p", regions=labels, ratios=list(truths)).regions
    for name, truth in truths.items():
        for method in REGION_METHODS:
            of_method = [row for row in draws if row[1:3] == (name, method)]
            bias = np.mean([row.value for row in of_method]) / truth - 1
            covered = [abs(r.value - truth) < 2 * r.sd for r in of_method if r.status == "ok"]
            print(
                f"{name:9}{method:14} bias {bias:+.1%}, {len(covered)} ok, {sum(covered)} covered"
            )


def real(_):
    for subject in "ab":
        data = napari_mrsi.load(DATA / f"heart-31p/subject-{subject}/csi.dcm")
        blind = replace(data.acquisition, point_spread=UNKNOWN_FACT, noise_spread=UNKNOWN_FACT)
        for each in (data, with_point_spread(replace(data, acquisition=blind))):
            encoding, one = Encoding(each), np.zeros(each.geometry.shape)
            one[4, 4] = 1
            shared = encoding.apply_noise_correlation(one)[[5, 6, 5], [4, 4, 5], 0].round(2)
            print(subject, encoding.spread, encoding.extent, shared, sep="; ")
        noise = data.fids[..., 512:-16]
        lags = (np.roll(noise, lag, (0, 1)) for lag in ((1, 0), (2, 0), (1, 1)))
        print("measured", [f"{(np.vdot(noise, n) / np.vdot(noise, noise)).real:.2f}" for n in lags])
    tissue = {"segmentation_file": str(DATA / "brain-1h/segmentation.nii.gz")}
    found = rows(fit(DATA / "brain-1h/csi.nii.gz", fitter="quest", concentrations=tissue))
    for name in ("tCho/tCr", "Glx/tCr"):
        for method in REGION_METHODS:
            grey, white = (found[f"{each} matter", name, method] for each in ("grey", "white"))
            apart = (white.value - grey.value) / np.hypot(white.sd, grey.sd)
            values = (f"{row.value:.3f} ± {row.sd:.3f}" for row in (grey, white))
            print(name, method, *values, f"{apart:+.1f} SD")


def speed(folder):
    """400 regions of a 1.7 mm atlas on 64 × 64 × 32 voxels with a Hamming filter."""
    from scipy import ndimage, spatial

    rng, shape, t = np.random.default_rng(0), (64, 64, 32), np.arange(256) / 1000
    places = np.moveaxis(np.indices(np.multiply(shape, 2)), 0, -1) / shape - 1
    inside = np.linalg.norm(places, axis=-1) < 0.9
    atlas = np.zeros(inside.shape, np.int32)
    atlas[inside] = 1 + spatial.KDTree(rng.choice(places[inside], 400)).query(places[inside])[1]
    sizes = np.vstack([np.zeros(3), rng.uniform(0.7, 1.3, (400, 3)) * [33, 24, 15]])
    fids = rng.standard_normal((*shape, len(t), 2), np.float32).view(np.complex64)[..., 0]
    for size, (ppm, _) in zip(sizes.T, regional.BRAIN_PPM.values(), strict=True):
        line = np.exp((2j * np.pi * (ppm - 4.65) * 123.2 - np.pi * 6) * t).astype(np.complex64)
        voxels = size[atlas].reshape(64, 2, 64, 2, 32, 2).mean(axis=(1, 3, 5), dtype=np.float32)
        fids += voxels[..., None] * line / 4
    for axis in range(3):
        fids = ndimage.convolve1d(fids, [0.23, 0.54, 0.23], axis, mode="wrap")
    affine = np.diag([3.4, 3.4, 3.4, 1])
    data = napari_mrsi.Spectra.from_array(fids, t[1], 123.2, "1H", affine=affine, delay_s=0.0)
    fine = Geometry(atlas.shape, affine @ np.diag([0.5, 0.5, 0.5, 1])).with_first_voxel_at(
        [-0.5] * 3
    )
    quest = {"fitter": "quest", "simulation": {"sequence": "press", "echo_time_ms": 30}}
    for title, settings in (("amares", {"prior": regional.BRAIN_PRIOR}), ("quest", quest))[
        : 1 + ("quest" in sys.argv)
    ]:
        started = time.perf_counter()
        result = fit(data, **settings)
        fitted = time.perf_counter()
        measured = with_regions(result, [as_labels(Image(atlas, fine), {})], Work()).result
        done = time.perf_counter()
        print(
            f"{title}: {result.counts}; fit {fitted - started:.1f} s, regions {done - fitted:.1f} s"
        )
        times = []
        for each in (result, measured):
            started = time.perf_counter()
            napari_mrsi.save_result(each, folder / "out", overwrite=True)
            times.append(time.perf_counter() - started)
        print(
            f"export {times[0]:.1f} s without, {times[1]:.1f} s with {len(measured.regions)} rows"
        )
        found = rows(measured)
        for method in ("mean", "unmixed") * (title == "amares"):
            ratios = [found[str(n), "Cho/Cr", method].value for n in range(1, 401)]
            errors = np.abs(ratios / (sizes[1:, 2] / sizes[1:, 1]) - 1)
            print(f"median error of the {method}: {np.nanmedian(errors):.1%}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in (accuracy, sds, weak, real, speed):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(scratch))
