from dataclasses import replace

import numpy as np
import pytest

from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.processing.basis_matching import resample_basis
from napari_mrsi.processing.basis_tidying import tallest_line_ppm, tidy_basis
from napari_mrsi.settings.simulation import BasisRecipe
from napari_mrsi.simulation.basis import simulate_basis
from tests.processing.signals import SAMPLING, line, misfit

RECIPE = BasisRecipe(echo_time_ms=30, metabolites=("NAA", "Cr", "Glu", "Lac"))
WIDE = Sampling(2048, 1 / 4000, 123.2, "1H", 4.65)


@pytest.mark.parametrize(
    ("n_points", "bandwidth_hz", "centre_ppm", "delay_s"),
    [(512, 4000, 4.65, 0), (512, 1200, 4.7, 0), (400, 1000, 3, 0.0013), (2000, 5000, 2, 0)],
)
def test_resampling_gives_what_simulating_anew_would(n_points, bandwidth_hz, centre_ppm, delay_s):
    sampling = Sampling(n_points, 1 / bandwidth_hz, 123.2, "1H", centre_ppm)
    found = resample_basis(simulate_basis(RECIPE, WIDE), sampling, delay_s)
    assert np.abs(found.fids - simulate_basis(RECIPE, sampling, delay_s).fids).max() < 2e-3


def test_shifts_stay_at_another_field():
    found = resample_basis(simulate_basis(RECIPE, WIDE), replace(SAMPLING, frequency_mhz=127.7))
    assert tallest_line_ppm(found)[:2] == pytest.approx([2.008, 3.027], abs=0.001)


def test_a_line_outside_the_band_does_not_fold_in():
    basis = BasisSet(("A",), (line(3) + line(7.8))[None], SAMPLING)
    found = resample_basis(basis, Sampling(128, 1 / 400, 123.2, "1H", 3))
    assert misfit(found.fids, np.exp(-5 * np.pi * found.sampling.times_s())) < 1e-3


def test_a_short_basis_is_padded_with_a_warning():
    found = resample_basis(simulate_basis(RECIPE, replace(SAMPLING, n_points=64)), SAMPLING)
    assert not found.fids[:, 100:].any()
    assert "ends after 53 ms" in found.warnings[0]


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("claimed_centre_ppm", [4.65, 4.7, 0])
def test_writers_habits_are_undone(mirrored, claimed_centre_ppm):
    true = simulate_basis(RECIPE, SAMPLING)
    fids = np.pad(true.fids + line(0, 0.2, 2), ((0, 0), (0, 512)))
    fids[:, 0] /= 2
    sampling = replace(SAMPLING, n_points=1024, nucleus="", centre_ppm=claimed_centre_ppm)
    found = tidy_basis(BasisSet(true.names, fids.conj() if mirrored else fids, sampling))
    assert found.sampling.centre_ppm == pytest.approx(4.65, abs=0.002)
    assert found.sampling.nucleus == "1H"
    assert misfit(found.fids, true.fids) < 2e-3


@pytest.mark.parametrize("echo_time_ms", [30, 144])
def test_a_clean_basis_is_left_alone(echo_time_ms):
    true = simulate_basis(BasisRecipe(echo_time_ms=echo_time_ms), SAMPLING)
    found = tidy_basis(true)
    np.testing.assert_array_equal(found.fids, true.fids)
    assert (found.sampling, found.notes, found.warnings) == (SAMPLING, true.notes, true.warnings)


def test_a_wrong_dwell_time_is_noticed():
    true = simulate_basis(RECIPE, SAMPLING)
    found = tidy_basis(replace(true, sampling=replace(SAMPLING, dwell_s=1 / 2000)))
    assert "not where their names say" in found.warnings[0]
