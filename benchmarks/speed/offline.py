"""What needs no broker: the kernel, the start of a command, and a large `fit`."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tsa.arima.estimators.hannan_rissanen import hannan_rissanen

from benchmarks.datasets import header, row, spread
from benchmarks.reactor import Reactor
from benchmarks.speed.contenders import Bench
from benchmarks.speed.load import Load
from monitor import fit_arma
from monitor.core.batch import Floats

_COPIES = 5  # Of the reactor's four sensors.
_LARGE_BATCHES, _READINGS_A_SECOND = 500, 10 / 3  # Its batches take 300 s.
_READ_WITH_PANDAS = "import sys, pandas; pandas.read_csv(sys.argv[1])"


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_megabytes: float


def show_offline(bench: Bench) -> None:
    header("Without Kafka", "Measure", "Result")
    ours, theirs = _kernel(bench.runs)
    row("ARMA(1,1) fit, T = 500, in µs", spread(1e6 * ours, ".0f"))
    row("Times the speed of `hannan_rissanen`", spread(theirs / ours, ".0f"))
    good, small, reference = (bench.folder / name for name in ("good.csv", "new.csv", "ref.json"))
    command("simulate", "--batches", 40, "-o", good)
    command("simulate", "--batches", 3, "-o", small)
    command("fit", good, "-o", reference)
    _header_of_commands("A small file")
    for words in (["--help"], ["inspect", small], ["score", small, "--reference", reference]):
        command(*words)  # So that its code is compiled.
        _show_beside_pandas(f"`batchmon {words[0]}`", words, small, 2 * bench.runs)
    _header_of_commands("`fit` of 500 batches, 20 sensors by 1,000 readings")
    even, uneven = bench.folder / "even.csv", bench.folder / "uneven.csv"
    command("simulate", "--batches", _LARGE_BATCHES, "--sensors", 20, "--length", 1000, "-o", even)
    write_uneven_history(uneven)
    for name, path in (("Aligned by their phases", even), ("Aligned by their readings", uneven)):
        _show_beside_pandas(name, ["fit", path, "-o", reference], path, bench.runs)
        assert bool(json.loads(reference.read_text())["process"]["warp"]) == (path is uneven)


def _header_of_commands(title: str) -> None:
    header(title, "Command", "Seconds", "Times pandas' seconds", "CPU-seconds", "Peak megabytes")


def _show_beside_pandas(name: str, words: Sequence[object], path: Path, runs: int) -> None:
    """The command takes turns with a Python that starts, reads the file with pandas, and ends."""
    pairs = [(command(*words), _python("-c", _READ_WITH_PANDAS, path)) for _ in range(runs)]
    seconds, cpu_seconds, megabytes = np.array([ours for ours, _ in pairs]).T
    ratios = spread([ours.seconds / peer.seconds for ours, peer in pairs], ".1f")
    usual = f"{np.median(cpu_seconds):.1f}", f"{np.median(megabytes):.0f}"
    row(name, spread(seconds, ".1f"), ratios, *usual)


def command(*arguments: object) -> Usage:
    """Run batchmon."""
    return _python("-m", "monitor", *arguments)


def _python(*arguments: object) -> Usage:
    # A child's peak starts from its parent's size, so a small process stands between.
    between = (
        "import os, resource, subprocess, sys, time\n"
        "os.environ.pop('PYTHONDONTWRITEBYTECODE', None)\n"
        "began = time.monotonic(); subprocess.run(sys.argv[1:], check=True)\n"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN)\n"
        "print(time.monotonic() - began, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)"
    )
    words = [sys.executable, "-c", between, sys.executable, *map(str, arguments)]
    said = subprocess.check_output(words, stderr=subprocess.DEVNULL)
    return Usage(*map(float, said.split()[-3:]))


def write_uneven_history(path: Path) -> None:
    """Steps vary in length and have no tag, so `fit` must align the batches itself."""
    rng, reactor = np.random.default_rng(0), Reactor(scale=_READINGS_A_SECOND)
    for number in range(_LARGE_BATCHES):
        batch = reactor.batch(number)
        table = pd.DataFrame({"batch": batch.name, "time": batch.sensors["temp"].times.round(1)})
        for copy in range(_COPIES):
            for name, series in batch.sensors.items():
                noise = rng.normal(0, 0.01 * series.values.std(), series.values.size)
                table[f"{name}_{copy}"] = (series.values + noise).round(3)
        table.to_csv(path, mode="a" if number else "w", header=not number, index=False)


def _kernel(runs: int) -> tuple[Floats, Floats]:
    """Seconds a fit in each run: (ours, statsmodels' Hannan-Rissanen)."""
    series = list(np.array(Load(sensors=200).series(0)))

    def once(fit: Callable[[Floats], object]) -> float:
        began = time.process_time()
        for x in series:
            fit(x)
        return (time.process_time() - began) / len(series)

    fits = lambda x: fit_arma(x, order=(1, 1)), lambda x: hannan_rissanen(x, 1, 1)
    ours, theirs = np.array([[once(fit) for fit in fits] for _ in range(runs + 1)])[1:].T
    return ours, theirs
