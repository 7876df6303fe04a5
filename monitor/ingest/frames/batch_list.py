"""A list of batches with their starts and ends, which cuts a continuous history."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from monitor.assembly.block import Block
from monitor.assembly.names import clock_name
from monitor.assembly.rules import BatchRule
from monitor.assembly.snapshot import TagChange
from monitor.core.batch import plain_name
from monitor.core.errors import InputError
from monitor.ingest.frames.frame import Frame


class Listed(NamedTuple):
    """Both of its ends belong to it, unless the next batch starts at its end."""

    start: float
    end: float
    name: str
    unit: str | None
    recipe: str | None
    line: int


@dataclass(frozen=True)
class BatchList:
    """The assembler is given it as the changes of a tag, so the same rules hold as for one."""

    name: str
    batches: Sequence[Listed]

    def rule_with(self, rule: BatchRule) -> BatchRule:
        others = {"phase_tag": rule.phase_tag, "recipe_tag": rule.recipe_tag}
        return BatchRule(by="tag", tag="the batch list", idle=("",), **others)

    def units(self) -> list[str]:
        return sorted({batch.unit for batch in self.batches if batch.unit})

    def of_unit(self, unit: str) -> list[Listed]:
        """In time order."""
        key = plain_name(unit)
        listed = sorted(b for b in self.batches if b.unit is None or plain_name(b.unit) == key)
        for earlier, later in pairwise(listed):
            if later.start < earlier.end:
                raise InputError(
                    f"{self.name}, line {later.line}: batch {later.name} starts before "
                    f"{earlier.name} ends; mend the times, or add a unit column"
                )
        return listed

    def cutting(self, block: Block) -> Block:
        """The block with a change of tag at each end of the batches that it has rows of."""
        changes: list[TagChange] = []
        for batch in self.of_unit(block.unit):
            if block.times.searchsorted(batch.start) < block.times.searchsorted(batch.end, "right"):
                if changes and changes[-1].time >= batch.start:
                    changes.pop()
                changes.append(TagChange(batch.start, "batch", batch.name))
                changes.append(TagChange(math.nextafter(batch.end, math.inf), "batch", ""))
        # Its first batch was seen to begin, as much as any other.
        before = min([block.times[0], *(change.time for change in changes[:1])]) - 1
        others = [change for change in block.tags if change.role in ("phase", "recipe")]
        return replace(block, tags=[TagChange(float(before), "batch", ""), *changes, *others])

    def find(self, unit: str, name: str, time: float) -> Listed | None:
        named = (batch for batch in self.batches if batch.name == name)
        of_unit = (b for b in named if b.unit is None or plain_name(b.unit) == plain_name(unit))
        return next((batch for batch in of_unit if batch.start <= time <= batch.end), None)

    def mismatch(self, frame: Frame) -> InputError:
        spans = frame.span, (min(b.start for b in self.batches), max(b.end for b in self.batches))
        history, listed = (" to ".join(clock_name(time) for time in span) for span in spans)
        units = frame.labels["unit"].used()[:5] if "unit" in frame.labels else []
        return InputError(
            f"no batch of {self.name} has readings. It runs from {listed}{_on(self.units())}, and "
            f"the readings from {history}{_on(units)}; check its times and units"
        )


def _on(units: list[str]) -> str:
    return f" on {', '.join(units[:5])}" if units else ""
