"""The decorator `kernel`, with which every numba-compiled function of napari-mrsi is declared."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# These LLVM flags allow sums to be reordered, so that they can be vectorised. The flags that
# assume finite values are left out, so NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: F) -> F:
    """Return the function compiled by numba: on first use, cached on disk, and without the GIL.

    Never add ``parallel=True``. Two parallel numba calls at the same time abort the process, and
    napari makes such calls itself.
    """
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(F, numba.njit(**options)(function))
