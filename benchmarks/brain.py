"""QUEST on ¹H brain with nothing but the scan.

    python -m benchmarks.brain [accuracy] [compositions] [speed] [whole] [scalp]

``speed`` sets today's time beside the first release's. ``whole`` fits a brain of 64 × 64 × 32,
and ``scalp`` the same in a ring of fat; they need 10 GB of disk.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, shared_data
from tests import brain_slice
from tests.brain_slice import make_slice

HEADER = {"EchoTime": 0.03, "SequenceName": "csi_se"}
SEEDS = range(10, 16)
"""Others than those with which the constants were chosen."""


def accuracy():
    from tests.challenge import fit_slice, over_creatine, philips_pair, slice_score

    cases = {
        "SNR 24, true basis": ({}, True),
        "SNR 24": ({}, False),
        "SNR 200": ({"snr": 200}, False),
        "fat 30": ({"fat": 30}, False),
        "no filter": ({"hamming": False}, False),
        "no filter, fat 30": ({"hamming": False, "fat": 30}, False),
    }
    for profile in brain_slice.MACROMOLECULES:
        for label, (changes, knowing) in cases.items():
            errors, misses, lactate = [], [], []
            for seed in SEEDS:
                made = make_slice(seed=seed, macromolecules=profile, **changes)
                result = fit_slice(made, knowing=knowing)
                error, in_sds = slice_score(made, result)
                ok = result.status[..., 0] == "ok"
                value, sd = over_creatine(result, ["Lac"])[:, (made.tumour & ok).ravel(), 0]
                errors.append(error[ok[made.brain]])
                misses.append(in_sds[ok[made.brain]])
                lactate.append((value - made.ratio("Lac")[made.tumour & ok]) / sd)
            errors, share = np.vstack(errors), sum(map(len, errors)) / made.brain.sum() / len(SEEDS)
            covered, lactate = (
                np.mean(np.abs(np.concatenate(z)) < 1.96) for z in (misses, lactate)
            )
            print(
                f"{profile}, {label}: {share:.0%} ok; {np.abs(errors).mean():.1f}%, covered "
                f"{covered:.0%}, lactate {lactate:.0%}; median", np.median(errors, axis=0).round(),
                flush=True,
            )  # fmt: skip
    ours, own = philips_pair(shared_data())
    print("Philips pair:", ours.round(2), "with its own nulled scan", own.round(2))


def compositions():
    """Scalp fat of 30 times NAA, whose field swings by 15 Hz, in four slices each."""
    from tests.challenge import fit_slice, slice_score

    fats = {"none": None, "usual": brain_slice.FAT, **brain_slice.OTHER_FATS}
    for hamming in (True, False):
        for name, lines in fats.items():
            fat = {"fat": 30, "fat_lines": lines, "fat_shift_hz": 15} if lines else {}
            slices = [make_slice(seed=seed, hamming=hamming, **fat) for seed in SEEDS[:4]]
            errors, misses = np.abs(np.hstack([slice_score(m, fit_slice(m)) for m in slices]))
            covered = np.mean(misses < 1.96)
            print(f"{name}, Hamming {hamming}: {np.nanmean(errors):.1f}%, covered {covered:.0%}")


def time_fits():
    """In ms a voxel, the least of three runs, by the package that is imported."""
    import napari_mrsi

    warnings.simplefilter("ignore")
    made, folder = make_slice(), shared_data() / "fitting-challenge"
    reading = {"bandwidth_hz": 4000, "frequency_mhz": 123.2, "nucleus": "1H"}
    contest = [napari_mrsi.load(f, **reading).fids.ravel() for f in folder.glob("spectra/*.RAW")]
    tiled = np.tile(made.fids[made.brain], (8, 1))
    cases = {
        "slice": (napari_mrsi.Spectra.from_array(tiled, 1 / 1200, 123.25, "1H", header=HEADER), {}),
        "challenge": (
            napari_mrsi.Spectra.from_array(np.tile(contest, (96, 1)), 1 / 4000, 123.2, "1H"),
            {"basis": folder / "press3T_30ms.BASIS"},
        ),
        "real brain": (napari_mrsi.load(shared_data() / "brain-1h" / "csi.nii.gz"), {}),
    }
    times = {}
    for name, (scan, given) in cases.items():
        for _ in range(3):  # the first may compile
            start = time.process_time()
            napari_mrsi.fit(scan, "quest", workers=1, **given)
            ms = 1e3 * (time.process_time() - start) / scan.geometry.n_voxels
            times[name] = min(ms, times.get(name, ms))
    print(json.dumps(times))


def speed():
    from benchmarks.release import FIRST_RELEASE, unpacked

    command = [sys.executable, "-m", "benchmarks.brain", "time_fits"]
    before, now = (
        json.loads(
            subprocess.check_output(command, cwd=ROOT, env=os.environ | {"PYTHONPATH": path})
        )
        for path in (str(unpacked(FIRST_RELEASE)), str(ROOT / "src"))
    )
    for name, ms in now.items():
        print(f"{name}: {ms:.1f} ms a voxel, against {before[name]:.1f}: {before[name] / ms:.1f}×")


def write_brain(path, fat):
    """32 copies of a slice, each with noise of its own."""
    import napari_mrsi
    from napari_mrsi.io.scans.nifti_mrs import write_spectra

    made, rng = make_slice(snr=1e6, fat=fat, size=64), np.random.default_rng(0)
    height = np.median(np.abs(np.fft.fft(made.fids[made.brain]))[:, 350:400].max(axis=1))
    sd = height / (24 * np.sqrt(512))
    noise = rng.standard_normal((64, 64, 32, 1024), np.float32).view(np.complex64)
    fids = np.float32(sd) * noise + made.fids[:, :, None].astype(np.complex64)
    scan = napari_mrsi.Spectra.from_array(fids, 1 / 1200, 123.25, "1H", header=HEADER)
    write_spectra(scan, Path(path))
    print(f"{32 * made.brain.sum():,} voxels of brain")


def whole(fat=0):
    from benchmarks.scale import timed

    with tempfile.TemporaryDirectory() as folder:
        scan, flags = Path(folder, "scan.nii.gz"), ("--fitter", "quest")
        subprocess.run(
            [sys.executable, "-m", "benchmarks.brain", "--make", scan, str(fat)], check=True
        )
        timed(ROOT / "sample_data" / "brain" / "csi.nii.gz", Path(folder, "warm"), *flags)
        print(timed(scan, Path(folder, "out"), *flags))


def scalp():
    whole(30)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--make", path, fat]:
            write_brain(path, float(fat))
        case parts:
            known = accuracy, compositions, speed, whole, scalp, time_fits
            for part in parts or ("accuracy", "compositions", "speed", "whole", "scalp"):
                {f.__name__: f for f in known}[part]()
