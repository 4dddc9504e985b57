"""What must not change a number in scans that are localised by add-subtract cycles."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.linalg import hadamard

import napari_mrsi
from napari_mrsi.pipeline import prepare
from tests.exam.made import (
    DWELL,
    MHZ,
    POINTS,
    QUEST,
    TIMES,
    assert_same_numbers,
    codes,
    fit,
    grid,
    metabolites,
    naa_mm,
    numbers,
    water,
    write,
)
from tests.exam.test_invariances import EACH, EVERY_STEP, GAINS, by_each_door

pytestmark = pytest.mark.usefixtures("quick_reports")


class Cycles(NamedTuple):
    """``sizes`` are those of the extra dimensions, along which the steps follow one another."""

    period: int
    sizes: tuple[int, ...]
    header: dict
    select: dict
    is_whole: bool = True


ISIS, DYNAMICS = {"dim_5": "DIM_ISIS"}, {"dim_5": "DIM_DYN"}
SPECIAL = DYNAMICS | {"SequenceName": "svs_special"}
KINDS = {
    "ISIS": Cycles(8, (8,), ISIS, {}),
    "ISIS, repeated": Cycles(8, (8, 3), ISIS | {"dim_6": "DIM_DYN"}, {"dyn": "1:3"}),
    "ISIS, broken": Cycles(8, (8,), ISIS, {"isis": "0:7"}, is_whole=False),
    "SPECIAL": Cycles(2, (8,), SPECIAL, {}),
    "SPECIAL, some cycles": Cycles(2, (12,), SPECIAL, {"dyn": "2:10"}),
    "SPECIAL, broken": Cycles(2, (12,), SPECIAL, {"dyn": "0::2"}, is_whole=False),
    "unnamed": Cycles(4, (12,), DYNAMICS, {}),
    "phase cycle": Cycles(4, (4,), {"dim_5": "DIM_PHASE_CYCLE"}, {}),
}
# Cycles are summed before any fitter sees them, so the other fitters meet only one kind.
each_kind = pytest.mark.parametrize(
    ("fitter", "kind"),
    [
        pytest.param(fitter, kind, id=f"{fitter}-{name}", marks=each.marks)
        for each in EACH
        for fitter in each.values
        for name, kind in KINDS.items()
        if fitter == "amares" or name == "SPECIAL, some cycles"
    ],
)


def files_of(folder, kind):
    """A scan and its water scan. Each step adds signal from outside, which a cycle cancels."""
    times_s = DWELL * np.arange(POINTS)
    signs = hadamard(kind.period)[1:].T @ np.linspace(1, 0.5, kind.period - 1) / kind.period
    header, paths = TIMES | {"SequenceName": "svs_se"} | kind.header, []
    for name, inside in (("scan", metabolites() + 0.002 * water()), ("water", water())):
        outside = 2 * inside * np.exp(2j * np.pi * 0.1 * MHZ * times_s + 1j)
        steps = [
            grid(inside + signs[n % kind.period] * outside, GAINS, 0.5, seed=100 * len(paths) + n)
            for n in range(np.prod(kind.sizes))
        ]
        fids = np.stack(steps, axis=-1).reshape(*steps[0].shape, *kind.sizes, order="F")
        paths.append(write(folder / f"{name}.nii", fids, **header))
    return paths


@each_kind
def test_a_mask_or_one_voxel_changes_no_numbers(tmp_path, fitter, kind):
    scan, reference = files_of(tmp_path, kind)
    asked = {"water": reference, "select": kind.select}
    whole = fit(scan, fitter, **asked)
    assert ("part-of-a-cycle" not in codes(whole)) == kind.is_whole
    if kind.is_whole:
        assert naa_mm(whole) == pytest.approx(12, rel=0.1)
    for chosen in ([0, 3], [1]):
        mask = np.isin(np.arange(4), chosen).reshape(4, 1, 1)
        masked = fit(scan, fitter, mask=mask, **asked)
        assert masked.counts["masked"] == 4 - len(chosen)
        assert_same_numbers(masked, whole, mask, sds=1e-4)
    job = prepare(scan, fitter=fitter, **asked, **(QUEST if fitter == "quest" else {}))
    alone = job.run_voxel((2, 0, 0))
    assert alone.status.item() == whole.status[2].item()
    found, expected = numbers(alone)[:, :, 0], numbers(whole)[:, :, 2]  # (map, value or SD, 1, 1)
    known = np.isfinite(expected[:, 1]) & (expected[:, 1] > 0)
    errors_in_sds = (found - expected)[:, 0][known] / expected[:, 1][known]
    assert np.abs(errors_in_sds).max() < (1 if fitter == "simplex" else 1e-4)


@each_kind
@pytest.mark.parametrize(
    "asked",
    [
        pytest.param({}, id="plain"),
        pytest.param(
            {"processing": EVERY_STEP | {"align_transients": False}, "grid_shift": (0.25, 0, 0)},
            id="every step",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_exporting_reopening_and_refitting_changes_nothing(tmp_path, fitter, kind, asked):
    if fitter == "simplex" and asked:
        pytest.skip("on these spectra rounding alone changes the simplex's SDs: docs/methods.md")
    scan, reference = files_of(tmp_path, kind)
    first = fit(scan, fitter, water=reference, select=kind.select, **asked)
    out = napari_mrsi.save_result(first, tmp_path / "out")
    reopened = napari_mrsi.load_result(out)
    assert_same_numbers(reopened, first, sds=0)
    for data, settings in (
        (scan, out),
        (first.data, first.settings),
        (reopened.data, reopened.settings),
        (out / "spectra" / "data.nii.gz", out),
    ):
        again = fit(data, fitter, settings=settings)
        assert_same_numbers(again, first)
        np.testing.assert_array_equal(again.values.reason, first.values.reason)
        assert codes(again) <= codes(first)


@each_kind
def test_a_selection_counts_alike_from_anywhere(tmp_path, run, fitter, kind):
    scan, reference = files_of(tmp_path, kind)
    selecting = [f"--select={name}={choice}" for name, choice in kind.select.items()]
    values = {"water": reference, "select": kind.select, "processing": {"align_transients": False}}
    flags = ["--water", reference, "--no-align-transients", *selecting]
    python, *others = by_each_door(run, tmp_path, fitter, scan, values, flags)
    converted = tmp_path / "converted.nii"
    assert run("convert", scan, "--out", converted, *selecting)[0] == 0
    for found in (*others, fit(converted, fitter, **values)):
        assert_same_numbers(found, python)
        assert codes(found) == codes(python)
