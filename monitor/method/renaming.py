"""Spots a sensor or a phase that may have been renamed."""

from collections.abc import Collection, Sequence
from difflib import get_close_matches

import numpy as np

from monitor.batch import Batch
from monitor.events import Cause
from monitor.method.wording import listed

_MOST_NAMES = 3


def renaming_notes(
    batch: Batch, causes: Sequence[Cause], sensors: Collection[str], phases: Collection[str]
) -> list[str]:
    """Names that are missing, each kind beside the unknown names that the batch has instead."""
    sent = [name for name, own in batch.sensors.items() if np.isfinite(own.values).any()]
    unknown = [name for name in sent if name not in sensors]
    # A sensor that reports on change is often absent, so with causes only those blamed count.
    blamed = [name for name in sensors if not causes or name in {own.sensor for own in causes}]
    stopped = [name for name in blamed if unknown and _stops_for(batch, name, unknown)]
    named = [name for _, name in batch.phases]
    new_phases = [name for name in named if name not in phases and not name.endswith(")")]
    notes = [
        _renaming_note("sensor", stopped, unknown),
        _renaming_note("phase", [name for name in phases if name not in named], new_phases),
    ]
    return [note for note in notes if note]


def _stops_for(batch: Batch, sensor: str, newcomers: list[str]) -> bool:
    """Whether it is absent, or falls silent in mid-batch just as a newcomer starts."""
    own = batch.sensors.get(sensor)
    if own is None or not own.times.size:
        return True
    if own.times.size < 2:
        return False
    last, step = own.times[-1], float(np.diff(own.times).max())
    return any(0 < batch.sensors[name].times[0] - last <= 2 * step for name in newcomers)


def _renaming_note(kind: str, missing: list[str], unknown: list[str]) -> str | None:
    if not (missing and unknown):
        return None
    likeliest = get_close_matches(missing[0], unknown, _MOST_NAMES, cutoff=0.0)
    return (
        f"{kind} {listed(missing)} is missing, and the batch has the unknown {listed(likeliest)}: "
        f'if it was renamed, put "{likeliest[0]}" = "{missing[0]}" under [rename.{kind}s]'
    )
