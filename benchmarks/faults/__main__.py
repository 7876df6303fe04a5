"""The long fault run: `make faults`. It fails unless every event comes exactly once, unchanged."""

import argparse
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import closing
from itertools import product
from multiprocessing import get_context
from pathlib import Path

from benchmarks.datasets import header, row
from benchmarks.faults.brokers import Brokers
from benchmarks.faults.plants import WORKLOADS, fit_references, run_plant

_CLIENTS = ("kafka-python", "confluent")
_CALM_SECONDS = 60  # Between one broker's return and the loss of the next.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000, help="in all, beside lost brokers")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="keep the logs and the brokers' data here")
    chosen = parser.parse_args()
    runs, lost_brokers = list(product(WORKLOADS, _CLIENTS)), 0
    with tempfile.TemporaryDirectory() as scratch:
        folder = chosen.folder or Path(scratch)
        with (
            closing(Brokers(folder)) as brokers,
            ProcessPoolExecutor(len(runs), get_context("spawn")) as pool,
        ):
            fit_references(folder)
            brokers.start()
            each = -(-chosen.faults // len(runs))
            outcomes = [
                pool.submit(run_plant, brokers.address, folder, *run, each, chosen.seed + number)
                for number, run in enumerate(runs)
            ]
            while wait(outcomes, _CALM_SECONDS).not_done:
                brokers.lose_one()
                lost_brokers += 1
    failures = [error for own in outcomes if (error := own.exception())]
    named = zip(map(", ".join, runs), outcomes, strict=True)
    counts = {name: own.result() for name, own in named if not own.exception()}
    header(f"Each event came once, with {lost_brokers} brokers lost", "Count", *counts)
    for name in sorted(sum(counts.values(), Counter())):
        row(name, *(own[name] for own in counts.values()))
    if failures:
        raise BaseExceptionGroup("some runs failed", failures)


if __name__ == "__main__":
    main()
