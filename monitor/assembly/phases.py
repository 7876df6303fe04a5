"""When each phase of a batch began, from the times that were seen in each."""

from collections import Counter
from itertools import pairwise

import numpy as np

from monitor.batch import Floats

_MOST_PHASES = 1000  # A "phase" that changes more often than this is a reading.


def phase_starts(times_by_phase: dict[str, Floats]) -> tuple[tuple[float, str], ...]:
    """Each phase's times rise. A phase that comes round again is "hold (2)", and so on."""
    if not times_by_phase:
        return ()
    stays = sorted((own[0], own[-1], name) for name, own in times_by_phase.items())
    if len(stays) <= _MOST_PHASES and all(one[1] < then[0] for one, then in pairwise(stays)):
        return tuple((float(first), name) for first, _, name in stays)  # Each came only once.
    names = list(times_by_phase)
    times = np.concatenate(list(times_by_phase.values()))
    codes = np.repeat(range(len(names)), [own.size for own in times_by_phase.values()])
    order = np.argsort(times, kind="stable")
    times, codes = times[order], codes[order]
    firsts = np.flatnonzero(np.diff(codes, prepend=-1))
    long = np.diff(firsts, append=codes.size) > 1
    # A lone reading of a phase that has a proper run elsewhere carries a wrong time.
    firsts = firsts[long | ~np.isin(codes[firsts], codes[firsts[long]])]
    firsts = firsts[np.diff(codes[firsts], prepend=-1) != 0]
    seen: Counter[str] = Counter()
    starts = []
    for first in firsts[:_MOST_PHASES]:
        name = names[codes[first]]
        seen[name] += 1
        starts.append((float(times[first]), name if seen[name] == 1 else f"{name} ({seen[name]})"))
    return tuple(starts)
