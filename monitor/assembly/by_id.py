"""Finds the batch of a reading that names it. This is the one rule for a reused id."""

from monitor.assembly.batch_queue import BatchQueue
from monitor.assembly.names import check_name
from monitor.assembly.open_batch import OpenBatch
from monitor.assembly.past import UnitPast
from monitor.batch import Doubt
from monitor.clocks import FIRST_DATE, Instant
from monitor.errors import Rejected
from monitor.reading import Reading

FIRST_SEEN = Doubt("start", "possible", "it may have begun before its unit was first heard")
RESUMED = Doubt(
    "start", "likely", "it resumed after it had been closed, and its first part has its own verdict"
)
_AFTER_SILENCE = Doubt("start", "possible", "it may have begun while its unit was silent")


def gap_doubt(reason: str, is_certain: bool) -> Doubt:
    return Doubt("start", "certain" if is_certain else "likely", f"it began while {reason}")


class IdPlacer:
    """Opens and ends a unit's batches by the ids and events in its messages. It keeps no state."""

    def __init__(self, unit: str, batches: BatchQueue, past: UnitPast, disorder: float) -> None:
        self._unit, self._batches, self._past, self._disorder = unit, batches, past, disorder

    def find(self, reading: Reading, at: Instant) -> OpenBatch | None:
        """Its batch, opened if it is new. None for an event of a batch that is over."""
        name, running = reading.batch, self._batches.running
        if name is None:
            if reading.event != "end":
                raise Rejected("no_batch", "it has no batch; add one, or set [batches] by")
            return running
        unsealed = self._batches.unsealed_named(name)
        if running and unsealed is running:
            return running
        last = unsealed.latest if unsealed else self._past.last_time_of_id(name)
        if last is None or self._uses_id_again(reading, last):
            return self._open(reading, check_name("batch", name), at)
        if unsealed or (reading.event and not reading.count):
            return unsealed
        raise Rejected(
            "late",
            f"batch {name!r} of unit {self._unit!r} ended more than the grace period ago; "
            'to use its id again, send "event":"start" with a later time',
        )

    def take_event(self, reading: Reading, batch: OpenBatch, at: Instant) -> None:
        if reading.event == "start":
            doubts = tuple(doubt for doubt in batch.about.doubts if doubt.side != "start")
            batch.learn(has_start_event=True, doubts=doubts)
        elif batch is self._batches.running or batch.about.is_late:
            usual_delay = batch.last_stamp - batch.latest
            batch.learn(is_late=False, has_end_event=True, usual_delay=usual_delay)
            self._batches.end(batch, at)

    def _uses_id_again(self, reading: Reading, last: float) -> bool:
        """A later batch with an old id follows a start event, another batch, or a timeout."""
        if reading.time is None or reading.time <= last or reading.event == "end":
            return False
        if reading.event == "start" or self._resumes(reading):
            return True
        newest = next(self._batches.newest_first(), None)
        between = (newest.name, newest.start, newest.latest) if newest else self._past.ids.newest
        if between is None:
            return False
        name, start, latest = between
        return name != reading.batch and last <= start <= latest < reading.time

    def _resumes(self, reading: Reading) -> bool:
        """Whether its id is that of the unit's last batch, which the idle timeout closed."""
        newest, is_alone = self._past.ids.newest, not any(self._batches.unsealed())
        return bool(
            is_alone and self._past.recent.timed_out and newest and newest[0] == reading.batch
        )

    def _open(self, reading: Reading, name: str, at: Instant) -> OpenBatch:
        doubts, running, time = self._start_doubts(reading), self._batches.running, reading.time
        # Where each batch counts from zero, an earlier time does not make an earlier batch.
        is_late = bool(
            running
            and time is not None
            and FIRST_DATE < time < running.start - self._disorder < float("inf")
            and reading.event != "end"
        )
        # Neither a late batch, nor an end that overtook its readings, ends the one that is running.
        batch = self._batches.open(name, at, has_ended=is_late or reading.event == "end")
        batch.learn(is_named=True, is_late=is_late, doubts=doubts)
        return batch

    def _start_doubts(self, reading: Reading) -> tuple[Doubt, ...]:
        """They stand unless a start event comes."""
        if gap := self._past.take_gap():
            return (gap_doubt(gap, is_certain=True),)
        if self._resumes(reading):
            return (RESUMED,)
        if any(self._batches.unsealed()):
            return ()
        if self._past.ids.newest is None:
            return (FIRST_SEEN,)
        return (_AFTER_SILENCE,) if self._past.recent.timed_out else ()
