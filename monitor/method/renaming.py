"""Sensors and phases that are spelled another way, or may have been renamed."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches

import numpy as np

from monitor.core.batch import Batch, first_turn, plain_name
from monitor.core.events import Cause
from monitor.method.wording import listed

_MOST_NAMES = 3


def respelled_phases(
    phases: Iterable[tuple[float, str]], known: Collection[str]
) -> tuple[tuple[float, str], ...]:
    """With the known spellings. Two in a row are one phase, and turns are counted anew."""
    spellings, turns = {plain_name(name): name for name in known}, Counter[str]()
    respelled, latest = [], None
    for time, name in phases:
        stem = first_turn(name)
        stem = stem if stem in known else spellings.get(plain_name(stem), stem)
        name = stem if stem in turns or name == first_turn(name) else name
        if name != latest:
            turns[name] += 1
            respelled.append((time, name if turns[name] == 1 else f"{name} ({turns[name]})"))
        latest = name
    return tuple(respelled)


def renaming_notes(
    batch: Batch, causes: Sequence[Cause], sensors: Collection[str], phases: Collection[str]
) -> list[str]:
    """Names that are missing, each kind beside the unknown names that the batch has instead."""
    sent = [
        name for name, trajectory in batch.sensors.items() if np.isfinite(trajectory.values).any()
    ]
    unknown = [name for name in sent if name not in sensors]
    # A sensor that reports on change is often absent, so with causes only those blamed count.
    blamed = [name for name in sensors if not causes or name in {cause.sensor for cause in causes}]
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
    trajectory = batch.sensors.get(sensor)
    if trajectory is None or not trajectory.times.size:
        return True
    if trajectory.times.size < 2:
        return False
    last, step = trajectory.times[-1], float(np.diff(trajectory.times).max())
    return any(0 < batch.sensors[name].times[0] - last <= 2 * step for name in newcomers)


def _renaming_note(kind: str, missing: list[str], unknown: list[str]) -> str | None:
    if not (missing and unknown):
        return None
    likeliest = get_close_matches(missing[0], unknown, _MOST_NAMES, cutoff=0.0)
    return (
        f"{kind} {listed(missing)} is missing, and the batch has the unknown {listed(likeliest)}: "
        f'if it was renamed, put "{likeliest[0]}" = "{missing[0]}" under [rename.{kind}s]'
    )
