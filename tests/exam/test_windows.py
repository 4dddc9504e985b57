"""Apodisation and zero-filling, ours or another program's, leave amplitudes and SDs true."""

import numpy as np
import pytest

from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.apodisation import restore_measured_samples
from napari_mrsi.runtime.threads import Work
from tests.exam.made import codes, fit, grid, metabolites, water
from tests.synthetic import DWELL, MUSCLE, POINTS, fid_of, noisy, prior_of, scan, spread_over_sd

T = DWELL * np.arange(POINTS)
PRIOR = prior_of()


def gaussian(hz):
    return np.exp(-((np.pi * hz * T) ** 2) / (4 * np.log(2)))


@pytest.mark.parametrize("given", [{"delay_ms": 2.3}, {}])
def test_apodising_waits_for_the_delay(given):
    data = scan(noisy(fid_of(MUSCLE, 2.3e-3), 0.2, 8), None)
    result = fit(data, prior=PRIOR, processing={"apodise_hz": 20}, **given)
    assert result.amplitude("PCr").value.mean() == pytest.approx(10, rel=0.01)
    assert result.quality["linewidth_hz"].mean() == pytest.approx(12 + 20, rel=0.01)
    window = np.exp(-np.pi * 20 * (2.3e-3 + T))
    np.testing.assert_allclose(result.data.fids, data.fids * window, rtol=1e-3)
    residual = result.fitted((0, 0, 0)).residual / window
    assert residual.real.std() == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize(
    ("window", "asked", "expected"),
    [
        (np.exp(-np.pi * 25 * T), {"apodise_hz": 25}, 1),
        (np.exp(-np.pi * 25 * T), None, 1),
        (np.exp(-np.pi * 5 * T), None, 1),
        (gaussian(10), None, 1),
        (gaussian(8) * np.exp(-np.pi * 6 * T), None, 0.9),
        (np.cos(np.pi / 2 * T / T[-1]) ** 2, None, 1.1),  # only a Gaussian like it is undone
    ],
    ids=["ours", "25 Hz", "5 Hz", "Gaussian", "both", "Hann"],
)
def test_the_snr_and_the_sds_hold_under_a_window(window, asked, expected):
    """``expected`` is the spread over the SD. Under 1, the noise is overestimated by that much."""
    clean = fid_of(MUSCLE, 1e-3)
    raw = noisy(clean, 0.5, 300)
    result = fit(scan(raw if asked else raw * window, 1e-3), prior=PRIOR, processing=asked)
    assert codes(result) == {"apodised" if asked else "window-undone"}
    snr = np.abs(np.fft.fft(clean * window)).max() / (0.5 * np.linalg.norm(window))
    assert np.median(result.quality["snr"]) == pytest.approx(min(expected, 1) * snr, rel=0.1)
    for estimate in (result.amplitude("PCr"), result.ratio("PCr/gATP")):
        assert spread_over_sd(estimate) == pytest.approx(expected, abs=0.12)
    assert result.amplitude("PCr").value.mean() == pytest.approx(10, rel=0.02)
    assert result.counts["ok"] > 290


def test_a_window_that_cannot_be_undone_is_told_of():
    stairs = np.where(T < 0.08, 1, np.where(T < 0.16, 0.02, 0.001))
    assert "window-unknown" in codes(
        fit(scan(noisy(fid_of(MUSCLE), 0.5, 20) * stairs), prior=PRIOR)
    )


@pytest.mark.parametrize("sd", [0, 1e-5, 1e-3, 0.1, 10])
@pytest.mark.parametrize("count", [1, 30])
def test_no_window_is_seen_where_there_is_none(sd, count):
    """Not in noise, nor in signal that outlasts it or fills the band."""
    crowded = {n: (1.0, ppm, 10.0, [(0, 1)]) for n, ppm in enumerate(np.linspace(-24, 24, 30))}
    for seed, peaks in enumerate([MUSCLE] * 8 + [MUSCLE | crowded] * 4):
        data = scan(noisy(fid_of(peaks), sd, count, seed).astype(np.complex64))
        measured, windows = restore_measured_samples(data, Work(1))
        assert not windows and not measured.messages


@pytest.mark.parametrize("by_transform", [False, True])
def test_zeros_filled_in_before_import_do_not_meet_water_removal(by_transform):
    fids = grid(metabolites() + 0.01 * water(), (1, 1, 1), sd=1).astype(np.complex64)
    filled = np.pad(fids, ((0, 0), (0, 0), (0, 0), (0, 1536)))
    filled = np.fft.ifft(np.fft.fft(filled)) if by_transform else filled
    plain, found = (fit(Spectra.from_array(x, 1 / 1500, 123.2, "1H")) for x in (fids, filled))
    assert found.data.shape == filled.shape and set(found.status.ravel()) == {"ok"}
    np.testing.assert_allclose(found.quality["snr"], plain.quality["snr"], rtol=1e-3)
    np.testing.assert_allclose(found.ratio("NAA/Cr"), plain.ratio("NAA/Cr"), rtol=1e-3)


def test_a_window_on_top_of_ours_is_found():
    first = fit(scan(noisy(fid_of(MUSCLE), 0.5, 20)), prior=PRIOR, processing={"apodise_hz": 3})
    again = fit(first.data.with_fids(first.data.fids * np.exp(-np.pi * 8 * T)), prior=PRIOR)
    assert "window-undone" in codes(again)
    np.testing.assert_allclose(again.amplitude("PCr").sd, first.amplitude("PCr").sd, rtol=0.15)
