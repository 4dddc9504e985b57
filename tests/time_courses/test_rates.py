"""The rates against simulations that share no code with the package, and against a peer."""

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi import MrsiError
from napari_mrsi.model.summary import summarise
from tests import series

pytestmark = pytest.mark.filterwarnings("ignore::napari_mrsi.MrsiWarning")


def covered(estimate, truth):
    return np.mean(np.abs(estimate.value.ravel() - truth) < 1.96 * estimate.sd.ravel())


@pytest.mark.parametrize("snr", [40, 15])
def test_recovery_is_nearly_as_good_as_with_known_lineshapes(snr):
    scan, tau, known = series.calf(80, snr, n_points=256)
    result = napari_mrsi.dynamic(scan, kinetics="recovery")
    rates, ph = result.rates, series.exercise(result.times_s, tau)[2]
    own, best = (np.median(np.abs(x.ravel() / tau - 1)) for x in (rates["tau_s"].value, known))
    assert own < 1.3 * best and covered(rates["tau_s"], tau) >= 0.9
    assert result.scan_model.exercise_times_s[1] == pytest.approx(series.END_S, abs=3)
    truths = {"depletion_percent": 40, "initial_rate_percent_per_s": 40 / tau, "ph_rest": 7.05}
    for name, truth in (truths | {"ph_end": ph[:, 40], "ph_lowest": ph.min(axis=1)}).items():
        assert covered(rates[name], truth) >= 0.85, name


@pytest.mark.parametrize(("error_s", "doubted"), [(-12, True), (0, False), (2, False), (20, True)])
def test_a_start_that_the_data_contradict_is_warned_of(error_s, doubted):
    scan = series.calf(6, 80, n_points=256)[0]
    result = napari_mrsi.dynamic(scan, kinetics="recovery", start_s=series.END_S + error_s)
    assert any("Check --start-s" in line for line in result.warnings) == doubted


def test_parts_of_a_time_course_say_what_they_are(tmp_path):
    result = napari_mrsi.dynamic(series.calf(2, 80, n_points=256)[0], kinetics="recovery")
    assert "mean of 90 frames" in repr(result) and "all 90 frames" in repr(result.frames)
    assert "frame 89 at 356 s" in repr(result.frame(-1))
    assert "tau_s (s)" in result._repr_html_() and "tau_s" not in result.frame(3)._repr_html_()
    for words, call in {
        "no frame 90": lambda: result.frame(90),
        "all frames": lambda: result.frames.fitted((0, 0, 0)),
        "no voxel": lambda: result.fitted((2, 0, 0)),
        "folder holds every frame": lambda: napari_mrsi.save_result(result.frame(3), tmp_path),
        "result.frames.data": lambda: napari_mrsi.dynamic(result.data),
    }.items():
        with pytest.raises(MrsiError, match=words):
            call()


def test_lines_may_broaden_and_jump_in_exercise():
    scan, tau, _ = series.calf(24, 60, n_points=256, broadening_hz=5, jump_hz=25, jitter=0.3)
    rates = napari_mrsi.dynamic(scan, kinetics="recovery").rates
    for name, truth in {"tau_s": tau, "depletion_percent": 40, "ph_rest": 7.05}.items():
        assert covered(rates[name], truth) > 0.8, name


@pytest.mark.parametrize("first", [22, 30, 40])
def test_a_series_may_begin_during_the_exercise_and_have_a_dead_frame(first):
    scan, tau, _ = series.calf(4, 150, n_points=256)
    fids = scan.store.read(np.arange(4))
    fids[..., 70] = np.roll(fids[..., 70], 128, axis=1) * (np.arange(256) < 128)  # its noise
    fids[:, 128:, 70] = fids[:, 128:, 71]
    scan = scan.with_fids(type(scan.store)(fids))
    result = napari_mrsi.dynamic(scan, kinetics="recovery", select={"dyn": f"{first}:"})
    np.testing.assert_allclose(result.rates["tau_s"].value.ravel(), tau, rtol=0.08)
    np.testing.assert_allclose(result.rates["depletion_percent"].value, 40, atol=2.5)
    assert "ph_rest" not in result.rates and result.counts["ok"] == 4


def test_a_split_pi_makes_the_ph_doubtful():
    scan = series.calf(2, 80, n_points=256, split_ppm=0.8)[0]
    rates = napari_mrsi.dynamic(scan, kinetics="recovery").time_course.rates
    assert rates["ph_end"].status.all() and not rates["tau_s"].status.any()


def test_resting_muscle_has_a_doubtful_time_and_a_sound_ph():
    scan = series.calf(12, 40, n_points=256, depletion=np.repeat([0.7, 0], 6), fall_of_ph=0.5)[0]
    result = napari_mrsi.dynamic(scan, kinetics="recovery")
    tau, sd = (each.ravel() for each in result.rates["tau_s"])
    assert list(result.time_course.rates["tau_s"].status.ravel() > 0) == [False] * 6 + [True] * 6
    assert result.counts["ok"] == 12
    assert (sd[6:] >= tau[6:]).all() and not result.time_course.rates["ph_rest"].status.any()
    assert any("Acidosis" in line for line in result.warnings)


@pytest.mark.parametrize("fitter", ["varpro", "cfit", "frequency", "simplex", "quest"])
def test_any_fitter_follows_one_voxel_with_uneven_and_missing_frames(fitter):
    times_s = np.r_[0:160:10, 160:220:3, 220:400:12].astype(float)
    scan, tau, _ = series.calf(1, 150, n_points=256, times_s=times_s, fall_of_ph=0.5)
    fids = scan.store.read(np.arange(1))
    fids[..., -2:] = 0
    result = napari_mrsi.dynamic(
        scan.with_fids(type(scan.store)(fids)), fitter, kinetics="recovery"
    )
    assert result.rates["tau_s"].value.item() == pytest.approx(tau[0], rel=0.08)
    pi = series.exercise(times_s, tau)[1][0, 16]
    assert result.frame(16).amplitude("Pi").value.item() == pytest.approx(pi, rel=0.15)
    assert list(result.frames.status.ravel()[-3:]) == ["ok", "empty", "empty"]


@pytest.mark.parametrize(
    ("flips", "pulses"),
    [
        ((np.full(30, 15), np.full(30, 15)), 1),
        ((np.linspace(5, 40, 30), np.linspace(15, 80, 30)), 1),
        ((np.full(30, 4), np.full(30, 4)), 20),
    ],
)
def test_kpl_is_unbiased_and_covered(tmp_path, flips, pulses):
    rates = np.repeat([0.005, 0.015, 0.05], 30)
    noise_sd = 0.002 / pulses**0.5
    scan = series.carbon_scan(*series.injection(rates, *flips, pulses=pulses), noise_sd)
    table = series.write_flips(tmp_path / "flips.csv", *flips) | {"pulses_per_frame": pulses}
    result = napari_mrsi.dynamic(scan, kinetics="pyruvate", frame_time_s=2, dynamic=table)
    found = result.rates["kpl_per_s"]
    np.testing.assert_allclose((found.value.ravel() / rates).reshape(3, -1).mean(1), 1, atol=0.03)
    assert covered(found, rates) >= 0.85 and covered(result.rates["kpa_per_s"], 0) >= 0.85
    # Before the bolus there is nothing, and that is no failure.
    first = result.frame(0)
    assert result.counts["ok"] == first.counts["ok"] == 90
    assert covered(first.amplitude("Pyr"), 0) >= 0.85 and (first.amplitude("Pyr").value < 0).any()


def test_kpl_holds_when_the_series_begins_after_the_bolus():
    flips = np.full(30, 10)
    scan = series.carbon_scan(*series.injection([0.02] * 4, flips, flips)[..., 7:], 2e-4)
    asked = {"frame_time_s": 2, "phosphorus": {"flip_angle_deg": 10}}
    found = napari_mrsi.dynamic(scan, kinetics="pyruvate", **asked).rates["kpl_per_s"]
    np.testing.assert_allclose(found.value, 0.02, rtol=0.03)
    late = napari_mrsi.dynamic(scan, kinetics="pyruvate", start_s=0, **asked)
    np.testing.assert_allclose(late.rates["kpl_per_s"].value, found.value)
    assert any("--pulses-per-frame" in line for line in late.warnings)
    with pytest.raises(MrsiError, match="need every pulse"):
        napari_mrsi.dynamic(scan, kinetics="pyruvate", select={"dyn": "0:5,7:"}, **asked)


def test_kpl_of_real_rats_is_the_toolboxs(shared):
    scan, theirs = series.rats(shared)
    flips = {"flip_angle_deg": 5}
    result = napari_mrsi.dynamic(scan, kinetics="pyruvate", frame_time_s=3, phosphorus=flips)
    np.testing.assert_allclose(result.rates["kpl_per_s"].value.ravel(), theirs[:, 0], rtol=0.03)


def test_uptake_is_found_and_what_never_rises_is_doubtful():
    tau = np.linspace(600, 1500, 30)
    scan = series.deuterium_scan(240.0 * np.arange(30), tau, 0.15, start_s=600)
    result = napari_mrsi.dynamic(scan, kinetics="uptake", frame_time_s=240, start_s=600)
    assert np.median(result.rates["Glc_tau_s"].value.ravel() / tau) == pytest.approx(1, abs=0.04)
    assert covered(result.rates["Glc_tau_s"], tau) >= 0.85
    assert covered(result.rates["Glc_plateau"], 1) >= 0.85
    assert result.counts["ok"] == 30 and result.time_course.rates["Lac_tau_s"].status.all()


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"kinetics": "pyruvate"}, "needs a signal named Pyr"),
        ({"kinetics": "recovery", "start_s": 350}, "Fewer than 5 frames follow"),
        ({"select": {"dyn": 3}}, "needs 3 frames or more"),
        ({"kinetics": "flow"}, "recovery"),
    ],
)
def test_what_cannot_be_fitted_is_refused(asked, words):
    with pytest.raises(MrsiError, match=words):
        napari_mrsi.dynamic(series.calf(1, 40, n_points=64)[0], **asked)


def test_in_a_weak_series_neither_a_median_nor_a_lowest_ph_passes_for_sound():
    """Pi is seen only around the end of exercise, and τ is determined in few voxels."""
    misses = []
    for seed in range(4):
        scan = series.calf(12, 9, seed, n_points=256, depletion=0.4, fall_of_ph=0)[0]
        result = napari_mrsi.dynamic(scan, kinetics="recovery", regions=np.ones((12, 1, 1), int))
        summary = summarise(result.time_course.rates["depletion_percent"])
        assert summary.may_be_biased or not summary.voxels
        lowest = (row for row in result.regions if row.map == "ph_lowest" and row.is_reliable)
        misses += [(7.05 - row.value) / row.sd for row in lowest]
    assert max(misses, default=0) < 3
    strong = napari_mrsi.dynamic(series.calf(4, 60, n_points=256)[0], kinetics="recovery")
    assert not summarise(strong.time_course.rates["depletion_percent"]).may_be_biased
