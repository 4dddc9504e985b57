"""View, fit and map MR spectroscopic imaging.

The names in ``__all__`` are the public interface, together with those of their members that the
manual's reference lists. Every submodule, and every other member, is private and may change.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from napari_mrsi.runtime.version import __version__ as __version__

if _TYPE_CHECKING:
    from napari_mrsi.api import dynamic, fit, load, load_result, save_result
    from napari_mrsi.fitters.interface import Estimates, Fitter, FitterOptions
    from napari_mrsi.model.prior import PriorKnowledge
    from napari_mrsi.model.result import FitResult
    from napari_mrsi.model.spectra import Spectra
    from napari_mrsi.runtime.errors import MrsiError, MrsiWarning
    from napari_mrsi.settings.fit import FitSettings
    from napari_mrsi.study.planner.run import plan

__all__ = [
    "Estimates",
    "FitResult",
    "FitSettings",
    "Fitter",
    "FitterOptions",
    "MrsiError",
    "MrsiWarning",
    "PriorKnowledge",
    "Spectra",
    "dynamic",
    "fit",
    "load",
    "load_result",
    "plan",
    "save_result",
]

# The module that defines each public name; names that are not listed are in api.py. A module is
# imported only when one of its names is first used, so that the command line starts quickly.
_MODULE_OF = {
    "Estimates": "fitters.interface",
    "FitResult": "model.result",
    "FitSettings": "settings.fit",
    "Fitter": "fitters.interface",
    "FitterOptions": "fitters.interface",
    "MrsiError": "runtime.errors",
    "MrsiWarning": "runtime.errors",
    "PriorKnowledge": "model.prior",
    "Spectra": "model.spectra",
    "plan": "study.planner.run",
}


def __getattr__(name: str) -> object:
    """Import a public name on its first use, and return it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_MODULE_OF.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    """Return the public names, including those that have not been imported yet."""
    return [*__all__, "__version__"]
