"""Giving a basis set the macromolecules of the user's metabolite-nulled scan."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_mrsi.io.scans.files import read_water
from napari_mrsi.model.acquisition import agree
from napari_mrsi.model.basis import BasisSet, lacks_macromolecules
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.basis_matching import resampled
from napari_mrsi.processing.nulled import nulled_profile
from napari_mrsi.processing.preprocess import preprocess
from napari_mrsi.processing.selection import only_coils_and_transients
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work, one_blas_thread
from napari_mrsi.settings.fit import Method

_SAME_FIELD = 0.1


def with_nulled_scan(basis: BasisSet, scan: Spectra, method: Method, work: Work) -> BasisSet:
    """A basis that has macromolecules, or is not of brain, stays as it is."""
    if not method.nulled_file or not lacks_macromolecules(basis):
        return basis
    path = Path(method.nulled_file)
    nulled = only_coils_and_transients(read_water(path, scan.hints, scan))
    own, other = nulled.sampling, scan.sampling
    if (
        own.nucleus != other.nucleus
        or abs(own.frequency_mhz / other.frequency_mhz - 1) > _SAME_FIELD
    ):
        raise MrsiError(
            f"The nulled scan is {own.nucleus} at {own.frequency_mhz:.1f} MHz, and the scan "
            f"{other.nucleus} at {other.frequency_mhz:.1f} MHz",
            "Give one from the same field, or leave out --nulled-file",
            path,
        )
    if nulled.geometry.n_voxels > 1:
        remedy = "Give one voxel, or the aligned mean of those that are free of fat"
        raise MrsiError(f"The nulled scan has {nulled.geometry.n_voxels} voxels", remedy, path)
    steps = Method(flip=method.flip, processing={"remove_water": not nulled.had("remove_water")})
    nulled = preprocess(Exam(nulled), steps, work).scan
    if not np.isfinite(fid := nulled.fid((0, 0, 0)).astype(complex)).all() or not fid.any():
        raise MrsiError("The nulled scan is empty or not finite", "Convert it again", path)
    with one_blas_thread():
        on_its_sampling = resampled(basis, nulled.sampling, nulled.delay_s or 0.0)
        profile = nulled_profile(nulled, fid, on_its_sampling)
    basis = replace(basis, macromolecules=profile.lines)
    if profile.fat:
        text = (
            f"The nulled scan holds fat, with {profile.fat:.2g} times the signal of its "
            "macromolecules. It was fitted and left out, but it hides them from 0.9 to 2.4 ppm, so "
            "values may be wrong by more than their SDs. Compare with a fit without --nulled-file."
        )
        basis = basis.with_messages(Message.warning("nulled-fat", text))
    theirs, ours = (each.acquisition.echo_time_s.value for each in (nulled, scan))
    if theirs and ours and not agree(theirs, ours):
        text = (
            f"The nulled scan has an echo time of {1e3 * theirs:g} ms, and the scan of "
            f"{1e3 * ours:g} ms. Its macromolecules were used as they are, and may not suit."
        )
        basis = basis.with_messages(Message.warning("nulled-unlike", text))
    return basis
