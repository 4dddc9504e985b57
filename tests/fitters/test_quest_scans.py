"""QUEST on the public scans."""

import numpy as np
import pytest

from tests import challenge
from tests.challenge import Challenge, over_creatine, quest


@pytest.fixture(scope="module")
def contest(shared):
    return Challenge(shared)


def test_the_challenge(contest):
    result = contest.fit()
    assert np.abs(contest.errors(result)).mean() <= 5.9
    values, sds = over_creatine(result)
    assert np.sqrt(np.mean(((values - contest.truth) / sds) ** 2)) == pytest.approx(1, abs=0.25)
    assert result.counts["ok"] == 11
    assert np.abs(contest.errors(contest.fit(options={"normal_priors": False}))).mean() <= 7.2


def test_a_mirrored_spectrum_is_noticed(contest):
    result = contest.fit(contest.fids[0].conj())
    assert any("mirrored" in warning for warning in result.warnings)
    assert not result.counts["ok"]


@pytest.mark.parametrize("wider_hz", [0, 1])
@pytest.mark.parametrize("name", ["Gly", "Lac", "Tau", "Ala"])
def test_disease_survives(contest, name, wider_hz):
    assert 0.8 <= contest.share_found(name, wider_hz) <= 1.1


def test_water_scaling(contest):
    assert contest.water_scaling()[0] == pytest.approx(10, rel=0.03)
    found, by_formula = contest.water_scaling(**challenge.STATED)
    assert found == pytest.approx(by_formula, rel=0.005)


def test_agreement_with_lcmodel(shared):
    ratios = challenge.over_lcmodel(shared)
    np.testing.assert_allclose([ratios[name] for name in ("tNAA", "tCho", "Ins")], 1, atol=0.1)
    # These two disagree, since the programs' macromolecules differ.
    np.testing.assert_allclose([ratios["Glu"], ratios["Glx"]], [0.7, 0.61], atol=0.1)


def test_a_slice_with_no_basis_follows_grey_matter(shared):
    result, correlation = challenge.against_grey_matter(shared)
    assert correlation["tCho"] < -0.75
    assert correlation["Glu"] > 0.5
    assert result.counts["ok"] == 64


@pytest.mark.parametrize(
    "files",
    [
        ("philips/press.SPAR", "philips/press-water.SPAR"),
        ("nifti-mrs/steam-coils.nii.gz", "nifti-mrs/steam-coils-water.nii.gz"),
    ],
)
def test_from_a_scanners_file_to_concentrations(shared, files):
    data, water = (shared / "vendors" / file for file in files)
    result = quest(data, water=water)
    assert result.counts["ok"] == 1
    assert 1 < result.ratio("tNAA/tCr").value.item() < 1.8
    assert result.ratio("tNAA/tCr").sd_percent.item() < 12
    assert 6 < result.derived["tCr concentration"].estimate.value.item() < 12


def test_huge_water_and_corrupted_first_points(shared):
    result = quest(shared / "vendors" / "siemens" / "svs.IMA")
    assert 1 < result.ratio("tNAA/tCr").value.item() < 1.5


def test_a_phantom_of_something_else_is_doubted(shared):
    assert not quest(shared / "vendors" / "siemens" / "svs-xa60.dcm").counts["ok"]


def test_phosphorus_lines_have_widths_of_their_own(shared):
    reading = {"bandwidth_hz": 1e4, "frequency_mhz": 120, "nucleus": "31P"}
    result = quest(shared / "pyamares" / "brain-31p-7t.txt", reading=reading, delay_ms=0.3)
    for name, pyamares in (("PCr", 4.4537), ("gATP", 3.1284), ("bATP", 2.7892)):
        assert result.amplitude(name).value.item() == pytest.approx(pyamares, rel=0.13)
