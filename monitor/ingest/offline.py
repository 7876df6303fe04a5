"""The assembler, for input that is all there already: a file, or a topic's history."""

from dataclasses import replace

from monitor.assembly.assembler import Assembler
from monitor.assembly.rules import Rules
from monitor.assembly.snapshot import BatchSnapshot
from monitor.clocks import SteadyTime

# Nothing is waited for, so the steady clock stands still.
STANDSTILL = SteadyTime(0.0)
_NO_LIMIT = 1 << 40


def offline_assembler(rules: Rules, *lifted: str) -> Assembler:
    """No batch is judged before all are read, so the limits on their number are lifted."""
    room = dict.fromkeys(("open_batches", "units", *lifted), _NO_LIMIT)
    return Assembler(replace(rules, limits=rules.limits.model_copy(update=room)), STANDSTILL)


def all_batches(assembler: Assembler) -> list[BatchSnapshot]:
    """Once the input has ended. Each unit's batches are in the order of their verdicts."""
    assembler.flush(STANDSTILL)
    return [batch for unit in assembler.unit_names() for batch in assembler.snapshot(unit).batches]
