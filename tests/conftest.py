import gc
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# With napari and numba loaded, Python's frequent searches for garbage take a tenth of the time.
gc.set_threshold(100_000)

ROOT = Path(__file__).parent.parent


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep each file's tests on one worker, and all the viewer's too, since they share a window."""
    for item in items:
        file = item.nodeid.partition("::")[0]
        group = "viewer" if file.startswith("tests/viewer") else file
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Simulated basis sets are cached; not among the user's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def _shared_conversions(tmp_path_factory):
    from tests.sharing import share_conversions

    with pytest.MonkeyPatch.context() as patch:
        share_conversions(patch, tmp_path_factory.mktemp("conversions"))
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real scans, which is not part of the repository."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real scans in ../shared/data are not here")
    return folder.resolve()


@pytest.fixture(scope="session")
def samples():
    return ROOT / "sample_data"


def _blank_picture(figure, label, **_):
    from napari_mrsi.report.page import Picture

    return Picture("", 1, label)


@pytest.fixture
def unrendered_reports(monkeypatch):
    """The figures of a scan's report are built, but are not turned into pixels."""
    monkeypatch.setattr("napari_mrsi.report.fit_page.picture", _blank_picture)


@pytest.fixture(scope="module")
def quick_reports():
    """Drawing takes most of an export's time, so only the tests that are about it draw."""
    from napari_mrsi.report import fit_page, page

    with pytest.MonkeyPatch.context() as patch:
        for module in (page, fit_page):
            patch.setattr(module, "picture", _blank_picture)
        for name in ("map_figure", "fit_figure", "course_figure"):
            patch.setattr(fit_page, name, lambda *_, **__: None)
        yield
