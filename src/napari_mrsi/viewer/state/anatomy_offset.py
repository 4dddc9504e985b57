"""Keeps track of how far the user has moved an anatomical image.

The user can translate the anatomy to line it up with the spectra, for example if the subject moved
between the two scans. The *offset* is that translation, from the position in the image's file.
An `Image` is frozen, so a moved image is a copy, and this module remembers each copy's original.
"""

import weakref
from dataclasses import replace

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Image
from napari_mrsi.model.result import describe_anatomy_offset

_ORIGINALS: weakref.WeakKeyDictionary[Image, Image] = weakref.WeakKeyDictionary()
"""For each moved copy that still exists, the image as it was read from its file."""


def original_anatomy(image: Image) -> Image:
    """Return the image as it was read from its file, before the user moved it."""
    return _ORIGINALS.get(image, image)


def anatomy_offset_mm(image: Image | None) -> Floats:
    """Return the image's offset along the scanner's axes (R, A, S). It is zero for no image."""
    if image is None:
        return np.zeros(3)
    return (image.geometry.affine - original_anatomy(image).geometry.affine)[:3, 3]


def with_offset(image: Image, offset_mm: Floats) -> Image:
    """Return the image with this offset in place of any earlier one.

    Unless the offset is zero, the image's ``warnings`` get a text that describes the move.
    """
    original = original_anatomy(image)
    if not np.any(offset_mm):
        return original
    moved = replace(
        original.with_translation(offset_mm),
        warnings=(*original.warnings, describe_anatomy_offset(offset_mm)),
    )
    _ORIGINALS[moved] = original
    return moved
