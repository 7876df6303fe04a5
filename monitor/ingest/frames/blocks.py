"""A frame's rows as the blocks that the assembler takes."""

from collections.abc import Iterator

import numpy as np

from monitor.assembly.block import Block
from monitor.assembly.rules import BatchRule
from monitor.assembly.snapshot import TagChange
from monitor.batch import Floats
from monitor.ingest.frames.frame import Frame
from monitor.ingest.frames.labels import Rows, dotted, groups_of, run_starts


class BlockMaker:
    """Picks rows out of a frame. Where it has no times, a row's number is its time."""

    def __init__(self, frame: Frame, rule: BatchRule) -> None:
        self._frame, self._rule = frame, rule
        self.times = np.arange(frame.size, dtype=float) if frame.times is None else frame.times

    def name(self, role: str, row: int) -> str | None:
        """What a row's cell says, if the frame has such labels."""
        labels = self._frame.labels.get(role)
        return labels.names[labels.codes[row]] if labels else None

    def series_in(self, rows: Rows) -> list[Rows]:
        """The rows of each series, in the same order."""
        labels = self._frame.labels.get("sensor")
        return [rows[places] for places in groups_of(labels.codes[rows])] if labels else [rows]

    def block(self, unit: str, batch: str | None, rows: Rows, series: list[Rows]) -> Block:
        """`rows` are in time order, and `series` has them by series."""
        return Block(
            unit=unit,
            batch=batch,
            times=self.times[rows],
            sensors=dict(sensor for own in series for sensor in self._sensors(own)),
            phases=self._times_by_label("phase", rows, only_measured=True),
            recipes=self._times_by_label("recipe", rows),
            tags=[change for role in self._frame.tags for change in self._changes(role, rows)],
            ordinal=self._frame.times is None,
        )

    def _sensors(self, rows: Rows) -> Iterator[tuple[str, tuple[Floats, Floats]]]:
        series, times = self.name("sensor", rows[0]) or "", self.times[rows]
        for name, (values, is_there) in self._frame.measures.items():
            if is_there is None:
                yield dotted(series, name), (times, values[rows])
            elif (own := is_there[rows]).any():
                yield dotted(series, name), (times[own], values[rows[own]])

    def _times_by_label(
        self, role: str, rows: Rows, only_measured: bool = False
    ) -> dict[str, Floats]:
        """A tag that was given this role counts instead of the column."""
        labels = self._frame.labels.get(role)
        if not labels or role in self._rule.roles.values():
            return {}
        masks = [is_there for _, is_there in self._frame.measures.values()]
        if only_measured and not masks:
            return {}
        if only_measured and all(mask is not None for mask in masks):
            rows = rows[np.any([mask[rows] for mask in masks if mask is not None], axis=0)]
        found = {}
        for places in groups_of(labels.codes[rows]) if rows.size else ():
            if code := labels.codes[rows[places[0]]]:
                times = self.times[rows[places]]
                found[labels.names[code]] = times[run_starts(times)]
        return found

    def _changes(self, role: str, rows: Rows) -> list[TagChange]:
        """Many tables repeat a tag on every row. Only a repeated event says anything new."""
        tag = self._frame.tags[role]
        rows = rows[tag.codes[rows] > 0]
        if self._rule.by != "events":
            rows = rows[run_starts(tag.codes[rows])]
        pairs = zip(self.times[rows].tolist(), tag.codes[rows].tolist(), strict=True)
        return [TagChange(time, role, tag.names[code].strip()) for time, code in pairs]
