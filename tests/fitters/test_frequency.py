import numpy as np
import pytest

import napari_mrsi
from napari_mrsi import MrsiError
from napari_mrsi.fitters.frequency import Frequency, FrequencyOptions
from napari_mrsi.fitters.frequency.lineshapes import add_line
from napari_mrsi.fitters.interface import Block
from napari_mrsi.fitters.peak_model import compile_prior
from napari_mrsi.model.lines import AMPLITUDE
from tests import dong
from tests.gabr_table import atp_rrmse, table2_csv, table2_scan
from tests.synthetic import spread_over_sd

TRUTH = np.array([amplitude for amplitude, _ in dong.LINES.values()])
TIMES = dong.DWELL * np.arange(dong.POINTS)


def fit(data, lineshape="lorentzian", **options):
    return napari_mrsi.fit(data, "frequency", dong.prior(lineshape), options=options)


def bias(result):
    return result.values.amplitude.mean(axis=(0, 1, 2)) / TRUTH - 1


@pytest.mark.parametrize("decay", [0, 1e-3, 0.02, 0.4, 3])
@pytest.mark.parametrize("gauss", [0, 1e-9, 1e-6, 1e-4, 3e-3])
@pytest.mark.parametrize("turn", [0, -0.7, 3.1])
def test_lineshapes_and_their_derivatives_match_the_fft(decay, gauss, turn):
    n, omega = np.arange(256), 2 * np.pi * np.fft.fftfreq(256)
    out, spare = np.zeros((2, 6, 256))
    axis = np.array([omega, np.cos(omega), np.sin(omega)])
    add_line(complex(decay, turn), float(gauss), 2 - 1j, 256, axis, out, spare)
    line = (2 - 1j) * np.exp(-complex(decay, turn) * n - gauss * n**2)
    for power, tolerance in enumerate([1e-3, 5e-3, 2e-2]):
        wanted = np.fft.fft(line * n**power)
        found = out[2 * power] + 1j * out[2 * power + 1]
        assert np.abs(found - wanted).max() < tolerance * np.abs(wanted).max()


@pytest.mark.parametrize("lineshape", dong.WIDTHS_HZ)
def test_the_offset_biases_the_areas_unless_it_is_removed(lineshape):
    data = dong.scan(dong.fid(lineshape), 8, sd=0.05)
    assert np.abs(bias(fit(data, lineshape))).max() < 0.001
    assert np.abs(bias(fit(data, lineshape, offset="measured"))).max() < 0.005
    inflated = fit(data, lineshape, offset="ignored")
    assert bias(inflated).min() > 0 and bias(inflated)[0] > 0.02
    assert "too large" in inflated.notes[-1]


def test_the_delay_is_allowed_for_in_a_voigt_line():
    data = dong.scan(dong.fid("voigt", 0.0123) * np.exp(2j), 4, 0.0123, sd=0.02)
    with pytest.warns(napari_mrsi.MrsiWarning, match="too long"):
        assert np.abs(bias(fit(data, "voigt"))).max() < 0.001


def test_the_covariance_counts_the_noise_of_a_measured_offset():
    data = dong.scan(dong.fid("lorentzian"), 400)
    model = compile_prior(dong.prior("lorentzian"), data.sampling)
    start = np.where(model.parameter_kind == AMPLITUDE, 50, model.start)
    block = Block(data.fids[:, 0, 0], np.full(400, dong.NOISE_SD), np.tile(start, (400, 1)))
    options = FrequencyOptions(offset="measured", peak_free_ppm=[(10.2, 10.23)])
    measured, exact = (Frequency(model, each).fit(block) for each in (options, FrequencyOptions()))
    variance = np.diagonal(measured.covariance.mean(axis=0))
    assert variance[0] > 2 * exact.covariance[:, 0, 0].mean()
    np.testing.assert_allclose(measured.theta.std(axis=0), np.sqrt(variance), rtol=0.12)


def test_a_baseline_takes_a_hump_and_widens_the_sd():
    hump = 400 * np.exp(2j * np.pi * -280 * TIMES - (np.pi * 170 * TIMES) ** 2)
    data = dong.scan(dong.fid("lorentzian") + hump, 300)
    assert np.abs(bias(fit(data))).max() > 0.1
    result = fit(data, baseline_ppm=0.6)
    assert np.abs(bias(result)).max() < 0.01
    assert spread_over_sd(result.amplitude("Cr")) == pytest.approx(1, abs=0.15)
    assert result.counts["ok"] > 290


def test_only_the_chosen_ranges_count():
    intruder = 30 * np.exp(2j * np.pi * -337 * TIMES - 60 * TIMES)  # under NAA
    result = fit(dong.scan(dong.fid("lorentzian") + intruder, 20), ranges_ppm=[(3.6, 2.7)])
    assert np.abs(bias(result)[:2]).max() < 0.01
    assert np.isnan(result.amplitude("NAA").value).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ranges_ppm": [(7, 8)]}, "none of the prior's peaks"),
        ({"ranges_ppm": [(2, 2)]}, "two different ends"),
        ({"offset": "measured", "peak_free_ppm": [(1, 3)]}, "holds a peak"),
        ({"baseline_ppm": 0.01}, "follow the noise"),
    ],
)
def test_senseless_options_are_refused(options, words):
    with pytest.raises(MrsiError, match=words):
        fit(dong.scan(dong.fid("lorentzian"), 1), **options)


@pytest.mark.filterwarnings("ignore:The table has no bounds")
def test_gabrs_table(tmp_path):
    result = napari_mrsi.fit(table2_scan(25, 200), "frequency", table2_csv(tmp_path / "ties.csv"))
    assert atp_rrmse(result) < 2.8
