"""Only the state changes an open scan."""

from dataclasses import FrozenInstanceError, fields

import pytest

from napari_mrsi.analysis.first_look import TOTAL_SIGNAL
from napari_mrsi.viewer.state.writing import write


def test_a_scan_in_use_and_its_run_are_read_only(user, samples):
    user.open(samples / "heart" / "csi.nii.gz")
    user.press(user.bench.actions_bar.fit_grid)
    state, scan = user.state, user.state.scan
    state.show_map("PCr")
    assert TOTAL_SIGNAL in scan.extra_maps and len(scan.run_map_names) > 1
    for target in (scan, scan.run):
        for name in (field.name for field in fields(target) if not field.name.startswith("_")):
            assert not isinstance(getattr(target, name), list | dict | set), name
            with pytest.raises(FrozenInstanceError):
                setattr(target, name, None)
    for name in ("scan", "scans"):
        with pytest.raises(AttributeError):
            setattr(state, name, None)
    with pytest.raises(AttributeError, match="OpenScan has no field voxels"):
        write(scan, voxels=((0, 0, 0),))
