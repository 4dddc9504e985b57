"""Messages about unusual metabolites, such as 2HG, that a model error could imitate.

No basis set describes a spectrum exactly, and part of the mismatch is fitted as small amplitudes of
other signals. This error is the same in all voxels (see `analysis.common_error`), so a metabolite
that normal brain lacks can seem to be present everywhere.
"""

from collections.abc import Iterator

import numpy as np

from napari_mrsi.analysis.common_error import common_error, total_amplitudes
from napari_mrsi.analysis.companions import Companions
from napari_mrsi.fitters.quest.brain_constants import MAJOR_MILLIMOLAR, MINOR_MILLIMOLAR
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.fit_maps import map_of
from napari_mrsi.model.map import MapKind
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import is_extra_peak, molecule_indices, molecule_of
from napari_mrsi.model.verdict import LIMIT_SDS, MAX_SD_PERCENT

_NORMAL_BRAIN_MOLECULES = {*MAJOR_MILLIMOLAR, *MINOR_MILLIMOLAR, "MM", "Lip"}
"""The major and minor metabolites, the macromolecules and the lipids."""


def inseparable_signals(fit: Fit, companions: Companions) -> Iterator[Message]:
    """Yield a message for each unusual metabolite whose median amplitude is too small to trust.

    The threshold is the amplitude at which the model error alone gives an SD of `MAX_SD_PERCENT`.
    The message is a warning if the signal stands clear of the noise, because the metabolite then
    seems to be present; otherwise it is a note. A fit is checked only if its basis set includes
    creatine and its SDs include the model's error.
    """
    creatine_indices = molecule_indices(fit.names, "tCr") or molecule_indices(fit.names, "Cr")
    has_model_error = fit.basis is not None and fit.scan_model.adaptation.covariance
    if not (has_model_error and creatine_indices and fit.usable.any()):
        return
    creatine = fit.names[creatine_indices[0]]
    creatine_amplitude = np.median(fit.amplitude(creatine).value[fit.usable])
    if not creatine_amplitude > 0:
        return

    for name in fit.metabolites:
        if molecule_of(name) in _NORMAL_BRAIN_MOLECULES or is_extra_peak(name):
            continue
        amplitude_map = map_of(fit, name, MapKind.AMPLITUDE)
        value, sd = amplitude_map.subset(fit.usable).estimate
        model_variance = max(common_error(fit, amplitude_map)[0], 0)  # per total amplitude²
        model_sd = np.sqrt(model_variance) * total_amplitudes(fit)
        limit = np.median(model_sd) * 100 / MAX_SD_PERCENT
        if not np.median(value) < limit < np.inf:
            continue

        noise_variance = sd**2 - model_sd**2
        seems_present = np.median(value**2 - LIMIT_SDS**2 * noise_variance) > 0
        text = (
            f"This sequence cannot separate {name} from the model's own error where {name}/"
            f"{creatine} is under about {limit / creatine_amplitude:.2g}, as it is in most of this "
            f"scan. A value below that does not show that {name} is present. To measure lower "
            f"levels, use an echo time or an edited sequence that was designed for {name}, and a "
            "basis that was simulated with your pulses."
        )
        make_message = Message.warning if seems_present else Message.note
        yield make_message("inseparable", text)
