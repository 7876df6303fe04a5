"""Speed and memory: `make bench`. Run it on a machine that is doing nothing else."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.datasets import header, row
from benchmarks.speed import offline
from benchmarks.speed.daemon import Bench
from benchmarks.speed.load import Load
from deploy.broker.local import Node
from monitor.batch import Floats

CLIENTS = ("kafka-python", "confluent")
LOAD = Load()


def without_kafka(bench: Bench, _: argparse.Namespace) -> None:
    ours, theirs = offline.kernel()
    row("ARMA(1,1) fit", f"{theirs / ours:.0f} times: {ours * 1e6:.0f} µs, {theirs * 1e6:.0f} µs")
    row("--help", f"{min(offline.command('--help')[0] for _ in range(3)):.2f} s")
    row("fit, 500 x 20 x 1,000", "{:.0f} s, {:.0f} MB".format(*offline.large_fit(bench.folder)))
    for batches in (100, 1000):
        found = "{:.1f} s, {:.0f} MB".format(*offline.long_file(bench.folder, batches))
        row(f"Long CSV, {batches // 100} million readings", found)


def throughput(bench: Bench, chosen: argparse.Namespace) -> None:
    """Rounds take turns and are given as median (lowest to highest): a shared CPU's pace varies."""

    def spread(values: Floats, form: str) -> str:
        return f"{np.median(values):{form}} ({values.min():{form}} to {values.max():{form}})"

    for client in CLIENTS:
        rounds = []
        for _ in range(3):
            run = bench.throughput(LOAD, client)
            bare = bench.peer("bare.py", client, bench.bootstrap, run.topic, run.messages)
            loads = (replace(LOAD, run=500, length=length) for length in (500, 5000))
            rounds.append(
                [bare, run.rate, *(bench.throughput(load, client).rate for load in loads)]
            )
        bares, rates, *runs = np.transpose(rounds)
        row(f"{client}, bare loop", spread(bares, ",.0f"))
        row(f"{client}, one a message", f"{spread(rates, ',.0f')}: {spread(rates / bares, '.0%')}")
        for length, own in zip((500, 5000), runs, strict=True):
            found = f"{spread(own, ',.0f')}: {spread(own / rates, '.1f')} times"
            row(f"{client}, 500 a message, T = {length}", found)
        delays = np.quantile(bench.latency(client, float(np.median(rates)) / 2), [0.5, 0.99]) * 1000
        row(f"{client}, at half load", "median grace + {:.0f} ms, p99 + {:.0f} ms".format(*delays))
    if chosen.peer_python:
        paper = bench.throughput(LOAD, "confluent", "paper").rate
        arguments = bench.bootstrap, run.topic, LOAD.reference(bench.folder, "paper"), run.messages
        quix = bench.peer("quix_peer.py", *arguments, python=chosen.peer_python)
        times = f"auto {np.median(rates) / quix:.1f} times, paper {paper / quix:.1f}"
        row("Quix Streams", f"{quix:,.0f}: {times}")


def scaling(bench: Bench, _: argparse.Namespace) -> None:
    base = bench.throughput(LOAD, "confluent").rate
    for name, load in (
        ("open batches", replace(LOAD, units=2000, rounds=1)),
        ("batch length", replace(LOAD, length=5000, rounds=1)),
        ("sensors", replace(LOAD, sensors=20, rounds=1)),
    ):
        row(
            f"Ten times the {name}",
            f"{base / bench.throughput(load, 'confluent').rate:.2f} times the cost",
        )
    two = bench.throughput(LOAD, "confluent", instances=2)
    row("Two instances", f"shares {two.shares}, {base / two.rate:.2f} times the cost")
    for client in CLIENTS:
        found = "{:.1f} bytes a reading, restored in {:.1f} s".format(
            *bench.memory_and_restore(client)
        )
        row(f"{client}, 10,000 open batches", found)


def soak(bench: Bench, chosen: argparse.Namespace) -> None:
    row(f"MB over {chosen.minutes:g} minutes", bench.soak("kafka-python", chosen.minutes))


def main() -> None:
    parts = {part.__name__: part for part in (without_kafka, throughput, scaling, soak)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--peer-python", help="a Python that has Quix Streams and statsmodels")
    parser.add_argument("--minutes", type=float, default=20, help="the length of the soak")
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        node = Node(Path(folder, "kafka"))
        node.start()
        try:
            header("Speed (rates are readings a CPU-second)", "Measure", "Result")
            for part in chosen.parts:
                parts[part](Bench(node.address, Path(folder)), chosen)
        finally:
            node.kill()


if __name__ == "__main__":
    main()
