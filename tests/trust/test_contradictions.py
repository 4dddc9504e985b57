"""The quick part of `benchmarks.contradictions`: every row, on few voxels."""

import numpy as np
import pytest

from tests.contradictions import SUBJECTS, outcome, rows

VOXELS = 24


@pytest.mark.parametrize("name", SUBJECTS)
def test_few_voxels_are_confidently_wrong(name):
    """A row at 3% has over 3 of 24 once in 200 tries. The rows that the manual lists as
    resisting are held to the same count."""
    found = {what: outcome(subject, VOXELS) for what, subject in rows(name).items()}
    wrong = {what: each.confidently_wrong.sum() for what, each in found.items()}
    assert not {what: count for what, count in wrong.items() if count > 3}
    assert np.mean(list(wrong.values())) <= 0.02 * VOXELS
    assert np.mean([each.ok.mean() for each in found.values()]) > 0.8  # doubt is no way out
    assert found["a minor signal rises"].ok.mean() > 0.8


def test_the_count_sees_a_peak_that_passes_for_another():
    """A peak on top of PCr is one that no fit can tell from it."""
    usual = SUBJECTS["heart-31p"]
    hidden = usual.having({"foreign": usual.peaks["PCr"]})
    assert outcome(hidden, VOXELS).confidently_wrong.mean() > 0.8


def test_a_lopsided_line_widens_the_sds_of_a_list_of_peaks():
    usual, lopsided = (outcome(rows("brain-1h")[what], 60) for what in ("nothing", "lineshape"))
    assert np.median(lopsided.value[1] / lopsided.truth[1]) < 0.9  # Cho/Cr is biased
    assert lopsided.covered[1].mean() > 0.8
    assert 0.8 < np.sqrt(np.mean(((usual.value - usual.truth) / usual.sd) ** 2)) < 1.2
