"""Batches that were read, with an account of what was assumed and what was left out."""

from dataclasses import dataclass, field

from monitor.batch import Batch


@dataclass
class Intake:
    batches: list[Batch] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
