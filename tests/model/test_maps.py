import numpy as np
import pytest

from napari_mrsi.analysis.drawing import colour_limits


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_limits_ignore_wild_voxels_and_keep_a_lesion(scale):
    values = np.random.default_rng(0).normal(1, 0.05, 200)
    values[:6], values[6], values[7:9] = 3, 1e6, (np.nan, np.inf)
    low, high = colour_limits(values * scale)
    assert 0.8 < low / scale < 1 and high / scale == pytest.approx(3)


def test_limits_follow_the_precise_voxels():
    values, sd = np.array([1, 2, 3, 2, 9.0]), np.array([0.1, 0.1, 0.1, 0.1, 2.5])
    assert colour_limits(values, sd) == (1, 3)


@pytest.mark.parametrize("values", [[], [np.nan], [0.0], [-2.0, -2.0], [5.0]])
def test_limits_always_span_something(values):
    low, high = colour_limits(np.array(values))
    assert low < high
