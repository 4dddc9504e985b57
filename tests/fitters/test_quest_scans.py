"""QUEST on the public scans."""

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.io.basis.files import basis_for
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
    # FSL-MRS has 7.0% on these spectra.
    without_priors = contest.fit(options={"normal_priors": False})
    assert np.abs(contest.errors(without_priors)).mean().round(1) <= 7.0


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


def test_glu_and_glx_differ_from_lcmodels_by_no_more_than_the_sds_allow(shared):
    """Both overlap the macromolecules, which the two programs model differently."""
    result = challenge.fit_lcmodels_spectrum(shared)
    for name in ("Glu", "Glx"):
        value, sd = np.ravel(result.ratio(name, "tCr"))
        theirs = challenge.LCMODEL[name]
        assert abs(value - theirs) < 2.5 * np.hypot(sd, 0.08 * theirs)  # its table has 8% for both


def test_glutamate_that_is_added_to_a_real_spectrum_is_found(shared):
    """The spectrum has no known truth, but what is added to it has."""
    before = challenge.fit_lcmodels_spectrum(shared)
    scan = napari_mrsi.load(shared / "lcmodel" / "data.raw", **challenge.LCMODEL_READING)
    basis = basis_for(scan, shared / "lcmodel" / "3t.basis")
    naa_fid = before.fitted((0, 0, 0)).components["NAA"]
    naa = before.amplitude("NAA").value.item()
    naa_signal, glu_signal = (basis.fids[basis.names.index(name)] for name in ("NAA", "Glu"))
    lineshape = naa_fid / (naa * naa_signal)
    added = before.amplitude("tCr").value.item() / 2
    fid = scan.fids.ravel() + added * glu_signal * lineshape
    sampling = scan.sampling
    spiked = napari_mrsi.Spectra.from_array(fid, sampling.dwell_s, sampling.frequency_mhz, "1H")
    after = quest(spiked, basis=basis)
    found = (after.amplitude("Glu").value - before.amplitude("Glu").value).item()
    assert found == pytest.approx(added, rel=0.1)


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
    path = shared / "pyamares" / "brain-31p-7t.txt"
    # pyAMARES fits Lorentzian lines and no baseline. Our defaults give ATP a further 3% less.
    like_pyamares = {"background": "constant", "basis_lineshape": "lorentzian"}
    for options, tolerance in ((like_pyamares, 0.1), ({}, 0.13)):
        result = quest(path, reading=reading, delay_ms=0.3, options=options)
        for name, pyamares in (("PCr", 4.4537), ("gATP", 3.1284), ("bATP", 2.7892)):
            assert result.amplitude(name).value.item() == pytest.approx(pyamares, rel=tolerance)
