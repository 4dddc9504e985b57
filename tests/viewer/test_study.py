"""An export holds the study: the regions, their values, and how the anatomy lay."""

import shutil

import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import Qt

from napari_mrsi.cli import main
from napari_mrsi.viewer.regions.rows import regions_of
from tests import regional
from tests.viewer.test_tools import at, click_row, draw_box


def table(panel):
    return [[panel.table.text(r, c) for c in range(6)] for r in range(panel.table.rowCount())]


def same_by_command(data, folder, again):
    assert (
        main(["fit", str(data), "--settings", str(folder / "run.json"), "--out", str(again)]) == 0
    )
    assert (again / "regions.csv").read_text() == (folder / "regions.csv").read_text()


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_septum_on_a_moved_anatomy_comes_back_as_it_was(user, samples, tmp_path, request, real):
    folder = (
        request.getfixturevalue("shared") / "heart-31p/subject-b" if real else samples / "heart"
    )
    data, anatomy = (
        folder / n for n in (("csi.dcm", "cine") if real else ("csi.nii.gz", "anatomy.nii.gz"))
    )
    z = 0 if real else 1
    user.open(data, anatomy)
    user.press(user.bench.actions_bar.fit_grid)
    scan, panel = user.state.scan, user.bench.panel("Regions")
    x, y = np.argwhere(scan.run.result.status[..., z] == "ok").mean(axis=0).round().astype(int)
    user.click((x, y, z))
    if real:
        user.viewer.dims.set_point(0, 3)
    draw_box(user, (x - 0.3, y - 0.8, z), (x + 0.4, y + 0.9, z))
    user.type(panel.name, "septum")
    user.press(panel.paint)
    user.drag(user.canvas, at(user, (x + 1.5, y - 1, z)), at(user, (x + 1.5, y + 1, z)))
    user.press(panel.done)
    user.choose(panel.reference, "Painted 1")
    unmoved = table(panel)
    user.type(user.bench.panel("Shift").anatomy.boxes[2], "4")
    before = table(user.bench.panel("Regions"))
    assert before[0][0] == "septum" and "±" in before[0][3] and before != unmoved
    assert scan.unexported_work == ["results", "regions", "the anatomy's move"]
    user.press(user.bench.actions_bar.export, choosing=tmp_path / "out")
    assert not scan.unexported_work
    picture = user.picture(*user.viewer.layers)

    user.press(user.menu("Close this scan"))
    user.viewer.layers.clear()
    user.wait()
    user.open(tmp_path / "out")
    scan = user.state.scan
    assert table(panel) == before and scan.selected_voxel == (x, y, z) and not scan.unexported_work
    assert panel.reference.currentText() == "Painted 1" and not user.asked
    assert np.mean(np.abs(user.picture(*user.viewer.layers) - picture).max(axis=2) > 8) < 0.002
    same_by_command(data, tmp_path / "out", tmp_path / "again")
    assert "septum" in (tmp_path / "out" / "report.html").read_text().partition("The whole grid")[0]

    # The same file again stays where it was moved to, as its regions do.
    if not real:
        user.open(anatomy)
        assert (
            table(panel) == before and not scan.unexported_work and any(scan.regions_and_offset[1])
        )

    # The shape can still be edited, and closing then asks.
    layer = user.viewer.layers["Drawn"]
    layer.data = [layer.data[0] + (0, 2, 0)]
    user.wait()
    assert table(panel)[0][0] == "septum" and table(panel)[0] != before[0]
    user.agrees = False
    user.press(user.menu("Close this scan"))
    assert user.asked == [f"Not yet exported for {scan.name}: regions."]


def test_loaded_labels_give_the_values_of_the_command_line_and_survive_their_files(user, tmp_path):
    from napari_mrsi.io.scans.files import write_spectra

    made, home = regional.chest(), tmp_path / "subject"
    home.mkdir()
    labels = made.write_labels(home / "labels.nii.gz")
    write_spectra(made.scan(0.3), data := tmp_path / "scan.nii.gz")
    assert main(["fit", str(data), "--regions", str(labels), "--out", str(tmp_path / "cli")]) == 0
    user.open(data, regional.write_fine(home / "t1.nii", 1.0 + made.labels, made.voxel_mm))
    assert "sees 54.9 mL (box 16)" in user.bench.spectrum.heading.text()
    panel = user.bench.panel("Regions")
    user.press(panel.load, choosing=labels)
    user.press(user.bench.actions_bar.fit_grid)
    user.press(user.bench.actions_bar.export, choosing=tmp_path / "out")
    expected = pd.read_csv(tmp_path / "cli" / "regions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "regions.csv"), expected)

    user.press(user.menu("Close this scan"))
    shutil.rmtree(home)
    user.open(tmp_path / "out")
    assert "is gone or has changed" in user.messages("warning")[-1]
    assert [row[0] for row in table(panel)] == list(made.names)
    # Two regions of one name are one.
    click_row(user, panel.table, 1)
    click_row(user, panel.table, 2, Qt.KeyboardModifier.ControlModifier)
    user.type(panel.name, "heart")
    assert user.state.scan.run.result.region_result.names == ("wall", "heart")
    assert len(regions_of(user.state).rows) == 3
    user.press(user.bench.actions_bar.export, choosing=tmp_path / "joined")
    same_by_command(data, tmp_path / "joined", tmp_path / "again")
