"""The long fault run: `make faults`. It fails unless every event comes exactly once, unchanged."""

import argparse
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, wait
from contextlib import closing, contextmanager
from itertools import product
from multiprocessing import get_context
from pathlib import Path

from benchmarks.datasets import header, row
from benchmarks.faults.brokers import Brokers
from benchmarks.faults.months import LEAST_MONTHS, age_plant
from benchmarks.faults.plants import LEARNING, WORKLOADS, fit_references, run_plant
from deploy.broker.local import NEWEST, Node
from tests.support.aging import BROKER_SETTINGS

_CLIENTS = "kafka-python", "confluent"
_AGED = list(product(WORKLOADS, _CLIENTS))
_RUNS = [*_AGED, *product([LEARNING], _CLIENTS)]
_CALM_SECONDS = 60  # Between one broker's return and the loss of the next.
_Outcomes = list[Future[Counter[str]]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000, help="in all, beside lost brokers")
    parser.add_argument("--months", type=int, default=24, help="for each plant, after the faults")
    parser.add_argument("--kafka", default=NEWEST, help="the broker's version for the months")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="keep the logs and the brokers' data here")
    chosen = parser.parse_args()
    if 0 < chosen.months < LEAST_MONTHS:
        parser.error(f"give --months 0, or at least {LEAST_MONTHS}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = chosen.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        fit_references(folder)
        if chosen.faults:
            _disturb(folder, chosen.faults, chosen.seed)
        if chosen.months:
            _age(folder, chosen.months, chosen.kafka, chosen.seed)


def _disturb(folder: Path, faults: int, seed: int) -> None:
    each, lost_brokers = -(-faults // len(_RUNS)), 0
    with closing(Brokers(folder)) as brokers:
        brokers.start()
        with _plants(_RUNS, run_plant, brokers.address, folder, each, seed) as outcomes:
            while wait(outcomes, _CALM_SECONDS).not_done:
                brokers.lose_one()
                lost_brokers += 1
    _report(f"Each event came once, with {lost_brokers} brokers lost", outcomes)


def _age(folder: Path, months: int, version: str, seed: int) -> None:
    node = Node(folder / "aging", version=version, settings=BROKER_SETTINGS)
    try:
        node.start()
        with _plants(_AGED, age_plant, node.address, folder, months, seed) as outcomes:
            wait(outcomes)
    finally:
        node.kill()
    _report(f"Each event came once, through {months} months on Kafka {version}", outcomes)


@contextmanager
def _plants(
    runs: list[tuple[str, str]],
    run: Callable[..., Counter[str]],
    address: str,
    folder: Path,
    length: int,
    seed: int,
) -> Iterator[_Outcomes]:
    """Each kind of plant with each client, side by side."""
    with ProcessPoolExecutor(len(runs), get_context("spawn")) as pool:
        yield [
            pool.submit(run, address, folder, *plant, length, seed + number)
            for number, plant in enumerate(runs)
        ]


def _report(title: str, outcomes: _Outcomes) -> None:
    named = zip(map(", ".join, _RUNS[: len(outcomes)]), outcomes, strict=True)
    counts = {name: outcome.result() for name, outcome in named if not outcome.exception()}
    header(title, "Count", *counts)
    for name in sorted(sum(counts.values(), Counter())):
        row(name, *(counted[name] for counted in counts.values()))
    if failures := [error for outcome in outcomes if (error := outcome.exception())]:
        raise BaseExceptionGroup("some runs failed", failures)


if __name__ == "__main__":
    main()
