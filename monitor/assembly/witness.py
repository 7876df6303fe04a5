"""Answers the clock watch's questions from what a unit holds."""

from itertools import islice

from monitor.assembly.batch_queue import BatchQueue
from monitor.assembly.buffer import ReadingBuffer
from monitor.assembly.clock_evidence import Known
from monitor.assembly.clock_watch import Item
from monitor.assembly.past import UnitPast
from monitor.assembly.placement import Placement
from monitor.assembly.rules import TRAILING, BatchRule
from monitor.assembly.snapshot import Span, TagChange
from monitor.assembly.tags import meaning_of
from monitor.clocks import FIRST_DATE
from monitor.reading import Reading

# In a file no batch is sealed before the end. Older ones than these count as if they were.
_NEWEST_BATCHES = 64


class UnitWitness:
    """A `Witness`. It only reads."""

    def __init__(
        self, rule: BatchRule, batches: BatchQueue, past: UnitPast, placement: Placement
    ) -> None:
        self._rule, self._batches, self._past, self._placement = rule, batches, past, placement

    def is_out_of_turn(self, item: Item, time: float, head: float) -> bool:
        if self._rule.by == "reading" and head < FIRST_DATE:
            return False  # Each batch may count from zero.
        if isinstance(item, TagChange):
            own_last = self._placement.history.last_time(item.role)
            if time == own_last:  # Some gateways send it again and again, with its first time.
                return False
            return time < head - TRAILING or time < own_last - self._rule.disorder
        if item.ordinal or self._is_straggler(item, time):
            return False
        sensors = item.sensors
        return not sensors or any(time < self._last_time(s) - self._rule.disorder for s in sensors)

    def cuts_a_sealed_batch(self, change: TagChange) -> bool:
        if change.role != "batch":
            return False
        values, spans = meaning_of(change, self._rule, 0.0), self._past.recent.spans
        is_news = any(self._placement.history.denies("batch", change.time, x) for x in values)
        return is_news and any(span.first < change.time < span.last for span in spans)

    def period(self) -> float:
        periods = (buffer.recent_period() for buffer in self._buffers())
        return next(filter(None, periods), 0.0)

    def known(self, head: float) -> Known:
        running = self._batches.running
        older = islice(self._batches.newest_first(), _NEWEST_BATCHES, None)
        return Known(
            buffers=[buffer.view() for buffer in self._buffers()],
            spans=[*self._past.recent.spans, *(Span(b.start, b.latest) for b in older)],
            running=(running.name, running.start) if running else None,
            head=head,
        )

    def _is_straggler(self, reading: Reading, time: float) -> bool:
        """Whether it names a batch that has ended, and fits in with that batch's times."""
        if reading.batch is None or reading.event == "start":
            return False
        batch = self._batches.unsealed_named(reading.batch)
        if batch is not None:
            return batch is not self._batches.running
        last = self._past.last_time_of_id(reading.batch)
        if last is None:
            return False
        own = [span for span in self._past.recent.spans if span.first <= last <= span.last]
        return not own or time >= min(span.first for span in own)

    def _last_time(self, sensor: str) -> float:
        running = self._batches.running
        if running and running.has_sensor(sensor):
            return running.last_time(sensor)
        times = (buffer.last_time(sensor) for buffer in self._buffers())
        return max([*times, self._past.last_time_of_sensor(sensor)])

    def _buffers(self) -> list[ReadingBuffer]:
        batches = islice(self._batches.newest_first(), _NEWEST_BATCHES)
        return [*batches, *self._placement.by_tags.idle]
