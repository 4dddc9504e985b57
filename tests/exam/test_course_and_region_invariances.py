"""What must not change a number of a time course or of a region."""

import warnings

import numpy as np
import pytest
import tomli_w

import napari_mrsi
from napari_mrsi.analysis.maps import named_map
from napari_mrsi.analysis.regions.table import with_regions
from napari_mrsi.io.scans.files import write_spectra
from napari_mrsi.pipeline import prepare
from napari_mrsi.report.summary import summaries
from napari_mrsi.runtime.threads import Work
from tests import regional, series
from tests.exam.made import assert_same_numbers

pytestmark = pytest.mark.usefixtures("quick_reports")
LABELS = np.array([1, 1, 1, 2, 2, 2]).reshape(6, 1, 1)


def dynamic(data, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", napari_mrsi.MrsiWarning)
        return napari_mrsi.dynamic(data, **settings)


def calf():
    """Three voxels work, and three rest."""
    depletion = np.array([0.5, 0.4, 0.15, 0, 0, 0])
    scan = series.calf(6, 25, n_points=256, times_s=8.0 * np.arange(45), depletion=depletion)[0]
    return scan, {"kinetics": "recovery"}


def kidney():
    """The bolus reaches each voxel at a time of its own, so their frames' weights would differ."""
    flips = np.full(24, 12.0)
    signals = series.injection(np.linspace(0.01, 0.05, 6), flips, flips)
    for voxel in range(6):
        signals[:, voxel] = np.pad(signals[:, voxel], ((0, 0), (voxel, 0)))[:, :24]
    scan = series.carbon_scan(*signals, 0.004 * signals.max())
    return scan, {"kinetics": "pyruvate", "frame_time_s": 2.0, "flip_angle_deg": 12.0}


def in_groups(flat):
    settings = {"dynamic": {key: flat[key] for key in flat if key != "flip_angle_deg"}}
    if "flip_angle_deg" in flat:
        settings["phosphorus"] = {"flip_angle_deg": flat["flip_angle_deg"]}
    return settings


@pytest.fixture(scope="module", params=[calf, kidney])
def course(request, tmp_path_factory):
    """The scan's file, its settings, and the result for the whole grid."""
    scan, flat = request.param()
    path = tmp_path_factory.mktemp("course") / "scan.nii.gz"
    write_spectra(scan, path)
    return path, flat, dynamic(path, **in_groups(flat), regions=LABELS)


def assert_same_course(found, expected, where=..., sds=1e-3):
    assert_same_numbers(found, expected, where, sds)
    assert_same_numbers(found.frames, expected.frames, where, sds)
    assert list(found.rates) == list(expected.rates) != []
    for name, (value, sd) in expected.rates.items():
        np.testing.assert_array_equal(
            *(named_map(r, name).status[where] for r in (found, expected))
        )
        is_ok = named_map(expected, name).status[where] == 0
        errors = (found.rates[name].value - value)[where] / sd[where]
        np.testing.assert_allclose(errors[is_ok], 0, atol=sds)


def assert_same_rows(found, expected, sds=0.01):
    assert [row[:3] for row in found] == [row[:3] for row in expected] != []
    for row, wanted in zip(found, expected, strict=True):
        assert (row.status, row.voxels, row.headline) == (
            wanted.status,
            wanted.voxels,
            wanted.headline,
        ), row
        if wanted.value_status == "determined":
            assert row[3:5] == pytest.approx(wanted[3:5], abs=sds * wanted.sd), row


@pytest.mark.parametrize("chosen", [[2], [0, 5]])
def test_a_mask_changes_no_voxels_course(course, chosen):
    path, flat, whole = course
    mask = np.isin(np.arange(6), chosen).reshape(6, 1, 1)
    assert_same_course(dynamic(path, **in_groups(flat), mask=mask), whole, mask)


def test_one_voxel_has_the_course_that_it_has_in_the_grid(course):
    path, flat, whole = course
    alone = prepare(path, **in_groups(flat)).run_voxel((2, 0, 0))
    for name in (*whole.rates, *whole.settings.ratios):
        found, expected = named_map(alone, name), named_map(whole, name)
        assert found.value.item() == pytest.approx(expected.value[2].item(), rel=1e-4), name
    np.testing.assert_allclose(
        alone.frames.values.amplitude[0], whole.frames.values.amplitude[2], 1e-4, 1e-6
    )


def test_exporting_reopening_and_refitting_a_course_changes_nothing(course, tmp_path):
    path, _, whole = course
    folder = napari_mrsi.save_result(whole, tmp_path / "out")
    reopened = napari_mrsi.load_result(folder)
    assert_same_course(reopened, whole, sds=0)
    assert summaries(reopened) == summaries(whole)
    np.testing.assert_array_equal(reopened.scan_model.frame_weights, whole.scan_model.frame_weights)
    for data, settings in (
        (path, folder),
        (whole.frames.data, whole.settings),
        (folder / "spectra/data.nii.gz", folder),
    ):
        again = dynamic(data, settings=settings)
        assert_same_course(again, whole, sds=0.01)
        assert_same_rows(again.regions, whole.regions)


def test_a_courses_settings_count_alike_from_anywhere(course, tmp_path, run):
    path, flat, whole = course
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in flat.items()]
    assert run("dynamic", path, "--out", tmp_path / "out", *flags)[0] == 0
    (tmp_path / "settings.toml").write_text(tomli_w.dumps(in_groups(flat)))
    assert_same_course(napari_mrsi.load_result(tmp_path / "out"), whole)
    assert_same_course(dynamic(path, settings=tmp_path / "settings.toml"), whole)


def test_a_resting_muscle_serves_as_a_reference_and_counts_in_the_summary():
    scan, settings = calf()
    result = dynamic(scan, **settings, regions=LABELS, reference_region="2")
    ratio, is_resting = result.ratio("PCr/ATP").value, LABELS == 2
    assert result.counts["ok"] == 6 and named_map(result, "tau_s").status[is_resting].all()
    relative = named_map(result, "Relative PCr/ATP").value
    np.testing.assert_allclose(relative, ratio / ratio[is_resting].mean(), rtol=1e-6)
    assert np.isfinite(named_map(result, "z of PCr/ATP").value).all()
    assert np.isnan(named_map(result, "Relative tau_s").value).all()
    entries = {entry["map"]: entry for entry in summaries(result)}
    assert entries["PCr/ATP"]["median"] == pytest.approx(np.median(ratio))
    assert entries["tau_s"]["voxels"] <= 3


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    made, folder = regional.brain(), tmp_path_factory.mktemp("head")
    write_spectra(made.scan(1.5), folder / "scan.nii.gz")
    asked = {"regions": made.write_labels(folder / "labels.nii"), "reference_region": "white"}
    return folder / "scan.nii.gz", asked, regional.fit(folder / "scan.nii.gz", **asked)


def test_a_mask_around_a_region_changes_none_of_its_means(head):
    path, asked, whole = head
    mask = np.zeros((14, 14, 1), bool)
    mask[5:12, 3:10] = True
    masked = regional.rows(regional.fit(path, **asked, mask=mask))
    for method in ("mean", "mean-spectrum"):
        for name in ("Cho/NAA", "Cho"):
            row, wanted = (each["lesion", name, method] for each in (masked, regional.rows(whole)))
            assert row[3:5] == pytest.approx(wanted[3:5], abs=0.05 * wanted.sd)


def test_regions_are_the_same_after_export_refit_or_measuring_anew(head, tmp_path):
    path, _, whole = head
    folder = napari_mrsi.save_result(whole, tmp_path / "out")
    reopened = napari_mrsi.load_result(folder)
    np.testing.assert_equal(list(map(list, reopened.regions)), list(map(list, whole.regions)))
    for again in (
        with_regions(reopened, reopened.region_result.labels, Work()).result,
        regional.fit(path, settings=folder),
        regional.fit(whole.data, settings=whole.settings),
        regional.fit(folder / "spectra/data.nii.gz", settings=folder),
    ):
        assert_same_rows(again.regions, whole.regions)


def test_regions_count_alike_from_flags_and_whatever_the_apodisation(head, tmp_path, run):
    path, asked, whole = head
    flags = "--regions", asked["regions"], "--reference-region", "white", "--apodise-hz", 4
    assert run("fit", path, "--out", tmp_path / "out", "--zero-fill", 2, *flags)[0] == 0
    assert_same_rows(napari_mrsi.load_result(tmp_path / "out").regions, whole.regions)
