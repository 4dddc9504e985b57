"""A mask or regions that were given as arrays stay with a result's settings, as files do."""

import numpy as np
import pytest

import napari_mrsi
from tests.exam.made import DWELL, MHZ, TIMES, codes, fit, grid, image, metabolites

pytestmark = pytest.mark.usefixtures("quick_reports")

MASK = np.array([1, 0, 1, 1]).reshape(4, 1, 1)
LABELS = np.array([1, 1, 2, 2]).reshape(4, 1, 1)


def scan(seed=0):
    fids, affine = grid(metabolites(), (1, 1, 1, 1), seed=seed), np.diag([10.0, 10, 10, 1])
    return napari_mrsi.Spectra.from_array(fids, DWELL, MHZ, "1H", header=TIMES, affine=affine)


def masked(result):
    return np.flatnonzero(result.status == "masked").tolist()


def regions_of(result):
    return result.region_result.names if result.region_result else ()


@pytest.fixture(scope="module")
def first():
    return fit(scan(), mask=MASK, regions=LABELS)


def test_a_refit_keeps_them(first, tmp_path):
    out = napari_mrsi.save_result(first, tmp_path / "out")
    reopened, second = napari_mrsi.load_result(out), fit(first.data, settings=first.settings)
    for data, settings in (
        (first.data, first.settings),
        (scan(), first.settings.replace(skip_ms=1)),
        (second.data, second.settings),
        (reopened.data, reopened.settings),
        (out / "spectra" / "data.nii.gz", out / "run.json"),
    ):
        again = fit(data, settings=settings)
        assert masked(again) == [1] and regions_of(again) == regions_of(first) != ()
        assert codes(again) == codes(first)


def test_each_can_be_replaced_or_cleared(first, tmp_path):
    cleared = fit(first.data, settings=first.settings.replace(mask=None))
    assert masked(cleared) == [] and regions_of(cleared) == regions_of(first)
    cleared = fit(first.data, settings=first.settings.replace(regions=None))
    assert masked(cleared) == [1] and regions_of(cleared) == ()
    for other in (1 - MASK, image(tmp_path / "mask.nii", 1 - MASK)):
        assert masked(fit(first.data, settings=first.settings, mask=other)) == [0, 2, 3]


def test_they_are_not_brought_to_another_scan(first):
    other = fit(scan(seed=1), settings=first.settings)
    assert masked(other) == [] and regions_of(other) == ()
    assert "its --mask, --regions were left out" in " ".join(other.warnings)


def test_changing_the_array_afterwards_changes_no_record():
    mask = MASK.copy()
    result = fit(scan(), mask=mask)
    mask[:] = 1
    assert masked(fit(result.data, settings=result.settings)) == [1]
