"""The fitting methods, and the functions that find a method by its name.

Each built-in method is a subpackage of this package. Other Python packages can register further
methods under the entry point ``napari_mrsi.fitters`` (see docs/other-fitters.md). Every method is a
subclass of `interface.Fitter`. This package is not part of the public interface.
"""

import re
import warnings
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

from napari_mrsi.fitters.interface import Fitter, FitterOptions
from napari_mrsi.runtime.errors import MrsiError, MrsiWarning

ENTRY_POINT_GROUP = "napari_mrsi.fitters"
FITTERS = ("amares", "cfit", "simplex", "varpro", "frequency", "quest")
"""The names of the built-in fitters. The fitter "amares" is the class ``amares.Amares``, and the
other names follow the same rule."""


@cache
def installed_fitters() -> dict[str, type[Fitter]]:
    """Return all fitter classes by name: first the built-in ones, then those of other packages.

    A fitter of another package that cannot be used is left out, with a warning.
    """
    fitters = {name: fitter_named(name) for name in FITTERS}
    for entry in sorted(entry_points(group=ENTRY_POINT_GROUP), key=lambda entry: entry.name):
        try:
            if entry.name in fitters or not re.fullmatch("[a-z][a-z0-9_-]*", entry.name):
                raise ValueError("its name is taken, or is not in lower case")
            fitter = entry.load()
            if not (issubclass(fitter, Fitter) and issubclass(fitter.Options, FitterOptions)):
                raise TypeError(
                    "it must be a subclass of Fitter, and its Options a subclass of FitterOptions"
                )
            fitters[entry.name] = fitter
        except Exception as error:
            text = f"The fitter {entry.name} ({entry.value}) is left out: {error}."
            warnings.warn(f"{text} Repair or uninstall its package.", MrsiWarning, stacklevel=2)
    return fitters


def fitter_named(name: str) -> type[Fitter]:
    """Return the fitter class with this name, or raise an error that lists the valid names."""
    if name in FITTERS:
        return getattr(import_module(f"{__name__}.{name}"), name.capitalize())
    fitters = installed_fitters()
    if name not in fitters:
        remedy = f"Choose from {', '.join(fitters)}, or install the package that adds it"
        raise MrsiError(f"There is no fitter named '{name}'", remedy)
    return fitters[name]


def fitter_or_placeholder(name: str) -> type[Fitter]:
    """Return the fitter class with this name, or an empty placeholder if it is not installed.

    The report uses this function, because a saved result may come from a fitter whose package has
    since been removed. The placeholder has the name as its title, and cannot fit.
    """
    is_installed = name in FITTERS or name in installed_fitters()
    return fitter_named(name) if is_installed else type(name, (Fitter,), {})


def options_for(name: str, user_options: dict[str, Any]) -> FitterOptions:
    """Return the validated options of the named fitter, with defaults for those not supplied."""
    options_class = fitter_named(name).Options
    unknown_keys = [key for key in user_options if key not in options_class.model_fields]
    if unknown_keys:
        raise MrsiError(
            f"The fitter {name} has no option '{unknown_keys[0]}'",
            f"Choose from {', '.join(options_class.model_fields)}",
        )
    return options_class.checked(user_options)
