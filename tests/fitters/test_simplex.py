import numpy as np
import pytest
from scipy import optimize

import napari_mrsi
from napari_mrsi.fitters.interface import Block
from napari_mrsi.fitters.lorentzians import GAUSSIAN_RATES, GAUSSIAN_WEIGHTS
from napari_mrsi.fitters.peak_model import compile_prior
from napari_mrsi.fitters.simplex import Simplex, SimplexOptions
from napari_mrsi.model.lines import compute_line_fids
from napari_mrsi.model.prior import PriorKnowledge
from tests import lenkinski_table as table1
from tests.gabr_table import atp_rrmse, found_all, table2_csv, table2_scan
from tests.synthetic import DWELL, MUSCLE, fid_of, noisy, prior_of, scan, spread_over_sd

TRUTH = [peak[0] for peak in MUSCLE.values()]


def fit(fids, delay_s=0.0, prior=None, **options):
    return napari_mrsi.fit(scan(fids, delay_s), "simplex", prior or prior_of(), options=options)


def test_the_lorentzians_sum_to_a_gaussian():
    x = np.linspace(0, 10, 2000)
    np.testing.assert_allclose(
        np.exp(-np.outer(x, GAUSSIAN_RATES)) @ GAUSSIAN_WEIGHTS, np.exp(-(x**2)), atol=4e-4
    )


def test_it_reaches_the_least_r_of_the_absorption_spectrum():
    delay, fids = 1e-3, noisy(fid_of(MUSCLE, 1e-3, points=128), 0.5, 1)
    model = compile_prior(prior_of(), scan(fids).sampling, delay)
    hz = np.fft.fftfreq(256, DWELL)

    def residual(theta):
        left = fids[0] - compute_line_fids(model.lines(theta), model.times_s).sum(axis=0)
        left[0] /= 2
        phased = np.fft.fft(left, 256) * np.exp(-2j * np.pi * hz * delay)
        return phased.real[np.abs(hz) <= 1000] / (0.5 * np.sqrt(128))

    start = np.where(model.parameter_kind == 0, 5, model.start)
    fitter = Simplex(model, SimplexOptions(ranges_ppm=[(-20, 20)]))
    found = fitter.fit(Block(fids, np.array([0.5]), start[None]))
    least = 2 * optimize.least_squares(residual, start).cost
    assert 0 <= np.sum(residual(found.theta[0]) ** 2) - least < 0.3
    assert found.converged.all()


def test_table_1_at_a_signal_to_noise_of_8():
    result = napari_mrsi.fit(table1.table1_scan(8, 60), "simplex", table1.table1_prior())
    values = result.values
    assert np.abs(values.shift_ppm * table1.MHZ - table1.HZ).mean() < 2
    assert np.abs(values.amplitude / table1.AREAS - 1).mean() < 0.1


def test_pure_noise_is_empty():
    noise = table1.table1_scan(8, 20, signal=0)
    assert napari_mrsi.fit(noise, "simplex", table1.table1_prior()).counts["empty"] == 20


def test_gabrs_table_2(tmp_path):
    with pytest.warns(napari_mrsi.MrsiWarning, match="no bounds"):
        result = napari_mrsi.fit(table2_scan(25, 30), "simplex", table2_csv(tmp_path / "2.csv"))
    assert atp_rrmse(result) < 3
    assert found_all(result).all()


def test_the_sinc_baseline_is_removed_unless_told_not_to():
    fids = noisy(fid_of(MUSCLE, 2.1e-3), 0.01, 1)
    removed, left = (fit(fids, 2.1e-3, sinc_rounds=n).values.amplitude.ravel() for n in (4, 0))
    np.testing.assert_allclose(removed, TRUTH, rtol=0.005)
    assert (left < 0.9 * np.array(TRUTH)).all()


def test_voigt_lines_and_data_without_noise():
    result = fit(fid_of(MUSCLE, 1e-3, gaussian_hz=20)[None], 1e-3, prior_of(lineshape="voigt"))
    np.testing.assert_allclose(result.values.amplitude.ravel(), TRUTH, rtol=0.005)
    assert result.counts["ok"] == 1


def test_part_of_a_spectrum_has_sds_of_its_own():
    result = fit(noisy(fid_of(MUSCLE), 0.5, 200), ranges_ppm=[(-0.4, 0.4)])
    assert result.amplitude("PCr").value.mean() == pytest.approx(10, rel=0.02)
    assert spread_over_sd(result.amplitude("PCr")) == pytest.approx(1, abs=0.15)
    assert np.isnan(result.amplitude("gATP").value).all()


def test_fixed_frequencies_keep_the_priors_distances():
    result = fit(noisy(fid_of(MUSCLE), 0.5, 3), fix_frequencies=True)
    starts = np.array([peak.shift_ppm.value for peak in prior_of().peaks])
    assert np.ptp(result.values.shift_ppm - starts, axis=-1).max() < 1e-9


def test_one_simplex_is_not_enough_and_says_so():
    result = fit(noisy(fid_of(MUSCLE), 0.1, 2), max_restarts=0)
    assert result.counts["doubtful"] == 2


@pytest.mark.parametrize("fitter", ["simplex", "cfit"])
def test_two_identical_peaks_have_no_finite_sd(fitter):
    twin = {"name": "B", "shift_ppm": {"tie": "A"}, "linewidth_hz": {"tie": "A"}}
    prior = PriorKnowledge(peaks=[{"name": "A", "shift_ppm": 0.0}, twin])
    result = napari_mrsi.fit(scan(noisy(fid_of({"A": MUSCLE["PCr"]}), 0.3, 2)), fitter, prior)
    assert np.isinf(result.amplitude("A").sd).all()
    np.testing.assert_allclose(result.values.amplitude.sum(axis=-1), 10, rtol=0.05)
