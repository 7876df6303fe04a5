"""Reading exports, beside `pandas.read_csv` on the same file."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.datasets import header, row, spread
from benchmarks.speed.contenders import Bench
from benchmarks.speed.offline import command
from monitor import read_batches

_SENSORS, _PAIRS = 10, 9
# The pattern of its times, its delimiter and its decimal mark.
_STYLES = {
    "ISO times": ("%Y-%m-%dT%H:%M:%S", ",", "."),
    "day-first times and decimal commas": ("%d.%m.%Y %H:%M:%S", ";", ","),
}


def write_export(path: Path, readings: int, layout: str, style: str, length: int = 1000) -> None:
    pattern, delimiter, mark = _STYLES[style]
    rng, names = np.random.default_rng(0), [f"TT{100 + n}.PV" for n in range(_SENSORS)]
    with path.open("w") as file:
        columns = ["sensor", "value"] if layout == "long" else names
        print("batch", "time", *columns, sep=delimiter, file=file)
        for batch in range(readings // (_SENSORS * length)):
            start = pd.Timestamp("2026-01-13") + pd.Timedelta(seconds=1200 * batch)
            times = pd.date_range(start, periods=length, freq="s").strftime(pattern)
            values = (70 + rng.normal(size=(length, _SENSORS))).round(3).tolist()
            for moment, at_moment in zip(times, values, strict=True):
                cells = [str(value).replace(".", mark) for value in at_moment]
                rows = zip(names, cells, strict=True) if layout == "long" else [cells]
                file.writelines(delimiter.join([f"B{batch}", moment, *r]) + "\n" for r in rows)


def show_files(bench: Bench) -> None:
    """pandas is left to read the times as text, which is the least that it can do."""
    warnings.simplefilter("ignore")
    path = bench.folder / "export.csv"
    header("A million readings", "Layout", "Form", "Batches", "Times pandas' CPU time", "Seconds")
    forms = [(style, 1000) for style in _STYLES] + [("ISO times", 100)]
    for layout, (style, length) in product(("long", "wide"), forms):
        write_export(path, 1_000_000, layout, style, length)
        _, delimiter, mark = _STYLES[style]
        ways = partial(read_batches, path), partial(pd.read_csv, path, sep=delimiter, decimal=mark)
        ours, theirs = np.array([[_seconds(way) for way in ways] for _ in range(_PAIRS + 1)])[1:].T
        batches = 1_000_000 // (_SENSORS * length)
        row(layout, style, batches, spread(ours / theirs, ".1f"), f"{np.median(ours):.2f}")
    header("`inspect` on ten million readings", "Layout", "Seconds", "Peak megabytes")
    for layout in ("long", "wide"):
        write_export(path, 10_000_000, layout, "day-first times and decimal commas")
        used = command("inspect", path)
        row(layout, f"{used.seconds:.0f}", f"{used.peak_megabytes:.0f}")


def _seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began
