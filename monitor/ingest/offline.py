"""The assembler, for input that is all there already: a file, or a topic's history."""

from collections.abc import Iterable
from dataclasses import replace

from monitor.assembly.assembler import Assembler
from monitor.assembly.ready import ClockStep, describe_step
from monitor.assembly.rules import Rules
from monitor.assembly.snapshot import BatchSnapshot
from monitor.core.batch import Doubt
from monitor.core.clocks import SteadyTime

# Nothing is waited for, so the steady clock stands still.
STANDSTILL = SteadyTime(0.0)
INPUT_ENDED = Doubt("end", "possible", "the input ends before the batch does")
_NO_LIMIT = 1 << 40


def offline_assembler(rules: Rules, *lifted: str) -> Assembler:
    """No batch is judged before all are read, so the limits on their number are lifted."""
    room = dict.fromkeys(("open_batches", "units", *lifted), _NO_LIMIT)
    return Assembler(replace(rules, limits=rules.limits.model_copy(update=room)), STANDSTILL)


def all_batches(assembler: Assembler, doubt: Doubt | None) -> list[BatchSnapshot]:
    """The input has ended. Batches that were still running get this doubt."""
    assembler.close(STANDSTILL, doubt)
    return [batch for unit in assembler.unit_names() for batch in assembler.snapshot(unit).batches]


def clock_notes(steps: Iterable[ClockStep]) -> list[str]:
    return [f"the clock of unit {unit} {describe_step(seconds)}" for unit, seconds in steps]
