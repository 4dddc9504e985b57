"""Prior knowledge: the peaks to fit, with their starting values, bounds, ties and soft priors.

Shifts are in ppm and couplings are in Hz, so one prior serves at any field strength. These classes
are also the format of a prior's TOML file, whose keys are their field names. `io.priors` reads and
writes the files, and `fitters.peak_model` compiles a prior into the model that is fitted.
"""

import math
import re
from collections import defaultdict
from typing import Any, Self

from pydantic import Field, model_validator

from napari_mrsi.settings.declared import Declared
from napari_mrsi.settings.fit import Lineshape

MAX_PEAKS = 200
"""The limit on the peaks of one prior."""
MAX_LINES = 1000
"""The limit on the lines of one prior, counting every line of every multiplet."""
MAX_NAME_LENGTH = 100
"""The limit on the characters in the name of a peak or a metabolite."""
PEAK_QUANTITIES = ("amplitude", "shift_ppm", "linewidth_hz", "phase_deg")
"""The fields of a `Peak` that are parameters of the fit."""
_PRESET_NAME_WITH_TISSUE = re.compile("(?:my-)?(heart|muscle|brain)-31p")


class Parameter(Declared):
    """What is known about one quantity of one peak, such as its shift.

    A parameter is one of the following. A bare number in a file stands for ``{value = number}``.

    Free
        It starts at ``value``, and stays between ``min`` and ``max``.
    Fixed
        With ``fixed``, it stays at ``value``.
    Tied
        ``tie`` names another peak, the leader. This parameter then always equals ``ratio`` times
        the leader's parameter, plus ``offset``, and its own bounds are ignored. A shift may also
        have an ``offset_hz``.
    Free, with a soft prior
        ``sd`` adds a Gaussian prior that is centred on ``value``. With ``tie`` as well, the prior
        is centred on the value that the tie would give. If no offset is given then, the offset is
        the difference between the two starting values.
    """

    value: float | None = None
    min: float | None = None
    max: float | None = None
    fixed: bool = False
    tie: str | None = None
    ratio: float = 1.0
    offset: float | None = None
    offset_hz: float | None = None
    sd: float | None = Field(None, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, fields: Any) -> Any:
        """Accept a bare number as the starting value."""
        return {"value": fields} if isinstance(fields, int | float) else fields

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        """Raise ValueError if the fields contradict one another."""
        low, high = self.bounds
        if low > high:
            raise ValueError(f"the lower bound {low:g} is above the upper bound {high:g}")
        if self.fixed and (self.tie is not None or self.sd is not None):
            raise ValueError("a fixed value cannot have a tie or an sd as well")
        if self.tie is None and (self.ratio != 1 or self.offset or self.offset_hz):
            raise ValueError("a ratio or an offset needs a tie")
        if not self.is_tied:
            if self.value is None:
                raise ValueError("it needs a starting value")
            if not low <= self.value <= high:
                raise ValueError(f"the start {self.value:g} is outside ({low:g}, {high:g})")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound, which are infinite where they are not set."""
        low = -math.inf if self.min is None else self.min
        high = math.inf if self.max is None else self.max
        return low, high

    @property
    def is_tied(self) -> bool:
        """Whether the parameter is tied exactly to another peak's, and not by a soft prior."""
        return self.tie is not None and self.sd is None


class Peak(Declared):
    """A singlet or a multiplet. The amplitude of a multiplet is the sum over its lines.

    Attributes
    ----------
    metabolite
        Peaks with the same metabolite are summed in the results. By default it is the peak's name.
    linewidth_hz
        The full width at half height. For a Voigt line, it is that of the Lorentzian part.
    phase_deg
        By default, the phase is tied to that of the reference peak.
    couplings_hz
        The J-couplings. Each splits every line in two, so ``[16, 16]`` gives a 1:2:1 triplet.
    gaussian_fraction
        The fixed lineshape parameter g of pyAMARES. The decay is
        ``exp(-π·linewidth·(1 - g + g·t)·t)``.
    baseline
        Whether the peak is fitted as a part of the baseline, and so is not reported.
    """

    name: str = Field(min_length=1, max_length=MAX_NAME_LENGTH)
    metabolite: str | None = Field(None, min_length=1, max_length=MAX_NAME_LENGTH)
    shift_ppm: Parameter
    linewidth_hz: Parameter = Parameter(value=10, min=0)
    amplitude: Parameter = Parameter(value=1, min=0)
    phase_deg: Parameter | None = None
    couplings_hz: tuple[float, ...] = Field((), max_length=8)
    gaussian_fraction: float = Field(0, ge=0, le=1)
    baseline: bool = False

    @property
    def multiplet(self) -> list[tuple[float, float]]:
        """For each line, its offset from the centre in Hz and its fraction of the amplitude."""
        fractions = {0.0: 1.0}
        for coupling_hz in self.couplings_hz:
            split_fractions: dict[float, float] = defaultdict(float)
            for offset_hz, fraction in fractions.items():
                for side in (-0.5, 0.5):
                    # The rounding makes lines that coincide add up.
                    split_fractions[round(offset_hz + side * coupling_hz, 9)] += fraction / 2
            fractions = split_fractions
        return sorted(fractions.items())


class PriorKnowledge(Declared):
    """The peaks to fit, and the default settings that go with them.

    Attributes
    ----------
    peaks
        Each peak needs a ``name`` and a ``shift_ppm``. It may have any other key that a peak has in
        a TOML prior.
    tissue
        The tissue that the prior is for, such as heart, muscle or brain. It selects the T1 values.
    reference
        The name of the reference peak. The other peaks share its phase, and its linewidth and shift
        are reported as the voxel's. By default it is the peak with the largest starting amplitude.
    gaussian_hz
        For Voigt lines, the full width of the Gaussian part, which all lines share.
    ratios
        The ratios that are mapped if the user asks for none.
    remove_water, skip_ms, adapt, max_offset_ppm
        Defaults for the settings of the same names.
    warnings
        Warnings about the file that the prior was read from. They are not saved.

    Examples
    --------
    >>> peaks = [{"name": "PCr", "shift_ppm": 0}, {"name": "Pi", "shift_ppm": 4.8}]
    >>> napari_mrsi.PriorKnowledge(name="mine", peaks=peaks)
    <PriorKnowledge mine: PCr, Pi>
    """

    name: str = ""
    nucleus: str | None = None
    tissue: str | None = None
    description: str = ""
    sources: tuple[str, ...] = ()
    reference: str | None = None
    lineshape: Lineshape = "lorentzian"
    gaussian_hz: Parameter = Parameter(value=5, min=0)
    ratios: tuple[str, ...] = ()
    remove_water: bool = False
    skip_ms: float = Field(0, ge=0)
    adapt: bool = False
    max_offset_ppm: float | None = Field(None, ge=0)
    peaks: tuple[Peak, ...] = Field(min_length=1, max_length=MAX_PEAKS)
    warnings: tuple[str, ...] = Field((), exclude=True)

    def __repr__(self) -> str:
        return f"<PriorKnowledge {self.name}: {', '.join(peak.name for peak in self.peaks)}>"

    @model_validator(mode="before")
    @classmethod
    def _infer_tissue_from_name(cls, fields: Any) -> Any:
        """Fill in a missing tissue from a preset's name, since the first release stored none."""
        if isinstance(fields, dict) and not fields.get("tissue"):
            match = _PRESET_NAME_WITH_TISSUE.fullmatch(str(fields.get("name")))
            return fields | {"tissue": match[1] if match else None}
        return fields

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        """Raise ValueError if the names, the reference or the ties are invalid."""
        names = [peak.name for peak in self.peaks]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two peaks are named {repeated[0]}")
        if not self.metabolites:
            raise ValueError("every peak is baseline")
        metabolite_peak_names = [peak.name for peak in self.peaks if not peak.baseline]
        if self.reference is not None and self.reference not in metabolite_peak_names:
            raise ValueError(f"the reference {self.reference} is none of {', '.join(names)}")
        if sum(len(peak.multiplet) for peak in self.peaks) > MAX_LINES:
            raise ValueError(f"the multiplets have over {MAX_LINES} lines")
        if self.gaussian_hz.tie is not None:
            raise ValueError("gaussian_hz is shared by all peaks and cannot be tied")
        for quantity in PEAK_QUANTITIES:
            _check_ties(quantity, self.parameters(quantity))
        return self

    @property
    def metabolites(self) -> tuple[str, ...]:
        """The names of the metabolites, in the order of their first peaks."""
        names = (peak.metabolite or peak.name for peak in self.peaks if not peak.baseline)
        return tuple(dict.fromkeys(names))

    @property
    def reference_peak(self) -> Peak:
        """The peak named by ``reference``, or else the one with the largest starting amplitude."""
        if self.reference is not None:
            return next(peak for peak in self.peaks if peak.name == self.reference)
        metabolite_peaks = (peak for peak in self.peaks if not peak.baseline)
        return max(metabolite_peaks, key=lambda peak: abs(peak.amplitude.value or 0))

    def parameters(self, quantity: str) -> dict[str, Parameter]:
        """Return every peak's parameter for one quantity, such as "shift_ppm", by peak name.

        Only a phase can be missing. It is then free for the reference peak, and is tied to the
        reference's phase for any other peak.
        """
        reference = self.reference_peak.name

        def default_phase(peak: Peak) -> Parameter:
            return Parameter(value=0) if peak.name == reference else Parameter(tie=reference)

        return {peak.name: getattr(peak, quantity) or default_phase(peak) for peak in self.peaks}


def _check_ties(quantity: str, parameters: dict[str, Parameter]) -> None:
    """Raise ValueError for a tie to an unknown peak, a misplaced offset_hz or a circle of ties."""
    for name, parameter in parameters.items():
        if parameter.tie is not None and parameter.tie not in parameters:
            raise ValueError(
                f"{quantity} of {name} is tied to {parameter.tie}, "
                f"which is none of {', '.join(parameters)}"
            )
        if parameter.offset_hz and quantity != "shift_ppm":
            raise ValueError(f"{quantity} of {name} has an offset_hz, which is for shifts")

    for name in parameters:
        chain = [name]
        while parameters[chain[-1]].is_tied:
            chain.append(str(parameters[chain[-1]].tie))
            if chain[-1] in chain[:-1]:
                raise ValueError(f"{quantity} is tied in a circle: {' → '.join(chain)}")
