"""Whether a scan is unsuited to our models is the same after its export and a refit."""

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.model.plausibility import (
    BROKEN_CYCLE_CODE,
    EDITED_CODE,
    NULLED_CODE,
    UNSUITED_SCAN_CODES,
    UNSUPPRESSED_CODE,
)
from napari_mrsi.model.status import Reason
from tests.exam.made import TIMES, assert_same_numbers, codes, fit, grid, metabolites, water, write

pytestmark = pytest.mark.usefixtures("quick_reports")

CONDITIONS = {"dim_5": "DIM_EDIT", "dim_5_header": {"EditCondition": ["OFF", "ON"]}}
INVERSIONS = {"dim_5": "DIM_DYN", "dim_5_header": {"InversionTime": [0.7, 6.0]}}
MEGA, ISIS = {"SequenceName": "svs_mega"}, {"dim_5": "DIM_ISIS"}
SPECIAL = {"dim_5": "DIM_DYN", "SequenceName": "special"}
RESIDUAL = metabolites() + 0.0005 * water()
# The header, the FID or FIDs of the one voxel, the selection, and what makes the scan unsuited.
CASES = {
    "edited by its name": (MEGA, RESIDUAL, {}, EDITED_CODE),
    "the ON condition": (CONDITIONS, [RESIDUAL] * 2, {"edit": "ON"}, EDITED_CODE),
    "the OFF condition": (CONDITIONS | MEGA, [RESIDUAL] * 2, {"edit": "OFF"}, None),
    "the OFF condition by index": (CONDITIONS | MEGA, [RESIDUAL] * 2, {"edit": 0}, None),
    "nulled": (INVERSIONS, [RESIDUAL] * 2, {"dyn": 0}, NULLED_CODE),
    "recovered": (INVERSIONS, [RESIDUAL] * 2, {"dyn": 1}, None),
    "unsuppressed": ({"WaterSuppressed": False}, RESIDUAL + water(), {}, UNSUPPRESSED_CODE),
    "wrongly called unsuppressed": ({"WaterSuppressed": False}, RESIDUAL, {}, None),
    "three ISIS steps": (ISIS, [RESIDUAL] * 8, {"isis": "0:3"}, BROKEN_CYCLE_CODE),
    "one ISIS step": (ISIS, [RESIDUAL] * 8, {"isis": 5}, BROKEN_CYCLE_CODE),
    "all ISIS steps": (ISIS, [RESIDUAL] * 8, {"isis": "0:8"}, None),
    "even transients": (
        SPECIAL,
        [1.5 * RESIDUAL, RESIDUAL / 2] * 8,
        {"dyn": "::2"},
        BROKEN_CYCLE_CODE,
    ),
}


def scan_file(folder, header, fids):
    if isinstance(fids, list):
        samples = np.stack([grid(fid, seed=n) for n, fid in enumerate(fids)], axis=-1)
    else:
        samples = grid(fids)
    return write(folder / "scan.nii", samples, **TIMES, **header)


def assert_unsuited_by(result, code):
    assert codes(result) & set(UNSUITED_SCAN_CODES) == {code} - {None}
    assert bool(result.values.reason.item() & Reason.UNSUITED_SCAN) == (code is not None)


def test_every_kind_of_unsuited_scan_has_a_case():
    assert {case[-1] for case in CASES.values()} == {*UNSUITED_SCAN_CODES, None}


@pytest.mark.parametrize("anonymise", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_verdict_survives_export_and_refit(tmp_path, case, anonymise):
    header, fids, select, code = CASES[case]
    first = fit(scan_file(tmp_path, header, fids), select=select)
    assert_unsuited_by(first, code)
    out = napari_mrsi.save_result(first, tmp_path / "out", anonymise=anonymise)
    exported, reopened = out / "spectra" / "data.nii.gz", napari_mrsi.load_result(out)
    for data, settings in (
        (exported, out / "run.json"),
        (exported, None),
        (first.data, first.settings),
        (reopened.data, reopened.settings),
    ):
        again = fit(data, settings=settings)
        assert_unsuited_by(again, code)
        assert_same_numbers(again, first)


def test_a_cycle_that_convert_broke_is_unsuited_too(tmp_path, run):
    scan, part = scan_file(tmp_path, ISIS, [RESIDUAL] * 8), tmp_path / "part.nii"
    assert run("convert", scan, "--select", "isis=0:3", "--out", part)[0] == 0
    assert_unsuited_by(fit(part), BROKEN_CYCLE_CODE)
