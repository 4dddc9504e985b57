"""Advice on signals that normal brain lacks, where the model's own error could pass for them."""

from collections.abc import Iterator

import numpy as np

from napari_mrsi.analysis.common_error import common_error, spectrum_sizes
from napari_mrsi.analysis.companions import Companions
from napari_mrsi.fitters.quest.brain_constants import MAJOR_MM, MINOR_MM
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.fit_maps import map_of
from napari_mrsi.model.map import Kind
from napari_mrsi.model.messages import Message
from napari_mrsi.model.molecule_names import is_extra_peak, molecule_of, signals_of
from napari_mrsi.model.verdict import LIMIT_SDS, MAX_SD_PERCENT

_USUAL = {*MAJOR_MM, *MINOR_MM, "MM", "Lip"}


def inseparable_signals(fit: Fit, companions: Companions) -> Iterator[Message]:
    """For each such signal that most voxels hold too little of to be told from the model's error.

    It is a warning if the signal stands clear of the noise, and so looks as if it were there.
    """
    creatine = signals_of(fit.names, "tCr") or signals_of(fit.names, "Cr")
    has_error = fit.basis is not None and fit.scan_model.adaptation.covariance
    if not (has_error and creatine and fit.usable.any()):
        return
    reference = fit.names[creatine[0]]
    level = np.median(fit.amplitude(reference).value[fit.usable])
    for name in fit.metabolites:
        if molecule_of(name) in _USUAL or is_extra_peak(name) or not level > 0:
            continue
        shown = map_of(fit, name, Kind.AMPLITUDE)
        value, sd = shown.part(fit.usable).estimate
        model_sd = np.sqrt(max(common_error(fit, shown)[0], 0)) * spectrum_sizes(fit)
        limit = np.median(model_sd) * 100 / MAX_SD_PERCENT
        if not np.median(value) < limit < np.inf:
            continue
        seems_present = np.median(value**2 - LIMIT_SDS**2 * (sd**2 - model_sd**2)) > 0
        text = (
            f"This sequence cannot separate {name} from the model's own error where {name}/"
            f"{reference} is under about {limit / level:.2g}, as it is in most of this scan. A "
            f"value below that does not show that {name} is present. To measure less, use an echo "
            "time or an edited sequence that was designed for it, and a basis with your pulses."
        )
        yield (Message.warning if seems_present else Message.note)("inseparable", text)
