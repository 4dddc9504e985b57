import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_mrsi.fitters.peak_model import compile_prior
from napari_mrsi.io.priors import edits
from napari_mrsi.io.priors.files import preset_names, read_prior
from napari_mrsi.io.priors.sheet import (
    COLUMNS,
    PriorSettings,
    cell_text,
    with_cell,
    with_prior_settings,
)
from napari_mrsi.model.prior import PEAK_QUANTITIES, Parameter
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.runtime.errors import MrsiError

SAMPLING = Sampling(64, 2.5e-4, 50.0, "31P", 0.0)
HEART = read_prior("heart-31p")
ROW = {peak.name: row for row, peak in enumerate(HEART.peaks)}


def column(field, part=""):
    return next(each for each in COLUMNS if (each.field, each.part) == (field, part))


def typed(name, field, part, text, prior=HEART):
    return with_cell(prior, ROW[name], column(field, part), text)


def starts(prior):
    model = compile_prior(prior, SAMPLING)
    return model.lines(model.start)


@pytest.mark.parametrize("name", preset_names())
def test_typing_every_cell_again_loses_nothing(name):
    prior = edited = read_prior(name)
    for row, peak in enumerate(prior.peaks):
        for each in COLUMNS:
            # A space makes the text new, so that it is read rather than recognised.
            text = cell_text(prior, row, each).replace("±", " +- ").replace(",", " ,")
            text = text.replace(";", " ;") + " *1" * (each.part == "start")
            if getattr(peak, each.field) is not None:
                edited = with_cell(edited, row, each, text)
    assert with_prior_settings(edited, **dict(PriorSettings.from_prior(prior))) == prior


@pytest.mark.parametrize(
    ("field", "part", "text", "shown", "fields"),
    [
        ("shift_ppm", "start", "-2,5", "-2.5", {"value": -2.5, "tie": "PCr"}),
        ("shift_ppm", "start", "pcr - 16 Hz", "PCr-16Hz", {"offset_hz": -16, "sd": None}),
        ("shift_ppm", "bounds", "(1, 2)", "(1, 2)", {"value": 1.5, "min": 1, "max": 2}),
        ("shift_ppm", "bounds", "-2.4", "-2.4", {"value": -2.4, "fixed": True, "tie": None}),
        ("shift_ppm", "bounds", ", 0)", "(-∞, 0)", {"min": None, "max": 0}),
        ("shift_ppm", "soft", "0.2", "± 0.2", {"tie": None, "sd": 0.2}),
        ("linewidth_hz", "soft", "Pi+0 +/- 2 Hz", "Pi+0 ± 2", {"offset": 0, "sd": 2}),
        ("linewidth_hz", "soft", "", "", {"tie": None, "sd": None, "max": 150}),
        ("amplitude", "start", "0.5*aATP", "aATP/2", {"tie": "aATP", "ratio": 0.5}),
        ("phase_deg", "start", "PCr+180", "PCr+180deg", {"tie": "PCr", "offset": 180}),
    ],
)
def test_a_cell_changes_its_own_parameter_alone(field, part, text, shown, fields):
    edited = typed("gATP", field, part, text)
    peak = edited.peaks[ROW["gATP"]]
    assert fields.items() <= dict(getattr(peak, field)).items()
    assert cell_text(edited, ROW["gATP"], column(field, part)) == shown
    before = getattr(HEART.peaks[ROW["gATP"]], field)
    assert edits.with_peak(edited, ROW["gATP"], **{field: before}) == HEART


@pytest.mark.parametrize(
    ("name", "field", "part", "text", "cause"),
    [
        ("gATP", "shift_ppm", "start", "9", "outside"),
        ("gATP", "shift_ppm", "start", "exit()", "cannot call"),
        ("gATP", "shift_ppm", "start", "gATP+1", "itself"),
        ("DPG2", "amplitude", "start", "DPG3", "circle"),
        ("DPG3", "amplitude", "bounds", "(0, 1)", "follows DPG2"),
        ("gATP", "shift_ppm", "soft", "-1", "greater than 0"),
        ("gATP", "name", "", "PCr", "wo peaks"),
        ("gATP", "couplings_hz", "", "16,16", "one coupling or two"),
        ("PCr", "baseline", "", "yes", "reference"),
    ],
)
def test_a_bad_cell_is_named(name, field, part, text, cause):
    with pytest.raises(MrsiError, match=f"^{name}, .*{cause}"):
        typed(name, field, part, text)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.sampled_from(range(len(HEART.peaks))),
    st.sampled_from(COLUMNS),
    st.lists(st.sampled_from([*"()+-*/,;±0 ", "PCr", "Pi", "1.5", "Hz", "inf", "1e999"])).map(
        "".join
    ),
)
def test_any_text_is_taken_or_refused_in_words(row, each, text):
    with contextlib.suppress(MrsiError):
        assert np.isfinite(starts(with_cell(HEART, row, each, text))).all()


def test_a_new_name_carries_ties_reference_and_ratios():
    edited = typed("PCr", "name", "", "=1+1")
    assert (edited.reference, edited.peaks[1].shift_ppm.tie) == ("=1+1", "=1+1")
    assert edited.ratios == ("(=1+1)/ATP", "(=1+1)/gATP")
    assert typed("PCr", "name", "", "PCr", edited) == HEART


@pytest.mark.parametrize("quantity", PEAK_QUANTITIES)
def test_tying_freeing_and_removing_move_no_line(quantity):
    rows = [ROW["gATP"], ROW["aATP"], ROW["bATP"]]
    tied = edits.with_ties(HEART, rows, quantity, 50.0)
    assert all(getattr(tied.peaks[row], quantity).is_tied for row in rows[1:])
    freed = edits.without_ties(tied, rows[1:], quantity, 50.0)
    assert all(getattr(freed.peaks[row], quantity).tie is None for row in rows[1:])
    for each in (tied, freed):
        np.testing.assert_allclose(starts(each), starts(HEART), atol=1e-9)
    removed = edits.without_peaks(tied, [ROW["PCr"], ROW["gATP"]], 50.0)
    np.testing.assert_allclose(starts(removed), starts(HEART)[:, 3:], atol=1e-9)


@pytest.mark.parametrize("text", ["-2.48", "aATP+200Hz"])
def test_a_placed_peak_starts_where_it_was_put(text):
    moved = edits.with_peak_at(typed("gATP", "shift_ppm", "start", text), ROW["gATP"], 12.0, 50.0)
    assert starts(moved)[1, 1:3].mean() == pytest.approx(600)


def test_prior_knowledge_can_start_from_nothing():
    prior = edits.with_new_peak(edits.with_new_peak(None, 1.0, SAMPLING), -4.0, SAMPLING)
    assert prior.metabolites == ("Peak1", "Peak2")
    assert prior.peaks[1].shift_ppm == Parameter(value=-4, min=-4.3, max=-3.7)
    with pytest.raises(MrsiError, match="at least one"):
        edits.without_peaks(prior, [0, 1], 50.0)
