"""Lists the scans of a batch, from a table, from file patterns or from a BIDS folder.

BIDS (the Brain Imaging Data Structure) is a standard layout for a study's files. Its file names are
made of key-value pairs called *entities*, and a suffix: ``sub-01_acq-press_svs.nii.gz``. The
suffixes ``_mrsi`` and ``_svs`` mark spectroscopy scans, and ``_mrsref`` marks a water scan.
"""

import glob
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from unicodedata import normalize

from napari_mrsi.io.flags import all_flags
from napari_mrsi.io.folders import safe_file_stems
from napari_mrsi.io.results import is_result
from napari_mrsi.io.scans.sidecars import nifti_stem, read_sidecar_values
from napari_mrsi.io.settings import resolve_user_path
from napari_mrsi.io.tables import TABLE_SUFFIXES, cell_name, read_rows
from napari_mrsi.io.text import code_page_warnings
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import normalise_name
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.selection import Choices, expand_choices
from napari_mrsi.runtime.errors import MrsiError

_BIDS_SCAN_NAME = re.compile(r"(sub-.+_(?:mrsi|svs))\.nii(?:\.gz)?", re.IGNORECASE)
_FILE_EXTENSION = re.compile(r"(\.[a-z]\w{0,3})?(\.gz)?$", re.IGNORECASE)
_HEADING_SYNONYMS = {"file": "data", "path": "data", "scan": "name", "ratios": "ratio"}
_MAX_RESULT_DEPTH = 3
"""A file in a result folder is at most this many levels down, as in maps/ratio/FILE."""


@dataclass(frozen=True)
class BatchScan:
    """One scan of a batch.

    Attributes
    ----------
    name
        The name of the scan's result folder.
    data, anatomy
        The paths of the spectra and of the anatomical image.
    flags
        The settings of this scan alone: each flag's name, with its value as text.
    base_folder
        The folder that relative paths in ``flags`` start from.
    labels
        The user's own columns, such as a group, which are copied to the cohort's table.
    spectra
        The spectra, if they have been read already.
    messages
        Warnings that came up while the scan was listed.
    """

    name: str
    data: Path
    anatomy: Path | None = None
    flags: Mapping[str, str] = field(default_factory=dict)
    base_folder: Path = Path()
    labels: Mapping[str, str] = field(default_factory=dict)
    spectra: Spectra | None = None
    messages: tuple[Message, ...] = ()


def list_scans(
    sources: Sequence[str], *, anonymise: bool = False, has_water: bool = False
) -> list[BatchScan]:
    """Return the scans that the user's arguments stand for, with absolute paths and unique names.

    ``sources`` is one table, one BIDS folder, or any number of paths and patterns. A scan that has
    no name yet is named after its path or, with ``anonymise``, numbered. A BIDS scan is paired with
    its water scan, unless ``has_water`` says that the batch's settings already name one.
    """
    first_path = Path(sources[0]).absolute()
    if len(sources) == 1 and first_path.is_file() and first_path.suffix.lower() in TABLE_SUFFIXES:
        scans = _scans_from_table(first_path)
    elif len(sources) == 1 and any(first_path.glob("sub-*/")):
        scans = _scans_from_bids(first_path, has_water)
    else:
        scans = [BatchScan("", path) for path in dict.fromkeys(_expand_patterns(sources))]

    default_names = _names_from_paths([scan.data for scan in scans], sources)
    if anonymise:
        default_names = [f"scan-{number:03}" for number in range(1, len(scans) + 1)]
    folder_names = safe_file_stems(
        scan.name or default for scan, default in zip(scans, default_names, strict=True)
    )
    return [replace(scan, name=name) for scan, name in zip(scans, folder_names, strict=True)]


def list_indices_as_scans(
    path: Path, data: Spectra, choices: Choices, anatomy: Path | None
) -> list[BatchScan]:
    """Return a batch scan for each index of the extra dimensions whose choice is "each".

    For ``--select dyn=each``, the scans are named dyn-0, dyn-1 and so on.
    """
    selections = expand_choices(data, choices)
    # A selection may also hold a range of indices, as text. Only single indices go into the name.
    single_indices = [
        {dimension: index for dimension, index in selection.items() if isinstance(index, int)}
        for selection in selections
    ]
    largest_index = max(index for indices in single_indices for index in indices.values())
    n_digits = len(str(largest_index))
    return [
        BatchScan(
            "_".join(f"{dimension}-{index:0{n_digits}}" for dimension, index in indices.items()),
            path,
            anatomy,
            flags={"select": ";".join(f"{name}={index}" for name, index in selection.items())},
            labels={dimension: str(index) for dimension, index in selection.items()},
            spectra=data,
        )
        for selection, indices in zip(selections, single_indices, strict=True)
    ]


def _expand_patterns(sources: Sequence[str]) -> list[Path]:
    """Return the absolute paths that the sources name or, if they have wildcards, match."""
    paths = []
    for source in sources:
        if Path(source).exists() or not glob.has_magic(source):
            # A missing file stays in the list. It fails later, without stopping the other scans.
            paths.append(Path(source).absolute())
            continue
        pattern = str(Path(source).expanduser())
        matching_names = glob.glob(pattern, recursive=True)  # noqa: PTH207
        matches = sorted(Path(name).absolute() for name in matching_names)
        # On a rerun, the pattern could also match the spectra and maps that the first run wrote.
        matches = [path for path in matches if not _is_part_of_a_result(path)]
        if not matches:
            raise MrsiError("No file matches this pattern", "Check the pattern", source)
        paths += matches
    return paths


def _is_part_of_a_result(path: Path) -> bool:
    """Return whether the path is a result folder or lies inside one."""
    return any(map(is_result, (path, *list(path.parents)[:_MAX_RESULT_DEPTH])))


def _names_from_paths(paths: Sequence[Path], sources: Sequence[str]) -> list[str]:
    """Return a name for each path: the part below the common folder, without the extension.

    For the pattern ``study/*/csi.nii``, the file ``study/a/csi.nii`` is named ``a_csi``. The common
    folder never goes past a pattern's first wildcard. So a scan keeps its name when more files
    match the pattern later.
    """
    pattern_roots = [
        Path(*takewhile(lambda part: not glob.has_magic(part), Path(source).parts)).absolute()
        for source in sources
        if glob.has_magic(source)
    ]
    folders = [*pattern_roots, *(path.parent for path in paths)]
    common_depth = 0
    for names_at_level in zip(*(folder.parts for folder in folders), strict=False):
        if len(set(names_at_level)) > 1:
            break
        common_depth += 1
    return [_FILE_EXTENSION.sub("", "_".join(path.parts[common_depth:]), count=1) for path in paths]


def _scans_from_bids(root: Path, has_water: bool) -> list[BatchScan]:
    """Return the spectroscopy scans of a BIDS folder, labelled with their subject and session."""
    scans = []
    for path in sorted((*root.glob("sub-*/mrs/*"), *root.glob("sub-*/ses-*/mrs/*"))):
        match = _BIDS_SCAN_NAME.fullmatch(path.name)
        if match is None:
            continue
        name = match[1]
        # Only an image of the same session is used. In another session the subject lay elsewhere
        # in the scanner.
        images = sorted((path.parent.parent / "anat").glob("sub-*_T1w.nii*"))
        entities = dict(re.findall(r"(?:^|_)(sub|ses)-([^_]+)", name))
        labels = {"subject": entities.get("sub", ""), "session": entities.get("ses", "")}
        labels = {column: value for column, value in labels.items() if value}
        scan = BatchScan(name, path, images[0] if images else None, labels=labels)
        scans.append(scan if has_water else _with_bids_water(scan, root))
    if not scans:
        raise MrsiError(
            "No scan here is named as in BIDS: sub-*/[ses-*/]mrs/*_mrsi or *_svs.nii.gz",
            "Give a pattern in quotes, or a table of scans",
            root,
        )
    return scans


def _with_bids_water(scan: BatchScan, root: Path) -> BatchScan:
    """Return the scan with its water scan, or with a warning if the choice is not clear.

    The water scan is the file that the scan's JSON sidecar names, or else the ``_mrsref`` file
    whose name is most like the scan's.
    """
    candidates = _water_scans_in_sidecar(scan.data, root)
    if not candidates:
        water_scans = sorted(scan.data.parent.glob("*_mrsref.nii*"))
        if not water_scans:
            return scan
        candidates = _best_matching_water_scans(scan.data, water_scans)
    if len(candidates) == 1:
        return replace(scan, flags={"water": str(candidates[0])})
    text = (
        f"{scan.name} has no water scan, since no single _mrsref file clearly belongs to it. Name "
        "one as ReferenceSignal in its sidecar, or give a table of scans with a column 'water'."
    )
    return replace(scan, messages=(Message.warning("bids-water", text),))


def _water_scans_in_sidecar(scan_path: Path, root: Path) -> list[Path]:
    """Return the existing files that the scan's sidecar names as ``ReferenceSignal``."""
    try:
        references = read_sidecar_values(scan_path).get("ReferenceSignal") or []
    except MrsiError:  # a faulty sidecar is reported when the scan is fitted
        references = []
    if not isinstance(references, list):
        references = [references]
    paths = [root / str(reference).removeprefix("bids::") for reference in references]
    return [path for path in paths if path.is_file()]


def _best_matching_water_scans(scan_path: Path, water_scans: Sequence[Path]) -> list[Path]:
    """Return the water scans whose names match the scan's best: none, one, or several equals.

    A water scan must have the scan's nucleus (``nuc``). No other entity may contradict the scan's,
    except for the acquisition's label (``acq``). The best match has the most entities in common
    with the scan, and then the fewest entities in all.
    """
    scan_entities = _entities(scan_path)
    scores = {}
    for path in water_scans:
        entities = _entities(path)
        is_compatible = all(
            scan_entities.get(key, value) == value
            for key, value in entities.items()
            if key != "acq"
        )
        if is_compatible and scan_entities.get("nuc", "1H") == entities.get("nuc", "1H"):
            scores[path] = len(scan_entities.items() & entities.items()), -len(entities)
    best_matches = [path for path, score in scores.items() if score == max(scores.values())]

    if len(best_matches) == 1 and "acq" in scan_entities:
        water_label = _entities(best_matches[0]).get("acq")
        if water_label not in (None, scan_entities["acq"]):
            # With another label, the water scan may belong to another scan in the same folder.
            folder = scan_path.parent
            scan_paths = [path for path in folder.iterdir() if _BIDS_SCAN_NAME.fullmatch(path.name)]
            if len(scan_paths) != 1:
                return []
    return best_matches


def _entities(path: Path) -> dict[str, str]:
    """Return the key-value pairs in a BIDS file name, such as ``{"sub": "01"}``."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_]+)", nifti_stem(path)))


def _scans_from_table(path: Path) -> list[BatchScan]:
    """Return a scan for each row of a table. Empty rows and comment rows (#) are skipped."""
    rows = read_rows(path)
    # Headings are compared after `normalise_name`, so that "Delay ms" means "delay-ms".
    standard_names = {
        normalise_name(name): name for name in ("data", "name", "anatomy")
    } | _HEADING_SYNONYMS
    standard_names |= {normalise_name(flag.name): flag.name for flag in all_flags()}
    heading_index, columns = _find_headings(rows, standard_names, path)

    scans = []
    for row_index, row in enumerate(rows[heading_index + 1 :], heading_index + 1):
        filled_cells = [cell for cell in row if cell]
        if not filled_cells or filled_cells[0].startswith("#"):
            continue
        if len(row) > len(columns):
            address = cell_name(row_index, len(row) - 1)
            raise MrsiError(
                f"{address} has no heading", "Put quotes round any cell that holds a comma", path
            )
        cells = {
            column: cell for column, cell in zip(columns, row, strict=False) if column and cell
        }
        if "data" not in cells:
            address = cell_name(row_index, columns.index("data"))
            raise MrsiError(f"{address} is empty", "Give the scan's path, or remove the row", path)
        scans.append(_scan_from_cells(cells, standard_names.values(), path.parent))
    if not scans:
        raise MrsiError("The table lists no scan", "Add a row for each scan", path)

    all_cells = (cell for row in rows[heading_index:] for cell in row)
    encoding_warnings = code_page_warnings(path, all_cells)
    return [replace(scan, messages=encoding_warnings) for scan in scans]


def _find_headings(
    rows: Sequence[Sequence[str]], standard_names: Mapping[str, str], path: Path
) -> tuple[int, list[str]]:
    """Return the index of the first row that has the heading "data", and that row's headings.

    A heading is replaced by its standard name, if it has one.
    """
    for index, row in enumerate(rows):
        columns = [standard_names.get(normalise_name(cell), cell) for cell in row]
        if "data" in columns:
            if repeated := [column for column in columns if column and columns.count(column) > 1]:
                raise MrsiError(f"Two columns stand for '{repeated[0]}'", "Keep only one", path)
            return index, columns
    raise MrsiError("No column is headed 'data'", "Put that heading above the scans' paths", path)


def _scan_from_cells(
    cells: Mapping[str, str], standard_columns: Collection[str], folder: Path
) -> BatchScan:
    """Return the scan for one row's filled cells. Paths are relative to the table's ``folder``."""
    flags = {}
    labels = {}
    for column, cell in cells.items():
        if column not in standard_columns:
            labels[column] = normalize("NFC", cell)
        elif column not in ("name", "data", "anatomy"):
            flags[column] = cell
    return BatchScan(
        cells.get("name", ""),
        resolve_user_path(folder, cells["data"]),
        resolve_user_path(folder, cells["anatomy"]) if "anatomy" in cells else None,
        flags=flags,
        base_folder=folder,
        labels=labels,
    )
