"""Repairing a copy of a Philips DICOM file, so that spec2nii can convert it.

spec2nii fails on some ordinary files. It needs the voxel to be defined by three slabs, and it
assumes that a water reference is exactly one *frame* (DICOM's word for one FID in the file). The
user's own file is never changed.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from napari_mrsi.io.scans.philips import rotation_matrix

# Philips's private tags.
_PRIVATE_GROUP = 0x2005
_FRAME_DETAILS_TAG = (_PRIVATE_GROUP, 0x140F)
_MIX_TAG = (_PRIVATE_GROUP, 0x1304)  # The "mix" of a frame is 1 for the water reference.
_IS_EDITED_TAG = (_PRIVATE_GROUP, 0x1597)
_CLASSIC_ECHO_MS_TAG = (_PRIVATE_GROUP, 0x1310)
_VOXEL_TAG = (_PRIVATE_GROUP, 0x1085)
# The elements within the voxel's tag, each in the order left-right, front-back, foot-head.
_ANGLE_ELEMENTS = (0x1056, 0x1054, 0x1055)
_SIZE_ELEMENTS = (0x1059, 0x1057, 0x1058)
_CENTRE_ELEMENTS = (0x105C, 0x105A, 0x105B)


def write_repaired_copy(file: Path, copy: Path, *, keep_water: bool) -> tuple[dict[str, Any], bool]:
    """Write a repaired copy of a file to the path ``copy``.

    If the water's frames can be separated from the spectrum's, the copy holds only the water's
    frames (with ``keep_water``) or only the spectrum's.

    Returns
    -------
    overrides
        The header values that spec2nii would get wrong, under NIfTI-MRS's keys.
    is_water_separated
        Whether the frames were separated.
    """
    import pydicom

    with warnings.catch_warnings(action="ignore"):
        tags = pydicom.dcmread(file, force=True)
        _define_three_slabs(tags)
        is_edited = _IS_EDITED_TAG in tags and tags[_IS_EDITED_TAG].value in ("Y", b"Y ")
        is_water_separated = False
        if not is_edited:
            is_water_separated = _separate_water_frames(tags, keep_water)
        tags.save_as(copy)

        overrides: dict[str, Any] = {}
        if is_water_separated:
            overrides["WaterSuppressed"] = not keep_water
        # For classic (not enhanced) DICOM, spec2nii leaves the times in ms.
        if _CLASSIC_ECHO_MS_TAG in tags and "PerFrameFunctionalGroupsSequence" not in tags:
            times_ms = {
                "EchoTime": tags[_CLASSIC_ECHO_MS_TAG].value,
                "RepetitionTime": tags.get("RepetitionTime"),
            }
            for key, time_ms in times_ms.items():
                if isinstance(time_ms, float):
                    overrides[key] = time_ms / 1e3
    return overrides, is_water_separated


def _define_three_slabs(tags: Any) -> None:
    """If the tags define the voxel by fewer than three slabs, replace these by three.

    The new slabs are built from the voxel's angles, sizes and centre in Philips's private tags.
    """
    from pydicom import Dataset

    try:
        if len(tags.VolumeLocalizationSequence) >= 3:
            return
        voxel = tags[_VOXEL_TAG][0]
        angles_deg = [float(voxel[_PRIVATE_GROUP, element].value) for element in _ANGLE_ELEMENTS]
        sizes_mm = [float(voxel[_PRIVATE_GROUP, element].value) for element in _SIZE_ELEMENTS]
        centre_mm = [float(voxel[_PRIVATE_GROUP, element].value) for element in _CENTRE_ELEMENTS]
    except (AttributeError, LookupError, TypeError, ValueError):
        return  # spec2nii will then report what is missing.

    slabs = [Dataset() for _ in sizes_mm]
    tags.VolumeLocalizationSequence = slabs
    normals = rotation_matrix(angles_deg).T.tolist()
    for slab, normal, size_mm in zip(slabs, normals, sizes_mm, strict=True):
        slab.SlabOrientation = normal
        slab.SlabThickness = size_mm
        slab.MidSlabPosition = centre_mm


def _separate_water_frames(tags: Any, keep_water: bool) -> bool:
    """Keep only the water's frames in the tags, or only the others. Return whether this was done.

    If the file does not mark the water's frames, all frames stay and become transients. The water
    is then recognised later by its amplitude.
    """
    n_frames = int(tags.get("NumberOfFrames") or 1)
    # spec2nii itself can separate two frames into one spectrum and one frame of water.
    if "SpectroscopyData" not in tags or n_frames == 2:
        return False
    # This stops spec2nii from taking one frame as the water reference.
    tags.WaterReferencedPhaseCorrection = "NO"

    frames = tags.get("PerFrameFunctionalGroupsSequence", ())
    try:
        is_water = np.array([frame[_FRAME_DETAILS_TAG][0][_MIX_TAG].value == 1 for frame in frames])
        frame_bytes = np.frombuffer(tags.SpectroscopyData, np.uint8).reshape(n_frames, -1)
    except (LookupError, TypeError, ValueError):
        return False
    if len(is_water) != n_frames or is_water.all() or not is_water.any():
        return False

    is_kept = is_water if keep_water else ~is_water
    tags.SpectroscopyData = frame_bytes[is_kept].tobytes()
    tags.NumberOfFrames = int(is_kept.sum())
    return True
