"""Simulated batches as a wide CSV file."""

import csv
from bisect import bisect_right
from collections.abc import Iterable
from typing import TextIO

from monitor.core.batch import Batch


def write_csv(batches: Iterable[Batch], file: TextIO) -> None:
    """For batches whose sensors share their times and which have phases, as the plant's do."""
    writer = csv.writer(file, lineterminator="\n")
    for number, batch in enumerate(batches):
        if not number:
            writer.writerow(
                ["unit", "batch", *["recipe"] * bool(batch.recipe), "time", "phase", *batch.sensors]
            )
        starts = [start for start, _ in batch.phases]
        times = next(iter(batch.sensors.values())).times.tolist()
        columns = (trajectory.values.tolist() for trajectory in batch.sensors.values())
        for time, *values in zip(times, *columns, strict=True):
            phase = batch.phases[bisect_right(starts, time) - 1][1]
            writer.writerow(
                [batch.unit, batch.name, *filter(None, [batch.recipe]), time, phase, *values]
            )
