import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

from napari_mrsi.settings.reading import ReadingHints
from napari_mrsi.viewer.files import open_dialogs
from tests.io.made import dicom_series, nifti_mrs, noise, peak_ppm, stored_line, tilted


def asked(kind):
    (dialog,) = (w for w in QApplication.topLevelWidgets() if isinstance(w, kind) and w.isVisible())
    return dialog


def test_what_a_text_file_lacks_is_asked_for(user, tmp_path, monkeypatch):
    monkeypatch.setattr(open_dialogs, "_last_hints", ReadingHints())
    np.savetxt(tmp_path / "fid.txt", stored_line().conj().view("f4").reshape(-1, 2))
    user.open(tmp_path / "fid.txt")
    dialog = asked(open_dialogs.HintsDialog)
    for key, text in (("bandwidth_hz", "2000"), ("frequency_mhz", "123,2")):
        user.qtbot.keyClicks(dialog.form.controls[key].native, text + "\r")
    user.press(dialog.confirm)
    assert "Give the nucleus" in dialog.complaint.text() and not user.state.scans
    user.qtbot.keyClicks(dialog.form.controls["nucleus"].native, "1h")
    user.press(dialog.confirm)
    assert peak_ppm(user.state.scan.original_spectra) == pytest.approx(2.01, abs=0.003)


def test_an_exam_is_listed_to_choose_from(user, tmp_path):
    for number, slices in ((2, 3), (3, 5)):
        dicom_series(tmp_path / "dicom", np.ones((8, 8, slices)), tilted(), number)
    nifti_mrs(tmp_path / "csi.nii.gz")
    user.open(tmp_path)
    dialog = asked(open_dialogs.ExamDialog)
    table = dialog.table
    assert [table.text(row, 0) for row in range(3)] == ["spectra", "image", "image"]
    for row in (1, 2):  # the second image in place of the first
        middle = table.visualItemRect(table.item(row, 1)).center()
        user.qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=middle)
    user.press(dialog.confirm)
    assert user.state.scan.anatomy.array.shape == (8, 8, 5)


def test_each_edit_condition_opens_as_a_scan(user, tmp_path):
    array = noise((1, 1, 1, 256, 2))
    keys = {"dim_5": "DIM_EDIT", "dim_5_header": {"EditCondition": ["ON", "OFF"]}}
    user.open(nifti_mrs(tmp_path / "mega.nii", array, **keys))
    user.press(user.menu("Pick among"))
    dialog = asked(open_dialogs.PickDialog)
    user.choose(dialog.boxes["edit"], "each, as its own scan")
    user.press(dialog.confirm)
    for index, scan in enumerate(user.state.scans[1:]):
        np.testing.assert_array_equal(scan.original_spectra.fids, array[..., index].conj())
    assert len(user.state.scans) == 3 and "edit=1" in user.state.scan.name
