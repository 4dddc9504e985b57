import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_mrsi import MrsiError
from napari_mrsi.fitters.peak_model import compile_prior
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BETA_PER_HZ2,
    FREQUENCY,
    compute_line_fids,
    voigt_linewidth_hz,
)
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.spectra import Sampling, to_spectrum
from napari_mrsi.model.synthesis import sum_lines


@given(st.floats(10, 500), st.floats(-5, 5))
def test_shifts_scale_with_the_field_and_couplings_do_not(mhz, centre):
    prior = PriorKnowledge(
        peaks=[
            {"name": "A", "shift_ppm": -16, "amplitude": 8, "couplings_hz": [16, 16]},
            {"name": "B", "shift_ppm": {"tie": "A", "offset": 2, "offset_hz": 3}},
        ]
    )
    model = compile_prior(prior, Sampling(64, 1e-4, mhz, "31P", centre))
    lines = model.lines(model.start)
    expected = (-16 - centre) * mhz + np.array([-16, 0, 16, 2 * mhz + 3])
    np.testing.assert_allclose(lines[FREQUENCY], expected, atol=1e-8)
    assert lines[AMPLITUDE].tolist() == [2, 4, 2, 1]


@pytest.mark.parametrize(
    ("a", "b", "words"),
    [
        ({"tie": "B"}, {"tie": "A"}, "circle: A → B → A"),
        (0, {"tie": "C"}, "tied to C, which is none of A, B"),
        (0, {"value": 3, "max": 2}, "the start 3 is outside"),
        (0, {"value": 3, "ratio": 2}, "needs a tie"),
        (0, {"min": 0}, "needs a starting value"),
    ],
)
def test_contradictions_are_named(a, b, words):
    peaks = [{"name": "A", "shift_ppm": a}, {"name": "B", "shift_ppm": b}]
    with pytest.raises(MrsiError, match=words):
        PriorKnowledge.checked({"peaks": peaks})


@given(st.integers(0, 1000), st.integers(2, 700))
def test_the_recurrences_match_plain_exponentials(seed, count):
    rng = np.random.default_rng(seed)
    lines = rng.uniform([0, -900, 0, 0, -4], [5, 900, 3000, 9000, 4], (2, 3, 5)).swapaxes(1, 2)
    times = 1e-3 + 5e-4 * np.arange(count)
    np.testing.assert_allclose(
        sum_lines(lines, times), compute_line_fids(lines, times).sum(1), atol=1e-9
    )


@pytest.mark.parametrize(("lorentzian", "gaussian"), [(10, 0), (0, 10), (7, 12)])
def test_the_full_width_is_that_of_the_spectrum(lorentzian, gaussian):
    lines = np.array([[1, 0, np.pi * lorentzian, BETA_PER_HZ2 * gaussian**2, 0]]).T
    fid = compute_line_fids(lines, np.arange(4096) / 4096)[0]
    fid[0] /= 2
    spectrum = to_spectrum(fid, 2**19).real
    measured = np.count_nonzero(spectrum > spectrum.max() / 2) / 128
    assert voigt_linewidth_hz(lines[2], lines[3]) == pytest.approx(measured, rel=2e-3)
