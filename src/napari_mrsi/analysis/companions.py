"""What was measured or given beside a scan, and what a derived map may need beyond the fit."""

from dataclasses import dataclass, field

from napari_mrsi.analysis.saturation import Saturation
from napari_mrsi.analysis.water_amplitude import water_amplitude
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.estimate import Estimate
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.threads import Work


@dataclass(frozen=True, eq=False)
class Companions:
    """Any may be absent, and a region's mean spectrum has none. The first two are as in `Exam`."""

    water: Spectra | None = None
    tissue: Floats | None = None
    saturation: Saturation | None = None
    work: Work = field(default_factory=Work)
    _water_amplitudes: dict[float, Estimate] = field(default_factory=dict, init=False)

    def water_amplitude(self, delay_s: float) -> Estimate:
        """It is measured once for all frames."""
        assert self.water is not None
        if delay_s not in self._water_amplitudes:
            self._water_amplitudes[delay_s] = water_amplitude(self.water, delay_s, self.work)
        return self._water_amplitudes[delay_s]
