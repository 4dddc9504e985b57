"""One subject's scan, with what was measured beside it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Image, Voxel
from napari_mrsi.model.messages import Message, WithMessages
from napari_mrsi.model.regions import Labels
from napari_mrsi.model.spectra import Spectra, Step, Window
from napari_mrsi.model.timing import Timing


@dataclass(frozen=True, eq=False)
class Exam(WithMessages):
    """Each member has its own acquisition. Arrays are on the grid that is fitted, after any shift.

    Attributes
    ----------
    water
        The same voxels without water suppression.
    mask, tissue, flip_map
        The voxels to fit; fractions (3, x, y, z) of grey matter, white matter and CSF; degrees.
    regions, segmentation
        The user's regions; and the images of those three tissues, which ``tissue`` is made from.
    inputs
        For each input's role ("data", "mask", ...), its ``file`` name and ``sha256``.
    windows, n_points
        The apodisation and the length that the scan came with. A fit sees the samples as they were
        measured, and its result shows them so again.
    earlier_steps
        The preprocessing steps that the scan came with.
    residual_water_hz
        (n,) How far each voxel's residual water lay from its usual place, before it was removed.
    frames, timing
        Of a time course. Once it is preprocessed, ``scan`` is the mean of its ``frames``.
    """

    scan: Spectra
    water: Spectra | None = None
    mask: NDArray[np.bool_] | None = None
    tissue: Floats | None = None
    flip_map: Image | None = None
    inputs: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    messages: tuple[Message, ...] = ()
    windows: tuple[Window, ...] = ()
    n_points: int = 0
    frames: Spectra | None = None
    timing: Timing | None = None
    regions: tuple[Labels, ...] = ()
    segmentation: tuple[Labels, ...] = ()
    earlier_steps: tuple[Step, ...] = ()
    residual_water_hz: Floats | None = None

    @property
    def voxels(self) -> NDArray[np.intp]:
        """The flat numbers of those to fit."""
        count = self.scan.geometry.n_voxels
        return np.arange(count) if self.mask is None else np.flatnonzero(self.mask)

    @property
    def matching_water(self) -> Spectra | None:
        """The water scan, if it has a FID for each of the scan's voxels."""
        alike = self.water is not None and self.water.geometry.shape == self.scan.geometry.shape
        return self.water if alike else None

    def read(self, voxels: NDArray[np.intp]) -> tuple[NDArray, NDArray | None]:
        """Some voxels' FIDs and, if it is sampled alike, their water's at the same length."""
        fids, water = self.scan.store.read(voxels), self.matching_water
        if water is None or abs(water.sampling.dwell_s / self.scan.sampling.dwell_s - 1) > 1e-4:
            return fids, None
        reference = water.store.read(voxels)[:, : fids.shape[1]].astype(np.complex128)
        return fids, np.pad(reference, ((0, 0), (0, fids.shape[1] - reference.shape[1])))

    def alone(self, voxel: Voxel) -> "Exam":
        """The exam of one voxel."""
        water, tissue = self.matching_water, self.tissue
        return replace(
            self,
            scan=self.scan.alone(voxel, self.scan.fid(voxel)),
            water=self.water if water is None else water.alone(voxel, water.fid(voxel)),
            frames=self.frames and self.frames.alone(voxel, self.frames.fid(voxel)),
            mask=None,
            tissue=None if tissue is None else tissue[(slice(None), *voxel)].reshape(-1, 1, 1, 1),
        )
