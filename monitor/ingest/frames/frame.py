"""A table once its columns are understood."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from monitor.batch import Floats, Mask
from monitor.ingest.frames.labels import Labels, dotted

BLANK_TAG = " "  # A tag that was set to nothing, where the empty label means that it was not set.


class Measure(NamedTuple):
    """A column of values. NaN is a missing reading, in the rows where a reading `is_there`."""

    values: Floats
    is_there: Mask | None = None  # None for all.


@dataclass(frozen=True, eq=False)
class Frame:
    """A reading's sensor is named by its row's `sensor` label and its measure, where each is there.

    `labels` may have `unit`, `batch`, `phase`, `recipe` and `sensor`. `tags` go by the batch rule's
    roles. Without `times`, order is time.
    """

    name: str  # For messages.
    size: int
    times: Floats | None
    measures: dict[str, Measure]
    labels: dict[str, Labels] = field(default_factory=dict)
    tags: dict[str, Labels] = field(default_factory=dict)

    @cached_property
    def sensors(self) -> set[str]:
        if "sensor" not in self.labels:
            return set(self.measures)
        return {
            dotted(series, name)
            for name, (_, is_there) in self.measures.items()
            for series in self.labels["sensor"]
            .only(slice(None) if is_there is None else is_there)
            .used()
        }

    @cached_property
    def span(self) -> tuple[float, float]:
        if self.times is None or not self.size:
            return 0.0, float(self.size)
        return float(self.times.min()), float(self.times.max())

    def only(self, is_kept: Mask) -> "Frame":
        if is_kept.all():
            return self
        measures = {
            name: Measure(values[is_kept], None if is_there is None else is_there[is_kept])
            for name, (values, is_there) in self.measures.items()
        }
        labels, tags = (
            {role: own.only(is_kept) for role, own in both.items()}
            for both in (self.labels, self.tags)
        )
        times = None if self.times is None else self.times[is_kept]
        return Frame(self.name, int(is_kept.sum()), times, measures, labels, tags)


def stacked(frames: Sequence[Frame]) -> Frame:
    """One frame with the rows of them all. They all have times, or none has."""
    if len(frames) == 1:
        return frames[0]
    if len({(*frame.measures, "sensor" in frame.labels) for frame in frames}) > 1:
        frames = [part for frame in frames for part in _as_long(frame)]

    def joined(tables: list[dict[str, Labels]]) -> dict[str, Labels]:
        return {
            role: Labels.one_after_another(
                [
                    t.get(role) or Labels.all_as("", f.size)
                    for t, f in zip(tables, frames, strict=True)
                ]
            )
            for role in {role for table in tables for role in table}
        }

    measures = {}
    for name in frames[0].measures:
        parts = [frame.measures[name] for frame in frames]
        masks = [np.ones(x.size, bool) if is_there is None else is_there for x, is_there in parts]
        measures[name] = Measure(np.concatenate([x for x, _ in parts]), np.concatenate(masks))
    timed = [frame.times for frame in frames if frame.times is not None]
    return Frame(
        name=frames[0].name,
        size=sum(frame.size for frame in frames),
        times=np.concatenate(timed) if timed else None,
        measures=measures,
        labels=joined([frame.labels for frame in frames]),
        tags=joined([frame.tags for frame in frames]),
    )


def _as_long(frame: Frame) -> list[Frame]:
    """A frame for each measure, which is then named by its rows. The first has the tags."""
    nothing = Measure(np.full(frame.size, np.nan), np.zeros(frame.size, bool))
    parts: list[Frame] = []
    for name, measure in (frame.measures or {"": nothing}).items():
        if series := frame.labels.get("sensor"):
            sensor = Labels.of([dotted(own, name) for own in series.names], series.codes)
        else:
            sensor = Labels.all_as(name, frame.size)
        labels, tags = frame.labels | {"sensor": sensor}, {} if parts else frame.tags
        parts.append(replace(frame, measures={"": measure}, labels=labels, tags=tags))
    return parts
