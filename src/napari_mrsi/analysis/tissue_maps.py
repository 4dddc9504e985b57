"""The shares of grey matter, white matter and CSF in each voxel, as maps."""

from collections.abc import Iterator

from napari_mrsi.analysis.companions import Companions
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.map import Map
from napari_mrsi.model.regions import TISSUES

FRACTION_MAPS = tuple(f"{tissue} fraction" for tissue in TISSUES)


def tissue_maps(fit: Fit, companions: Companions) -> Iterator[Map]:
    if companions.tissue is None:
        return
    for name, share in zip(FRACTION_MAPS, companions.tissue, strict=True):
        yield Map(name, share, 0 * share, method="the tissue's share of what the voxel sees")
