"""Writing results.csv, which has a row for each voxel and each metabolite or sum.

For a time course, each frame of each voxel has such rows, and "voxel" below means one frame of one
voxel. docs/results.md describes the columns.

The table of a large grid is long. For speed, the numbers of a whole block of voxels are formatted
in one call, and the rows of voxels without a fit are formatted only once.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.io.sheets import csv_line, spell_non_finite
from napari_mrsi.model.covariances import variances
from napari_mrsi.model.estimate import Estimate
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.runtime.threads import Work, in_blocks

RESULTS_TABLE_FILE = "results.csv"
_METABOLITE_COLUMNS = (
    "name", "amplitude", "amplitude_sd", "shift_ppm", "linewidth_hz", "phase_deg", "status",
    "reason", "shift_ppm_sd", "linewidth_hz_sd",
)  # fmt: skip
"""The columns between the voxel's position and the quality columns."""
_QUALITY_KEY_BY_COLUMN = {
    "snr": "snr",
    "voxel_linewidth_hz": "linewidth_hz",
    "b0_shift_ppm": "b0_shift_ppm",
    "r_factor": "r_factor",
    "noise_sd": "noise_sd",
}
"""The last columns, which describe the whole voxel, with their keys in `FitResult.quality`."""
_VOXELS_PER_BLOCK = 1024
_FITTED = 0
"""The outcome code of every voxel that has a fit; see `_outcome_codes`."""


def write_results_table(
    result: FitResult,
    amplitudes: Mapping[str, Estimate],
    path: Path,
    work: Work,
    times_s: NDArray | None = None,
) -> None:
    """Write results.csv.

    ``amplitudes`` has the amplitude of each name: first the metabolites, and then the sums.
    ``times_s`` is given if the result holds all the frames of a time course.
    """
    shape = result.values.status.shape
    n_voxels = result.values.status.size
    with np.errstate(invalid="ignore"):
        shift_sd = np.sqrt(variances(result.values.shift_covariance))

    # Unfitted voxels with the same outcome have the same rows, apart from their positions.
    outcomes = _outcome_codes(result)
    unique_outcomes, example_voxels = np.unique(outcomes, return_index=True)
    example_rows = _format_rows(result, amplitudes, shift_sd, example_voxels)
    rows_by_outcome = dict(zip(unique_outcomes.tolist(), example_rows, strict=True))

    time_columns = () if times_s is None else ("frame", "time_s")
    heading = ("x", "y", "z", *time_columns, *_METABOLITE_COLUMNS, *_QUALITY_KEY_BY_COLUMN)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(heading) + "\n")
        for voxels in in_blocks(np.arange(n_voxels), _VOXELS_PER_BLOCK):
            work.report("Writing the table", int(voxels[0]), n_voxels)
            fitted_voxels = voxels[outcomes[voxels] == _FITTED]
            fitted_rows = _format_rows(result, amplitudes, shift_sd, fitted_voxels)
            positions = _format_positions(voxels, shape, times_s)
            for position, outcome in zip(positions, outcomes[voxels].tolist(), strict=True):
                rows = next(fitted_rows) if outcome == _FITTED else rows_by_outcome[outcome]
                file.write(position + position.join(rows))  # puts the position before each row


def _outcome_codes(result: FitResult) -> NDArray:
    """Return a flat array with `_FITTED` for each fitted voxel, and a code for each other voxel.

    The code combines the voxel's status, which fits in one byte, with its reason.
    """
    status = result.values.status.ravel()
    reason = result.values.reason.ravel().astype(int)
    return np.where(status > Status.DOUBTFUL, status + 256 * reason, _FITTED)


def _format_positions(
    voxels: NDArray[np.intp], shape: tuple[int, ...], times_s: NDArray | None
) -> list[str]:
    """Return the text "x,y,z" for each voxel, or "x,y,z,frame,time" for a time course."""
    indices = np.unravel_index(voxels, shape)
    if times_s is None:
        return _format_elements("%d,%d,%d", *indices)
    return _format_elements("%d,%d,%d,%d,%.8g", *indices, times_s[indices[3]])


def _format_rows(
    result: FitResult,
    amplitudes: Mapping[str, Estimate],
    shift_sd: NDArray,
    voxels: NDArray[np.intp],
) -> Iterator[list[str]]:
    """Yield a list of rows for each voxel, one row for each name.

    The rows lack the voxel's position, so each starts with a comma. Each ends with a newline.
    """
    values = result.values
    indices = np.unravel_index(voxels, values.status.shape)
    n_sums = len(amplitudes) - len(result.metabolites)

    def per_name(metabolite_values: NDArray) -> NDArray:
        """Return these voxels' values as (voxel, name). A sum has no shift or linewidth: NaN."""
        return np.pad(metabolite_values[indices], ((0, 0), (0, n_sums)), constant_values=np.nan)

    # These two lists have a text for each voxel and name, with the name varying fastest.
    value_texts = _format_elements(
        "%.10g,%.10g,%.8g,%.7g,%.7g",
        np.stack([amplitude.value[indices] for amplitude in amplitudes.values()], axis=-1),
        np.stack([amplitude.sd[indices] for amplitude in amplitudes.values()], axis=-1),
        per_name(values.shift_ppm),
        per_name(values.linewidth_hz),
        per_name(values.phase_deg),
    )
    sd_texts = _format_elements("%.6g,%.6g", per_name(shift_sd), per_name(values.linewidth_sd))

    # These two lists have an item for each voxel.
    qualities = [result.quality[key][indices] for key in _QUALITY_KEY_BY_COLUMN.values()]
    quality_texts = _format_elements(",".join(["%.7g"] * len(qualities)), *qualities)
    codes = list(zip(values.status[indices].tolist(), values.reason[indices].tolist(), strict=True))

    status_texts = {
        (status, reason): f"{Status(status).label},{Reason(reason).label}"
        for status, reason in set(codes)
    }
    names = [csv_line([name]) for name in amplitudes]
    number_texts = zip(value_texts, sd_texts, strict=True)
    for code, quality_text in zip(codes, quality_texts, strict=True):
        # Each voxel takes as many items from the iterator `number_texts` as there are names.
        yield [
            f",{name},{value_text},{status_texts[code]},{sd_text},{quality_text}\n"
            for name, (value_text, sd_text) in zip(names, number_texts, strict=False)
        ]


def _format_elements(template: str, *columns: NDArray) -> list[str]:
    """Return the template filled in for each element of the columns, which have the same shape.

    All the elements are formatted in one call, which is far faster than a loop.
    """
    numbers = np.stack(columns, axis=-1).ravel().tolist()
    repeated_template = f"{template}\n" * columns[0].size
    return spell_non_finite(repeated_template % tuple(numbers)).splitlines()
