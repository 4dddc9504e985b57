"""The command ``napari-mrsi dynamic``, which is ``fit`` for a time course."""

from napari_mrsi.cli.fit import ResultFolder, ScanPath, fit_and_write
from napari_mrsi.cli.options import Anatomy, Anonymise, Overwrite, Workers, with_settings_flags
from napari_mrsi.settings.fit import FitSettings


@with_settings_flags
def command(
    settings: FitSettings,
    data: ScanPath,
    out: ResultFolder,
    anatomy: Anatomy = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    anonymise: Anonymise = False,
) -> None:
    """Fit a time course: the amplitudes of every frame, and rate maps.

    --kinetics chooses the kinetic model that gives the rates. Without it, only the frames are
    fitted.
    """
    # The text "none" means that each frame is fitted without a kinetic model, whereas None would
    # mean that the frames are averaged.
    settings = settings.with_overrides(
        {"dynamic": {"kinetics": settings.dynamic.kinetics or "none"}}
    )
    fit_and_write(data, anatomy, workers, settings, out, overwrite, anonymise)
