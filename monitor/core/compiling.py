"""Compiles the few loops that Python would be too slow for."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])
log = logging.getLogger(__name__)


class _Notice(event.Listener):
    """Says once why nothing seems to happen. Numba raises no event for code in its cache."""

    def __init__(self) -> None:
        self.is_given = False
        self.outlook = "It is kept, so later runs start quickly."

    def on_start(self, started: Any) -> None:
        if not self.is_given and started.data["dispatcher"].__module__.startswith("monitor."):
            self.is_given = True
            log.warning(f"Compiling batchmon's numerical code, for up to a minute. {self.outlook}")

    def on_end(self, ended: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)


def compiled(function: F) -> F:
    # Sums may be reordered, for SIMD; NaN keeps its meaning.
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    jit: Any = numba.njit
    try:
        return cast(F, jit(cache=True, **options)(function))
    except RuntimeError:
        _notice.outlook = "To keep it for later runs, set NUMBA_CACHE_DIR to a writable folder."
        return cast(F, jit(**options)(function))
