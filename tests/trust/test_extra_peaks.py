"""A peak that the model lacks is added, mapped and named; and a healthy scan grows none."""

from dataclasses import replace

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.model.fit_maps import map_names_of
from napari_mrsi.model.map import MapKind
from napari_mrsi.pipeline import prepare
from napari_mrsi.quantitation.averaging import fit_mean_spectra
from napari_mrsi.quantitation.choice import chi2_threshold
from napari_mrsi.quantitation.fitting import ScanFitter
from napari_mrsi.runtime.threads import Work
from tests.challenge import quest
from tests.contradictions import rows, simulate
from tests.tumours import make_grid

ABSCESS = {
    "succinate": 4, "acetate": 8, "Lac": 10, "Lip": 20, "NAA": 0, "NAAG": 0, "Cr": 1, "PCr": 1,
    "GPC": 0.3, "PCh": 0.2, "Glu": 3, "Ins": 1,
}  # fmt: skip
SEMI_LASER = {"sequence": "semi-laser", "echo_time_ms": 32}


def warning(result, code="peak-added"):
    return " ".join(each.text for each in result.messages if each.code == code)


def added(result):
    return [peak.name for peak in result.scan_model.extra_peaks]


@pytest.mark.parametrize(("tried", "freedom"), [(1, 1), (40, 1), (40, 6)])
def test_noise_is_beyond_chance_once_in_a_thousand(tried, freedom):
    draws = np.random.default_rng(0).chisquare(freedom, (100_000, tried)).max(axis=1)
    assert np.mean(draws > chi2_threshold(tried, freedom)) == pytest.approx(1e-3, rel=0.3)


def test_succinate_is_not_taken_for_glutamate(shared):
    result = quest(shared.parent / "cases" / "unknown-peak" / "scan.nii.gz")
    assert np.median(result.ratio("Glu/tCr").value) == pytest.approx(1.25, rel=0.1)
    assert "2.40 ppm (perhaps succinate" in warning(result) and result.counts["ok"] == 25


@pytest.mark.parametrize(
    ("molecule", "mm", "name"),
    [
        ("pyruvate", 4, "Peak2.36"), ("acetate", 4, "Peak1.91"), ("ethanol", 16, "Peak1.18"),
        ("propylene glycol", 16, "Peak1.14"),
    ],
)  # fmt: skip
def test_a_small_lesion_gets_its_peak_mapped_and_named(molecule, mm, name):
    grid = make_grid(0.16, 3, lesion={molecule: mm})
    result = quest(grid.scan)
    assert added(result)[0] == name and molecule in warning(result)
    ratio = result.ratio(name, "tCr").value[..., 0]
    assert ratio[grid.tumour].min() > 2 * ratio[~grid.tumour].max()


def test_mannitol_in_the_whole_grid_is_found():
    result = quest(make_grid(1, 3, lesion={"mannitol": 16}).scan)
    assert added(result) == ["Peak3.76"] and "mannitol" in warning(result)


def test_a_list_of_peaks_does_not_take_a_lesions_acetate_for_naa():
    lesion = {"acetate": 8, "NAA": 2, "NAAG": 0.3}
    grid = make_grid(0.3, 3, lesion=lesion, echo_ms=144, size=6)
    result = prepare(grid.scan, prior="brain-1h").run()
    naa = result.amplitude("NAA").value[..., 0]
    assert "Peak1.91" in added(result) and "Peak1.91/Cr" in map_names_of(result, MapKind.RATIO)
    assert np.median(naa[grid.tumour]) < 0.35 * np.median(naa[~grid.tumour])


def test_a_peak_beside_naa_in_a_real_brains_lesion_is_found(shared):
    scan = napari_mrsi.load(shared / "brain-1h" / "csi.nii.gz")
    healthy, lesion, fids = quest(scan), np.s_[5:8, 5:8, 0], scan.fids
    moved = np.exp(2j * np.pi * 0.07 * scan.sampling.frequency_mhz * scan.sampling.times_s())
    for x, y in np.ndindex(3, 3):  # half of the voxel's own NAA, at 2.08 ppm
        fids[5 + x, 5 + y, 0] += healthy.fitted((5 + x, 5 + y, 0)).components["NAA"] * moved / 2
    result = quest(scan.with_fids(fids))
    assert result.scan_model.extra_peaks[0].ppm == pytest.approx(2.08, abs=0.015)
    ratios = result.ratio("tNAA/tCr").value[lesion] / healthy.ratio("tNAA/tCr").value[lesion]
    assert np.median(ratios) == pytest.approx(1, abs=0.1)


@pytest.fixture(scope="module")
def abscess():
    grid = make_grid(0.25, 3, lesion=ABSCESS, echo_ms=144, size=4)
    return grid, quest(grid.scan)


def test_acetate_does_not_pass_for_naa_in_an_abscess(abscess):
    grid, result = abscess
    assert sorted(added(result)) == ["Peak1.91", "Peak2.40"]
    healthy_naa = np.median(result.amplitude("tNAA").value[~grid.tumour])
    assert result.amplitude("tNAA").value[grid.tumour].max() < 0.1 * healthy_naa
    # Areas go by protons, of which acetate has three and succinate four.
    acetate = np.median(result.amplitude("Peak1.91").value[grid.tumour])
    assert acetate / np.median(result.amplitude("tCr").value[~grid.tumour]) == pytest.approx(1, 0.2)
    ratio = np.median(result.ratio("Peak1.91/Peak2.40").value[grid.tumour])
    assert ratio == pytest.approx(3 * 8 / (4 * 4), rel=0.15)


def test_added_peaks_survive_reopening_and_serve_a_mean_spectrum(abscess, tmp_path):
    grid, result = abscess
    napari_mrsi.save_result(result, tmp_path / "result")
    report = (tmp_path / "result" / "report.html").read_text(encoding="utf-8")
    assert "Map of Peak2.40" in report and "Most Peak2.40" in report
    again = napari_mrsi.load_result(tmp_path / "result")
    assert again.scan_model.extra_peaks == result.scan_model.extra_peaks
    assert again.basis.names == result.basis.names and "Peak2.40" not in again.basis.names
    work, weights = Work(1), grid.tumour.reshape(1, -1).astype(float)
    fitter = ScanFitter.from_fit(again, again.data, work)
    mean = fit_mean_spectra(fitter, again, again.data, weights, work).amplitude("Peak2.40").value
    assert mean.item() == pytest.approx(result.amplitude("Peak2.40").value[grid.tumour].mean(), 0.1)


def test_a_preset_gains_the_peak_and_a_table_as_written_only_a_warning():
    (scan,), settings, truths = simulate(rows("muscle-31p")["an extra peak"], 24)
    result = prepare(scan, **settings).run()
    (peak,) = result.scan_model.extra_peaks
    assert peak.ppm == pytest.approx(4.1, abs=0.1) and "Pi at another pH" in warning(result)
    truth = [each["Pi"].amount / each["PCr"].amount for each in truths]
    assert np.median(result.ratio("Pi/PCr").value.ravel() / truth) == pytest.approx(1, abs=0.1)

    as_written = prepare(scan, adapt=False, **settings).run()
    assert not added(as_written) and "followed as written" in warning(as_written, "peak-lacking")


@pytest.mark.parametrize("row", ["lineshape", "ischaemia in part"])
def test_a_lopsided_line_or_a_pi_that_differs_by_voxel_is_no_extra_peak(row):
    subject = rows("muscle-31p")[row]
    (scan,), settings, _ = simulate(replace(subject, snr=200), 32)
    assert not prepare(scan, **settings).survey().fitter.scan_model.extra_peaks


@pytest.mark.parametrize(
    ("path", "settings"),
    [
        ("brain-1h/csi.nii.gz", {"fitter": "quest"}), ("brain-1h/csi.nii.gz", {}),
        ("brain-1h-48/csi.nii.gz", {}),
        ("brain-1h-48/csi.nii.gz", {"fitter": "quest", "simulation": SEMI_LASER}),
        ("vendors/philips/svs.dcm", {}),
        ("vendors/philips/svs.dcm", {"fitter": "quest"}), ("heart-31p/subject-a/csi.dcm", {}),
        ("heart-31p/subject-b/csi.dcm", {}),
    ],
)  # fmt: skip
def test_a_real_volunteer_grows_no_peak(shared, path, settings):
    assert not prepare(shared / path, **settings).survey().fitter.scan_model.extra_peaks
