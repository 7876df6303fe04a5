"""The way into assembly.

Give it readings with `add` and the time with `advance`, and then ask what is `ready`. Publish the
refusals, note the units to save, run each job, and tell it when that is `done`.
"""

from collections.abc import Callable, Generator, Iterable, Sequence

from monitor.assembly.block import Block
from monitor.assembly.names import check_name, without_padding
from monitor.assembly.open_batch import Planner, add_plain
from monitor.assembly.readings import READING_BYTES, SERIES_BYTES
from monitor.assembly.ready import Job, Outbox, Ready, Refusal
from monitor.assembly.rules import Quota, Rules
from monitor.assembly.snapshot import BatchSize, BatchSnapshot, UnitSnapshot
from monitor.assembly.unit import Surroundings, Unit
from monitor.core.batch import Concerns, Doubt
from monitor.core.clocks import LONG_AGO, NEVER, NO_STAMP, Instant, KafkaTime, SteadyTime
from monitor.core.errors import Rejected
from monitor.core.reading import Reading, Skimmed

MOST_BYTES_A_READING = READING_BYTES + SERIES_BYTES  # When it is its sensor's first.
# A batch that shows up within this many seconds of lost input, with no start, began in the loss.
_GAP_SECONDS = 600.0


class Assembler:
    """Owns the units of one partition, or of one file."""

    def __init__(
        self,
        rules: Rules,
        now: SteadyTime,
        planner: Planner | None = None,
        quota: Quota | None = None,
    ) -> None:
        self._rules = rules
        self._quota, self._outbox = quota or Quota(rules.limits), Outbox()
        self._surroundings = Surroundings(rules, planner, self._quota, self._outbox, lanes={})
        self._silence = SilenceTimer(rules.idle_timeout, now)
        self._units: dict[str, Unit] = {}
        self._timed: dict[str, Unit] = {}  # Those with a timer running. See `_with_timers`.
        self._next_due: SteadyTime | None = None  # The first of those, until one changes.
        self._gap: str | None = None  # Why input was lately lost.
        self._gap_ends = NO_STAMP

    # Readings in.

    def add(self, reading: Reading, at: Instant, message: int = 0) -> None:
        """Take a reading. If it is refused, the refusal carries the number `message`."""
        unit = self._units.get(reading.unit)
        if unit is None or not unit.add_next(reading, at):
            reading = without_padding(reading)
            if self._gap:
                self._age_gap(at.stamp)
            try:
                unit = self._units.get(reading.unit) or self._admit(
                    check_name("unit", reading.unit), at
                )
            except Rejected as error:
                self._outbox.refusals.append(Refusal(message, error, reading.count))
                return
            unit.add(reading, at, message)
        self._outbox.heard.add(unit.name)
        self._silence.heard(unit.name, at.steady)

    def add_plain(
        self, readings: Iterable[Skimmed], stamps: Sequence[KafkaTime], now: SteadyTime
    ) -> Generator[Skimmed, None, None]:
        """Take those that are one more value of a known sensor, which is most messages.

        Yields each other one, which must be given to `add` before this goes on. Close it to stop.
        """
        heard: set[str] = set()
        lanes = self._surroundings.lanes
        try:
            yield from add_plain(lanes, readings, stamps, heard, self._outbox)
        finally:
            self._outbox.heard |= heard
            for name in heard:
                self._silence.heard(name, now)

    def add_block(self, block: Block, at: Instant) -> None:
        """Take many rows of a table, by the same rules as if each were a message."""
        unit = self._units.get(block.unit) or self._admit(block.unit, at)
        unit.add_block(block, at)

    def note_gap(self, reason: str) -> None:
        """Input is lost at this point. The batches that it may have touched are unscored."""
        self._gap, self._gap_ends = reason, NO_STAMP
        for unit in self._units.values():
            unit.note_gap(reason)

    # The time in.

    def advance(self, watermark: SteadyTime, now: SteadyTime) -> None:
        """All that was sent up to `watermark` has been added."""
        for unit in self._with_timers() if self.next_due() <= watermark else ():
            if unit.due <= watermark:
                unit.fire_timers(lambda timer: timer.steady <= watermark, now)
        if not self._silence.advance(watermark, now):
            return
        for unit in self._units.values():
            unit.look_at_silence(self._silence.caught_up)
        for name in self._silence.timed_out():
            if self._units[name].is_running:
                reason = (
                    f"the idle timeout closed it after {self._rules.idle_timeout:g} s of silence"
                )
                self._units[name].close(Doubt("end", "likely", reason), now)

    def close(self, now: SteadyTime, doubt: Doubt | None) -> None:
        """No more is coming, so seal every batch. Those that are running get this doubt."""
        for unit in self._units.values():
            unit.close(doubt, now)
            unit.let_go_of_idle()

    def next_due(self) -> SteadyTime:
        """The watermark at which the next timer fires."""
        self._index_timers()
        if self._next_due is None:
            self._next_due = min((unit.due for unit in self._timed.values()), default=NEVER)
        return self._next_due

    # Work out, and its results back in.

    def ready(self) -> Ready:
        self._index_timers()
        jobs = (self._units[name].next_job() for name in self._outbox.changed)
        return self._outbox.drain(tuple(filter(None, jobs)))

    def done(self, job: Job, warned: Concerns = frozenset()) -> None:
        """A job has been run. `warned` is what a check has warned of."""
        self._units[job.batch.unit].done(job, warned)

    def replan(self, now: SteadyTime) -> None:
        """The references have changed, and with them the points to check."""
        for unit in self._units.values():
            unit.replan(now)

    # State out, and back in.

    def unit_names(self) -> list[str]:
        return list(self._units)

    def snapshot(self, unit: str) -> UnitSnapshot:
        return self._units[unit].snapshot()

    def running_batch(self, unit: str) -> BatchSnapshot | None:
        return self._units[unit].running_batch() if unit in self._units else None

    def restore(self, saved: UnitSnapshot, now: SteadyTime) -> None:
        self._quota.admit_restored(len(saved.batches))
        self._units[saved.name] = Unit(saved, self._surroundings, now)
        self._silence.heard(saved.name, now)

    # Making room.

    def sizes(self) -> list[BatchSize]:
        return [size for unit in self._units.values() for size in unit.sizes()]

    def cut_grace(self, of_unit: Callable[[str], bool] = lambda name: True) -> None:
        """Seal the batches that have ended, without waiting for stragglers."""
        for unit in self._with_timers():
            if of_unit(unit.name):
                unit.cut_grace()

    def drop_readings(self, size: BatchSize, reason: str) -> None:
        """The batch runs on to its end, and is then unscored for this reason."""
        batches = self._units[size.unit].batches
        if batch := batches.with_serial(size.serial):
            batch.drop_readings(reason)
            batches.note_change(batch)

    def forget(self, name: str) -> bool:
        """Drop a unit, unless it has a batch or a timer. Returns whether it is gone."""
        unit = self._units[name]
        if unit.sizes() or unit.due < NEVER:
            return False
        del self._units[name]
        self._timed.pop(name, None)
        self._outbox.changed.pop(name, None)
        self._silence.forget(name)
        self._quota.release_unit()
        return True

    def release_quota(self) -> None:
        """It will not be used again, so its units and batches no longer count."""
        for unit in self._units.values():
            self._quota.release_unit(len(unit.sizes()))

    def _admit(self, name: str, at: Instant) -> Unit:
        self._quota.admit_unit()
        self._units[name] = unit = Unit(UnitSnapshot(name), self._surroundings, at.steady)
        if self._gap:
            unit.note_gap(self._gap)
        return unit

    def _age_gap(self, stamp: KafkaTime) -> None:
        self._gap_ends = min(self._gap_ends, KafkaTime(stamp + _GAP_SECONDS))
        if stamp > self._gap_ends:
            self._gap = None
            # By tags, a unit's batch stays unknown until the deciding one comes again.
            for unit in self._units.values() if self._rules.batches.by == "reading" else ():
                unit.forget_gap()

    def _with_timers(self) -> list[Unit]:
        """Few of a partition's units have a timer at once, so the rest are not visited."""
        self._index_timers()
        return list(self._timed.values())

    def _index_timers(self) -> None:
        for name in self._outbox.changed:
            self._next_due = None
            if self._units[name].due < NEVER:
                self._timed[name] = self._units[name]
            else:
                self._timed.pop(name, None)


# The idle timeout: which units have sent nothing for too long.


# Probes move the watermark twice a second. A step longer than this was a backlog or an outage,
# during which a unit's messages could not have been seen.
_LONGEST_USUAL_STEP = 3.0
# Looking at every unit is slow, so it is done once a second, or ten times in a short timeout.
_SWEEP_INTERVAL, _SWEEPS_A_TIMEOUT = 1.0, 10


class SilenceTimer:
    """Owns when each unit was last heard. It counts only time that the input was caught up."""

    def __init__(self, timeout: float, now: SteadyTime) -> None:
        self._timeout = timeout
        self._silent_since: dict[str, float] = {}
        self._watermark = now
        self._next_sweep: float = LONG_AGO
        self.caught_up = 0.0  # Seconds in all.

    def heard(self, unit: str, now: SteadyTime) -> None:
        self._silent_since[unit] = now

    def forget(self, unit: str) -> None:
        self._silent_since.pop(unit, None)

    def advance(self, watermark: SteadyTime, now: SteadyTime) -> bool:
        """Returns whether it is time to look at every unit."""
        step, self._watermark = watermark - self._watermark, watermark
        if step > _LONGEST_USUAL_STEP:
            for unit, since in self._silent_since.items():
                self._silent_since[unit] = min(since + step, now)
        else:
            self.caught_up += step
        if watermark < self._next_sweep:
            return False
        self._next_sweep = watermark + min(_SWEEP_INTERVAL, self._timeout / _SWEEPS_A_TIMEOUT)
        return True

    def timed_out(self) -> list[str]:
        cutoff = self._watermark - self._timeout
        return [unit for unit, since in self._silent_since.items() if since <= cutoff]
