"""Concentrations of voxels whose signals are built from the physics."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.analysis.water_amplitude import water_amplitude
from napari_mrsi.model.singlets import measure_singlets
from napari_mrsi.pipeline import prepare
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.concentrations import ConcentrationSettings
from tests.brain import TIMES, VOIGT, basis, brain_fid, brain_scan, line
from tests.challenge import quest
from tests.synthetic import noisy, spread_over_sd

AFFINE = np.diag([10.0, 10, 10, 1])
HEADER = {"EchoTime": 0.03, "RepetitionTime": 2.0}
ONE_T2 = {"metabolite_t2_ms": 194}  # as in `scans`
CONTENT = np.array([0.78, 0.65, 0.97])
T1, T2 = np.array([1.5, 0.97, 4.47]), np.array([0.088, 0.073, 2.03])
# Grey matter, white matter and CSF in four voxels.
TISSUE = np.array([[1, 0, 0], [0, 1, 0], [0.4, 0.2, 0.4], [0, 0.1, 0.9]])
PLAIN = np.array([[0.6, 0.4, 0]])


def scans(tissue=PLAIN, fid=None, water_header=HEADER):
    """A scan with `BRAIN` in mM of its tissue, and its water."""

    def seen(header, t1, t2):
        return np.exp(-header["EchoTime"] / t2) * (1 - np.exp(-header["RepetitionTime"] / t1))

    fid = brain_fid() if fid is None else fid
    fids = fid * (1 - tissue[:, 2:]) * seen(HEADER, 1.29, 0.194)
    water = 2 * 55510 * (tissue * CONTENT * seen(water_header, T1, T2)).sum(axis=1, keepdims=True)
    water = water * VOIGT * np.exp(1j + (20j - 6) * TIMES + 1j * np.exp(-TIMES / 0.02))
    return (
        brain_scan(noisy(each, 0.02, len(tissue), seed), affine=AFFINE, header=header)
        for seed, (each, header) in enumerate(((fids, HEADER), (water, water_header)))
    )


def fit(data, water, signals=None, **constants):
    signals, options = signals or basis(), {"macromolecules": False}
    constants = ONE_T2 | constants
    return quest(data, basis=signals, water=water, concentrations=constants, options=options)


def mm(result, name="tCr"):
    return result.derived[f"{name} concentration"].estimate.value.ravel()


def image(path, array):
    """Ten image voxels to each of the grid's, along x."""
    affine = np.diag([1.0, 10, 10, 1])
    affine[0, 3] = -4.5
    nibabel.save(nibabel.Nifti1Image(np.float32(array).reshape(-1, 1, 1), affine), path)
    return str(path)


def labels():
    return np.concatenate([np.repeat([2, 3, 1], np.rint(10 * row).astype(int)) for row in TISSUE])


def test_the_truth_comes_back_whatever_the_basis_scale_and_water_timing():
    timing = {"EchoTime": 0.01, "RepetitionTime": 6.0}
    scaled = replace(basis(), fids=37 * basis().fids, spin_amplitude=None)
    for signals in (basis(), scaled, replace(scaled, spin_amplitude=1.0)):
        result = fit(*scans(water_header=timing), signals)
        np.testing.assert_allclose([mm(result, n) for n in ("tCr", "Glu")], [[8], [10]], rtol=0.01)
        assert not result.warnings
    assert "T2 88, 73, 2030 ms; TE 10 ms, TR 6000 ms" in result.derived["Glu concentration"].method


def test_a_segmentation_and_probability_maps_agree(tmp_path):
    maps = {
        f"{name}_file": image(tmp_path / f"{name}.nii", 255 * (labels() == label))
        for name, label in (("grey", 2), ("white", 3), ("csf", 1))
    }
    two = {key: maps[key] for key in ("grey_file", "white_file")}
    for files in ({"segmentation_file": image(tmp_path / "s.nii", labels())}, maps, two):
        result = fit(*scans(TISSUE), **files)
        np.testing.assert_allclose(mm(result), [8, 8, 8, np.nan], rtol=0.01)
        np.testing.assert_allclose(
            result.derived["CSF fraction"].estimate.value.ravel(), TISSUE[:, 2]
        )


def test_a_single_voxel_of_a_job_has_its_own_tissue(tmp_path):
    data, water = scans(TISSUE)
    files = {"segmentation_file": image(tmp_path / "s.nii", labels())}
    job = prepare(data, fitter="quest", basis=basis(), water=water, concentrations=ONE_T2 | files)
    assert mm(job.run_voxel((2, 0, 0))) == pytest.approx(8, rel=0.02)


def test_constants_can_be_changed():
    usual = fit(*scans())
    own = fit(*scans(), own_t2_ms={"Cr": 100, "tCr": 150})
    for name, t2_ms in (("Cr", 100), ("PCr", 150), ("Glu", 194)):
        assert mm(own, name) / mm(usual, name) == pytest.approx(np.exp(30 / t2_ms - 30 / 194))
    molal = fit(*scans(), concentration_unit="molal")
    assert mm(molal) == pytest.approx(mm(usual) / (0.6 * 0.78 + 0.4 * 0.65))
    assert molal.derived["tCr concentration"].unit == "mmol/kg"
    with pytest.raises(MrsiError, match="no metabolite named 'Xyz'"):
        fit(*scans(), own_t1_ms={"Xyz": 900})


def test_the_sd_is_the_amplitudes_and_survives_saving(tmp_path):
    result = fit(*scans())
    found = result.derived["tCr concentration"].estimate
    assert found.sd_percent == pytest.approx(result.amplitude("tCr").sd_percent, rel=0.01)
    loaded = napari_mrsi.load_result(napari_mrsi.save_result(result, tmp_path / "out"))
    np.testing.assert_allclose(loaded.derived["tCr concentration"].estimate, found, rtol=1e-6)


def test_waters_amplitude_and_its_sd():
    fids = noisy(100 * VOIGT * np.exp(40j * TIMES), 1, 400)
    fids[:, 0] /= 2
    found = water_amplitude(brain_scan(fids), 0.0, Work(1))
    assert found.value.mean() == pytest.approx(100, rel=0.002)
    assert spread_over_sd(found) == pytest.approx(1, abs=0.1)
    fids[0], fids[1, 5], fids[2] = 0, np.nan, noisy(np.zeros(512), 1, 1)
    assert np.isnan(water_amplitude(brain_scan(fids[:3]), 0.0, Work(1)).value).all()


def test_a_basis_tells_its_scale_and_width():
    broadened = replace(basis(), fids=5 * basis().fids * VOIGT)
    for singlet in measure_singlets(broadened)[:3]:
        assert singlet.spin_amplitude == pytest.approx(5, rel=0.005)
        assert singlet.damping_per_s == pytest.approx(4 * np.pi, rel=0.03)


def test_the_singlets_of_the_peak_preset():
    fid = line(2.01, 3 * 12, 4) + line(3.03, 3 * 8, 4) + line(3.21, 9 * 2, 4) + line(3.92, 16, 4)
    data, water = scans(fid=fid)
    result = prepare(data, prior="brain-1h", water=water, concentrations=ONE_T2).run()
    np.testing.assert_allclose([mm(result, n)[0] for n in ("NAA", "Cr", "Cho")], [12, 8, 2], 0.01)
    assert "Lac concentration" not in result.derived


def test_what_is_missing_or_wrong_is_said():
    data, water = scans()
    bare = fit(brain_scan(data.fids), brain_scan(water.fids), replace(basis(), echo_time_s=None))
    assert "--echo-time-ms" in bare.warnings[0]
    assert "--repetition-time-ms" in bare.warnings[1]
    with pytest.raises(MrsiError, match="is suppressed"):
        fit(data, data)
    assert "too little signal" in fit(data, water.with_fids(0 * water.fids)).warnings[-1]
    uneven = basis().fids / np.abs(basis().fids).max(axis=1, keepdims=True)
    for result, words in (
        (fit(data, list(scans(TISSUE))[1]), "grid"),
        (fit(data, water, replace(basis(), fids=uneven)), "not scaled to one concentration"),
    ):
        assert not result.derived
        assert any("No concentrations" in text and words in text for text in result.warnings)


def test_wrong_images_are_refused(tmp_path):
    ramp = image(tmp_path / "ramp.nii", np.linspace(0, 1, 40))
    anatomy = image(tmp_path / "t1.nii", np.linspace(0, 900, 40))
    for files, words in (
        ({"segmentation_file": ramp}, "lacks the label"),
        ({"grey_file": anatomy, "white_file": ramp}, "not a probability map"),
        ({"grey_file": ramp, "white_file": ramp}, "more than 1"),
        ({"segmentation_file": image(tmp_path / "far.nii", [0] * 40 + [2, 3])}, "in no voxel"),
    ):
        with pytest.raises(MrsiError, match=words):
            fit(*scans(TISSUE), **files)


@pytest.mark.parametrize(
    "given",
    [
        {"grey_file": "g"},
        {"segmentation_file": "s", "grey_file": "g", "white_file": "w"},
        {"tissue_fractions": (0.5, 0.2, 0.1)},
        {"tissue_fractions": (0, 0, 1)},
        {"tissue_labels": (1, 1, 2)},
        {"own_t2_ms": {"NAA": 0.27}},
    ],
)
def test_contradictory_settings_are_refused(given):
    with pytest.raises(MrsiError):
        ConcentrationSettings.checked(given)
