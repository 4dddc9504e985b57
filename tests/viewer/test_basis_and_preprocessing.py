import numpy as np

from napari_mrsi.io.basis.files import read_basis
from napari_mrsi.io.scans.files import read_spectra


def test_the_basis_is_simulated_edited_saved_and_chosen(user, samples, tmp_path):
    user.open(samples / "brain" / "csi.nii.gz")
    panel = user.bench.panel("Basis")
    user.wait()
    assert len(panel.plot.listDataItems()) == 20
    assert "PRESS with an echo time of 288 ms" in panel.message_label.text()

    user.press(panel.fold.heading)
    user.type(panel.recipe.controls["metabolites"].native, "NAA, Cr, 2HG")
    user.press(panel.save, choosing=tmp_path / "three.BASIS")
    assert read_basis(tmp_path / "three.BASIS").names == ("NAA", "Cr", "2HG")
    user.press(panel.file, choosing=tmp_path / "three.BASIS")
    assert user.state.scan.settings.basis == str(tmp_path / "three.BASIS")
    assert "3 signals from three.BASIS" in panel.message_label.text()

    user.open(samples / "heart" / "csi.nii.gz")
    user.press(panel.file, choosing=tmp_path / "three.BASIS")
    assert "nucleus 1H" in panel.message_label.text()
    assert not panel.plot.listDataItems()
    user.press(panel.simulate)
    assert "bATP" in panel.basis.names


def test_the_clicked_voxel_is_shown_before_and_after(user, samples, tmp_path):
    user.open(samples / "brain" / "csi.nii.gz")
    panel = user.bench.panel("Process")
    user.wait()

    def height(curve, shift_ppm):
        ppm, values = panel.plot.curves[curve].getData()
        return np.abs(values[np.abs(ppm - shift_ppm) < 0.08]).max()

    user.click((11, 9, 0))
    assert height("data", 4.68) < 0.2 * height("other 0", 4.68)
    assert height("data", 2.01) > height("data", 3.21)
    user.click((4, 5, 0))
    sharp = height("data", 3.21)
    assert height("data", 2.01) < sharp

    user.type(panel.form.controls["apodise_hz"].native, "10")
    assert user.state.scan.settings.processing.apodise_hz == 10
    assert height("data", 3.21) < 0.6 * sharp
    user.press(panel.save, choosing=tmp_path / "after.nii.gz")
    steps = read_spectra(tmp_path / "after.nii.gz").header["ProcessingApplied"]
    assert [step["Method"] for step in steps] == ["Nuisance peak removal", "Apodization"]

    user.choose(panel.form.controls["lineshape_correction"].native, "ecc")
    assert "needs a water scan" in panel.message_label.text()
    assert not panel.save.isEnabled()
