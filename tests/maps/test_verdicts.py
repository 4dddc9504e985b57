"""A value's verdict and its limits, against closed forms and noise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from napari_mrsi.analysis.drawing import MapFilter, Mark, drawing
from napari_mrsi.model.map import Map
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.summary import summarise
from napari_mrsi.model.value_text import value_text, voxel_text
from napari_mrsi.model.verdict import RatioTerms, Verdict, judge_values


def ratio_map(above, below, sd=1.0, correlation=0.0, reason=0):
    """Of terms that have the same SD."""
    above, below = (np.array(side, float) for side in np.broadcast_arrays(above, below))
    with np.errstate(all="ignore"):
        value = np.where(below == 0, np.nan, above / below)
        ratio_sd = sd * np.sqrt(1 - 2 * correlation * value + value**2) / np.abs(below)
    terms = RatioTerms(above, sd, below, sd, correlation * sd**2)
    reason = np.broadcast_to(np.uint16(reason), value.shape)
    status = np.where(reason, Status.DOUBTFUL, Status.OK).astype(np.uint8)
    return Map("A/B", value, ratio_sd, terms=terms).with_verdicts(status, reason)


@pytest.mark.parametrize(
    ("above", "below", "verdict", "text"),
    [
        (20, 10, Verdict.OK, "2.00 ± 0.22"),
        (20, 0, Verdict.LOWER_LIMIT, "over 9.9"),
        (20, -1, Verdict.LOWER_LIMIT, "over 9.9"),
        (20, 2, Verdict.LOWER_LIMIT, "over 4.9"),
        (0, 20, Verdict.UPPER_LIMIT, "under 0.11"),
        (2.5, 20, Verdict.UPPER_LIMIT, "[0.125 ± 0.050]"),
        (3, 1, Verdict.UNDETERMINED, "undetermined"),
        (20, -10, Verdict.UNDETERMINED, "undetermined"),
    ],
)
def test_a_ratio_is_a_number_a_limit_or_a_word(above, below, verdict, text):
    shown = ratio_map([above], below)
    assert (shown.status[0], voxel_text(shown, 0)) == (verdict, text)


@given(st.floats(8, 100), st.floats(0, 3), st.floats(-0.9, 0.9), st.floats(-6, 6))
def test_a_lower_limit_is_two_sds_out_on_any_scale(above, below, correlation, power):
    def sds_from_zero(ratio):
        return (above - ratio * below) / np.sqrt(1 - 2 * correlation * ratio + ratio**2)

    shown = ratio_map([above * 10**power], below * 10**power, 10**power, correlation)
    if shown.status[0] != Verdict.OK:  # as it may be where the terms err alike
        expected = brentq(lambda ratio: sds_from_zero(ratio) - 2, 0, above / max(below, 1e-3))
        assert shown.limit[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("below", [0.3, 1, 2])
def test_lower_limits_hold_the_truth(below):
    noise = np.random.default_rng(0).normal(size=(2, 20_000))
    shown = ratio_map(15 + noise[0], np.maximum(below + noise[1], 0))
    limits = shown.limit[shown.status == Verdict.LOWER_LIMIT]
    assert limits.size > 17_000 and np.mean(limits < 15 / below) > 0.97


def test_an_amplitude_in_the_noise_has_an_upper_limit_and_an_infinite_sd_has_none():
    verdict, limit = judge_values(np.array([10, 0.5, 3.0]), np.array([1, 1, np.inf]), None)
    assert verdict.tolist() == [Verdict.OK, Verdict.UPPER_LIMIT, Verdict.UNDETERMINED]
    np.testing.assert_allclose(limit, [np.nan, 2.5, np.nan])


@given(st.floats(1e-12, 1e12))
def test_a_printed_limit_stays_true(limit):
    lower, upper = (
        float(value_text(np.nan, np.nan, verdict, limit).split()[1])
        for verdict in (Verdict.LOWER_LIMIT, Verdict.UPPER_LIMIT)
    )
    assert (
        0.9 * limit <= lower <= limit * (1 + 1e-9) and limit <= upper * (1 + 1e-9) <= 1.11 * limit
    )


def test_only_an_unusable_spectrum_leaves_a_voxel_out_of_a_summary():
    reason = [0, Reason.ILL_DETERMINED, Reason.ILL_DETERMINED, Reason.WEAK_REFERENCE]
    shown = ratio_map(
        [20, 3, 20, 20, 99], [10, 1, 0, 0, 99], reason=[*reason, Reason.POOR_RESIDUAL]
    )
    summary = summarise(shown)
    assert (summary.voxels, summary.ok_voxels, summary.lower_quartile) == (4, 1, 2.75)
    assert summary.upper_quartile == np.inf and shown.status[4] == Verdict.DOUBTFUL


def test_whatever_is_drawn_and_is_not_ok_bears_a_mark():
    reason = np.zeros(40, int)
    reason[::7] = Reason.STRONG_BASELINE
    random = np.random.default_rng(1)
    shown = ratio_map(*random.uniform(0, 12, (2, 40)) ** 2 / 6, reason=reason)
    counts = []
    for chosen in ({}, {"max_sd_percent": 60}, {"max_sd_percent": None, "hide_doubtful": False}):
        drawn = drawing(shown, None, MapFilter(**chosen))
        assert np.array_equal(drawn.is_drawn & (drawn.marks == Mark.NONE), shown.status == 0)
        assert drawn.is_drawn[::7].any() == ("hide_doubtful" in chosen)
        counts.append(np.count_nonzero(drawn.marks == Mark.DOUBTFUL))
    assert 0 == counts[0] < counts[1] < counts[2]


def test_limits_in_weak_uniform_tissue_make_no_hot_or_cold_spots():
    noise = np.random.default_rng(2).normal(size=(2, 1000))
    drawn = drawing(ratio_map(9 + noise[0], 3 + noise[1]))
    limits = drawn.values[drawn.marks == Mark.LOWER_LIMIT]
    assert limits.size > 400 and np.mean(limits > 3) < 0.04 and not (limits < 2).any()
