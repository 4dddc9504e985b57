"""The inputs that a derived map may need besides the fit itself."""

from dataclasses import dataclass, field

from napari_mrsi.analysis.saturation import Saturation
from napari_mrsi.analysis.water_amplitude import water_amplitude
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.estimate import Estimate
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.threads import Work


@dataclass(frozen=True, eq=False)
class Companions:
    """The data that accompany a scan.

    The first three attributes may each be None. For a region's mean spectrum, all three are None.

    Attributes
    ----------
    water
        The scan of unsuppressed water.
    tissue
        (3, x, y, z) The fractions of grey matter, white matter and CSF in each voxel.
    saturation
        The TR, flip angle and T1s for the saturation correction of ³¹P.
    work
        Runs long calculations in threads, and reports their progress.
    """

    water: Spectra | None = None
    tissue: Floats | None = None
    saturation: Saturation | None = None
    work: Work = field(default_factory=Work)
    _water_amplitudes: dict[float, Estimate] = field(default_factory=dict, init=False)

    def water_amplitude(self, delay_s: float) -> Estimate:
        """Return the water's amplitude in each voxel. It is cached, since every frame needs it.

        ``water`` must not be None. ``delay_s`` is the time of the water scan's first sample. The
        amplitude is NaN where water is lost in the noise.
        """
        assert self.water is not None
        if delay_s not in self._water_amplitudes:
            self._water_amplitudes[delay_s] = water_amplitude(self.water, delay_s, self.work)
        return self._water_amplitudes[delay_s]
