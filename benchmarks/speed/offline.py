"""Measures what needs no broker: the kernel, `--help`, `fit` and reading files."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from statsmodels.tsa.arima.estimators.hannan_rissanen import hannan_rissanen

from benchmarks.speed.load import Load
from monitor import fit_arma
from monitor.batch import Floats


def kernel() -> tuple[float, float]:
    """Seconds a fit of ARMA(1,1) to 500 points: (ours, statsmodels' Hannan-Rissanen)."""
    series = list(np.array(Load(sensors=200).series(0)))

    def once(fit: Callable[[Floats], object]) -> float:
        began = time.process_time()
        for x in series:
            fit(x)
        return (time.process_time() - began) / len(series)

    fits = lambda x: fit_arma(x, order=(1, 1)), lambda x: hannan_rissanen(x, 1, 1)
    ours, theirs = np.min([[once(fit) for fit in fits] for _ in range(5)], axis=0)
    return ours, theirs


def command(*arguments: object) -> tuple[float, float]:
    """(Seconds, peak megabytes) of a batchmon command."""
    # A child's peak starts from its parent's size, so a small process stands between.
    report = "import resource as r; print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    between = f"import subprocess as s, sys; s.run(sys.argv[1:], check=True); {report}"
    words = [sys.executable, "-c", between, sys.executable, "-m", "monitor", *map(str, arguments)]
    began = time.monotonic()
    peak = subprocess.check_output(words, stderr=subprocess.DEVNULL).split()[-1]
    return time.monotonic() - began, int(peak) / 1024


def large_fit(folder: Path) -> tuple[float, float]:
    path = folder / "large.csv"
    command("simulate", "--batches", 500, "--sensors", 20, "--length", 1000, "-o", path)
    return command("fit", path, "-o", os.devnull)
