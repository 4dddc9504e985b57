import numpy as np
import pytest

from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.selection import dimensions, expand_choices, select
from napari_mrsi.runtime.errors import MrsiError

FIDS = np.arange(2 * 4 * 3 * 2).reshape(2, 1, 1, 4, 3, 2) + 1j
HEADER = {
    "dim_5": "DIM_DYN",
    "dim_5_header": {"EchoTime": {"start": 0.03, "increment": 0.01}},
    "dim_6": "DIM_EDIT",
    "dim_6_header": {"EditCondition": ["ON", "OFF"]},
}
SCAN = Spectra.from_array(FIDS, 1e-3, 123, "1H", extra_dims=("DIM_DYN", "DIM_EDIT"), header=HEADER)


def test_an_index_brings_its_own_header_values():
    part = select(SCAN, {"DIM_DYN": "2"})
    np.testing.assert_array_equal(part.fids, FIDS[..., 2, :])
    assert part.acquisition.echo_time_s.value == pytest.approx(0.05)
    assert dimensions(part) == {"edit": ["ON", "OFF"]}
    np.testing.assert_array_equal(select(part, {"dyn": 2, "Edit": "off"}).fids, FIDS[..., 2, 1])


def test_each_stands_for_every_index():
    assert expand_choices(SCAN, {"dyn": "each", "edit": "OFF"}) == [
        {"dyn": n, "edit": 1} for n in range(3)
    ]


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"coil": 0}, "Choose from dyn, edit"),
        ({"dyn": 3}, "from 0 to 2"),
        ({"dyn": -1}, "from 0 to 2"),
        ({"edit": "A"}, "ON, OFF"),
        ({"dyn": "each"}, "3 scans"),
    ],
)
def test_a_wrong_choice_lists_the_right_ones(choices, message):
    with pytest.raises(MrsiError, match=message):
        select(SCAN, choices)
