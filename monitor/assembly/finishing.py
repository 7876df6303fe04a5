"""A batch's snapshot as the `Batch` that the method takes."""

import math
from collections import Counter
from itertools import pairwise

import numpy as np

from monitor.assembly.snapshot import BatchSnapshot
from monitor.core.batch import Batch, Floats, Trajectory

# A sensor is faster than its times if this share of its readings differ from one at the same time.
_CROWDED_SHARE = 0.15


def to_batch(snapshot: BatchSnapshot) -> Batch:
    """In time order, without duplicates, and on the plant's clock as it was at the start."""
    circumstances, sensors, whole_seconds = snapshot.circumstances, {}, []
    offset = circumstances.clock_offset
    for name, times, values in snapshot.readings.each():
        times = times - offset if offset else times
        sensors[name] = Trajectory.ordered(times, values)
        if _is_cut_to_seconds(times, values, sensors[name]):
            whole_seconds.append(name)
    starts = phase_starts(times_by_phase(snapshot))
    carried = {
        name: value for name, (_, value) in circumstances.carried.items() if math.isfinite(value)
    }
    sending_time = (
        None
        if circumstances.first_stamp is None
        else snapshot.last_stamp - circumstances.first_stamp
    )
    return Batch(
        unit=snapshot.unit,
        name=snapshot.name,
        sensors=dict(sorted(sensors.items())),
        phases=tuple((time - offset, name) for time, name in starts),
        recipe=snapshot.recipe,
        ordinal=snapshot.ordinal,
        carried={} if snapshot.ordinal else carried,
        doubts=circumstances.doubts,
        notes=circumstances.notes,
        whole_seconds=tuple(whole_seconds),
        sending_time=sending_time,
    )


def times_by_phase(snapshot: BatchSnapshot) -> dict[str, Floats]:
    """Times of readings in each phase. The phase tag speaks for those that name none."""
    phases, changes = snapshot.readings.phases, snapshot.circumstances.phase_changes
    if not changes:
        return phases
    last_named = max((times[-1] for times in phases.values()), default=-math.inf)
    starts = np.array([time for time, _ in changes])
    found = [np.empty(0)]
    for _, times, _ in snapshot.readings.each():
        times = np.unique(times[times > last_named])
        # Two readings of each stay are enough to show where it starts, and that it is no stray.
        places = (times.searchsorted(starts)[:, None] + [0, 1]).ravel()
        found.append(times[places[places < times.size]])
    times = np.unique(np.concatenate(found))
    parts = np.split(times, times.searchsorted(starts))[1:]
    for (_, phase), phase_times in zip(changes, parts, strict=True):
        if phase and phase_times.size:
            phases[phase] = np.append(phases.get(phase, ()), phase_times)
    return dict(sorted(phases.items()))


def _is_cut_to_seconds(times: Floats, values: Floats, kept: Trajectory) -> bool:
    if kept.times.size > (1 - _CROWDED_SHARE) * times.size or (kept.times % 1).any():
        return False
    first_values = kept.values[kept.times.searchsorted(times)]
    return bool(np.mean((values != first_values) & np.isfinite(values)) > _CROWDED_SHARE)


# When each phase of a batch began, from the times that were seen in each.


_MOST_PHASES = 1000  # A "phase" that changes more often than this is a reading.


def phase_starts(times_by_phase: dict[str, Floats]) -> tuple[tuple[float, str], ...]:
    """Each phase's times rise. A phase that comes round again is "hold (2)", and so on."""
    if not times_by_phase:
        return ()
    stays = sorted((times[0], times[-1], name) for name, times in times_by_phase.items())
    if len(stays) <= _MOST_PHASES and all(one[1] < then[0] for one, then in pairwise(stays)):
        return tuple((float(first), name) for first, _, name in stays)  # Each came only once.
    names = list(times_by_phase)
    times = np.concatenate(list(times_by_phase.values()))
    codes = np.repeat(range(len(names)), [times.size for times in times_by_phase.values()])
    order = np.argsort(times, kind="stable")
    times, codes = times[order], codes[order]
    firsts = np.flatnonzero(np.diff(codes, prepend=-1))
    long = np.diff(firsts, append=codes.size) > 1
    # A lone reading of a phase that has a proper run elsewhere carries a wrong time.
    firsts = firsts[long | ~np.isin(codes[firsts], codes[firsts[long]])]
    firsts = firsts[np.diff(codes[firsts], prepend=-1) != 0]
    turns: Counter[str] = Counter()
    starts = []
    for first in firsts[:_MOST_PHASES]:
        name = names[codes[first]]
        turns[name] += 1
        starts.append(
            (float(times[first]), name if turns[name] == 1 else f"{name} ({turns[name]})")
        )
    return tuple(starts)
