"""Weak, small and impossible regions: what is ok, what leads, and what is not a number."""

import re

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.analysis.maps import named_map
from napari_mrsi.analysis.regions.table import with_regions
from napari_mrsi.io.labels import read_regions
from napari_mrsi.report.regions import estimate_rows, format_region_value, headline, main_maps
from napari_mrsi.runtime.threads import Work
from tests import regional
from tests.regional import BRAIN_PRIOR, brain, fit, muscle, rows

METHODS = ("mean", "mean-spectrum", "unmixed")
TRUTHS = {"PCr/ATP": 3.0, "PCr/gATP": 3.0, "Pi/PCr": 0.15}


def test_ratios_that_are_ok_in_weak_tissue_are_unbiased_and_covered():
    draws = []
    for seed in range(100):
        data, labels = muscle(1.8, seed)
        result = fit(data, prior="muscle-31p", regions=labels, ratios=list(TRUTHS), workers=1)
        assert result.counts["doubtful"] > 50 and result.regions[0].left_out < 3
        draws += result.regions
    for name, truth in TRUTHS.items():
        of_map = [row for row in draws if row.map == name]
        assert sum(row.headline and row.status == "ok" for row in of_map) == 200
        for method in METHODS:
            is_ok = (row for row in of_map if row.method == method and row.status == "ok")
            value, sd = np.reshape([row[3:5] for row in is_ok], (-1, 2)).T
            if method != "mean-spectrum" and name != "PCr/ATP":
                assert not len(value), "single voxels' fits of these signals are biased"
                continue
            assert len(value) > 150 and value.mean() == pytest.approx(truth, rel=0.05)
            assert np.mean(np.abs(value - truth) < 2 * sd) >= 0.9
            assert sd.mean() < 1.6 * value.std()


def test_a_mean_spectrum_has_a_ph_that_no_voxel_has():
    data, labels = muscle(2.6)
    result = fit(data, prior="muscle-31p", regions=labels)
    assert np.isfinite(result.derived["pH"].estimate.value).mean() < 0.1
    row = rows(result)["1", "pH", "mean-spectrum"]
    truth = 6.75 + np.log10((4.85 - 3.27) / (5.69 - 4.85))
    assert (row.status, row.headline) == ("ok", 1) and abs(row.value - truth) < 3 * row.sd


@pytest.mark.parametrize("noise", [0.3, 4.0])
def test_a_region_of_one_voxel_has_that_voxels_value_and_sd(noise):
    labels = np.zeros((14, 14, 1), int)
    labels[8, 6] = 1
    result = fit(brain().scan(noise), prior=BRAIN_PRIOR, regions=labels)
    expected = [array[8, 6, 0] for array in result.ratio("Cho/Cr")]
    own_share = regional.encode(np.kron(labels[..., 0], np.ones((5, 5))), "hamming")[0][8, 6].real
    for method in METHODS[:2]:
        row = rows(result)["1", "Cho/Cr", method]
        assert row[3:5] == pytest.approx(expected, rel=0.01)
        assert row.status == "mixed" and row.purity == pytest.approx(own_share, abs=0.1)


@pytest.mark.parametrize("subject", ["a", "b"])
def test_small_regions_of_real_hearts_lead_with_what_is_determined(shared, subject):
    labels = np.zeros((8, 8, 1), int)
    labels[4, 2], labels[3, 3], labels[4, 3:5], labels[5, 4] = 1, 2, 3, 4
    result = fit(shared / f"heart-31p/subject-{subject}/csi.dcm", regions=labels)
    vague = [row for row in result.regions if row.sd > 0.5 * abs(row.value)]
    assert len(vague) > 10
    for row in vague:
        assert row.status == "doubtful" and not row.headline and "±" not in format_region_value(row)
    for line in estimate_rows(result, main_maps(result), 4):
        for value, sd in re.findall(r"(-?[\d.]+) ± ([\d.]+)", " ".join(line)):
            assert float(sd) <= 0.51 * float(value)
    if subject == "b":
        value, sd = (array[4, 2, 0] for array in result.ratio("PCr/ATP"))
        line = headline([rows(result)["1", "PCr/ATP", method] for method in METHODS])
        start = f"PCr/ATP {value:.2f} ± {sd:.2f} (ratio of signals), mean spectrum, purity"
        assert line.startswith(start)


def test_a_negative_amount_is_never_ok(tmp_path):
    """The second region takes signal away from its voxels, as a wrong label can seem to."""
    made = brain("box")
    labels = np.where(made.labels > 0, 1, 0)
    labels[30:33, 30:45] = 2
    weights = regional.encode(1.0 * (labels == 1) - 0.4 * (labels == 2), "box")[0]
    made = made._replace(clean=weights[..., None] * made.clean[3, 7])
    path = made.write_labels(tmp_path / "l.nii", labels, ())
    result = fit(made.scan(0.1), prior=BRAIN_PRIOR, regions=path, point_spread="box")
    row = rows(result)["2", "NAA", "unmixed"]
    assert row.value < -10 * row.sd
    assert (row.status, row.headline, format_region_value(row)) == ("doubtful", 0, "undetermined")
    assert rows(result)["2", "NAA/Cr", "unmixed"].status == "doubtful"


@pytest.mark.parametrize("spread", ["box", "sinc"])
def test_tissue_fractions_and_regions_rest_on_one_point_spread(tmp_path, spread):
    made = brain(spread)
    labels = np.minimum(made.labels, 2)
    tissue = {
        "segmentation_file": str(
            regional.write_fine(tmp_path / "s_dseg.nii", labels, made.voxel_mm)
        )
    }
    data, mask = made.scan(0.3), np.zeros((14, 14, 1), bool)
    mask[5:8, 5:8] = True
    result, masked = (
        fit(data, prior=BRAIN_PRIOR, concentrations=tissue, mask=each) for each in (None, mask)
    )
    grey, both = (regional.encode(1.0 * part, spread)[0].real for part in (labels == 1, labels > 0))
    expected = np.clip(grey[both > 0.6] / both[both > 0.6], 0, 1)
    drawn_later = read_regions(made.write_labels(tmp_path / "l.nii"))
    for each in (result, masked, with_regions(result, drawn_later, Work()).result):
        fraction = each.derived["grey matter fraction"].estimate.value[..., 0]
        np.testing.assert_allclose(fraction[both > 0.6], expected, atol=0.03)
        (note,) = (note for note in each.notes if note.startswith("The point spread"))
        assert ("the nominal box" in note) == (spread == "box")


def test_the_negative_concentration_of_a_mislabelled_scan_is_not_ok(shared):
    folder = shared.parent / "cases" / "negative-concentration-ok"
    tissue = {"segmentation_file": str(folder / "sub-01_probseg.nii.gz")}
    result = napari_mrsi.fit(
        folder / "scan.nii.gz", water=folder / "water.nii.gz", concentrations=tissue
    )
    negative = [row for row in result.regions if row.value < 0]
    assert negative and {(row.status, row.headline) for row in negative} == {("doubtful", 0)}


def test_a_lesion_of_choline_alone_is_not_made_normal_by_fits_that_lose_their_place():
    for seed in range(4):
        data, labels, is_core = regional.lesion_without_naa(seed, creatine=0.3)
        result = fit(data, regions=labels)
        assert (result.amplitude("Cho").value > result.amplitude("Cr").value)[is_core].all()
        assert not any(
            row.is_reliable and row.value < 5
            for row in result.regions
            if row[:2] == ("2", "Cho/Cr")
        )


def test_a_mean_that_holds_only_the_neighbours_naa_gives_way_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setitem(regional.BRAIN, "lesion", (0.0, 5.0, 3.6))
    made = brain()
    asked = {"ratios": ["Cho/NAA"], "regions": made.write_labels(tmp_path / "l.nii")}
    result = fit(made.scan(0.3), prior=BRAIN_PRIOR, reference_region="lesion", **asked)
    estimates = [rows(result)["lesion", "Cho/NAA", method] for method in METHODS]
    assert estimates[0].value < 3 and not any(row.headline for row in estimates)
    assert re.match(r"Cho/NAA over \d\d+ \(ratio of signals\), unmixed", headline(estimates))


def test_nothing_is_ok_relative_to_a_reference_that_is_undetermined():
    data, labels, _ = regional.lesion_without_naa()
    result = fit(data, regions=labels, reference_region="2")
    assert named_map(result, "Relative Cho/NAA").status.all()
    assert not named_map(result, "Relative Cho/Cr").status[labels == 1].any()
