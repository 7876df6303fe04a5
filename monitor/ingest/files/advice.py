"""What a user is told of a file: fixes, which are tried first, and readings that look wrong."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from monitor.assembly.names import clock_name
from monitor.core.batch import Batch, Trajectory
from monitor.core.errors import InputError
from monitor.ingest.intake import Intake

IGNORED = "--ignore names it"

_WILD = 20  # Widths of a sensor's usual range, beyond it.
_ENOUGH_BATCHES, _MOST_NOTES = 5, 10


class Fix(NamedTuple):
    """What a user could do, with the file options and the batch rule's settings that it gives."""

    words: str
    options: Mapping[str, Any] = {}
    rule: Mapping[str, Any] = {}


Trial = Callable[[Fix], bool]  # Whether the file reads sensibly with a fix.


class Fixable(InputError):
    """A fault in a file, with fixes that have not been tried yet."""

    def __init__(self, problem: str, *fixes: Fix) -> None:
        super().__init__("; ".join(filter(None, [problem, either(fixes)])))
        self.problem, self.fixes = problem, fixes


def either(fixes: Iterable[Fix]) -> str:
    return ", or ".join(fix.words for fix in fixes)


def is_sensible(intake: Intake) -> bool:
    """Whether most sensors are left, and the batches are more than a row each."""
    columns = [column for table in intake.tables for column in table.columns]
    ignored = sum(column.why == IGNORED for column in columns)
    kept = sum(column.role in ("sensor", "value") for column in columns)
    lengths = [
        max(trajectory.times.size for trajectory in b.sensors.values())
        for b in intake.batches
        if b.sensors
    ]
    is_in_pieces = len(lengths) > 1 and 2 * lengths.count(1) > len(lengths)
    return bool(lengths) and ignored <= kept and not is_in_pieces


def wild_readings(intake: Intake) -> list[str]:
    """A note for each sensor that leaps far out of its range, as a code for a fault does."""
    by_sensor: dict[str, list[tuple[Batch, Trajectory]]] = {}
    for batch in intake.batches:
        for sensor, trajectory in batch.sensors.items():
            if trajectory.values.size > 2:
                by_sensor.setdefault(sensor, []).append((batch, trajectory))
    notes = (_wildest(sensor, in_batches) for sensor, in_batches in by_sensor.items())
    told = {note.split()[-1] for note in intake.notes}  # Each ends with its fix.
    return [note for note in notes if note and note.split()[-1] not in told][:_MOST_NOTES]


def _wildest(sensor: str, found: list[tuple[Batch, Trajectory]]) -> str | None:
    ranges = np.array([(np.fmin.reduce(t.values), np.fmax.reduce(t.values)) for _, t in found])
    if np.isnan(ranges).all():
        return None
    if len(found) >= _ENOUGH_BATCHES:  # So a pulse that each batch has is usual.
        low, high = np.nanmedian(ranges, axis=0)
    else:
        pooled = np.concatenate([trajectory.values for _, trajectory in found])
        low, high = (
            np.nanquantile(pooled, 0.1, method="higher"),
            np.nanquantile(pooled, 0.9, method="lower"),
        )
    beyond = np.fmax(low - ranges, ranges - high)
    place, side = np.unravel_index(np.nanargmax(beyond), beyond.shape)
    excess, value, (batch, trajectory) = beyond[place, side], ranges[place, side], found[place]
    if excess <= _WILD * (max(high - low, abs(high) / 10) or 1.0):
        return None
    # A real peak, however high, has flanks.
    if (
        np.nanmin(abs(trajectory.values[trajectory.values != value] - value), initial=np.inf)
        < excess / 2
    ):
        return None
    when = clock_name(trajectory.times[(trajectory.values == value).argmax()]).removeprefix("t")
    return (
        f"{sensor} leaps to {value:.15g} in batch {batch.name} at {when}, and is usually from "
        f"{low:.4g} to {high:.4g}; if that means no reading, give --missing={value:.15g}"
    )
