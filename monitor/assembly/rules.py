"""The settings that assembly goes by."""

from dataclasses import dataclass

from monitor.assembly.boundaries import BatchRule
from monitor.limits import Limits


@dataclass(frozen=True)
class Rules:
    grace: float = 2.0
    idle_timeout: float = 3600.0
    batches: BatchRule = BatchRule()  # noqa: RUF009 (frozen)
    limits: Limits = Limits()  # noqa: RUF009 (frozen)
