"""Settings, declared once. They give the forms, the flags, the settings file and the record."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, PrivateAttr

from napari_mrsi.settings.concentrations import ConcentrationSettings, WaterScaling
from napari_mrsi.settings.declared import Declared
from napari_mrsi.settings.dynamic import DynamicSettings
from napari_mrsi.settings.phosphorus import PhosphorusConstants, PhosphorusSettings
from napari_mrsi.settings.processing import ProcessingSettings
from napari_mrsi.settings.reading import ReadingHints
from napari_mrsi.settings.simulation import BasisRecipe

Lineshape = Literal["lorentzian", "gaussian", "voigt"]
PointSpreadName = Literal["auto", "box", "sinc", "hamming", "hann"]

# The settings that name a file of one subject, each with its group.
SUBJECT_FILES = {
    "mask": None,
    "water": None,
    "regions": None,
    "segmentation_file": "concentrations",
    "grey_file": "concentrations",
    "white_file": "concentrations",
    "csf_file": "concentrations",
    "flip_angle_file": "phosphorus",
}


class Method(Declared):
    """How any scan is fitted. It holds no subject's file and no fact of a scan."""

    fitter: str = Field("amares", title="Fitter", description="The fitting method.")
    prior: str | None = Field(
        None,
        title="Prior knowledge",
        description="A preset's name, a TOML file or a pyAMARES table; by default by the nucleus.",
    )
    basis: str | None = Field(
        None,
        title="Basis set",
        description="For quest: an LCModel .BASIS file, or a jMRUI or FSL-MRS folder; by default "
        "one is simulated from the header.",
    )
    nulled_file: str | None = Field(
        None,
        title="Nulled scan",
        description="For quest: a metabolite-nulled scan by the same sequence, whose "
        "macromolecules stand in for the built-in ones.",
    )
    ratios: tuple[str, ...] = Field(
        (), title="Ratios", description="Ratio maps to make, such as PCr/ATP or Cho/(NAA+Cr)."
    )
    select: dict[str, int | str] = Field(
        default_factory=dict,
        title="Select",
        description="Indices, from 0, of an extra dimension, such as dyn=3, dyn=0,4:8 (4 to 7) or "
        "edit=ON; dyn=each fits each.",
    )
    skip_ms: float | None = Field(
        None,
        ge=0,
        title="Skip",
        description="Time to leave out at the start of each FID, in ms; by default the prior's.",
    )
    lineshape: Lineshape | None = Field(
        None, title="Lineshape", description="The shape of a peak; by default the prior's."
    )
    adapt: bool | None = Field(
        None,
        title="Soft constraints",
        description="Share a Gaussian width, tie shifts and widths softly to the reference's, and "
        "leave out corrupted first points. On for presets, off for your own tables.",
    )
    max_offset_ppm: float | None = Field(
        None,
        ge=0,
        le=1000,
        title="Largest offset",
        description="How far from the prior's shifts the spectrum is looked for, in ppm; 0 takes "
        "the axis as it is. By default it follows the nucleus.",
    )
    grid_shift: tuple[float, float, float] = Field(
        (0.0, 0.0, 0.0),
        title="Grid shift",
        description="Move the grid along the file's x, y and z by the Fourier shift, in voxels "
        "(-1 to 1).",
    )
    flip: bool = Field(
        False, title="Flip spectrum", description="Mirror the spectrum about its centre first."
    )
    point_spread: PointSpreadName = Field(
        "auto",
        title="Point spread",
        description="What a voxel sees: its box, or phase encoding with no filter (sinc) or with "
        "one. With auto, as the header or the noise tells.",
    )
    processing: ProcessingSettings = Field(ProcessingSettings(), title="Preprocessing")
    phosphorus: PhosphorusConstants = PhosphorusConstants()
    simulation: BasisRecipe = Field(BasisRecipe(), title="Simulated basis")
    concentrations: WaterScaling = WaterScaling()
    dynamic: DynamicSettings = Field(DynamicSettings(), title="Time course")
    options: dict[str, Any] = Field(
        default_factory=dict, description="The chosen fitter's own settings."
    )


class Provenance(NamedTuple):
    """The fit that settings were recorded from: its inputs' hashes by role, the keys not set
    since, its result folder, the prior that stands in for the one that the settings name, and
    the mask and regions that it was given as arrays."""

    hashes: Mapping[str, str | None] = {}
    keys: frozenset[str] = frozenset()
    folder: Path | None = None
    prior: Any = None
    arrays: Mapping[str, Any] = {}


class FitSettings(Method):
    """Everything that decides a fit's numbers. None means: follow the data and the prior.

    Its fields are the keys of a settings file. ``napari-mrsi fit --help`` describes each one, with
    its unit and its default. It cannot be changed; `replace` gives a copy. A key that does not
    exist, or a value that is not valid, raises `ValueError`.

    Attributes
    ----------
    fitter, prior, basis, ratios, delay_ms, mask, water, regions
        The most used; each is like the flag of its name.
    processing, reading, simulation, dynamic
        Groups, given as dicts: the preprocessing, what a file does not say, the simulated basis,
        and a time course. For example ``processing={"remove_water": True}``.
    phosphorus, concentrations
        Groups too: ``phosphorus={"flip_angle_deg": 30}``, ``concentrations={"grey_file": …}``.
    options
        The chosen fitter's own settings, as a dict.

    Examples
    --------
    >>> settings = napari_mrsi.FitSettings(prior="heart-31p", delay_ms=2.3)
    >>> settings.replace(delay_ms=None)
    FitSettings(prior='heart-31p')
    """

    mask: str | None = Field(
        None, title="Mask", description="An image that is non-zero where voxels are to be fitted."
    )
    water: str | None = Field(
        None,
        title="Water scan",
        description="The same voxels without water suppression, for concentrations and ECC.",
    )
    regions: str | None = Field(
        None,
        title="Regions",
        description="Labels or probability maps (NIfTI, .mgz), or a folder of them, for "
        "regions.csv.",
    )
    region_names: str | None = Field(
        None,
        title="Region names",
        description="A FreeSurfer colour table, a dseg.tsv or a CSV of the labels' names. Labels "
        "with one name are one region.",
    )
    reference_region: str | None = Field(
        None,
        title="Reference region",
        description="The name or label of a region that others, and the maps, are compared with.",
    )
    delay_ms: float | None = Field(
        None,
        ge=-100,
        le=100,
        title="Delay",
        description="The dead time, or first-order phase: from the excitation to the first "
        "sample, in ms; negative if "
        "sampling starts before the echo's top. By default the header's, or else found from the "
        "data.",
    )
    reading: ReadingHints = Field(ReadingHints(), title="Reading")
    phosphorus: PhosphorusSettings = Field(PhosphorusSettings(), title="³¹P quantities")
    concentrations: ConcentrationSettings = Field(ConcentrationSettings(), title="Concentrations")
    _provenance: Provenance = PrivateAttr(Provenance())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FitSettings) and dict(self) == dict(other)

    @property
    def method(self) -> Method:
        """What is left when the subject's files and the facts have gone to the `Exam`."""
        values = self.model_dump(include=set(Method.model_fields))
        values["simulation"] |= dict.fromkeys(("sequence", "echo_time_ms", "mixing_time_ms"))
        for key, kept in (("phosphorus", PhosphorusConstants), ("concentrations", WaterScaling)):
            values[key] = {name: values[key][name] for name in kept.model_fields}
        return Method.checked(values)

    @property
    def subject_files(self) -> dict[str, str]:
        """Each of `SUBJECT_FILES` that is named."""
        return {key: file for key in SUBJECT_FILES if (file := self._value(key))}

    @property
    def provenance(self) -> Provenance:
        return self._provenance

    def with_provenance(self, provenance: Provenance, less: Iterable[str] = ()) -> Self:
        """``less`` are keys that have been set anew, and so are no longer the record's."""
        copy, anew = self.model_copy(), set(less)
        arrays = {key: array for key, array in provenance.arrays.items() if key not in anew}
        copy._provenance = provenance._replace(keys=provenance.keys - anew, arrays=arrays)
        return copy

    def with_arrays(self, **arrays: Any) -> Self:
        """With exactly these arrays standing in for the files of ``mask`` and ``regions``.

        No key holds an array, so a settings file does not either. A result folder has its own
        copies as images, which its run.json finds.
        """
        return self.with_provenance(self._provenance._replace(arrays=arrays))

    def recorded(
        self, inputs: Mapping[str, Any], prior: Any = None, folder: Path | None = None
    ) -> Self:
        """As the record of a fit with these `Exam.inputs`."""
        keys = {*Method.model_fields, *ProcessingSettings.model_fields, *self.subject_files}
        keys |= inputs.keys() & {"water"}
        hashes = {role: about.get("sha256") for role, about in inputs.items()}
        arrays = self._provenance.arrays
        return self.with_provenance(Provenance(hashes, frozenset(keys), folder, prior, arrays))

    @property
    def recorded_prior(self) -> Any:
        return self._provenance.prior if "prior" in self._provenance.keys else None

    def replace(self, **changes: Any) -> Self:
        new = super().replace(**changes)
        changed = (key for key in self._provenance.keys if new._value(key) != self._value(key))
        return new.with_provenance(self._provenance, (*changes, *changed))

    def overridden(self, changes: Mapping[str, Any]) -> Self:
        """Like `replace`, but a group that is given as a dict keeps its other values."""
        merged, named = dict(changes), set[str]()
        if merged.get("fitter", self.fitter) != self.fitter:
            self = self.replace(options={})  # they were the other fitter's
        for key, value in changes.items():
            group = getattr(self, key, None)
            if isinstance(value, dict) and isinstance(group, Declared | dict):
                merged[key], named = {**dict(group), **value}, named | set(value)
        new = self.replace(**merged)
        return new.with_provenance(new.provenance, named)

    def without(self, keys: Iterable[str]) -> Self:
        """With these settings back at their defaults. A subject's file or a setting of the
        preprocessing is named without its group."""
        changes: dict[str, Any] = {}
        for key in keys:
            default = FitSettings()._value(key)
            if group := _group_of(key):
                changes.setdefault(group, {})[key] = default
            else:
                changes[key] = default
        return self.overridden(changes)

    def _value(self, key: str) -> Any:
        return getattr(getattr(self, group) if (group := _group_of(key)) else self, key)


def _group_of(key: str) -> str | None:
    return "processing" if key in ProcessingSettings.model_fields else SUBJECT_FILES.get(key)
