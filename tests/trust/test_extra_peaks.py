"""A peak that the model lacks is added, mapped and named; and a healthy scan grows none."""

from dataclasses import replace

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.pipeline import prepare
from napari_mrsi.quantitation.averaging import fit_mean_spectra
from napari_mrsi.quantitation.choice import beyond_chance
from napari_mrsi.quantitation.fitting import ScanFitter
from napari_mrsi.runtime.threads import Work
from tests.challenge import quest
from tests.contradictions import rows, simulate
from tests.tumours import make_grid

ABSCESS = {
    "succinate": 4, "acetate": 8, "Lac": 10, "Lip": 20, "NAA": 0, "NAAG": 0, "Cr": 1, "PCr": 1,
    "GPC": 0.3, "PCh": 0.2, "Glu": 3, "Ins": 1,
}  # fmt: skip


def warning(result, code="peak-added"):
    return " ".join(each.text for each in result.messages if each.code == code)


def added(result):
    return [peak.name for peak in result.scan_model.extra_peaks]


@pytest.mark.parametrize(("tried", "freedom"), [(1, 1), (40, 1), (40, 6)])
def test_noise_is_beyond_chance_once_in_a_thousand(tried, freedom):
    draws = np.random.default_rng(0).chisquare(freedom, (100_000, tried)).max(axis=1)
    assert np.mean(draws > beyond_chance(tried, freedom)) == pytest.approx(1e-3, rel=0.3)


def test_succinate_is_not_taken_for_glutamate(shared):
    result = quest(shared.parent / "cases" / "unknown-peak" / "scan.nii.gz")
    assert np.median(result.ratio("Glu/tCr").value) == pytest.approx(1.25, rel=0.1)
    assert "2.40 ppm (perhaps succinate" in warning(result) and result.counts["ok"] == 25


@pytest.mark.parametrize(
    ("molecule", "mm", "name"),
    [
        ("pyruvate", 4, "Peak2.36"), ("acetate", 4, "Peak1.91"), ("ethanol", 16, "Peak1.18"),
        ("propylene glycol", 16, "Peak1.14"), ("mannitol", 12, "Peak3.76"),
    ],
)  # fmt: skip
def test_a_small_lesion_gets_its_peak_mapped_and_named(molecule, mm, name):
    grid = make_grid(0.16, 3, lesion={molecule: mm})
    result = quest(grid.scan)
    assert added(result)[0] == name and molecule in warning(result)
    ratio = result.ratio(name, "tCr").value[..., 0]
    assert ratio[grid.tumour].min() > 2 * ratio[~grid.tumour].max()


@pytest.fixture(scope="module")
def abscess():
    grid = make_grid(0.25, 3, lesion=ABSCESS, echo_ms=144, size=4)
    return grid, quest(grid.scan)


def test_acetate_does_not_pass_for_naa_in_an_abscess(abscess):
    grid, result = abscess
    assert sorted(added(result)) == ["Peak1.91", "Peak2.40"]
    healthy_naa = np.median(result.amplitude("tNAA").value[~grid.tumour])
    assert result.amplitude("tNAA").value[grid.tumour].max() < 0.1 * healthy_naa
    # An added peak counts protons, of which acetate has three and succinate four.
    ratio = np.median(result.ratio("Peak1.91/Peak2.40").value[grid.tumour])
    assert ratio == pytest.approx(3 * 8 / (4 * 4), rel=0.15)


def test_added_peaks_survive_reopening_and_serve_a_mean_spectrum(abscess, tmp_path):
    grid, result = abscess
    napari_mrsi.save_result(result, tmp_path / "result")
    again = napari_mrsi.load_result(tmp_path / "result")
    assert again.scan_model.extra_peaks == result.scan_model.extra_peaks
    assert again.basis.names == result.basis.names and "Peak2.40" not in again.basis.names
    work, weights = Work(1), grid.tumour.reshape(1, -1).astype(float)
    fitter = ScanFitter.behind(again, again.data, work)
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
        ("brain-1h-48/csi.nii.gz", {}), ("vendors/philips/svs.dcm", {}),
        ("vendors/philips/svs.dcm", {"fitter": "quest"}), ("heart-31p/subject-a/csi.dcm", {}),
        ("heart-31p/subject-b/csi.dcm", {}),
    ],
)  # fmt: skip
def test_a_real_volunteer_grows_no_peak(shared, path, settings):
    assert not prepare(shared / path, **settings).survey().fitter.scan_model.extra_peaks
