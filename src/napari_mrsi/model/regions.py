"""Regions: the images that label them, and what was measured in them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Image
from napari_mrsi.model.verdict import Verdict

METHODS = ("mean", "mean-spectrum", "unmixed")
BEST_FIRST = ("unmixed", "mean-spectrum", "mean")
SOUND = ("ok", "mixed")
"""The statuses of a value that nothing speaks against."""
DETERMINED = "determined"
TISSUES = ("grey matter", "white matter", "CSF")


@dataclass(frozen=True, eq=False)
class Labels:
    """An image of whole numbers (x, y, z), or of probabilities from 0 to 1 (x, y, z, map).

    ``names`` has each label, or map from 1, that counts. Those with one name are one region.
    """

    image: Image
    names: Mapping[int, str]
    title: str = "labels"

    def __post_init__(self) -> None:
        """NIfTI keeps a position in single precision, and a saved copy must lie at this place."""
        affine = self.image.geometry.affine.astype(np.float32).astype(np.float64)
        vars(self)["image"] = replace(
            self.image, geometry=replace(self.image.geometry, affine=affine)
        )


class RegionValue(NamedTuple):
    """One row of regions.csv; docs/regions.md explains the columns."""

    region: str
    map: str
    method: str
    value: float
    sd: float
    unit: str
    status: str
    reason: str
    voxels: int
    left_out: int
    volume_ml: float
    purity: float
    spread: float
    snr: float
    linewidth_hz: float
    relative: float = np.nan
    relative_sd: float = np.nan
    z: float = np.nan
    z_sd: float = np.nan
    value_status: str = DETERMINED
    limit: float = np.nan
    headline: int = 0

    @property
    def verdict(self) -> Verdict:
        """Whether the data determine the value, whatever else speaks against it."""
        if self.status == "empty":
            return Verdict.EMPTY
        return next((v for v in Verdict if v.label == self.value_status), Verdict.OK)

    @property
    def is_sound(self) -> bool:
        return self.status in SOUND and self.verdict is Verdict.OK


def best_row(rows: Sequence[RegionValue]) -> RegionValue:
    """Of a map's estimates in one region, the one to lead with.

    That is the first sound one in the order of `BEST_FIRST`. Next come the doubtful values, and
    then the limits. Among those the unmixed one is the least safe, and comes last.
    """

    def rank(row: RegionValue) -> tuple[int, ...]:
        is_determined = row.verdict is Verdict.OK
        is_limit = row.verdict > Verdict.UNDETERMINED
        place = BEST_FIRST.index(row.method)
        order = place if row.is_sound else (place - 1) % len(BEST_FIRST)
        return not row.is_sound, not is_determined, not is_limit, row.status == "empty", order

    return min(rows, key=rank)


def with_headlines(rows: Iterable[RegionValue]) -> tuple[RegionValue, ...]:
    """The rows with the best one of each region and map flagged, if that is sound."""
    rows = tuple(rows)
    estimates: dict[tuple[str, str], list[RegionValue]] = {}
    for row in rows:
        estimates.setdefault((row.region, row.map), []).append(row)
    best = {best_row(group)[:3] for group in estimates.values()}
    return tuple(row._replace(headline=int(row[:3] in best and row.is_sound)) for row in rows)


class Mixture(NamedTuple):
    """The two regions with the most signal, and in the voxels that are mostly these (x, y, z) the
    share that is the first."""

    names: tuple[str, ...]
    share: Floats


@dataclass(frozen=True, eq=False)
class RegionResult:
    """``reference`` is how much of each voxel (x, y, z) the reference region fills."""

    labels: tuple[Labels, ...]
    rows: tuple[RegionValue, ...] = field(repr=False)
    mixture: Mixture | None = None
    reference: Floats | None = None
    reference_name: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(row.region for row in self.rows))
