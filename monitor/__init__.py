"""Fault detection for batch processes. The names in `__all__` are the whole public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from monitor.core.batch import Batch
    from monitor.core.errors import InputError
    from monitor.core.events import Verdict
    from monitor.judging.judge import score_run
    from monitor.judging.storage import load_reference, save_reference
    from monitor.method.arma import fit_arma
    from monitor.method.fitting import fit
    from monitor.method.reference import Reference
    from monitor.notebook import read_batches

__all__ = [
    "Batch",
    "InputError",
    "Reference",
    "Verdict",
    "fit",
    "fit_arma",
    "load_reference",
    "read_batches",
    "save_reference",
    "score_run",
]

# Each is imported when first used, so that `batchmon --help` need not wait for NumPy.
_HOMES = {
    "Batch": "core.batch",
    "InputError": "core.errors",
    "Reference": "method.reference",
    "Verdict": "core.events",
    "fit": "method.fitting",
    "fit_arma": "method.arma",
    "load_reference": "judging.storage",
    "read_batches": "notebook",
    "save_reference": "judging.storage",
    "score_run": "judging.judge",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'monitor' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"monitor.{_HOMES[name]}"), name)
    return globals()[name]
