"""The public data sets, as (good batches, faulty batches). docs/testing.md has their credits."""

import argparse
import csv
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from monitor import Batch, read_batches

DATA = Path(os.environ.get("BATCHMON_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
Labelled = tuple[list[Batch], list[Batch]]


def read(path: Path, **options: Any) -> list[Batch]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return read_batches(path, **options)


def ucr(path: Path, good_label: str = "1") -> Labelled:
    good = read(path, layout="rows", label=good_label)
    names = {batch.name for batch in good}
    return good, [batch for batch in read(path, layout="rows") if batch.name not in names]


def ford_a() -> Labelled:
    return ucr(DATA / "FordA_TRAIN.tsv.gz")


def etch(**options: Any) -> Labelled:
    return read(DATA / "etch_normal.csv", **options), read(DATA / "etch_faulty.csv", **options)


def good_and_bad(name: str) -> Labelled:
    return read(DATA / f"{name}_good.csv.gz"), read(DATA / f"{name}_bad.csv.gz")


def nylon() -> Labelled:
    return read(DATA / "nylon.csv"), []


def etch_faults() -> dict[str, str]:
    with (DATA / "etch_faults.csv").open() as file:
        return {row["batch"]: row["fault"] for row in csv.DictReader(file)}


def row(*cells: object) -> None:
    """One line of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(title: str, *names: str) -> None:
    print(f"\n## {title}\n")
    row(*names)
    row(*["---"] * len(names))


def spread(values: ArrayLike, form: str = ".2f") -> str:
    """The median of some runs, with their range."""
    low, middle, high = np.quantile(np.asarray(values), [0, 0.5, 1])
    return f"{middle:{form}} ({low:{form}} to {high:{form}})"


def show_parts(about: str | None, parts: Mapping[str, Callable[[], None]]) -> None:
    """Run those that the command line names, or all."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for part in parser.parse_args().parts:
        parts[part]()
