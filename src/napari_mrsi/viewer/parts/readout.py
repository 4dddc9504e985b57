"""Numbers and voxels as they are read out."""

from napari_mrsi.model.geometry import Geometry, Voxel
from napari_mrsi.model.map import Map
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import Reason, Status, without_kinetic_status
from napari_mrsi.model.value_text import percent_text, voxel_text, with_unit
from napari_mrsi.processing.encoding import Extent


def map_value(shown: Map, voxel: Voxel) -> str:
    return with_unit(voxel_text(shown, voxel), shown.unit)


def voxel_index(voxel: Voxel) -> str:
    return "Voxel {}, {}, {}".format(*voxel)


def voxel_position(geometry: Geometry, voxel: Voxel) -> str:
    """The centre in the scanner, such as ``L 27.7  A 13.9  I 9.2 mm``."""
    if not geometry.positioned:
        return "no position"
    sides = zip(geometry.to_scanner(voxel), "RAS", "LPI", strict=True)
    return "  ".join(f"{up if mm >= 0 else down} {abs(mm):.1f}" for mm, up, down in sides) + " mm"


def voxel_volumes(geometry: Geometry, extent: Extent) -> str:
    return f"sees {extent.volume_ml:.3g} mL (box {geometry.voxel_size_mm.prod() / 1e3:.3g})"


def sd_percent(shown: Map, voxel: Voxel) -> str:
    """Of the value: what papers call the CRLB in per cent."""
    if shown.sd is None or shown.max_sd is not None or not abs(shown.value[voxel]) > 0:
        return ""
    return percent_text(100 * shown.sd[voxel] / abs(shown.value[voxel]))


def why_missing(name: str) -> str:
    """Why a fitted voxel has no value in a map."""
    if name.endswith((" concentration", " fraction")):
        return "no water or tissue"
    return {"pH": "no clear Pi", "Mg": "no clear β-ATP"}.get(name, "undetermined")


def voxel_status(result: FitResult, voxel: Voxel, finished: bool = True) -> str:
    """The spectrum's. What the data leave open of a value is in that value's own text."""
    code = result.values.reason[voxel]
    status = Status(int(without_kinetic_status(result.values.status[voxel], code)))
    reason = Reason(int(code)) & ~Reason.RATE_UNDETERMINED
    if status is Status.MASKED and not finished:
        return "not fitted yet"
    return f"{status.label} ({reason.label})" if reason else status.label


def counts(result: FitResult) -> str:
    return ", ".join(f"{count} {label}" for label, count in result.counts.items() if count)
