"""Finds the sensors that report only when they change, such as setpoints and valves."""

from collections.abc import Sequence

import numpy as np

from monitor.batch import Batch, Floats
from monitor.method.sampling import FEW_READINGS, Sampling

_MOST_REPEATS = 0.1  # Of its values. A gateway sends all again when it reconnects.
# Its values are settings, not samples, if it has this few in all,
_FEW_SETTINGS = 12
# or if it has few readings in a batch, and under this share of all of them are distinct.
_SETTINGS_SHARE = 0.5
_EVEN_STEPS = 0.1  # How much a scan's steps may differ, as a share of its period.
_MOSTLY_BEFORE = 0.9  # The share of batches in which a value set beforehand sends nothing.
# A sensor whose first reading usually comes this far into a batch needs its value from before.
_LATE_START = 0.05
_SOME = 0.25  # The share of the batches that must show a sensor's whole course, to learn it from.
_SPARSE = 0.25  # A setting has under this share of the busiest sensor's readings.


def learn_samplings(names: Sequence[str], batches: Sequence[Batch]) -> dict[str, Sampling]:
    """Those that report on change are laid out at the usual period of the others."""
    samplings = {}
    for name in names:
        own = [b.sensors[name] for b in batches if name in b.sensors and b.sensors[name].times.size]
        samplings[name] = Sampling.learn(own)
    stepping = stepping_sensors(batches)
    periods = [own.period for name, own in samplings.items() if name not in stepping]
    for name in stepping if periods else ():
        period = float(np.median(periods))
        samplings[name] = Sampling(period=period, fill="hold", steps=True)
    return {name: _carrying(name, own, batches) for name, own in sorted(samplings.items())}


def stepping_sensors(batches: Sequence[Batch]) -> set[str]:
    """Those with few readings, each of which is a change to one of a few settings."""
    most: dict[str, int] = {}
    for batch in batches:
        for name in (*batch.carried, *batch.sensors):
            size = batch.sensors[name].times.size if name in batch.sensors else 0
            most[name] = max(most.get(name, 0), size)
    busiest = max(most.values(), default=0)
    if batches[0].ordinal or busiest < 2 * FEW_READINGS:
        return set()
    sparse = [name for name, size in most.items() if size <= _SPARSE * busiest]
    return {name for name in sparse if _is_stepping(name, batches)}


def _is_stepping(name: str, batches: Sequence[Batch]) -> bool:
    within = [_values(batch, name) for batch in batches]
    is_set_before = [name in b.carried and not x.size for b, x in zip(batches, within, strict=True)]
    if np.mean(is_set_before) >= _MOSTLY_BEFORE:
        return True
    known = [
        np.append([batch.carried[name]] if name in batch.carried else [], own)
        for batch, own in zip(batches, within, strict=True)
    ]
    if np.mean([own.size > 0 for own in known]) < 2 * _SOME:
        return False
    every, changes = np.concatenate(within), np.concatenate([np.diff(own) for own in known])
    distinct, usual_count = np.unique(every).size, np.median([own.size for own in within])
    is_settings = distinct <= _FEW_SETTINGS or (
        usual_count < FEW_READINGS and distinct <= _SETTINGS_SHARE * every.size
    )
    if distinct > 2 and _is_scanned(name, batches):
        return False
    return bool(is_settings and changes.size and np.mean(changes == 0) <= _MOST_REPEATS)


def _is_scanned(name: str, batches: Sequence[Batch]) -> bool:
    """Whether its readings come at even steps, as those of a slow sensor do."""
    steps = [np.diff(batch.sensors[name].times) for batch in batches if name in batch.sensors]
    is_even = [own.size > 1 and np.ptp(own) <= _EVEN_STEPS * own.mean() for own in steps]
    return bool(np.mean(is_even) > 0.5)


def _carrying(name: str, sampling: Sampling, batches: Sequence[Batch]) -> Sampling:
    if sampling.fill != "hold" or np.mean([name in batch.carried for batch in batches]) < _SOME:
        return sampling
    is_late = np.median([_share_before_first(batch, name) for batch in batches]) > _LATE_START
    return sampling.model_copy(update={"carries": True}) if is_late or sampling.steps else sampling


def _share_before_first(batch: Batch, name: str) -> float:
    own, start, end = batch.sensors.get(name), batch.start or 0.0, batch.end or 0.0
    if own is None or not own.times.size or end == start:
        return 1.0
    return (float(own.times[0]) - start) / (end - start)


def _values(batch: Batch, name: str) -> Floats:
    values = batch.sensors[name].values if name in batch.sensors else np.empty(0)
    return values[np.isfinite(values)]
