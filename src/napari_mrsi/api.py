"""The public functions."""

import warnings
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError, MrsiWarning
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.settings.reading import ReadingHints

Pathish = str | PathLike[str]


def load(path: Pathish, **hints: Any) -> Spectra:
    """Read a scan: NIfTI-MRS, a scanner's file or folder, or a text FID.

    Parameters
    ----------
    path
        The file, or the folder of one scan or of an exam.
    **hints
        What the file does not say: ``bandwidth_hz``, ``frequency_mhz``, ``nucleus``,
        ``centre_ppm``, and ``series`` where a folder holds several scans.

    Returns
    -------
    Spectra

    Raises
    ------
    MrsiError
        Naming the file, the cause and the remedy. Doubts are raised as `MrsiWarning`.

    Examples
    --------
    >>> napari_mrsi.load("sample_data/heart/csi.nii.gz")
    <Spectra: 31P at 49.9 MHz, 10 × 10 × 3 voxels of 512 points>
    """
    from napari_mrsi.io.scans.files import read_spectra

    data = read_spectra(Path(path), ReadingHints.checked(hints))
    _warn(data.warnings)
    return data


def fit(
    data: Spectra | Pathish,
    fitter: str | None = None,
    prior: PriorKnowledge | Pathish | None = None,
    *,
    settings: FitSettings | Pathish | None = None,
    workers: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    **changes: Any,
) -> FitResult:
    """Fit every voxel of a scan.

    Parameters
    ----------
    data
        What `load` returns, or a path.
    fitter
        amares (the default), cfit, varpro, simplex, frequency or quest; or one that another
        package adds.
    prior
        A preset's name, ``"auto"``, a TOML file, a pyAMARES table or a `PriorKnowledge`. By
        default the preset follows the nucleus.
    settings
        A `FitSettings`, a settings file or a result's run.json. Other arguments override it. A
        record brings its mask, water and other files only to the scan that it was made from.
    workers
        Threads; by default one per core. The result does not depend on it.
    progress
        Called with what is being done, and how many of how many units are finished.
    **changes
        Any field of `FitSettings`, such as ``ratios=["PCr/ATP"]`` or ``delay_ms=2.3``. A group
        such as ``processing`` takes a dict. ``mask`` and ``regions`` may also be arrays of the
        grid's shape, and ``water`` what `load` returns.

    Returns
    -------
    FitResult
        A voxel that cannot be fitted raises nothing: it gets a status.

    Raises
    ------
    MrsiError
        For a file that cannot be read, or a setting that does not suit the scan.

    Examples
    --------
    >>> result = napari_mrsi.fit("sample_data/heart/csi.nii.gz", prior="heart-31p")
    >>> value, sd = result.ratio("PCr/ATP")
    >>> print(f"{value[4, 5, 1]:.2f} ± {sd[4, 5, 1]:.2f}, {result.status[4, 5, 1]}")
    1.35 ± 0.04, ok
    """
    return _fitted(data, settings, Work(workers, progress), fitter=fitter, prior=prior, **changes)


def dynamic(
    data: Spectra | Pathish,
    fitter: str | None = None,
    prior: PriorKnowledge | Pathish | None = None,
    *,
    kinetics: str | None = None,
    frame_time_s: float | None = None,
    start_s: float | None = None,
    settings: FitSettings | Pathish | None = None,
    workers: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    **changes: Any,
) -> FitResult:
    """Fit a time course: the amplitudes of every frame, and rates.

    Parameters
    ----------
    data, fitter, prior, settings, workers, progress
        As for `fit`. The frames are the scan's dynamics.
    kinetics
        ``"recovery"``, ``"pyruvate"``, ``"uptake"``, or by default ``"none"``.
    frame_time_s
        The time from one frame to the next, in s; by default from the header.
    start_s
        When recovery or the injection begins, in s from the file's first frame, also where
        ``select`` leaves that out.
    **changes
        As for `fit`. ``dynamic`` takes a dict with ``frames_file`` and ``pulses_per_frame``.

    Returns
    -------
    FitResult
        Of the frames' mean. Its ``frames`` has maps (x, y, z, frame), and its ``rates`` the
        kinetic maps.

    Raises
    ------
    MrsiError
        As `fit` does; also if the scan has no frames, or their times or flip angles are unknown.

    Examples
    --------
    >>> result = napari_mrsi.dynamic("sample_data/calf/csi.nii.gz", kinetics="recovery")
    >>> tau, sd = result.rates["tau_s"]
    >>> print(f"{tau[2, 1, 0]:.0f} ± {sd[2, 1, 0]:.0f} s")
    47 ± 2 s
    """
    from napari_mrsi.io.settings import chosen_settings

    named = {"kinetics": kinetics, "frame_time_s": frame_time_s, "start_s": start_s}
    own = {
        **dict(changes.pop("dynamic", None) or {}),
        **{k: v for k, v in named.items() if v is not None},
    }
    own["kinetics"] = (
        own.get("kinetics") or chosen_settings(settings, {})[0].dynamic.kinetics or "none"
    )
    work = Work(workers, progress)
    return _fitted(data, settings, work, fitter=fitter, prior=prior, dynamic=own, **changes)


def save_result(
    result: FitResult,
    folder: Pathish,
    *,
    overwrite: bool = False,
    anatomy: Pathish | None = None,
    anonymise: bool = False,
) -> Path:
    """Write the result folder, whole or not at all.

    Parameters
    ----------
    result
        What `fit`, `dynamic` or `load_result` returned.
    folder
        A new or an empty folder.
    overwrite
        Replace an earlier result folder. No other kind of folder is ever replaced.
    anatomy
        An image, or a DICOM folder, over which the report draws the maps.
    anonymise
        Leave out identifying header keys and the inputs' names.

    Returns
    -------
    pathlib.Path
        The folder.

    Raises
    ------
    MrsiError
        If the folder holds other files, or cannot be written. Nothing is then changed.

    Examples
    --------
    >>> result = napari_mrsi.fit("sample_data/brain/csi.nii.gz")
    >>> folder = napari_mrsi.save_result(result, "brain", overwrite=True)
    >>> (folder / "maps/ratio/Cho_over_NAA.nii.gz").exists()
    True
    """
    from napari_mrsi.export import export_result

    if result.frame_number is not None or result.values.status.ndim > 3:
        remedy = "Save the result of dynamic itself; its folder holds every frame"
        raise MrsiError("This is a part of a time course", remedy, folder)
    saved = export_result(
        result, Path(folder), overwrite=overwrite, anatomy=anatomy, anonymise=anonymise
    )
    _warn(line for line in saved.warnings if line not in result.warnings)
    return Path(folder)


def load_result(folder: Pathish) -> FitResult:
    """Read a result folder back, with its spectra, fits and settings.

    Parameters
    ----------
    folder
        What this release or an earlier one wrote.

    Returns
    -------
    FitResult

    Raises
    ------
    MrsiError
        If the folder is no result, is damaged, or is of a later release.

    Examples
    --------
    >>> result = napari_mrsi.fit("sample_data/brain/csi.nii.gz")
    >>> folder = napari_mrsi.save_result(result, "brain", overwrite=True)
    >>> napari_mrsi.load_result(folder).counts == result.counts
    True
    """
    from napari_mrsi.io.results import read_result

    return read_result(Path(folder))


def _fitted(
    data: Spectra | Pathish, settings: FitSettings | Pathish | None, work: Work, **changes: Any
) -> FitResult:
    from napari_mrsi.pipeline import prepare

    result = prepare(data, settings, work, **changes).run(work)
    told = getattr(data, "warnings", ())
    _warn((line for line in result.warnings if line not in told), stacklevel=4)
    return result


def _warn(lines: Iterable[str], stacklevel: int = 3) -> None:
    for line in lines:
        warnings.warn(line, MrsiWarning, stacklevel=stacklevel)
