"""The short texts that describe a voxel to the user: its index, position, value and status."""

from napari_mrsi.model.geometry import Geometry, Voxel
from napari_mrsi.model.map import Map
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import Reason, Status, without_kinetic_status
from napari_mrsi.model.value_text import append_unit, percent_text, voxel_text
from napari_mrsi.processing.encoding import Extent


def map_value(value_map: Map, voxel: Voxel) -> str:
    """Return a voxel's value ± SD in a map, with the unit."""
    return append_unit(voxel_text(value_map, voxel), value_map.unit)


def voxel_index(voxel: Voxel) -> str:
    """Return a text such as ``Voxel 7, 8, 3``."""
    return "Voxel {}, {}, {}".format(*voxel)


def voxel_position(geometry: Geometry, voxel: Voxel) -> str:
    """Return the scanner position of a voxel's centre, such as ``L 27.7  A 13.9  I 9.2 mm``."""
    if not geometry.has_position:
        return "no position"
    # The scanner's axes are positive towards right, anterior and superior.
    parts = []
    for mm, positive, negative in zip(geometry.to_scanner(voxel), "RAS", "LPI", strict=True):
        parts.append(f"{positive if mm >= 0 else negative} {abs(mm):.1f}")
    return "  ".join(parts) + " mm"


def voxel_volumes(geometry: Geometry, extent: Extent) -> str:
    """Return a text with a voxel's effective volume (by its point spread) and nominal volume."""
    nominal_ml = geometry.voxel_size_mm.prod() / 1e3
    return f"sees {extent.volume_ml:.3g} mL (box {nominal_ml:.3g})"


def sd_percent(value_map: Map, voxel: Voxel) -> str:
    """Return a voxel's SD as a percentage of its value, which papers call the CRLB in per cent.

    The text is empty if the map has no SD, or if the value is zero or missing. It is also empty if
    the map has a ``max_sd``, as pH does, since a percentage of such a value has no meaning.
    """
    if value_map.sd is None or value_map.max_sd is not None:
        return ""
    magnitude = abs(value_map.value[voxel])
    return percent_text(100 * value_map.sd[voxel] / magnitude) if magnitude > 0 else ""


def why_missing(map_name: str) -> str:
    """Return the likely reason why a fitted voxel has no value, judged by the map's name alone."""
    if map_name.endswith((" concentration", " fraction")):
        return "no water or tissue"
    return {"pH": "no clear Pi", "Mg": "no clear β-ATP"}.get(map_name, "undetermined")


def voxel_status(result: FitResult, voxel: Voxel, is_finished: bool = True) -> str:
    """Return the status of a voxel's spectrum, with its reason if it has one.

    An undetermined value, such as a kinetic rate, is not mentioned here, because the text of that
    value says so. Pass ``is_finished=False`` while the fit is still running.
    """
    reason_code = result.values.reason[voxel]
    status = Status(int(without_kinetic_status(result.values.status[voxel], reason_code)))
    reason = Reason(int(reason_code)) & ~Reason.RATE_UNDETERMINED
    if status is Status.MASKED and not is_finished:
        return "not fitted yet"
    return f"{status.label} ({reason.label})" if reason else status.label


def status_counts(result: FitResult) -> str:
    """Return how many voxels have each status, such as ``120 ok, 8 doubtful``."""
    return ", ".join(f"{count} {label}" for label, count in result.counts.items() if count)
