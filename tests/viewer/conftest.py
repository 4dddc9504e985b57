import gc

import pytest

from napari_mrsi.viewer.launch import has_display

_PAUSES = (
    "canvas.map_layers._HIDDEN_LAYER_DELAY_MS",
    "canvas.side_planes._AFTER_THE_SPECTRUM_MS",
    "panels.fit._TABLE_DELAY_MS",
    "voxel.spectrum._AFTER_THE_MAP_MS",
)


@pytest.fixture(scope="session")
def _window():
    """One real window for all tests, since making one takes seconds."""
    if not has_display():
        pytest.skip("there is no display; run the tests under xvfb-run")
    import napari
    from napari import settings

    with pytest.MonkeyPatch.context() as patch:
        # The developer's own settings are neither read nor written.
        patch.setattr(settings, "_SETTINGS", settings.NapariSettings(config_path=None))
        # Otherwise napari spends ten seconds compiling its own drawing of shapes.
        settings.get_settings().experimental.triangulation_backend = "Pure python"
        # One test has fitters warmed up. In the others that would run beside their own fits.
        patch.setattr("napari_mrsi.viewer.work.warming._POLL_MS", 10**9)
        # These only put the drawing in order, and every wait for the window would pay for them.
        for pause in _PAUSES:
            patch.setattr(f"napari_mrsi.viewer.{pause}", 5)
        viewer = napari.Viewer()
        viewer.window.resize(1366, 768)
        yield viewer
        viewer.close()
        gc.unfreeze()


@pytest.fixture
def user(_window, qtbot, monkeypatch, quick_reports):
    """Someone at the window, which has an empty workbench."""
    from tests.viewer.user import User

    someone = User(_window, qtbot, monkeypatch)
    # To guard OpenGL, napari collects garbage at each removal of a layer; so leave it little.
    gc.freeze()
    yield someone
    someone.leave()
