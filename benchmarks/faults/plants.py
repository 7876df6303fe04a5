"""The plants of the long fault run, each with daemons of its own."""

from collections import Counter
from contextlib import closing
from pathlib import Path

from benchmarks.faults.disturbing import ROUNDS_A_FAULT, Disturber
from monitor import fit, load_reference, save_reference
from producers.plant import Fault
from tests.support import gateway
from tests.support.faults import HISTORY, PLANT, GatewayWorkload, LearningWorkload, Workload
from tests.support.rig import Rig, until
from tests.support.wandering import walk

WORKLOADS = {"ids": Workload, "gateway": GatewayWorkload}
LEARNING = "learning"  # It needs no reference, and its history grows, so it is not aged.
_PARTITIONS = 4


def fit_references(folder: Path) -> None:
    """Their plants wander, so each unit has a baseline that must survive too."""
    levels = [[Fault("level", "temp", level)] for level in walk(0)[:HISTORY]]
    rows = (row for number, faults in enumerate(levels) for row in gateway.rows_of(number, faults))
    histories = map(PLANT.batch, range(HISTORY), levels), gateway.read(rows).batches
    for name, history in zip(WORKLOADS, histories, strict=True):
        save_reference(fit(history).reference, folder / f"{name}.json")
        assert load_reference(folder / f"{name}.json").model_dump()["wander"]


def run_plant(
    address: str, folder: Path, name: str, client: str, faults: int, seed: int
) -> Counter[str]:
    """Counts the faults, and the events that came through them."""
    with closing(Rig(address, folder, folder / f"{name}.json", _PARTITIONS, client)) as rig:
        plant = (WORKLOADS | {LEARNING: LearningWorkload})[name](
            rig, int(ROUNDS_A_FAULT * faults) + 10, seed, wanders=True
        )
        # Brokers are being lost already. A mark that is sent twice counts once.
        until(lambda: plant.mark() or True, what="Kafka to take the marks")
        Disturber(plant).run(faults)
        events = plant.finish(seconds=600)
        rig.quiet = True
    assert events["judged after learning" if name == LEARNING else "changed by marks"]
    return Counter(plant.counts + events)
