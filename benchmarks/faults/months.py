"""Plants that run for months, each under a minute. `tests/support/aging.py` says how."""

from collections import Counter
from contextlib import closing
from itertools import cycle, islice
from pathlib import Path
from statistics import mean

from benchmarks.faults.plants import WORKLOADS
from benchmarks.speed.processes import resident_bytes
from tests.support import crashing
from tests.support.aging import AgingPlant
from tests.support.rig import Rig

LEAST_MONTHS = 8  # Fewer do not show whether something has stopped growing.
_FIRST_ROUNDS = 40  # They fill all that a unit remembers of its batches.
_ROUNDS_A_MONTH = 6  # More than it will need.
# From the second quarter of the months to the last. The topics' size varies from month to month
# with what the cleaner has reached.
_MOST_TOPIC_GROWTH = 1.5
_MOST_MEMORY_GROWTH = 4 << 20  # Bytes.


def age_plant(
    address: str, folder: Path, name: str, client: str, months: int, seed: int
) -> Counter[str]:
    """Counts what Kafka did, the events that came through it, and the sizes."""
    with closing(Rig(address, folder, folder / f"{name}.json", client=client)) as rig:
        rounds = _FIRST_ROUNDS + _ROUNDS_A_MONTH * (months + 1)
        plant = WORKLOADS[name](rig, rounds, seed, wanders=True)
        aging = AgingPlant(plant)
        plant.mark()
        plant.advance(_FIRST_ROUNDS)
        aging.catch_up()
        topics, memory = [], []
        for step in islice(cycle(crashing.STEPS), months):
            topics.append(aging.month(step))
            memory.append(resident_bytes(aging.daemon.process.pid))
        aging.shutdown()
        events = plant.finish(seconds=600)
        rig.quiet = True
    assert plant.counts["state records removed by the cleaner"], "the cleaner did nothing"
    (topics_early, topics_late), (memory_early, memory_late) = map(_quarters, (topics, memory))
    assert topics_late < _MOST_TOPIC_GROWTH * topics_early, f"the topics grew: {topics}"
    assert memory_late < memory_early + _MOST_MEMORY_GROWTH, f"the memory grew: {memory}"
    sizes = {
        "topics, kB, second quarter": topics_early >> 10,
        "topics, kB, last quarter": topics_late >> 10,
        "memory, kB, second quarter": memory_early >> 10,
        "memory, kB, last quarter": memory_late >> 10,
    }
    return Counter(plant.counts + events + Counter(sizes))


def _quarters(sizes: list[int]) -> tuple[int, int]:
    """The means of the second and the last. In the first, the process is still warming up."""
    quarter = len(sizes) // 4
    return int(mean(sizes[quarter : 2 * quarter])), int(mean(sizes[-quarter:]))
