"""The errors that several readers of scans raise.

Two of them are really questions for the user: `MissingFields` and `ChoiceNeeded`. The viewer
catches these and opens a dialog. On the command line, their messages name the flags to give.
"""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Literal, NamedTuple

from napari_mrsi.model.names import join_words
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints

_MAX_SCANS_IN_MESSAGE = 40


class MissingFields(MrsiError):
    """A file can be read only if the user supplies these ``fields`` of `ReadingHints`."""

    fields: tuple[str, ...] = ()

    @classmethod
    def of(cls, fields: Sequence[str], source: str | PathLike[str]) -> "MissingFields":
        """Return the error for the file ``source``, with a message that names the fields."""
        titles = [str(ReadingHints.model_fields[name].title).lower() for name in fields]
        flags = [f"--{name.replace('_', '-')}" for name in fields]
        error = cls(
            f"The file gives no usable {join_words(titles, 'or')}",
            f"Give {join_words(flags, 'and')} (in Python, {join_words(fields, 'and')})",
            source,
        )
        error.fields = tuple(fields)
        return error


class ListedScan(NamedTuple):
    """One scan or image in a list from which the user can choose.

    ``label`` describes it to the user. To open it, read ``path`` with ``series`` as the hint.
    """

    kind: Literal["spectra", "image"]
    label: str
    path: Path
    series: str | None = None


class ChoiceNeeded(MrsiError):
    """A folder or a file holds several ``scans``, and the user must choose one."""

    scans: tuple[ListedScan, ...] = ()

    @classmethod
    def of(cls, scans: Sequence[ListedScan], source: str | PathLike[str]) -> "ChoiceNeeded":
        """Return the error for the folder or file ``source``. Its message lists the scans."""
        listing = "; ".join(
            f"{scan.series or scan.path} ({scan.label})" for scan in scans[:_MAX_SCANS_IN_MESSAGE]
        )
        if len(scans) > _MAX_SCANS_IN_MESSAGE:
            listing += "; …"
        remedy = "Choose one by its path"
        if any(scan.series for scan in scans):
            remedy += ", or with --series"
        error = cls(f"There are {len(scans)} scans here: {listing}", remedy, source)
        error.scans = tuple(scans)
        return error


def k_space_error(evidence: str, export_as: str, source: Path) -> MrsiError:
    """Return the error for CSI that has not been reconstructed.

    ``evidence`` is what shows this, such as "its protocol". ``export_as`` names a better format,
    such as "as DICOM".
    """
    return MrsiError(
        f"This is CSI that is still in k-space, as {evidence} shows. Nothing is wrong with the "
        "file, but it has no voxels yet, and we do not reconstruct",
        f"Export the scanner's reconstruction {export_as}, or reconstruct it and save it as "
        "NIfTI-MRS",
        source,
    )


def cut_short_error(size: int, expected_size: int, source: Path) -> MrsiError:
    """Return the error for a file that has fewer bytes than its header implies."""
    cause = (
        f"The file is cut short: it has {size:,} bytes, and its header promises {expected_size:,}"
    )
    return MrsiError(cause, "Copy or export it again", source)
