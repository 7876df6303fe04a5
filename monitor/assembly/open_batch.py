"""The readings of a batch that has not ended. Files and streams both gather through it."""

from array import array
from collections import Counter

import numpy as np
from numpy.typing import ArrayLike

from monitor.batch import Batch, Floats, Trajectory

# The times seen in a phase are kept as a series too, under a name that no sensor can have.
PHASE = "\0"


class OpenBatch:
    __slots__ = ("name", "ordinal", "recipe", "series", "unit")

    def __init__(self, unit: str, name: str) -> None:
        self.unit = unit
        self.name = name
        self.recipe: str | None = None
        self.ordinal = False
        # Time, value, time, value... in order of arrival.
        self.series: dict[str, array[float]] = {}

    def extend(self, sensor: str, times: Floats, values: ArrayLike) -> None:
        pairs = np.empty((len(times), 2))
        pairs[:, 0], pairs[:, 1] = times, values
        self.series.setdefault(sensor, array("d")).frombytes(pairs.tobytes())

    def finish(self) -> Batch:
        """The batch so far, in time order and without duplicates."""
        sensors, phases = {}, {}
        for name in sorted(self.series):
            pairs = np.frombuffer(self.series[name])
            if name.startswith(PHASE):
                phases[name[1:]] = np.unique(pairs[0::2])
            else:
                sensors[name] = Trajectory.ordered(pairs[0::2], pairs[1::2])
        return Batch(self.unit, self.name, sensors, _runs(phases), self.recipe, self.ordinal)


def _runs(phases: dict[str, Floats]) -> tuple[tuple[float, str], ...]:
    """When each phase began. One that comes round again is "hold (2)", "hold (3)" and so on."""
    if not phases:
        return ()
    names = list(phases)
    times = np.concatenate(list(phases.values()))
    codes = np.repeat(range(len(names)), [own.size for own in phases.values()])
    order = np.argsort(times, kind="stable")
    times, codes = times[order], codes[order]
    firsts = np.flatnonzero(np.diff(codes, prepend=-1))
    long = np.diff(firsts, append=codes.size) > 1
    # A lone reading of a phase that has a proper run elsewhere carries a wrong time.
    firsts = firsts[long | ~np.isin(codes[firsts], codes[firsts[long]])]
    firsts = firsts[np.diff(codes[firsts], prepend=-1) != 0]
    seen: Counter[str] = Counter()
    runs = []
    for first in firsts[:1000]:
        name = names[codes[first]]
        seen[name] += 1
        runs.append((float(times[first]), name if seen[name] == 1 else f"{name} ({seen[name]})"))
    return tuple(runs)
