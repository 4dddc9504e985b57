"""Time courses that do not have the product's own exercise curve, pH calibration or T1s."""

import numpy as np
import pytest

import napari_mrsi
from tests import series

pytestmark = pytest.mark.filterwarnings("ignore::napari_mrsi.MrsiWarning")

LOADS = {
    "rising": lambda done: done,
    "in two steps": lambda done: np.where(done < 0.7, 0.3, 1),
    "in bursts": lambda done: np.ceil(done * 7) % 2,
    "tiring": lambda done: 1 - 0.6 * done,
}


def errors_in_sds(estimate, truth):
    return (estimate.value.ravel() - truth) / estimate.sd.ravel()


def assert_recovery_is_covered(load, **settings):
    course = series.exercise_under_load(LOADS[load])
    scan, tau, _ = series.calf(16, 60, n_points=256, course=course)
    rates = napari_mrsi.dynamic(scan, kinetics="recovery", **settings).rates
    for name, truth in {"tau_s": tau, "depletion_percent": 40}.items():
        assert np.mean(np.abs(errors_in_sds(rates[name], truth)) < 1.96) > 0.8, name


@pytest.mark.parametrize("load", LOADS)
def test_with_its_start_given_recovery_does_not_depend_on_the_exercise(load):
    assert_recovery_is_covered(load, start_s=series.END_S)


NO_STEADY_FALL = pytest.mark.xfail(
    raises=AssertionError, strict=True, reason="a limit that docs/time-courses.md states"
)


@pytest.mark.parametrize(
    "load",
    [
        "rising",
        "in two steps",
        pytest.param("in bursts", marks=NO_STEADY_FALL),
        pytest.param("tiring", marks=NO_STEADY_FALL),
    ],
)
def test_the_start_of_recovery_is_found_after_other_exercise(load):
    assert_recovery_is_covered(load)


def test_the_ph_follows_the_calibration_that_is_given_and_tau_does_not():
    pka, acid_ppm, base_ppm = 6.6, 3.35, 5.6
    scan = series.calf(8, 80, n_points=256, titration=(pka, acid_ppm, base_ppm))[0]
    constants = {"ph_pka": pka, "ph_acid_ppm": acid_ppm, "ph_base_ppm": base_ppm}
    calibrated = napari_mrsi.dynamic(scan, kinetics="recovery", phosphorus=constants).rates
    default = napari_mrsi.dynamic(scan, kinetics="recovery").rates
    assert calibrated["ph_rest"].value.mean() == pytest.approx(7.05, abs=0.01)
    # Pi rests at 5.011 ppm, which is pH 7.159 on the default calibration.
    assert default["ph_rest"].value.mean() == pytest.approx(7.159, abs=0.01)
    np.testing.assert_array_equal(default["tau_s"].value, calibrated["tau_s"].value)


@pytest.mark.parametrize("true_t1_s", [(43, 33), (20, 18)])
def test_kpl_is_right_with_other_t1s_if_they_are_given(true_t1_s):
    flips = np.full(30, 15)
    signals = series.injection([0.02] * 4, flips, flips, t1_s=true_t1_s)
    scan = series.carbon_scan(*signals, 2e-4)

    def kpl(**t1_s):
        constants = {"flip_angle_deg": 15, "t1_s": t1_s}
        result = napari_mrsi.dynamic(
            scan, kinetics="pyruvate", frame_time_s=2, phosphorus=constants
        )
        return result.rates["kpl_per_s"].value

    np.testing.assert_allclose(kpl(Pyr=true_t1_s[0], Lac=true_t1_s[1]), 0.02, rtol=0.02)
    # Lactate that lasts longer than the default 25 s passes for faster conversion.
    assert np.sign(kpl().mean() - 0.02) == np.sign(true_t1_s[1] - 25)
