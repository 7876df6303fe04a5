"""Speed and memory: `make bench`. Run it on a machine that is doing nothing else."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.datasets import header, row
from benchmarks.speed import against_release, offline
from benchmarks.speed.daemon import Bench
from benchmarks.speed.files import show_files
from benchmarks.speed.load import Load
from deploy.broker.local import Node

CLIENTS = ("kafka-python", "confluent")
LOAD = Load()


def without_kafka(bench: Bench, _: argparse.Namespace) -> None:
    ours, theirs = offline.kernel()
    row("ARMA(1,1) fit", f"{theirs / ours:.0f} times: {ours * 1e6:.0f} µs, {theirs * 1e6:.0f} µs")
    row("--help", f"{min(offline.command('--help')[0] for _ in range(3)):.2f} s")
    row("fit, 500 x 20 x 1,000", "{:.0f} s, {:.0f} MB".format(*offline.large_fit(bench.folder)))


def files(bench: Bench, _: argparse.Namespace) -> None:
    show_files(bench.folder)


def throughput(bench: Bench, chosen: argparse.Namespace) -> None:
    for client in CLIENTS:
        run, paper = bench.throughput(LOAD, client), bench.throughput(LOAD, client, "paper")
        bare = bench.peer("bare.py", client, bench.bootstrap, run.topic, run.messages)
        row(f"{client}, bare loop", f"{bare:,.0f}")
        for method, own in (("auto", run), ("paper", paper)):
            row(f"{client}, {method}", f"{own.rate:,.0f}: {own.rate / bare:.0%} of bare")
        for method, own, length in (
            ("auto", run, 500),
            ("auto", run, 5000),
            ("paper", paper, 5000),
        ):
            rate = bench.throughput(
                replace(LOAD, run=500, length=length, rounds=10), client, method
            ).rate
            name = f"{client}, {method}, 500 a message, T = {length}"
            row(name, f"{rate:,.0f}: {rate / own.rate:.1f} times")
        delays = np.quantile(bench.latency(client, run.rate / 2), [0.5, 0.99]) * 1000
        row(f"{client}, at half load", "median grace + {:.0f} ms, p99 + {:.0f} ms".format(*delays))
    if chosen.peer_python:
        arguments = bench.bootstrap, run.topic, LOAD.reference(bench.folder, "paper"), run.messages
        quix = bench.peer("quix_peer.py", *arguments, python=chosen.peer_python)
        row(
            "Quix Streams",
            f"{quix:,.0f}: auto {run.rate / quix:.1f} times, paper {paper.rate / quix:.1f}",
        )


def release(bench: Bench, _: argparse.Namespace) -> None:
    against_release.compare(bench, CLIENTS)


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
    parts = {
        part.__name__: part for part in (without_kafka, throughput, release, scaling, soak, files)
    }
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
