"""The point spread of a scan with a segmentation, decided before any number rests on it."""

from dataclasses import replace

import numpy as np

from napari_mrsi.analysis.regions.design import best_encoding, other_spreads, with_spread
from napari_mrsi.model.arrays import Floats, Voxels
from napari_mrsi.model.exam import Exam
from napari_mrsi.processing.compartments import Compartments, tissue_fractions
from napari_mrsi.processing.encoding import Encoding
from napari_mrsi.processing.noise import rough_noise_sd
from napari_mrsi.processing.point_spread import about_point_spread
from napari_mrsi.processing.steps import holds_signal
from napari_mrsi.quantitation.fitting import ScanFitter
from napari_mrsi.quantitation.pattern import SIGNAL
from napari_mrsi.runtime.threads import Work, in_blocks


def with_settled_point_spread(exam: Exam, fitter: ScanFitter, work: Work) -> Exam:
    """The exam with the point spread that its tissues' edges show, and with the fractions by that.

    It looks at the whole grid and needs no fit, so neither a mask nor a region changes it.
    """
    data = exam.scan
    if not exam.segmentation or not other_spreads(data, Encoding(data).spread):
        return exam
    voxels, signal, noise_sd = _signal_sizes(exam, fitter, work)
    if not len(voxels):
        return exam
    tissues = Compartments(exam.segmentation, Encoding(data))
    design = best_encoding(tissues, exam.segmentation, data, voxels, signal, noise_sd, work)
    if (scan := with_spread(data, design.compartments.encoding.spread)) is data:
        return exam
    exam = replace(exam, scan=scan, tissue=tissue_fractions(exam.segmentation, Encoding(scan)))
    return exam.with_messages(about_point_spread(scan), replacing="point-spread")


def _signal_sizes(exam: Exam, fitter: ScanFitter, work: Work) -> tuple[Voxels, Floats, Floats]:
    """The voxels that show the expected peaks, the size of those, and its SD."""
    voxel_fitter, scan_model = fitter.voxel_fitter, fitter.scan_model
    trusted = np.ones(exam.scan.geometry.shape, bool)
    for doubted in (scan_model.edge, scan_model.wrapped, scan_model.fatty):
        if doubted is not None:
            trusted &= ~doubted

    def sizes(voxels: Voxels) -> Floats:
        fids = exam.scan.store.read(voxels)[:, voxel_fitter.points].astype(np.complex128)
        if not (filled := holds_signal(fids)).any():
            return np.zeros((3, 0))
        energy, noise_sd = (
            voxel_fitter.aligner.match(fids[filled]).energy,
            rough_noise_sd(fids[filled]),
        )
        return np.array([voxels[filled], np.sqrt(energy), noise_sd])[
            :, energy > SIGNAL * noise_sd**2
        ]

    blocks = work.map("Finding the point spread", sizes, in_blocks(np.flatnonzero(trusted), 256))
    voxels, signal, noise_sd = np.hstack([np.zeros((3, 0)), *(part for _, part in blocks)])
    return voxels.astype(np.intp), signal, noise_sd
