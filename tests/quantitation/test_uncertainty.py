"""SDs against the spread over noise draws, and statuses against their causes."""

import numpy as np
import pytest
from scipy.signal import lfilter

import napari_mrsi
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.status import Reason
from tests.hard_hearts import hard_scan
from tests.synthetic import DWELL, MUSCLE, POINTS, fid_of, noisy, prior_of, scan, spread_over_sd

OVERLAPPING = {**MUSCLE, "Pi": (3.0, 4.9, 16.0, [(0, 1)]), "DPG": (4.0, 5.4, 20.0, [(0, 1)])}
DRAWS = noisy(fid_of(OVERLAPPING), 0.5, 500)


def fit(fids, prior=None, **more):
    return napari_mrsi.fit(scan(fids), prior=prior or prior_of(OVERLAPPING), **more)


def test_the_spread_of_a_multiplet_a_sum_and_a_ratio_is_the_sd():
    result = fit(DRAWS)
    estimates = [result.amplitude(name) for name in ("bATP", "Pi", "Pi+DPG", "ATP")]
    for estimate in (*estimates, result.ratio("PCr", "gATP"), result.ratio("(Pi+DPG)/ATP")):
        assert spread_over_sd(estimate) == pytest.approx(1, abs=0.1)
    assert estimates[2].sd.mean() < 0.7 * estimates[1].sd.mean()
    values = result.values
    assert values.linewidth_hz[..., 4].std() == pytest.approx(
        values.linewidth_sd[..., 4].mean(), 0.1
    )
    shift_sd = np.sqrt(values.shift_covariance[..., 4, 4].mean())
    assert values.shift_ppm[..., 4].std() == pytest.approx(shift_sd, rel=0.1)


def test_a_presets_ratios_have_their_spread():
    result = fit(noisy(fid_of(MUSCLE, gaussian_hz=10), 0.4, 500), "heart-31p")
    for ratio in ("PCr/gATP", "PCr/ATP"):
        assert spread_over_sd(result.ratio(ratio)) == pytest.approx(1, abs=0.1)


def test_coloured_noise_has_its_own_level_at_each_line():
    noise = lfilter([1], [1, -0.5], noisy(np.zeros(POINTS + 20), 0.3, 500))[:, 20:]
    result = fit(fid_of(MUSCLE) + noise, prior_of())
    for name in ("PCr", "bATP"):
        assert spread_over_sd(result.amplitude(name)) == pytest.approx(1, abs=0.15)
    assert result.counts["ok"] > 490


def test_two_identical_peaks_have_an_infinite_sd():
    twin = {"shift_ppm": 0.0, "linewidth_hz": 12}
    peaks = [{"name": "A", **twin}, {"name": "B", **twin}, {"name": "Pi", "shift_ppm": 4.9}]
    two = {name: MUSCLE[name] for name in ("PCr", "Pi")}
    result = fit(noisy(fid_of(two), 0.5, 30), PriorKnowledge(peaks=peaks))
    assert np.isinf(result.amplitude("A").sd).all() and np.isinf(result.ratio("Pi", "B").sd).all()
    assert (result.amplitude("Pi").sd < 0.3).all()
    assert (result.values.reason & Reason.ILL_DETERMINED).all()


@pytest.mark.parametrize("prior", [prior_of(OVERLAPPING), "heart-31p"])
@pytest.mark.filterwarnings("ignore:The noise fades")
@pytest.mark.parametrize("window", ["zeros", 3.0, 15.0, "gaussian"])
def test_zero_filling_and_smoothing_do_not_shrink_the_sd(window, prior):
    fids, times = DRAWS[:60], DWELL * np.arange(POINTS)
    if window == "zeros":
        treated = np.pad(fids, ((0, 0), (0, 3 * POINTS)))
    else:
        treated = fids * np.exp(
            -((times / 0.06) ** 2) if window == "gaussian" else -np.pi * window * times
        )
    before, after = (fit(each, prior).amplitude("PCr").sd.mean() for each in (fids, treated))
    assert after == pytest.approx(1.03 * before, rel=0.08)


def test_a_peak_that_the_prior_lacks_makes_the_sd_grow():
    fids = noisy(fid_of({**MUSCLE, "X": (6.0, -11.0, 15.0, [(0, 1)])}), 0.3, 5)
    with pytest.warns(napari_mrsi.MrsiWarning, match="a peak at -1[01]\\..*followed as written"):
        result = fit(fids, prior_of())
    clean = fit(noisy(fid_of(MUSCLE), 0.3, 5), prior_of())
    assert result.metabolites == clean.metabolites
    assert (result.amplitude("PCr").sd > 2 * clean.amplitude("PCr").sd).all()
    assert (result.values.reason == Reason.POOR_RESIDUAL).all()


def test_a_denominator_near_zero_gives_no_confident_ratio():
    result = fit(noisy(fid_of({**MUSCLE, "gATP": (0, -2.5, 18, [(0, 1)])}), 0.5, 40), "heart-31p")
    assert not (result.ratio("PCr", "gATP").sd_percent < 25).any()
    assert result.amplitude("bATP").value.mean() == pytest.approx(4, rel=0.1)
    assert np.mean(result.status == "ok") > 0.8  # as when it is saturated on purpose


def test_fat_that_swamps_a_brain_spectrum_is_doubtful():
    one = [(0, 1)]
    brain = {"NAA": (15, 2.01, 5, one), "Cr": (10, 3.03, 5, one), "Cho": (8, 3.21, 5, one)}
    fat = fid_of({"CH2": (400, 1.35, 30, one)}, mhz=123.2, dwell=5e-4, centre=4.65) * 1j
    fids = noisy(fid_of(brain, mhz=123.2, dwell=5e-4, centre=4.65), 0.3, 12)
    fids[6:] += fat
    result = napari_mrsi.fit(Spectra.from_array(fids, 5e-4, 123.2, "1H", delay_s=0.0))
    assert result.status.ravel().tolist() == ["ok"] * 6 + ["doubtful"] * 6


def test_noise_alone_is_empty():
    assert fit(noisy(np.zeros(POINTS), 1.0, 300), "heart-31p").counts["empty"] >= 297


def test_a_scan_with_no_usable_voxel_still_ends():
    result = fit(np.array([np.zeros(POINTS), np.full(POINTS, np.nan)]), "heart-31p")
    assert result.status.ravel().tolist() == ["empty", "failed"]


@pytest.mark.parametrize("off_ppm", [-2.0, 0.0, 2.0])
def test_the_pattern_is_found_without_its_reference(off_ppm):
    blood = {name: (5.0, *MUSCLE[name][1:]) for name in ("gATP", "aATP", "bATP")}
    blood |= {"2P": (14, 5.4, 20, [(0, 1)]), "3P": (14, 6.3, 20, [(0, 1)])}
    result = fit(noisy(fid_of(blood, centre=-off_ppm), 1.0, 20), "heart-31p")
    np.testing.assert_allclose(result.quality["b0_shift_ppm"], off_ppm, atol=0.1)
    assert result.ratio("PCr", "ATP").value.mean() < 0.1
    assert (result.values.reason & Reason.WEAK_REFERENCE).all()


def test_a_thousand_hard_hearts():
    rows = []
    for seed in range(100, 120):
        hard = hard_scan(seed)
        result = napari_mrsi.fit(Spectra.from_array(*hard[:3], "31P"), prior="heart-31p")
        assert result.delay_s == pytest.approx(hard.delay_s, abs=1e-4)
        rows.append([*map(np.ravel, result.ratio("PCr", "ATP")), hard.pcr_over_atp])
    value, sd, truth = np.hstack(rows)
    assert np.mean((value > truth / 2) & (value < 2 * truth)) > 0.99
    assert 0.90 < np.mean(np.abs(value - truth) < 1.96 * sd) < 0.98
