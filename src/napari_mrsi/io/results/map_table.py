"""Writing two tables of a result folder: maps.csv and kinetics.csv.

maps.csv has a row for each voxel, and six columns for each ratio and derived map. It can be large,
so it is formatted a block of voxels at a time. kinetics.csv has a row for each voxel and each
kinetic map of a time course. docs/results.md describes the columns of maps.csv.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.io.sheets import csv_line, spell_non_finite, write_sheet
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.map import Map
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.verdict import Verdict
from napari_mrsi.runtime.threads import Work, in_blocks

MAP_TABLE_FILE = "maps.csv"
RATE_TABLE_FILE = "kinetics.csv"
_COLUMN_SUFFIXES = ("", "_sd", "_sd_percent", "_status", "_limit", "_unit")
"""The six columns of a map are headed by its name with these suffixes."""
_RATE_COLUMNS = ("x", "y", "z", "name", "value", "sd", "unit", "status", "reason")
_ROWS_PER_BLOCK = 1024


def write_map_table(
    fit: Fit, maps: Sequence[Map], path: Path, work: Work, times_s: NDArray | None = None
) -> None:
    """Write maps.csv.

    ``times_s`` is given if the fit holds all the frames of a time course. The table then has a row
    for each frame of each voxel.
    """
    status, reason = fit.values.status, fit.values.reason
    time_columns = [] if times_s is None else ["frame", "time_s"]
    map_columns = [map_.name + suffix for map_ in maps for suffix in _COLUMN_SUFFIXES]
    heading = csv_line(["x", "y", "z", *time_columns, "status", *map_columns, "reason"])
    units = [csv_line([map_.unit]) if map_.unit else "" for map_ in maps]
    status_labels = np.array([member.label for member in Status], object)
    reason_labels = {code: Reason(code).label for code in np.unique(reason).tolist()}

    # Excel reads UTF-8 as the local code page unless the file starts with a byte order mark.
    encoding = "ascii" if (heading + "".join(units)).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        file.write(heading + "\n")
        for block in in_blocks(np.arange(status.size), _ROWS_PER_BLOCK):
            work.report("Writing the table of maps", int(block[0]), status.size)
            indices = np.unravel_index(block, status.shape)  # x, y, z and any frame

            columns = [index.astype(str).tolist() for index in indices]
            if times_s is not None:
                columns.append([f"{time_s:.8g}" for time_s in times_s[indices[3]]])
            columns.append(status_labels[status[indices]].tolist())
            for map_, unit in zip(maps, units, strict=True):
                columns.append(_format_map_cells(map_, indices, unit))
            columns.append([reason_labels[code] for code in reason[indices].tolist()])
            file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def _format_map_cells(map_: Map, indices: tuple[NDArray, ...], unit: str) -> list[str]:
    """Return one text for each of some voxels, with the map's six cells joined by commas."""
    value, sd = (array[indices] for array in map_.estimate)
    verdict = map_.status[indices]
    limit = map_.limit[indices]
    labels = np.array([member.label for member in Verdict], object)

    # Formatting numbers is slow. A voxel without numbers gets a ready-made text for its verdict.
    texts = np.array([f"NaN,NaN,NaN,{label},NaN," for label in labels], object)[verdict]
    has_number = ~(np.isnan(value) & np.isnan(limit))
    if has_number.any():
        with np.errstate(all="ignore"):
            sd_percent = 100 * sd / np.abs(value)
        cells = np.array([value, sd, sd_percent, labels[verdict], limit], object)[:, has_number]
        # One call formats all the other voxels, a line for each.
        template = "%.8g,%.6g,%.4g,%s,%.6g,\n" * int(has_number.sum())
        lines = spell_non_finite(template % tuple(cells.T.ravel())).splitlines()
        texts[has_number] = [line + unit for line in lines]
    return texts.tolist()


def write_rate_table(rates: Sequence[Map], path: Path) -> None:
    """Write kinetics.csv, for kinetic maps (x, y, z)."""
    write_sheet(path, _RATE_COLUMNS, _rate_rows(rates))


def _rate_rows(rates: Sequence[Map]) -> Iterator[tuple]:
    """Yield a row of kinetics.csv for each voxel and each kinetic map."""
    statuses = [rate.verdicts_as_status for rate in rates]
    for voxel in np.ndindex(rates[0].value.shape):
        for rate, status in zip(rates, statuses, strict=True):
            # "Rate undetermined" is given as the reason only if the spectrum itself has none.
            reason = Reason(int(rate.reason[voxel])) & ~Reason.RATE_UNDETERMINED
            if not reason and rate.status[voxel] == Verdict.UNDETERMINED:
                reason = Reason.RATE_UNDETERMINED

            value, sd = (array[voxel] for array in rate.estimate)
            status_label = Status(int(status[voxel])).label
            yield *voxel, rate.name, value, sd, rate.unit, status_label, reason.label
