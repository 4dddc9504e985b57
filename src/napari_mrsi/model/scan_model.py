"""What the survey learned from a whole grid, whatever the mask."""

import dataclasses
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from numpy.typing import NDArray

from napari_mrsi.model.acquisition import Fact
from napari_mrsi.model.arrays import Floats, part_of
from napari_mrsi.model.extra_peaks import ExtraPeak
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.lines import Adaptation, LearnedPrior
from napari_mrsi.model.messages import Message, WithMessages
from napari_mrsi.model.scalp_fat import ScalpFat

Span = tuple[float, float]
VOXEL_MAPS = ("edge", "wrapped", "fatty", "scalp", "leakage", "field")


class OffsetSearch(NamedTuple):
    """The spans in which a voxel's frequency is looked for, at first and at a restart.

    Offsets under ``dead_hz`` count as none, so that a table's bounds hold as written on data that
    are already referenced.
    """

    usual_hz: Span
    widest_hz: Span
    dead_hz: float = 0.0


@dataclass(frozen=True, eq=False)
class ScanModel(WithMessages):
    """It holds for every voxel. Results of the first release stored only the first two fields.

    Attributes
    ----------
    skip, end
        The samples from ``skip`` up to ``end`` are fitted.
    span_hz, offsets
        Where the survey looked for the spectra, and where the voxels are then looked for.
    baseline_peaks
        Whether the scan needs those of the prior.
    noise_lags
        The noise's correlation at lags of 1, 2, ... samples.
    start
        The parameters of the aligned mean's fit, whose shifts and widths every voxel starts from.
    learned, adaptation
        The soft priors that the scan taught, each beside the preset's; and what it taught a basis.
    extra_peaks
        The peaks that the scan holds and that were added to the prior or the basis.
    field
        (x, y, z, 4) Each voxel's `Field`: the offset and the phase that its neighbours suggest.
    edge
        (x, y, z) The voxels at or beyond the edge of the excited volume, if there are any.
    wrapped
        (x, y, z) Those that a grid shift has given signal from the opposite edge.
    fatty, scalp, leakage
        Where fat from outside the brain was seen: (x, y, z) the voxels that it reaches, and those
        that hold nothing else; and (x, y, z, M) what it may add to each amplitude.
    fat
        The shapes of that fat, if the scalp showed enough of it.
    frame_weights
        What each frame of a time course counts for in their mean.
    exercise_s
        When exercise began, if there was rest before it; and when recovery did, with its SD.
    """

    delay_s: Fact[float]
    skip: int = 0
    end: int = 0
    span_hz: Span = (0.0, 0.0)
    offsets: OffsetSearch | None = None
    baseline_peaks: bool = True
    mirrored: bool = False
    noise_lags: NDArray | None = None
    start: Floats | None = None
    learned: tuple[LearnedPrior, ...] = ()
    adaptation: Adaptation = dataclasses.field(default_factory=Adaptation)
    extra_peaks: tuple[ExtraPeak, ...] = ()
    edge: NDArray | None = None
    wrapped: NDArray | None = None
    fatty: NDArray | None = None
    scalp: NDArray | None = None
    leakage: Floats | None = None
    field: Floats | None = None
    fat: ScalpFat | None = None
    frame_weights: Floats | None = None
    exercise_s: tuple[float, float, float] | None = None
    messages: tuple[Message, ...] = ()

    def at(self, voxel: Voxel | None) -> Self:
        """With one voxel of its maps, or with no maps."""
        maps = {name: getattr(self, name) for name in VOXEL_MAPS}
        return replace(self, **{name: voxel and part_of(of, voxel) for name, of in maps.items()})  # type: ignore[arg-type]
