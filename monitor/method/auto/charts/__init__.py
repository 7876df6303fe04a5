"""The kinds of chart, one to a file. A new file here that defines a kind adds it to `fit`."""

from importlib import import_module
from pkgutil import iter_modules

from monitor.method.auto.charts.kind import KINDS

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

__all__ = ["KINDS"]
