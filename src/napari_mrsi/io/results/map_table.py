"""maps.csv: one row for each voxel, with every ratio and derived map. kinetics.csv: the rates."""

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

MAP_TABLE, RATE_TABLE = "maps.csv", "kinetics.csv"
_ENDINGS = ("", "_sd", "_sd_percent", "_status", "_limit", "_unit")
_BLOCK = 1024


def write_map_table(
    fit: Fit, maps: Sequence[Map], path: Path, work: Work, times_s: NDArray | None = None
) -> None:
    """With ``times_s``, the fit is of all frames, and each voxel has a row for each."""
    status, reason = fit.values.status, fit.values.reason
    timing = [] if times_s is None else ["frame", "time_s"]
    columns = (shown.name + ending for shown in maps for ending in _ENDINGS)
    heading = csv_line(["x", "y", "z", *timing, "status", *columns, "reason"])
    units = [csv_line([shown.unit]) if shown.unit else "" for shown in maps]
    statuses = np.array([kind.label for kind in Status], object)
    reasons = {code: Reason(code).label for code in np.unique(reason).tolist()}
    # Without the mark, Excel reads UTF-8 as the local code page.
    encoding = "ascii" if (heading + "".join(units)).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        file.write(heading + "\n")
        for block in in_blocks(np.arange(status.size), _BLOCK):
            work.report("Writing the table of maps", int(block[0]), status.size)
            at = np.unravel_index(block, status.shape)
            cells = [index.astype(str).tolist() for index in at]
            if times_s is not None:
                cells.append([f"{time_s:.8g}" for time_s in times_s[at[3]]])
            cells.append(statuses[status[at]].tolist())
            cells += [_cells(shown, at, unit) for shown, unit in zip(maps, units, strict=True)]
            cells.append([reasons[code] for code in reason[at].tolist()])
            file.writelines(",".join(row) + "\n" for row in zip(*cells, strict=True))


def _cells(shown: Map, at: tuple[NDArray, ...], unit: str) -> list[str]:
    """One map's columns in each of these voxels. Only those with a number are formatted."""
    value, sd, verdict, limit = (x[at] for x in (*shown.estimate, shown.status, shown.limit))
    labels = np.array([kind.label for kind in Verdict], object)
    cells = np.array([f"NaN,NaN,NaN,{label},NaN," for label in labels], object)[verdict]
    if (filled := ~(np.isnan(value) & np.isnan(limit))).any():
        with np.errstate(all="ignore"):
            percent = 100 * sd / np.abs(value)
        columns = np.array([value, sd, percent, labels[verdict], limit], object)[:, filled]
        text = "%.8g,%.6g,%.4g,%s,%.6g,\n" * int(filled.sum()) % tuple(columns.T.ravel())
        cells[filled] = [line + unit for line in spell_non_finite(text).splitlines()]
    return cells.tolist()


def write_rate_table(rates: Sequence[Map], path: Path) -> None:
    statuses = [rate.plain_status for rate in rates]

    def rows() -> Iterator[tuple]:
        for voxel in np.ndindex(rates[0].value.shape):
            for rate, status in zip(rates, statuses, strict=True):
                reason = Reason(int(rate.reason[voxel])) & ~Reason.RATE_UNDETERMINED
                if not reason and rate.status[voxel] == Verdict.UNDETERMINED:
                    reason = Reason.RATE_UNDETERMINED
                numbers = (array[voxel] for array in rate.estimate)
                verdict = Status(int(status[voxel])).label, reason.label
                yield *voxel, rate.name, *numbers, rate.unit, *verdict

    write_sheet(path, ("x", "y", "z", "name", "value", "sd", "unit", "status", "reason"), rows())
