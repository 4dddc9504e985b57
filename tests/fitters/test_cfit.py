import numpy as np
import pytest
from scipy import optimize

import napari_mrsi
from napari_mrsi.fitters.cfit import Cfit, CfitOptions
from napari_mrsi.fitters.cfit.phases import least_squares_centre
from napari_mrsi.fitters.cfit.plane import complex_plane
from napari_mrsi.fitters.cfit.solve import FrequencyGrid
from napari_mrsi.fitters.interface import Block
from napari_mrsi.fitters.peak_model import compile_prior
from napari_mrsi.model.lines import AMPLITUDE, DAMPING, FREQUENCY, PHASE
from napari_mrsi.model.prior import PriorKnowledge
from tests.gabr_table import ATP, atp_rrmse, found_all, table2_csv, table2_scan
from tests.synthetic import DWELL, MUSCLE, fid_of, noisy, prior_of, scan, spread_over_sd

ONE = {"PCr": MUSCLE["PCr"]}


def alone(fids, prior, noise_sd, **options):
    """The fitter by itself, from the prior's own starts."""
    model = compile_prior(prior, scan(fids).sampling)
    block = Block(fids, np.full(len(fids), noise_sd), np.tile(model.start, (len(fids), 1)))
    return model, Cfit(model, CfitOptions(**options)).fit(block)


def test_the_answer_is_where_the_papers_forces_vanish():
    """Eqs. 4 to 7 in plain NumPy. Their root is not the least-squares one."""
    fids = noisy(fid_of(ONE), 2.0, 1, seed=3)
    times = DWELL * np.arange(512)
    hz, window = np.fft.fftfreq(8 * 512, DWELL), np.exp(-np.pi * 10 * times)

    def error(x):
        return fids[0] - x[0] * np.exp(1j * x[3] + (2j * np.pi * x[1] - x[2]) * times)

    def forces(x):
        e = np.fft.fft(error(x) * window, len(hz)) * np.exp(-1j * x[3])
        p = 2 * np.pi * (hz - x[1]) / (x[2] + np.pi * 10)
        w, radial = 1 / (1 + (2 * p) ** 2), np.exp(-1j * np.arctan(p))
        along = (e / (1j * radial**2)).real
        return [w @ (e / radial).real, w @ (e / radial).imag, w @ along, (w * p) @ along]

    start = [10, 0, 12 * np.pi, 0]
    balance = optimize.root(forces, start).x
    squares = optimize.least_squares(lambda x: error(x).view(float), start).x
    model, found = alone(fids, prior_of(ONE), 2.0, snake=False)
    rows = [AMPLITUDE, FREQUENCY, DAMPING, PHASE]
    ours = model.lines(found.theta[0])[rows, 0]
    sd = np.sqrt(np.diag(found.covariance[0]))[model.parameter_index[rows, 0]]
    assert np.abs((ours - balance) / sd).max() < 0.05
    assert np.abs((ours - squares) / sd).max() > 0.3


@pytest.mark.parametrize("roll, most", [(False, 3.2), (True, 3.5)])
def test_table_2(tmp_path, roll, most):
    table = table2_csv(tmp_path / "table2.csv")
    with pytest.warns(napari_mrsi.MrsiWarning, match="no bounds"):
        result = napari_mrsi.fit(table2_scan(25, 100, roll=roll), "cfit", table)
    assert atp_rrmse(result) < most
    assert found_all(result).mean() >= 0.95
    spread = np.mean([spread_over_sd(result.amplitude(name)) for name in ATP])
    assert spread == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("options", [{"filter_hz": 0, "zero_fill": 1}, {"filter_hz": 40}])
def test_the_filter_and_the_zero_filling_are_taken_out_of_widths_and_sds(options):
    model, found = alone(noisy(fid_of(ONE), 0.5, 300), prior_of(ONE), 0.5, **options)
    lines = model.lines(found.theta).mean(axis=0)[:, 0]
    np.testing.assert_allclose(lines[[AMPLITUDE, DAMPING]], [10, 12 * np.pi], rtol=0.01)
    reported = np.sqrt(np.diag(found.covariance.mean(axis=0)))
    np.testing.assert_allclose(found.theta.std(axis=0), reported, rtol=0.12)


def test_a_voigt_line_is_several_lorentzians():
    fids = fid_of(MUSCLE, 1e-3, gaussian_hz=20)[None]
    result = napari_mrsi.fit(scan(fids, 1e-3), "cfit", prior_of(lineshape="voigt"))
    truth = [peak[0] for peak in MUSCLE.values()]
    np.testing.assert_allclose(result.values.amplitude.ravel(), truth, rtol=0.005)
    assert result.counts["ok"] == 1


def test_a_misshapen_peak_is_several_circles_of_one_phase():
    shoulder = {"tall": (7, 0, 10, [(0, 1)]), "side": (3, 0.3, 20, [(0, 1)])}
    fids = noisy(fid_of(shoulder) * 1j, 0.02, 1)
    peaks = [
        {"name": "PCr", "shift_ppm": -0.05, "amplitude": {"value": 2, "min": 0}},
        {"name": "PCr2", "metabolite": "PCr", "shift_ppm": 0.2},
    ]
    one, two = (
        napari_mrsi.fit(scan(fids), "cfit", PriorKnowledge(peaks=peaks[:count])) for count in (1, 2)
    )
    assert two.amplitude("PCr").value.item() == pytest.approx(10, rel=0.005)
    assert two.quality["r_factor"].item() < 0.2 * one.quality["r_factor"].item()
    np.testing.assert_allclose(two.curves.lines[0, AMPLITUDE], [7, 3], rtol=0.03)


def test_a_range_is_fitted_whatever_lies_outside_it():
    stranger = fid_of({"fat": (15, -11.5, 20, [(0, 1)])})
    data = scan(noisy(fid_of(MUSCLE) + stranger, 0.05, 2))
    result = napari_mrsi.fit(data, "cfit", prior_of(), options={"ranges_ppm": [(7, -5)]})
    np.testing.assert_allclose(result.values.amplitude[:, 0, 0, :3], [[10, 3, 5]] * 2, rtol=0.02)
    assert np.isnan(result.amplitude("bATP").value).all()
    with pytest.raises(napari_mrsi.MrsiError, match="No peak"):
        napari_mrsi.fit(data, "cfit", prior_of(), options={"ranges_ppm": [(10, 12)]})


def test_the_snake_follows_half_of_a_ripple_of_its_own_length():
    model = compile_prior(prior_of(), scan(np.zeros((1, 512))).sampling)
    plane = FrequencyGrid(Cfit(model, CfitOptions(snake_hz=500)), 2)
    modes = plane.snake.modes
    for period_hz, followed in ((2500, 625 / 626), (500, 1 / 2), (250, 1 / 17)):
        ripple = np.cos(2 * np.pi * plane.bins.hz / period_hz)
        np.testing.assert_allclose(ripple @ modes.T @ modes, followed * ripple, atol=1e-9)


def test_a_spring_holds_as_a_soft_prior_would():
    def shift(**spring):
        prior = PriorKnowledge(peaks=[{"name": "PCr", "shift_ppm": {"value": 0.02, **spring}}])
        model, found = alone(fid_of(ONE)[None], prior, 2.0)
        i = model.parameter_index[FREQUENCY, 0]
        return found.theta[0, i] / 50, np.sqrt(found.covariance[0, i, i]) / 50

    free, sd = shift()
    held, _ = shift(sd=sd)
    assert free == pytest.approx(0, abs=1e-3)
    assert held == pytest.approx(0.01, abs=0.003)


def test_no_phasing_is_needed():
    phases = np.radians([0, 100, 179, -120])
    model, found = alone(fid_of(ONE) * np.exp(1j * phases[:, None]), prior_of(ONE), 0.01)
    lines = model.lines(found.theta)[..., 0]
    np.testing.assert_allclose(np.exp(1j * lines[:, PHASE]), np.exp(1j * phases), atol=1e-3)
    np.testing.assert_allclose(lines[:, AMPLITUDE], 10, rtol=1e-3)
    arc = 3 - 1j + 2 * np.exp(1j * np.linspace(0, 1, 9))
    assert least_squares_centre(arc[None])[0] == pytest.approx(3 - 1j)


def test_the_plane_shows_true_circles():
    result = napari_mrsi.fit(scan(noisy(fid_of(MUSCLE, 1e-3), 0.02, 1), 1e-3), "cfit", prior_of())
    plane = complex_plane(result, 0)
    np.testing.assert_allclose(plane.sum_of_circles() + plane.snake, plane.data, atol=0.005)
    for lines in plane.circles.values():
        radii = np.abs(lines - least_squares_centre(lines)[:, None])
        np.testing.assert_allclose(radii / radii[:, :1], 1, atol=1e-4)
