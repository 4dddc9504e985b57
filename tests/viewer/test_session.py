"""A whole session on a real heart, by mouse and keyboard, against the command line's numbers."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import Qt

import napari_mrsi
from napari_mrsi.cli import main
from napari_mrsi.io.priors.files import write_prior
from napari_mrsi.model.value_text import format_with_sd
from tests.viewer.test_prior_editor import click_cell, enter
from tests.viewer.test_tools import draw_box

RATIO = "PCr/ATP"


@pytest.mark.slow
def test_a_session_on_a_real_heart_gives_the_command_lines_numbers(user, shared, tmp_path):
    heart = shared / "heart-31p" / "subject-b"
    bench, state, bar = user.bench, user.state, user.bench.actions_bar
    converted = tmp_path / "csi.nii.gz"

    def command_line(name, *flags, data=converted):
        """Return the ratio as it should be drawn: a lower limit takes the place of its value."""
        assert main(["fit", str(data), "--out", str(tmp_path / name), *map(str, flags)]) == 0
        value, lower_limit = (
            nib.load(tmp_path / name / "maps" / group / "PCr_over_ATP.nii.gz").get_fdata()
            for group in ("ratio", "ratio_lower_limit")
        )
        return np.where(np.isnan(lower_limit), value, lower_limit)

    def assert_on_screen(expected):
        frame, layer = state.scan.display_frame, user.viewer.layers[RATIO]
        places = (state.rotation.matrix @ frame.centre_mm(v) for v in np.ndindex(8, 8, 1))
        seen = [layer.get_value(place, world=True) for place in places]
        shown = np.isfinite(seen)
        assert layer.visible and shown.sum() > 10
        np.testing.assert_allclose(np.array(seen)[shown], expected.ravel()[shown], rtol=1e-4)

    # Open, fit and click.
    user.press(user.menu("Spectra…"), choosing=heart / "csi.dcm")
    user.press(user.menu("Anatomy in"), choosing=heart / "cine")
    scan, fit = state.scan, bench.panel("Fit")
    state.find_layer("grid", scan).save(str(converted), plugin="napari-mrsi")  # converting is slow
    user.choose(fit.prior, "heart-31p")
    user.press(bar.fit_grid)
    assert_on_screen(command_line("plain", "--prior", "heart-31p", data=heart / "csi.dcm"))
    ratio = napari_mrsi.load_result(tmp_path / "plain").ratio(RATIO)
    best = tuple(map(int, np.unravel_index(np.nanargmin(ratio.sd_percent), (8, 8, 1))))
    user.click(best)
    user.wait()
    assert fit.values.text(1, 0) == RATIO  # the first row is the heading of the ratios
    assert fit.values.text(1, 1) == format_with_sd(ratio.value[best], ratio.sd[best])

    # Edit the prior, which refits the voxel, and fit again.
    prior = bench.panel("Prior")
    user.choose(prior.group, "Amplitude")
    click_cell(user, prior.editor.table, "aATP", "amplitude", "start")
    enter(user, prior.editor.table, "gATP")
    live = scan.fit_at(best).result.ratio(RATIO).value.item()
    user.choose(prior.group, "Shift")
    bench.panel("Fit")
    user.press(bar.fit_grid)
    write_prior(scan.prior, tmp_path / "edited.toml")
    edited = command_line("edited", "--prior", tmp_path / "edited.toml")
    assert_on_screen(edited)
    assert live == pytest.approx(edited[best], rel=1e-3) != ratio.value[best]

    # Draw a region on that voxel.
    regions = bench.panel("Regions")
    draw_box(user, np.subtract(best, (0.45, 0.45, 0)), np.add(best, (0.45, 0.45, 0)))
    user.press(regions.done)
    estimates = {row.method: row for row in scan.run.result.regions if row.map == RATIO}
    assert estimates["mean"].value == pytest.approx(edited[best], rel=1e-4)
    (headline,) = (row for row in estimates.values() if row.headline)
    assert regions.table.text(0, 3) == format_with_sd(headline.value, headline.sd)

    # Shift the grid, and fit it with two fitters.
    user.type(bench.panel("Shift").grid.boxes[2], "0.5")
    bench.panel("Fit")
    flags = (
        "--prior",
        tmp_path / "edited.toml",
        "--grid-shift={}:{}:{}".format(*scan.settings.grid_shift),
    )
    by_fitter = {}
    for title, name in (("AMARES", "amares"), ("VARPRO", "varpro")):
        user.choose(fit.fitter, title)
        user.press(bar.fit_grid)
        by_fitter[name] = command_line(name, *flags, "--fitter", name)
        assert_on_screen(by_fitter[name])
    compare = bench.panel("Compare")
    user.choose(compare.first, "3: amares")
    user.choose(compare.second, "4: varpro")
    user.press(compare.show_map)
    difference = state.map_drawing(scan.shown_map_name).map.value
    both = np.isfinite(difference)
    expected = by_fitter["varpro"] - by_fitter["amares"]
    assert both.sum() > 10
    np.testing.assert_allclose(difference[both], expected[both], atol=1e-3)

    # Export, and reopen.
    bench.panel("Fit")
    user.press(bar.export, choosing=tmp_path / "exported")
    ours, theirs = (pd.read_csv(tmp_path / each / "results.csv") for each in ("exported", "varpro"))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3, atol=1e-3)
    user.press(user.menu("Close"))
    assert len(user.asked) == 1 and state.scan is None
    user.press(user.menu("Result folder"), choosing=tmp_path / "exported")
    assert_on_screen(by_fitter["varpro"])
    user.click(best)
    user.key(Qt.Key.Key_Down)
    assert fit.fitter.currentText() == "VARPRO" and "fit" in bench.spectrum.plot.curves
    assert not user.messages("error")
