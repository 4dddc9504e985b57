"""The manual's code and commands run, and its links lead somewhere."""

import doctest
import re
import shlex
import shutil

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi import cli
from napari_mrsi.model.value_text import format_three_figures
from napari_mrsi.report.summary import summaries
from tests.conftest import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r"^```(python|console)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=name_of)
def test_code_and_commands_run(page, samples, tmp_path, monkeypatch, quick_reports):
    shutil.copytree(samples, tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, name_of(page), "exec"), names)  # noqa: S102
            continue
        commands = re.findall(r"^\$ (.*)", text.replace("\\\n", " "), re.MULTILINE)
        assert commands
        for command in commands:
            program, *arguments = shlex.split(command, comments=True)
            assert program == "napari-mrsi" and cli.main(arguments) == 0, command


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def links(page):
    for target in re.findall(r"\]\(([^)\s]+)\)", page.read_text(encoding="utf-8")):
        if "://" not in target:
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        assert not anchor or anchor in anchors(target), (target, anchor)


def test_every_page_is_listed():
    listed = {to for index in ("README.md", "docs/validation.md") for to, _ in links(ROOT / index)}
    assert [name_of(page) for page in PAGES if page not in listed] == ["README.md"]


def documented():
    for name in napari_mrsi.__all__:
        yield from doctest.DocTestFinder().find(getattr(napari_mrsi, name), name)


@pytest.mark.parametrize("test", [t for t in documented() if t.examples], ids=lambda t: t.name)
def test_the_references_examples_run(test, samples, tmp_path, monkeypatch, quick_reports):
    shutil.copytree(samples, tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    test.globs = {"napari_mrsi": napari_mrsi, "np": np}
    assert not doctest.DocTestRunner().run(test).failed


def test_a_notebook_shows_a_table_in_which_names_stay_text():
    prior = napari_mrsi.PriorKnowledge(peaks=[{"name": "A&B", "shift_ppm": 4.8}])
    noise = np.random.default_rng(0).normal(0, 0.1, (5, 256, 2)) @ [1, 1j]
    fids = np.exp((2j * np.pi * 240 - 40) * np.arange(256) / 2000) + noise
    data = napari_mrsi.Spectra.from_array(fids, 1 / 2000, 50.0, "31P", delay_s=0.0)
    result = napari_mrsi.fit(data, prior=prior)
    median = np.median(result.amplitude("A&B").value[result.status == "ok"])
    assert f"<th>A&amp;B<td>{median:.3g}" in result._repr_html_()
    assert all(len(repr(each)) < 100 for each in (result, result.data, result.amplitude("A&B")))


def test_a_notebook_has_the_terminals_medians(samples):
    result = napari_mrsi.fit(samples / "heart/csi.nii.gz")
    for row in summaries(result):
        if row["kind"] != "quality" and row["voxels"]:
            median, sd = (format_three_figures(row[key]) for key in ("median", "median_sd"))
            cells = f"<td>{median}<td>{sd}<td>{row['voxels']}"
            assert cells in re.sub(r"[\[\]]", "", result._repr_html_())


def test_a_key_outside_its_group_is_told_where_it_belongs(samples):
    with pytest.raises(napari_mrsi.MrsiError, match=r"phosphorus=\{'flip_angle_deg'"):
        napari_mrsi.fit(samples / "heart/csi.nii.gz", flip_angle_deg=30)


@pytest.mark.parametrize(
    ("shape", "dwell_s", "words"), [((64,), 0, "positive"), ((1, 1, 1, 64, 3), 1e-3, "extra_dims")]
)
def test_an_array_that_is_no_scan_is_refused(shape, dwell_s, words):
    with pytest.raises(napari_mrsi.MrsiError, match=words):
        napari_mrsi.Spectra.from_array(np.ones(shape), dwell_s, 50.0, "31P")
