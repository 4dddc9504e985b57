"""Converting command-line flags to the settings of a fit, and settings back to flags.

`settings/flags.py` describes a single flag. This module collects all flags of a fit, including the
options of every installed fitter.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from napari_mrsi.fitters import fitter_named, installed_fitters
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.settings.flags import Flag, flags_of


@cache
def all_flags() -> tuple[Flag, ...]:
    """Return the flags of all settings, and of the options of every installed fitter."""
    flags = list(flags_of(FitSettings, (), "Fit"))
    for name, fitter in installed_fitters().items():
        flags += flags_of(fitter.Options, ("options",), f"With --fitter {name}", name)
    return tuple(flags)


def flags_for(fitter: str) -> list[Flag]:
    """Return the flags that apply with one fitter: the general flags and the fitter's options."""
    return [flag for flag in all_flags() if flag.fitter in (None, fitter)]


def with_flags(settings: FitSettings, flag_values: Mapping[str, Any]) -> FitSettings:
    """Return the settings, overridden by the flags that the user typed.

    ``flag_values`` holds what was typed after each flag, under the flag's name without ``--``.
    """
    fitter = flag_values.get("fitter", settings.fitter).strip().lower()
    if not fitter_named(fitter).takes_basis and "basis" in flag_values:
        raise MrsiError(f"The fitter {fitter} takes no basis set", "Add --fitter quest")
    if "select" in flag_values:  # A new selection replaces the old one, and is not merged with it.
        settings = settings.replace(select={})

    overrides: dict[str, Any] = {}
    for flag in all_flags():
        if flag.name not in flag_values:
            continue
        if flag.fitter not in (None, fitter):
            raise MrsiError(
                f"--{flag.name} is an option of {flag.fitter}, and the fitter is {fitter}",
                f"Add --fitter {flag.fitter}, or leave the option out",
            )
        flag.set_in(overrides, flag.parse_argument(flag_values[flag.name]))
    return settings.with_overrides({**overrides, "fitter": fitter})


def changed_values(settings: FitSettings) -> Iterator[tuple[Flag, Any]]:
    """Yield the flag and the value of each setting that differs from its default."""
    values = settings.model_dump()
    for flag in flags_for(settings.fitter):
        default = _tuples_to_lists(flag.field.get_default(call_default_factory=True))
        value = flag.value_in(values, default)
        if value is not None and _tuples_to_lists(value) != default:
            yield flag, value


def as_flags(settings: FitSettings) -> list[str]:
    """Return the command-line arguments that give these settings. The fitter is always named."""
    arguments = ["--fitter", settings.fitter]
    for flag, value in changed_values(settings):
        if flag.name != "fitter":
            arguments += flag.to_arguments(value)
    return arguments


def _tuples_to_lists(value: Any) -> Any:
    """Return the value with every tuple turned into a list, so that the two compare as equal."""
    if isinstance(value, tuple | list):
        return [_tuples_to_lists(item) for item in value]
    return value
