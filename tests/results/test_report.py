from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from napari_mrsi.analysis.drawing import drawing
from napari_mrsi.model.geometry import Geometry, Image
from napari_mrsi.model.map import Map
from napari_mrsi.model.messages import Message
from napari_mrsi.model.status import Status
from napari_mrsi.model.value_text import format_with_sd
from napari_mrsi.model.values import QUALITY_MAPS
from napari_mrsi.report.figure import map_figure
from napari_mrsi.report.fit_page import fit_page
from napari_mrsi.report.fits import example_voxels
from tests.results.made import made_result

SCRIPT = "<script>x()</script>"


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(content.decode())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_whole_in_itself_shows_text_as_text_and_names_nobody():
    header = {
        "ProtocolName": SCRIPT,
        "SequenceName": "fid_4711815_quixote",
        "PatientName": "Quixote^Alonso",
        "PatientID": "4711815",
        "PatientDoB": "19470929",
        "RepetitionTime": 1.5,
    }
    result = made_result(("=1+1", r"$\bad{$", '"><b>'), ("=1+1/both",), header)
    result = replace(
        result,
        data=replace(result.data, source="/scans/Dulcinea.dcm"),
        messages=(Message.warning("", "/scans/Dulcinea.dcm, born 1947-09-29, is <i>odd"),),
        settings=result.settings.replace(mask="/Sancho/m.nii"),
    )
    page = Page(fit_page(result))
    assert "script" not in page.tags
    assert all(link.startswith(("data:image/", "#")) for link in page.links)
    for text in (SCRIPT, "=1+1", '"><b>', "is <i>odd", "TR 1500 ms", "2.90 T", "Vanhamme"):
        assert text in page.text
    for secret in ("quixote", "4711815", "1947", "dulcinea", "sancho"):
        assert secret not in page.text.lower()


def test_a_fit_with_no_value_still_has_a_report():
    result = made_result(ratios=(), derived_maps={})
    status = np.full_like(result.values.status, Status.EMPTY)
    result = replace(result, values=replace(result.values, status=status))
    assert "No voxel was fitted" in Page(fit_page(result)).text


def test_the_worst_fit_is_among_those_shown():
    result = made_result()
    quality = result.values.quality.copy()
    quality[2, 1, 1, QUALITY_MAPS.index("r_factor")] = 9
    result = replace(result, values=replace(result.values, quality=quality))
    assert result.data.geometry.flat_index((2, 1, 1)) in example_voxels(result)


@pytest.mark.parametrize("way", [1, -1])
def test_a_left_voxel_is_drawn_on_its_marker_at_the_side_labelled_left(way):
    grid = Geometry((5, 3, 1), np.diag([20.0 * way, 20, 20, 1]))
    voxel = (0 if way > 0 else 4, 2, 0)
    values = np.full(grid.shape, np.nan)
    values[voxel] = 1
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = -100, -20, -10
    anatomy = Image(np.zeros((101, 51, 11)), Geometry((101, 51, 11), affine))
    x, y, _ = anatomy.geometry.from_scanner(grid.to_scanner(voxel)).astype(int)
    anatomy.array[x - 4 : x + 5, y - 4 : y + 5] = 1
    drawn = drawing(Map("", values))._replace(colour_range=(1, 2))
    figure = map_figure(drawn, grid, anatomy, colormap="autumn", opacity=0.5)
    figure.canvas.draw()
    panel = figure.axes[0]
    pixels = np.asarray(figure.canvas.buffer_rgba())[:, : int(panel.bbox.x1), :3].astype(int)
    red = pixels[..., 0] - pixels[..., 1] > 100
    assert np.mean(pixels[red][:, 0] > 200) > 0.6  # it lies on white, not on black
    sides = {text.get_text(): text.get_position()[0] for text in panel.texts}
    assert sides["L"] > 0.9
    middle = panel.images[-1].get_transform().transform((grid.to_scanner((2, 1, 0))[0], 0))[0]
    assert np.nonzero(red)[1].min() > middle


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (1.8432, 0.0875, "1.843 ± 0.087"),
        (1160.4, 244.2, "1160 ± 240"),
        (2.5e-9, 1.2e-10, "(2.50 ± 0.12)e-9"),
        (1.0, np.inf, "1.00 ± inf"),
        (np.nan, np.nan, "–"),
    ],
)
def test_a_value_is_rounded_by_its_sd(value, sd, text):
    assert format_with_sd(value, sd) == text
