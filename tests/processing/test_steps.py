from dataclasses import replace

import numpy as np
import pytest

from napari_mrsi.model.lines import BETA_PER_HZ2
from napari_mrsi.processing.flip import flip
from napari_mrsi.runtime import store
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.processing import ProcessingSettings
from tests.processing.signals import (
    METABOLITES,
    WORK,
    T,
    line,
    misfit,
    noise,
    preprocess_with_water,
    scan,
)

EDDY = np.exp(1j * (0.7 + 20 * T + 2 * np.exp(-T / 0.04)))
SHIM = np.exp(-BETA_PER_HZ2 * 6**2 * T**2)


def taken(data, water=None, **steps):
    return preprocess_with_water(data, water, ProcessingSettings(**steps), WORK)


def flat(data):
    return data.fids.reshape(-1, data.sampling.n_points)


def test_no_step_changes_nothing():
    data = scan(METABOLITES)
    assert taken(data).data.store is data.store and not taken(data).data.messages


def test_flipping_mirrors_about_the_centre():
    assert misfit(flip(scan(line(2.0)), WORK).fids, line(7.3)) < 1e-9


def test_broadening_keeps_the_amplitude_at_the_excitation():
    data = scan(line(2, width_hz=5)[3:], delay_s=T[3])
    found = taken(data, apodise_hz=4, apodise_gaussian_hz=6, zero_fill=2).data
    assert misfit(flat(found), np.pad((line(2, width_hz=9) * SHIM)[3:], (0, 509))) < 1e-9
    assert found.sampling == replace(data.sampling, n_points=1018)


@pytest.mark.parametrize("centre_ppm", [4.65, 3.0])
def test_ecc_takes_out_the_phase_wherever_the_centre_is(centre_ppm):
    moved = np.exp(2j * np.pi * (4.65 - centre_ppm) * 123.2 * T)
    scans = (scan(x * EDDY * moved, centre_ppm=centre_ppm) for x in (METABOLITES, line(4.65, 1e3)))
    data, water = taken(*scans, lineshape_correction="ecc")
    assert misfit(flat(data), METABOLITES * moved) < 1e-9
    assert misfit(flat(water), line(4.65, 1e3) * moved) < 1e-9


@pytest.mark.parametrize("method", ["quality", "quecc"])
def test_quality_and_quecc_make_lines_lorentzian_and_keep_amplitudes(method):
    water = scan(line(4.65, 1e4, 2) * EDDY * SHIM + noise(512))
    (fid,) = flat(taken(scan(line(2, 7, 2) * EDDY * SHIM), water, lineshape_correction=method).data)
    early = fid[:130] / line(2, 1, 0)[:130]
    slope, intercept = np.polyfit(T[:130], np.log(np.abs(early)), 1)
    assert misfit(early, np.exp(intercept + slope * T[:130])) < 2e-3
    assert np.exp(intercept) == pytest.approx(7, rel=2e-3)
    assert 4 < -slope / np.pi < 8


def test_quecc_amplifies_less_noise_than_quality():
    water = scan(line(4.65, 1e4, 2) * SHIM + noise(512))
    quality, quecc = (
        np.abs(flat(taken(scan(np.ones(512)), water, lineshape_correction=method).data)).max()
        for method in ("quality", "quecc")
    )
    assert quecc < 2 < quality < 10


def test_voxels_without_water_are_not_corrected():
    water = scan([line(4.65, 1e3) * EDDY, noise(512), np.full(512, np.nan)])
    data = taken(scan([METABOLITES * EDDY] * 3), water, lineshape_correction="ecc").data
    assert misfit(flat(data), np.array([np.ones(512), EDDY, EDDY]) * METABOLITES) < 1e-9
    assert "except in 2 voxels" in data.notes[0]


@pytest.mark.parametrize(
    ("water", "cause"), [(None, "needs a water scan"), (scan(line(4.65)[:256]), "256")]
)
def test_a_correction_needs_a_matching_water_scan(water, cause):
    with pytest.raises(MrsiError, match=cause):
        taken(scan(METABOLITES), water, lineshape_correction="quecc")


def test_voxels_are_aligned_to_the_median_frequency_and_upright():
    hz, phase = np.linspace(-12, 12, 21)[:, None], 3 * noise(21, 1).real
    fids = METABOLITES * np.exp(1j * (2 * np.pi * hz * T + phase)) + 0.2 * noise(21, 512)
    fids = np.concatenate([fids, noise(2, 512, seed=1)])
    found = flat(taken(scan(fids), align_voxels=True).data)
    assert misfit(found[:21], METABOLITES) < 0.09
    np.testing.assert_array_equal(found[21:], fids[21:])


def test_lipids_go_and_metabolites_stay():
    random = np.random.default_rng(0)
    lipid = ((1.3, 1000), (0.9, 130), (2.05, 100), (2.25, 70))
    scalp = np.array(
        [
            sum(line(ppm + shift, size, width) for ppm, size in lipid)
            for shift, width in random.uniform((-0.1, 15), (0.1, 30), (20, 2))
        ]
    )
    leak = 0.01 * noise(10, 20) @ scalp
    fids = np.concatenate([METABOLITES + leak, scalp]) + 0.05 * noise(30, 512)
    data = taken(scan(fids), remove_lipids=True).data
    assert np.linalg.norm(flat(data)[:10] - METABOLITES) < 0.15 * np.linalg.norm(leak)
    lines = np.array([line(ppm) for ppm in (2.01, 3.03, 3.21, 3.92)])
    found = np.linalg.lstsq(lines.T, flat(data)[:10].T)[0].mean(axis=1)
    assert found.real == pytest.approx([10, 7, 5, 4], rel=0.06)
    assert "lactate" in data.warnings[0]


def test_a_grid_without_scalp_is_left_alone():
    data = scan(METABOLITES + line(1.31, 8) + noise(4, 512))
    found = taken(data, remove_lipids=True).data
    assert found.store is data.store
    assert "no lipid was removed" in found.warnings[0]


@pytest.mark.parametrize(("window", "centre"), [("hamming", 0.54), ("hann", 0.5)])
def test_a_spatial_filter_is_its_window_on_k_space(window, centre):
    fids = noise(8, 6, 1, 16)
    x, y = (centre + (1 - centre) * np.cos(2 * np.pi * np.fft.fftfreq(n)) for n in (8, 6))
    weighted = np.fft.fft2(fids, axes=(0, 1)) * np.outer(x, y)[..., None, None]
    found = taken(scan(fids), spatial_filter=window).data.fids
    assert misfit(found[1:-1, 1:-1], np.fft.ifft2(weighted, axes=(0, 1))[1:-1, 1:-1]) < 1e-9


def test_a_gaussian_filter_has_its_width_in_mm():
    fids = np.full((9, 9, 1, 8), 1e-30)
    fids[4, 4] = 1
    data = scan(fids, affine=np.diag([10, 5, 20, 1]))
    found = taken(data, spatial_filter="gaussian", spatial_width_mm=20).data.fids[..., 0, 0].real
    assert found[5, 4] / found[4, 4] == pytest.approx(0.5, abs=0.01)
    assert found[4, 6] / found[4, 4] == pytest.approx(0.5, abs=0.04)


def test_every_step_at_once_on_bad_voxels_in_a_scratch_file(monkeypatch):
    fids = METABOLITES[:, None] + 0.1 * noise(3, 3, 1, 512, 2)
    fids[0, 0], fids[1, 1, 0, 3], fids[2, 2, 0, 4] = 0, np.nan, np.inf
    data = scan(fids, extra_dims=("DIM_COIL",))
    water = scan(line(4.65, 1e3)[:, None] + noise(3, 3, 1, 512, 2), extra_dims=("DIM_COIL",))
    steps = dict.fromkeys(("remove_water", "remove_lipids", "align_voxels"), True)
    steps |= {"spatial_filter": "hann", "lineshape_correction": "quecc", "zero_fill": 2}
    found = taken(data, water, **steps).data
    assert np.isfinite(found.fids).all(axis=-1).sum() == 7
    assert not found.fids[0, 0].any()
    assert len(found.header["ProcessingApplied"]) == 6
    np.testing.assert_array_equal(data.fids, fids)
    monkeypatch.setattr(store, "IN_MEMORY_BYTES", 0)
    np.testing.assert_allclose(taken(data, water, **steps).data.fids, found.fids, atol=1e-9)
