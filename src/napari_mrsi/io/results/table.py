"""results.csv: one row for each voxel, frame and name."""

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

TABLE = "results.csv"
# Each column of the voxel as a whole, with its map among `FitResult.quality`.
_QUALITY = {
    "snr": "snr",
    "voxel_linewidth_hz": "linewidth_hz",
    "b0_shift_ppm": "b0_shift_ppm",
    "r_factor": "r_factor",
    "noise_sd": "noise_sd",
}
COLUMNS = (
    *("x", "y", "z", "name", "amplitude", "amplitude_sd", "shift_ppm", "linewidth_hz"),
    *("phase_deg", "status", "reason", "shift_ppm_sd", "linewidth_hz_sd", *_QUALITY),
)
_BLOCK = 1024


def write_table(
    result: FitResult, amplitudes: Mapping[str, Estimate], path: Path, work: Work,
    times_s: NDArray | None = None,
) -> None:  # fmt: skip
    """Write the table, a block of voxels at a time; ``amplitudes`` holds each of its names."""
    shape, status = result.values.status.shape, result.values.status.ravel()
    n_voxels, timed = status.size, ("frame", "time_s") * (times_s is not None)
    with np.errstate(invalid="ignore"):
        shift_sd = np.sqrt(variances(result.values.shift_covariance))
    # Voxels with no fit differ only in their place, so their rows are made once.
    kinds = np.where(
        status > Status.DOUBTFUL, status + 256 * result.values.reason.ravel().astype(int), 0
    )
    codes, firsts = np.unique(kinds, return_index=True)
    blank = dict(zip(codes.tolist(), _rows(result, amplitudes, shift_sd, firsts), strict=True))
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join((*COLUMNS[:3], *timed, *COLUMNS[3:])) + "\n")
        for voxels in in_blocks(np.arange(n_voxels), _BLOCK):
            work.report("Writing the table", int(voxels[0]), n_voxels)
            own = _rows(result, amplitudes, shift_sd, voxels[kinds[voxels] == 0])
            at = np.unravel_index(voxels, shape)
            when = () if times_s is None else (times_s[at[3]],)
            places = _formatted("%d,%d,%d" + ",%d,%.8g" * len(when), *at, *when)
            for place, kind in zip(places, kinds[voxels].tolist(), strict=True):
                file.write(place + place.join(blank[kind] if kind else next(own)))


def _rows(
    result: FitResult,
    amplitudes: Mapping[str, Estimate],
    shift_sd: NDArray,
    voxels: NDArray[np.intp],
) -> Iterator[list[str]]:
    """Each voxel's rows, without its place."""
    values, at = result.values, np.unravel_index(voxels, result.values.status.shape)

    def with_sums(of_metabolites: NDArray) -> NDArray:
        padding = len(amplitudes) - len(result.metabolites)
        return np.pad(of_metabolites, ((0, 0), (0, padding)), constant_values=np.nan)

    estimates = _formatted(
        "%.10g,%.10g,%.8g,%.7g,%.7g",
        np.stack([estimate.value[at] for estimate in amplitudes.values()], axis=-1),
        np.stack([estimate.sd[at] for estimate in amplitudes.values()], axis=-1),
        *(with_sums(of[at]) for of in (values.shift_ppm, values.linewidth_hz, values.phase_deg)),
    )
    spreads = _formatted("%.6g,%.6g", with_sums(shift_sd[at]), with_sums(values.linewidth_sd[at]))
    qualities = _formatted(
        ",".join(["%.7g"] * len(_QUALITY)), *(result.quality[key][at] for key in _QUALITY.values())
    )
    codes = list(zip(values.status[at].tolist(), values.reason[at].tolist(), strict=True))
    verdicts = {code: f"{Status(code[0]).label},{Reason(code[1]).label}" for code in set(codes)}
    names = [csv_line([name]) for name in amplitudes]
    numbers = zip(estimates, spreads, strict=True)
    for code, quality in zip(codes, qualities, strict=True):
        yield [
            f",{name},{estimate},{verdicts[code]},{spread},{quality}\n"
            for name, (estimate, spread) in zip(names, numbers, strict=False)
        ]


def _formatted(template: str, *columns: NDArray) -> list[str]:
    """The template filled in for each element. One call formats all, which is far faster."""
    flat = np.stack(columns, axis=-1).ravel().tolist()
    return spell_non_finite((f"{template}\n" * columns[0].size) % tuple(flat)).splitlines()
