"""Remakes docs/images: the window on the samples, by the tutorial's steps, and the figures.

make pictures
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from PIL import Image

from napari_mrsi.viewer.work.fitting import fitting_of

IMAGES = Path(__file__).parent / "images"
SAMPLES = Path(__file__).parent.parent / "sample_data"
SEPTUM, LESION, HEALTHY = (4, 5, 1), (4, 5, 0), (9, 9, 0)


def rest(state):
    from qtpy.QtTest import QTest

    for _ in range(2):
        while not state.tasks.is_idle:
            QTest.qWait(50)
        QTest.qWait(700)


def open_sample(name, theme):
    import napari

    from napari_mrsi.viewer.launch import open_window
    from napari_mrsi.viewer.workbench import open_workbench

    napari.settings.get_settings().appearance.theme = theme
    viewer = open_window(SAMPLES / name / "csi.nii.gz", SAMPLES / name / "anatomy.nii.gz", None)
    state = open_workbench(viewer).state
    rest(state)
    return state


def take(state, name):
    rest(state)
    picture = state.viewer.screenshot(canvas_only=False, flash=False)
    Image.fromarray(picture[..., :3]).save(IMAGES / f"{name}.png", optimize=True)


def heart():
    from napari_mrsi.viewer.files.exporting import export_figure

    state = open_sample("heart", "dark")
    take(state, "opened")
    state.select_voxel(SEPTUM)
    fitting_of(state).fit_grid()
    take(state, "window")
    export_figure(state, IMAGES / "figure.png")
    rest(state)
    state.viewer.close()
    with Image.open(IMAGES / "figure.png") as whole:
        small = whole.convert("RGB").reduce(2)
    small.save(IMAGES / "figure.png", optimize=True)


def brain():
    state = open_sample("brain", "light")
    state.select_voxel(HEALTHY)
    state.select_voxel(LESION, add=True)
    fitting_of(state).fit_grid()
    take(state, "brain")
    state.viewer.close()


def calf():
    state = open_sample("calf", "dark")
    state.change_settings(dynamic={"kinetics": "recovery"}, prior="muscle-31p")
    state.select_voxel((2, 1, 0))
    fitting_of(state).fit_grid()
    take(state, "time-course")
    state.viewer.close()


def figures():
    """The planner's plot, and the papers' figures, which take some minutes."""

    def run(*words):
        subprocess.run([sys.executable, "-m", *map(str, words)], cwd=SAMPLES.parent, check=True)

    asked = ["--averages", 4, "--error-percent", 3, "--share-percent", 80, "--overwrite"]
    run(
        "napari_mrsi",
        "plan",
        SAMPLES / "heart/csi.nii.gz",
        *asked,
        "--plot",
        IMAGES / "planner.png",
    )
    for benchmark, *part in (["gabr", "curves"], ["santarelli"], ["dong"], ["lenkinski"]):
        run(f"benchmarks.{benchmark}", *part)
        for picture in (SAMPLES.parent / "benchmarks" / "output").glob(f"{benchmark}*.png"):
            shutil.copy(picture, IMAGES)


if __name__ == "__main__":
    os.environ["NAPARI_CONFIG"] = ""  # napari's defaults, and your own settings are left alone
    IMAGES.mkdir(exist_ok=True)
    for name in sys.argv[1:] or ("heart", "brain", "calf", "figures"):
        globals()[name]()
