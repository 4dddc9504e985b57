"""The axis, the handedness and the delay."""

import json

import nibabel
import numpy as np
import pandas as pd
import pytest

import napari_mrsi
from napari_mrsi import MrsiError, MrsiWarning
from napari_mrsi.io.scans.files import write_spectra
from napari_mrsi.model.prior import PEAK_QUANTITIES, PriorKnowledge
from napari_mrsi.model.spectra import Spectra, to_spectrum
from tests.synthetic import MUSCLE, fid_of, noisy, prior_of, scan

SINGLET = [(0, 1)]
BRAIN = {"NAA": (15, 2.01, 5, SINGLET), "Cr": (10, 3.03, 5, SINGLET), "Cho": (8, 3.21, 5, SINGLET)}
PYRUVATE = {
    "Pyr": (30, 171.0, 8, SINGLET),
    "Lac": (9, 183.2, 8, SINGLET),
    "Ala": (3, 176.6, 8, SINGLET),
    "Bic": (2, 161.0, 8, SINGLET),
}


def proton(peaks, off_ppm=0.0):
    fid = fid_of(peaks, mhz=123.2, dwell=5e-4, points=1024, centre=4.65 - off_ppm)
    return Spectra.from_array(noisy(fid, 0.3, 4), 5e-4, 123.2, "1H", delay_s=0.0, affine=np.eye(4))


def through_a_file(fids, path, dwell, mhz, nucleus, **keys):
    """Write NIfTI-MRS with plain nibabel, and load it."""
    image = nibabel.Nifti2Image(np.conj(fids)[:, None, None].astype(np.complex64), np.eye(4))
    image.header["pixdim"][4], image.header["intent_name"] = dwell, b"mrs_v0_11"
    image.header.set_xyzt_units("mm", "sec")
    keys |= {"SpectrometerFrequency": [mhz], "ResonantNucleus": [nucleus]}
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(44, json.dumps(keys).encode()))
    image.to_filename(path / "scan.nii")
    return napari_mrsi.load(path / "scan.nii")


def test_one_line_has_one_shift_on_the_axis_in_the_table_and_in_the_export(tmp_path):
    line = {"Lip": (10, 1.3, 6, SINGLET)}
    write_spectra(proton(line), tmp_path / "scan.nii.gz")
    result = napari_mrsi.fit(tmp_path / "scan.nii.gz", prior=prior_of(line))
    folder = napari_mrsi.save_result(result, tmp_path / "out")
    np.testing.assert_allclose(pd.read_csv(folder / "results.csv").shift_ppm, 1.3, atol=1e-3)
    for name in ("data", "fit"):
        again = napari_mrsi.load(folder / "spectra" / f"{name}.nii.gz")
        tallest = np.abs(to_spectrum(again.fid((0, 0, 0)), 2**15)).argmax()
        assert again.sampling.ppm_axis(2**15)[tallest] == pytest.approx(1.3, abs=2e-3)


@pytest.mark.parametrize(
    ("data", "prior", "ratio", "truth"),
    [
        (scan(noisy(fid_of(MUSCLE), 0.5, 4)), "muscle-31p", "PCr/gATP", 2),
        (scan(noisy(fid_of(MUSCLE), 0.5, 1)), prior_of(), "PCr/gATP", 2),
        (proton(BRAIN), "brain-1h", "NAA/Cr", 1.5),
    ],
)
def test_a_mirrored_scan_is_never_fitted_quietly(data, prior, ratio, truth):
    mirrored = data.with_fids(data.fids.conj())
    with pytest.warns(MrsiWarning, match="looks mirrored.*--flip"):
        assert napari_mrsi.fit(mirrored, prior=prior).counts["ok"] == 0
    flipped = napari_mrsi.fit(mirrored, prior=prior, flip=True)
    np.testing.assert_allclose(flipped.ratio(ratio).value, truth, rtol=0.1)


@pytest.mark.parametrize("off_ppm", [-0.17, 0.17])
def test_a_cool_phantom_is_recovered(off_ppm):
    result = napari_mrsi.fit(proton(BRAIN, off_ppm))
    np.testing.assert_allclose(result.ratio("Cho", "Cr").value, 0.8, rtol=0.05)
    np.testing.assert_allclose(result.quality["b0_shift_ppm"], off_ppm, atol=0.005)


@pytest.mark.parametrize(
    ("keys", "centre"),
    [({"SpecFreqChemShift": -5.0}, -5), ({"RxOffset": -5.0}, -5), ({}, 0), ({"TxOffset": -5.0}, 0)],
)
def test_the_phosphorus_centre_comes_from_the_right_keys(tmp_path, keys, centre):
    fids = noisy(fid_of(MUSCLE, centre=centre), 0.3, 2)
    result = napari_mrsi.fit(through_a_file(fids, tmp_path, 4e-4, 50.0, "31P", **keys))
    np.testing.assert_allclose(result.values.shift_ppm[..., 0], 0, atol=0.01)


def test_a_centre_that_the_header_leaves_out_is_found_with_a_warning():
    with pytest.warns(MrsiWarning, match="whole band was searched"):
        result = napari_mrsi.fit(scan(noisy(fid_of(MUSCLE, centre=-7.5), 0.3, 4)))
    np.testing.assert_allclose(result.ratio("PCr", "gATP").value, 2, rtol=0.06)


@pytest.mark.filterwarnings("ignore:The header gives no centre")
@pytest.mark.parametrize(("centre", "stated"), [(171, True), (171, False), (177, False)])
def test_carbon_far_from_zero(tmp_path, centre, stated):
    fids = noisy(fid_of(PYRUVATE, mhz=32.1, dwell=2e-4, points=1024, centre=centre), 0.3, 2)
    keys = {"SpecFreqChemShift": float(centre)} if stated else {}
    result = napari_mrsi.fit(through_a_file(fids, tmp_path, 2e-4, 32.1, "13C", **keys))
    np.testing.assert_allclose(result.ratio("Lac", "Pyr").value, 0.3, rtol=0.03)
    assert bool(result.warnings) != stated


def test_noise_is_found_in_a_band_that_lines_fill():
    peaks = {f"L{i}": (10, -1.75 + 0.5 * i, 2, SINGLET) for i in range(8)}
    fids = noisy(fid_of(peaks, dwell=1 / 200, points=64), 0.2, 30)
    data = Spectra.from_array(fids, 1 / 200, 50.0, "31P", delay_s=0.0)
    with pytest.warns(napari_mrsi.MrsiWarning, match="not usual for 31P"):
        result = napari_mrsi.fit(data, prior=prior_of(peaks), max_offset_ppm=0.2)
    assert result.quality["noise_sd"].mean() == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("delay", [0.0, 2.4 / 2500, 3.3e-3])
@pytest.mark.parametrize("prior", ["heart-31p", prior_of()])
def test_a_delay_that_the_header_lacks_is_found(delay, prior):
    result = napari_mrsi.fit(scan(noisy(fid_of(MUSCLE, delay), 1.0, 40), None), prior=prior)
    assert result.delay_s == pytest.approx(delay, abs=3e-5)
    assert result.delay_origin.startswith("estimated" if delay else "assumed")
    assert result.amplitude("bATP").value.mean() == pytest.approx(4, rel=0.06)


@pytest.mark.parametrize(("header", "given"), [(0.0, None), (None, 0.0), (1.5e-3, 0.0)])
def test_a_given_delay_is_used_even_when_it_is_zero_and_wrong(header, given):
    data = scan(noisy(fid_of(MUSCLE, 1.5e-3), 0.5, 6), header)
    with pytest.warns(MrsiWarning, match=r"suggest a delay of 1\.[45]\d ms, but 0\.00"):
        result = napari_mrsi.fit(data, delay_ms=given)
    assert result.delay_s == 0 and ("user" in result.delay_origin) == (given is not None)


def test_a_table_is_not_drawn_to_a_taller_peak_that_it_leaves_out():
    alone = prior_of({"gATP": MUSCLE["gATP"]})
    result = napari_mrsi.fit(scan(noisy(fid_of(MUSCLE), 0.3, 3)), prior=alone)
    np.testing.assert_allclose(result.values.shift_ppm, -2.5, atol=0.6)
    assert result.counts["doubtful"] == 3


def test_a_peak_outside_the_band_is_named():
    fids = noisy(fid_of(MUSCLE, dwell=1e-3), 0.3, 2)
    with pytest.warns(MrsiWarning, match="bATP should lie outside the scan's band"):
        napari_mrsi.fit(Spectra.from_array(fids, 1e-3, 50.0, "31P", delay_s=0.0))


def test_a_prior_with_nothing_free_is_refused():
    fixed = dict.fromkeys(PEAK_QUANTITIES, {"value": 1, "fixed": True})  # noqa: RUF024
    with pytest.raises(MrsiError, match="fixes every parameter"):
        napari_mrsi.fit(scan(fid_of(MUSCLE)), prior=PriorKnowledge(peaks=[{"name": "A", **fixed}]))


def test_a_prior_for_another_nucleus_is_refused():
    with pytest.raises(MrsiError, match="scan is of 31P, but the prior brain-1h is for 1H"):
        napari_mrsi.fit(scan(fid_of(MUSCLE)), prior="brain-1h")
