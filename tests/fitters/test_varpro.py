from dataclasses import replace

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.fitters.interface import Block
from napari_mrsi.fitters.peak_model import compile_prior
from napari_mrsi.fitters.varpro import Varpro, VarproOptions
from tests import santarelli
from tests.gabr_table import atp_rrmse, table2_csv, table2_scan
from tests.synthetic import MUSCLE, fid_of, noisy, prior_of, scan, spread_over_sd


@pytest.mark.parametrize(
    ("mhz", "sign", "decibels", "averages", "water"),
    [(63.87, 1, -5, 8, None), (123.2, -1, -20, 32, None), (297.2, -1, -20, 8, 2)],
)
def test_amplitudes_beside_water_reach_the_bound(mhz, sign, decibels, averages, water):
    water = santarelli.WATER if water is None else santarelli.random_water(water)
    sd = santarelli.noise_sd(decibels, averages)
    data = santarelli.scan(sd, 120, 0, mhz, sign, water)
    result = napari_mrsi.fit(data, "varpro", santarelli.prior(mhz, sign))
    over_bound = santarelli.rrmse(result, sign) / santarelli.bounds(sd, water)
    assert over_bound.mean() == pytest.approx(1, abs=0.07) and over_bound.max() < 1.25
    assert spread_over_sd(result.amplitude("P1")) == pytest.approx(1, abs=0.2)
    assert result.counts["ok"] == 120
    true_water = santarelli.signals(water * [1, sign, 1, 1]).sum(axis=0)
    assert np.abs(result.curves.baseline(np.arange(5)) - true_water).mean() < 0.3 * sd


def test_one_voxel_on_an_axis_that_counts_from_water():
    data = santarelli.scan(0.05, 1, centre_ppm=0.0)
    result = napari_mrsi.fit(data, "varpro", santarelli.prior(centre=0.0))
    assert (santarelli.rrmse(result) < 4 * santarelli.bounds(0.05)).all()
    prior = santarelli.prior(centre=0.0)
    with pytest.warns(
        napari_mrsi.MrsiWarning, match="holds signal that the prior lacks"
    ):  # the water
        blind = napari_mrsi.fit(data, "varpro", prior, options={"water": False})
    assert blind.status.item() != "ok"


def test_water_that_the_prior_names_is_no_nuisance():
    data = santarelli.scan(0.05, 1, water=santarelli.WATER[:1])
    peaks = [*santarelli.prior().peaks, {"name": "water", "shift_ppm": 4.52, "phase_deg": 0}]
    result = napari_mrsi.fit(data, "varpro", santarelli.prior().replace(peaks=peaks))
    assert result.amplitude("water").value.item() == pytest.approx(15, rel=0.01)


def test_any_stated_range_is_thrown_away():
    intruder = fid_of({"reference": (300, 9.0, 25, [(0, 1)])}, gaussian_hz=12)
    data = scan(noisy(fid_of(MUSCLE) + intruder, 0.3, 20))
    result = napari_mrsi.fit(data, "varpro", prior_of(), options={"nuisance_ppm": [(10.5, 7.5)]})
    assert result.amplitude("Pi").value.mean() == pytest.approx(3, rel=0.05)
    assert result.amplitude("PCr").value.mean() == pytest.approx(10, rel=0.02)


def test_amplitudes_and_own_phases_need_no_starting_values():
    lines = santarelli.PEAKS + np.outer([180, -120, 60, 0, 170, -90], [0, 0, 0, 1])
    data = santarelli.scan(0, 1)
    model = compile_prior(santarelli.prior(), replace(data.sampling, nucleus="13C"))
    fid = santarelli.signals(lines).sum(axis=0)
    start = np.where(model.parameter_kind == 0, 0, model.start)
    found = Varpro(model, VarproOptions()).fit(Block(fid[None], np.array([1e-3]), start[None]))
    a, f, d, _, phase = model.lines(found.theta[0])
    np.testing.assert_allclose([a, f, d], lines.T[:3], rtol=1e-5)
    np.testing.assert_allclose(np.exp(1j * phase), np.exp(1j * np.radians(lines[:, 3])), atol=1e-5)
    sds = np.sqrt(np.diag(found.covariance[0]))[model.parameter_index[:3]].T / lines[:, :3]
    np.testing.assert_allclose(sds, santarelli.bounds(1e-3), rtol=0.01)


@pytest.mark.filterwarnings("ignore:The table has no bounds")
def test_gabrs_table(tmp_path):
    result = napari_mrsi.fit(table2_scan(25, 200), "varpro", table2_csv(tmp_path / "ties.csv"))
    assert atp_rrmse(result) < 2.6
