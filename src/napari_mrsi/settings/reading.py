"""The settings for reading a scan whose file lacks some acquisition parameters."""

import re
from typing import Any

from pydantic import Field, field_validator

from napari_mrsi.settings.declared import Declared


def nucleus_name(text: str) -> str | None:
    """Return NIfTI-MRS's spelling of a nucleus, such as ``31P`` for ``p-31`` or ``³¹P``.

    Return None unless the text is an element's symbol with one mass number.
    """
    text = text.translate(str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789"))
    text = re.sub(r"[\s_^<>-]", "", text)
    match = re.fullmatch(r"([0-9]{0,3})([A-Z]{1,2})([0-9]{0,3})", text.upper())
    if match is None:
        return None
    mass_before, symbol, mass_after = match.groups()
    if bool(mass_before) == bool(mass_after):
        return None
    return f"{mass_before or mass_after}{symbol}"


class ReadingHints(Declared):
    """User-supplied acquisition parameters. They fill gaps in a header, or override it."""

    bandwidth_hz: float | None = Field(
        None, ge=10, le=1e8, title="Bandwidth", description="The spectral width, in Hz."
    )
    frequency_mhz: float | None = Field(
        None,
        ge=0.01,
        le=2000,
        title="Frequency",
        description="The spectrometer's frequency, in MHz.",
    )
    nucleus: str | None = Field(
        None, title="Nucleus", description="The nucleus, such as 1H or 31P."
    )
    centre_ppm: float | None = Field(
        None,
        ge=-1e5,
        le=1e5,
        title="Centre",
        description="The shift at the middle of the spectrum, in ppm; by default from the file, or "
        "else 4.65 for 1H, 4.8 for 2H and 0 for other nuclei.",
    )
    series: str | None = Field(
        None,
        title="Series",
        description="Which scan to read, where a folder or a file holds several.",
        coerce_numbers_to_str=True,
    )

    @property
    def facts(self) -> dict[str, Any]:
        """The values under the field names of `Acquisition`; None where a value is not set."""
        facts = self.model_dump(include={"nucleus", "frequency_mhz", "centre_ppm"})
        facts["dwell_s"] = None if self.bandwidth_hz is None else 1 / self.bandwidth_hz
        return facts

    @field_validator("nucleus")
    @classmethod
    def _normalise_nucleus(cls, text: str | None) -> str | None:
        if text is None:
            return None
        name = nucleus_name(text)
        if name is None:
            raise ValueError("write the mass number and the symbol, such as 1H or 31P")
        return name
