import nibabel
import numpy as np
import pytest

import napari_mrsi
from napari_mrsi import MrsiError
from napari_mrsi.analysis.saturation import saturation_factor
from napari_mrsi.analysis.titration import magnesium_millimolar, ph
from napari_mrsi.settings.phosphorus import PhosphorusSettings
from tests.synthetic import MUSCLE, fid_of, noisy, scan, spread_over_sd

CONSTANTS = PhosphorusSettings()


def pi_shift(acidity):
    """Fast exchange between acid and base, weighted by Henderson and Hasselbalch."""
    base = 1 / (1 + 10 ** (6.75 - acidity))
    return 3.27 * (1 - base) + 5.69 * base


def steady_state(tr, flip_deg, t1):
    """Pulse and relax until nothing changes."""
    mz = 1.0
    for _ in range(2000):
        mz = 1 + (mz * np.cos(np.radians(flip_deg)) - 1) * np.exp(-tr / t1)
    return mz


def test_the_formulas_give_the_values_that_are_published_for_healthy_tissue():
    # Brain has Pi at 4.82 and β-ATP at -16.15 ppm (Ren 2015), pH 7.0, and 0.182 mM Mg (Iotti 1996).
    assert ph(4.82, CONSTANTS)[0] == pytest.approx(7.0, abs=0.04)
    assert magnesium_millimolar(-16.15, CONSTANTS)[0] == pytest.approx(0.182, abs=0.01)
    assert ph((3.27 + 5.69) / 2, CONSTANTS)[0] == pytest.approx(6.75)


@pytest.mark.parametrize(("curve", "ppm"), [(ph, 4.1), (ph, 5.3), (magnesium_millimolar, -16.3)])
def test_the_slopes_are_the_derivatives(curve, ppm):
    rise = curve(ppm + 1e-6, CONSTANTS)[0] - curve(ppm - 1e-6, CONSTANTS)[0]
    assert curve(ppm, CONSTANTS)[1] == pytest.approx(rise / 2e-6, rel=1e-5)


@pytest.mark.parametrize(("tr", "flip", "t1"), [(1, 30, 5.8), (13.5, 90, 3.1), (0.3, 120, 1)])
def test_the_saturation_factor_undoes_the_steady_state(tr, flip, t1):
    assert saturation_factor(tr, flip, t1) * steady_state(tr, flip, t1) == pytest.approx(1)


@pytest.mark.parametrize("preset", ["muscle-31p", "brain-31p", "heart-31p"])
def test_ph_is_recovered_from_rest_to_exhaustion(preset):
    # Above 7.2, the brain's Pi merges with its extracellular Pi.
    truth = np.linspace(6.3, 7.2 if preset == "brain-31p" else 7.3, 60)
    fids = [
        fid_of({**MUSCLE, "Pi": (4, pi_shift(each), 14, [(0, 1)])}, centre=-1) for each in truth
    ]
    value, sd = napari_mrsi.fit(scan(noisy(np.array(fids), 0.4, 60)), prior=preset).derived["pH"][0]
    assert np.abs(value.ravel() - truth).max() < 0.03
    assert 0.7 < np.std((value.ravel() - truth) / sd.ravel()) < 1.3


def test_magnesium_has_its_spread_and_a_peak_that_is_not_seen_gives_no_ph():
    peaks = {name: peak for name, peak in MUSCLE.items() if name != "Pi"}
    derived = napari_mrsi.fit(scan(noisy(fid_of(peaks), 0.4, 200)), prior="muscle-31p").derived
    assert derived["Mg"].estimate.value.mean() == pytest.approx(
        magnesium_millimolar(-16.2, CONSTANTS)[0], 0.02
    )
    assert spread_over_sd(derived["Mg"].estimate) == pytest.approx(1, abs=0.15)
    assert np.isnan(derived["pH"].estimate.value).mean() > 0.95


def heart(flips, **header):
    """A true PCr/ATP of 2, seen through saturation and beside blood."""

    def voxel(flip):
        atp = 5 * steady_state(1.0, flip, 3.1) + 0.11 * 6
        peaks = {name: (atp, *MUSCLE[name][1:]) for name in ("gATP", "aATP", "bATP")}
        peaks["PCr"] = (10 * steady_state(1.0, flip, 5.8), *MUSCLE["PCr"][1:])
        return fid_of(peaks | {"2P": (3, 5.4, 20, [(0, 1)]), "3P": (3, 6.3, 20, [(0, 1)])})

    fids = noisy(np.array([voxel(flip) for flip in flips]), 0.15, len(flips))
    return scan(fids, header=header, affine=np.diag([20, 20, 20, 1]))


def holds_the_truth(estimate):
    return 0.88 < np.mean(np.abs(estimate.value - 2) < 1.96 * estimate.sd) < 1


def test_the_corrected_ratio_is_the_truth_within_its_sd():
    result = napari_mrsi.fit(heart([40] * 150, RepetitionTime=1.0, ExcitationFlipAngle=40))
    assert result.ratio("PCr", "ATP").value.mean() < 1.4
    for name in ("PCr/ATP corrected", "PCr/gATP corrected"):
        assert holds_the_truth(result.derived[name].estimate)
    for name in ("PCr/ATP blood-corrected", "PCr/ATP saturation-corrected"):
        assert 1.4 < result.derived[name].estimate.value.mean() < 1.9


def test_a_flip_angle_map_is_followed(tmp_path):
    flips = np.linspace(15, 80, 100)
    data = heart(flips, RepetitionTime=1.0)
    nibabel.Nifti1Image(flips[:, None, None], data.geometry.affine).to_filename(tmp_path / "b1.nii")
    result = napari_mrsi.fit(data, phosphorus={"flip_angle_file": str(tmp_path / "b1.nii")})
    assert holds_the_truth(result.derived["PCr/ATP corrected"].estimate)


@pytest.mark.parametrize(
    ("value", "header"),
    [
        (1.0, {}),
        (400.0, {}),
        (1.0, {"ExcitationFlipAngle": 30}),
        (100.0, {"ExcitationFlipAngle": 30}),
    ],
)
def test_a_flip_angle_map_in_another_unit_is_warned_of(tmp_path, value, header):
    data, path = heart([30] * 4, RepetitionTime=1.0, **header), tmp_path / "b1.nii"
    nibabel.Nifti1Image(np.full((4, 1, 1), value), data.geometry.affine).to_filename(path)
    with pytest.warns(napari_mrsi.MrsiWarning, match="taken as degrees"):
        napari_mrsi.fit(data, phosphorus={"flip_angle_file": str(path)})


@pytest.mark.parametrize(
    ("header", "words", "remedy"),
    [
        ({"ExcitationFlipAngle": 40}, "no RepetitionTime.*--tr-s", {"tr_s": 1}),
        ({"ExcitationFlipAngle": 40, "RepetitionTime": 1000}, "absurd Repetition", {"tr_s": 1}),
        ({"RepetitionTime": 1, "ExcitationFlipAngle": 0}, "absurd Excit", {"flip_angle_deg": 40}),
    ],
)
def test_a_missing_or_absurd_field_is_named_and_can_be_supplied(header, words, remedy):
    data = heart([40] * 2, **header)
    result = napari_mrsi.fit(data)
    assert "PCr/ATP corrected" not in result.derived and "Not corrected" in " ".join(result.notes)
    with pytest.raises(MrsiError, match=words):
        napari_mrsi.fit(data, phosphorus={"saturation_correction": True})
    corrected = napari_mrsi.fit(data, phosphorus=remedy).derived["PCr/ATP corrected"]
    np.testing.assert_allclose(corrected.estimate.value, 2, rtol=0.1)


def test_the_constants_can_be_changed():
    data = heart([40] * 2, RepetitionTime=1.0, ExcitationFlipAngle=40)
    alike = {"t1_s": {"pcr": 2, "ATP": 2}, "blood_atp_per_dpg": 0}
    result = napari_mrsi.fit(data, phosphorus=alike)
    corrected = result.derived["PCr/ATP saturation-corrected"]
    np.testing.assert_allclose(corrected.estimate, result.ratio("PCr/ATP"))
    assert "PCr/ATP corrected" not in result.derived and "PCr 2" in corrected.method
    with pytest.raises(MrsiError, match="no metabolite named 'Cr'"):
        napari_mrsi.fit(data, phosphorus={"t1_s": {"Cr": 2}})
