"""Transients that are not plain repeats: water among them, corrupted ones, and cycles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_mrsi
from napari_mrsi.io.exam import open_exam
from napari_mrsi.io.scans.files import read_spectra, write_spectra
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.processing.preprocess import preprocess
from napari_mrsi.processing.selection import as_ranges, select
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import FitSettings
from tests.io.scanners import DWELL_S, MHZ, POINTS, brain

T = DWELL_S * np.arange(POINTS)
FAT = 60 * np.exp((2j * np.pi * (1.3 - 4.65) * MHZ - 80) * T)


def series(fids, sd=0.05, tag="DIM_DYN", seed=0, **header):
    fids = fids + np.random.default_rng(seed).normal(0, sd, (len(fids), POINTS, 2)) @ [1, 1j]
    array = fids.T.reshape(1, 1, 1, POINTS, -1)
    return Spectra.from_array(array, DWELL_S, MHZ, "1H", extra_dims=(tag,), header=header)


def drifting(count, seed=0):
    hz, phase = np.random.default_rng(seed).normal(0, [[2], [0.2]], (2, count))
    return np.exp(1j * (2 * np.pi * np.outer(hz - np.median(hz), T) + phase[:, None]))


def mean_of(data, water=None, **settings):
    exam, settings = open_exam(data, FitSettings(**settings), water=water)
    return preprocess(exam, settings.method, Work(1))


def error(exam, truth):
    fid = exam.scan.fid((0, 0, 0))
    fid = fid * np.exp(-1j * np.angle(np.vdot(truth, fid)))
    return np.linalg.norm(fid - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("places", [(0, 1), (0, 17), (3,), range(0, 18, 2), range(12)])
def test_water_among_the_transients_is_parted_from_them(places):
    data = series([brain(9000 if n in places else 5) for n in range(18)])
    exam = mean_of(data, water=data)
    assert error(exam, brain()) < 0.02 and abs(exam.water.fid((0, 0, 0))[0]) > 8900
    assert f"({as_ranges(places)}) hold unsuppressed water" in " ".join(mean_of(data).scan.notes)


def test_the_known_file_with_water_among_its_transients(shared):
    path = shared.parent / "cases/water-among-transients/mixed.nii.gz"
    for select_ in ({}, {"dyn": "2:18"}):
        assert napari_mrsi.fit(path, select=select_).ratio("NAA/Cr").value == pytest.approx(
            1.51, 0.02
        )
    cycle = shared.parent / "cases/edit-and-phase-cycle/phase-cycle.nii.gz"
    assert napari_mrsi.fit(cycle).ratio("NAA/Cr").value == pytest.approx(1.51, 0.02)


@pytest.mark.parametrize(
    ("water", "cause"), [(brain(30), "is suppressed"), (0 * T, "no peak near 4.65")]
)
def test_a_water_scan_without_water_is_refused(water, cause):
    with pytest.raises(MrsiError, match=cause):
        mean_of(series([brain()]), water=series([water], seed=1))


def test_a_poorly_suppressed_scan_is_not_its_own_water(tmp_path):
    write_spectra(series([brain(400)] * 2), path := tmp_path / "a.nii")
    with pytest.raises(MrsiError, match="the scan itself"):
        open_exam(path, FitSettings(water=str(path)))


CORRUPTED = {
    "fat": brain(300) + FAT,
    "lost signal": 0 * T,
    "broad lines": brain(300) * np.exp(-40 * T),
    "late spike": brain(300) + 300 * (np.arange(POINTS) == 400),
}


@pytest.mark.parametrize("kind", CORRUPTED)
def test_corrupted_transients_are_left_out_and_counted(kind):
    data = series([CORRUPTED[kind] if n in (4, 5, 11) else brain(300) for n in range(16)])
    scan = mean_of(data).scan
    (warning,) = scan.warnings
    assert warning.startswith("3 of 16 transients") and "4,5,11" in warning
    assert scan.steps_named("average")[0].values == (13,)
    assert np.abs(scan.fid((0, 0, 0)) - brain(300))[T > 0.1].max() < 0.3
    kept = mean_of(data, processing={"reject_transients": False}).scan
    assert (
        kept.steps_named("average")[0].values == (16,) and "were averaged with" in kept.warnings[0]
    )


@pytest.mark.parametrize("sd", [0.01, 1, 6])
def test_honest_repeats_are_all_kept_and_aligned(sd):
    for seed in range(8):
        size = np.random.default_rng(seed).normal(1, 0.03, (2 * seed + 2, 1))
        scan = mean_of(series(size * brain() * drifting(len(size), seed), sd, seed=seed)).scan
        assert scan.warnings == () and [s.values for s in scan.steps_named("average")] == [
            (len(size),)
        ]


@pytest.mark.parametrize("outside", [0.6, 1.6, 5j, 20])
@pytest.mark.parametrize("signs", [(1, -1), (1, 1, -1, -1), (1, -1, -1, 1, -1, 1, 1, -1)])
def test_add_subtract_steps_are_not_aligned_to_each_other(outside, signs):
    """The signal from outside the voxel cancels only in the plain sum."""
    steps = brain(0) + np.outer(np.resize(signs, 32), outside * brain(0) * np.exp(-9 * T))
    drift = np.repeat(drifting(4), 8, axis=0)
    exam = mean_of(series(steps * drift, 0.02, SequenceName="isis" * (outside == 5j)))
    assert error(exam, brain(0)) < 0.1
    assert ["alternate" in text for text in exam.scan.warnings] == [True] * (outside != 5j)


@pytest.mark.parametrize("outside", [0.8, 1.05])
@pytest.mark.parametrize("count", [2, 3, 16])
def test_the_steps_of_a_special_water_scan_are_all_water(outside, count):
    steps = np.outer(np.resize([1 + outside, 1 - outside], count), brain(9000))
    exam = mean_of(series([brain()]), water=series(steps, SequenceName="special"))
    assert abs(exam.water.fid((0, 0, 0))[0]) == pytest.approx(9006, rel=1e-3)


@pytest.mark.parametrize(("chosen", "whole"), [(0, False), ("0::2", False), ("2:10", True)])
def test_a_part_of_a_cycle_is_not_localised(chosen, whole):
    data = series(np.outer([2.6, -0.6] * 8, brain()), SequenceName="special")
    warnings = mean_of(data, select={"dyn": chosen}).scan.warnings
    assert any("outside the voxel" in text for text in warnings) != whole


@pytest.mark.parametrize(("sizes", "text"), [((9000, 6000), "differ in size"), ((700, 20), "only")])
def test_doubtful_water_transients(sizes, text):
    exam = mean_of(series([brain()]), water=series([brain(size) for size in sizes]))
    assert text in exam.water.warnings[0]


@pytest.mark.parametrize("trouble", ["phases", "fat"])
def test_coil_weights_are_not_misled_by_the_transients(trouble):
    gains, others = np.exp(1j * np.outer([1, 2.3], np.arange(8))) / 8**0.5
    turns = np.exp(2j * np.pi * np.arange(16) / 16 * (trouble == "phases"))
    fids = np.einsum("t,c,n->tcn", brain(), gains, turns)
    fids[..., 5] += np.outer(10 * FAT, others) * (trouble == "fat")
    fids += np.random.default_rng(0).normal(0, 0.1, (*fids.shape, 2)) @ [1, 1j]
    tags = ("DIM_COIL", "DIM_DYN")
    data = Spectra.from_array(fids[None, None, None], DWELL_S, MHZ, "1H", extra_dims=tags)
    assert error(mean_of(data), brain()) < 0.04


def test_one_cycle_alone_is_told_by_its_name_or_by_its_unlike_steps():
    steps = np.array([2.6 * brain(), -0.6 * brain()])
    assert error(mean_of(series(steps, SequenceName="rm_special")), brain()) < 0.03
    unnamed = mean_of(series(steps))
    assert error(unnamed, brain()) < 0.03 and "not repeats" in unnamed.scan.warnings[0]


@pytest.mark.parametrize("tag", ["DIM_DYN", "DIM_PHASE_CYCLE"])
def test_repeats_whose_phase_cycle_was_left_in_are_aligned(tag):
    exam = mean_of(series(np.outer([1, -1] * 4, brain()), tag=tag))
    assert error(exam, brain()) < 0.02 and "their phases cancel" in exam.scan.warnings[0]


@pytest.mark.parametrize("tag", ["DIM_PHASE_CYCLE", "DIM_ISIS"])
def test_a_cycles_own_dimension_is_averaged_as_it_is(tag):
    data = series(brain() + np.outer([1, 1j, -1, -1j], FAT / 9 + brain(0) / 2), tag=tag)
    np.testing.assert_allclose(mean_of(data).scan.fids, data.fids.mean(axis=-1), atol=1e-5)


@given(st.sets(st.integers(0, 11), min_size=2))
def test_any_set_of_indices_can_be_selected(indices):
    data, text = series(np.outer(np.arange(12), T + 1), 0), as_ranges(sorted(indices))
    part = select(data, {"dyn": text})
    assert part.fids[0, 0, 0, 0].real.tolist() == sorted(indices)
    assert select(part, {"DIM_DYN": f" {text}"}) is part


def test_ranges_keep_their_header_values_and_survive_a_file(tmp_path):
    along = {"EchoTime": {"start": 0.03, "increment": 0.01}}
    data = series(np.outer(np.arange(8), T + 1), 0, dim_5="DIM_DYN", dim_5_header=along)
    write_spectra(select(data, {"dyn": "1::3"}), tmp_path / "a.nii")
    part = read_spectra(tmp_path / "a.nii")
    assert part.header["dim_5_header"]["EchoTime"] == pytest.approx([0.04, 0.07, 0.1])
    with pytest.raises(MrsiError, match="dyn=1,4,7 was chosen before"):
        select(part, {"dyn": "0:2"})
    for wrong in ("8:", "3:3", "1:4:0", "1,,2", "-1", "2-5"):
        with pytest.raises(MrsiError, match="has no index"):
            select(data, {"dyn": wrong})


@pytest.mark.parametrize(
    "header",
    [{"ProtocolName": "MEGA-PRESS"}, {"InversionTime": 0.68}, {"WaterSuppressed": False}],
)
def test_a_scan_that_no_model_describes_is_doubtful(header):
    data = series([brain(3000)] * 2, EchoTime=0.144, **header)
    with pytest.warns(napari_mrsi.MrsiWarning):
        values = napari_mrsi.fit(data).values
    assert values.status == Status.DOUBTFUL and values.reason & Reason.UNSUITED_SCAN.value
