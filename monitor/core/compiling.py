"""Compiles the few loops that Python would be too slow for."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    # Sums may be reordered, for SIMD; NaN keeps its meaning.
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    jit: Any = numba.njit
    try:
        return cast(F, jit(cache=True, **options)(function))
    except RuntimeError:  # There is nowhere to write the cache, so each start compiles.
        return cast(F, jit(**options)(function))
