"""A unit's batches: which of them a reading belongs to, and the order of their verdicts."""

from collections.abc import Iterator

from monitor.assembly.checks import Planner
from monitor.assembly.lifecycle import BatchEvent, BatchState
from monitor.assembly.names import name_key
from monitor.assembly.open_batch import OpenBatch
from monitor.assembly.quota import Quota
from monitor.assembly.rules import Rules
from monitor.assembly.snapshot import SealedIds, UnitSnapshot
from monitor.clocks import Instant, SteadyTime
from monitor.errors import Rejected
from monitor.reading import Reading


class BatchQueue:
    """Opens, ends and seals one unit's batches.

    They stand in the order of their verdicts: those that are sealed, then those that are ending,
    then the one that is running.
    """

    def __init__(self, unit: str, rules: Rules, planner: Planner | None, quota: Quota) -> None:
        self._unit, self._rules, self._planner, self._quota = unit, rules, planner, quota
        self._sealed: dict[int, OpenBatch] = {}  # By serial.
        self._ending: dict[int, OpenBatch] = {}
        self._unsealed_by_name: dict[str, OpenBatch] = {}  # The latest use of each name.
        self.running: OpenBatch | None = None
        self.serial = 0
        self.sealed_ids = SealedIds()

    def restore(self, saved: UnitSnapshot, now: SteadyTime) -> None:
        self.serial, self.sealed_ids = saved.serial, saved.sealed_ids
        for own in saved.batches:
            batch = OpenBatch.restored(own, self._rules, self._planner, now)
            if batch.state is BatchState.SEALED:
                self._sealed[batch.serial] = batch
                continue
            self._unsealed_by_name[batch.name] = batch
            if batch.state is BatchState.ENDING:
                self._ending[batch.serial] = batch
            else:
                self.running = batch

    def __iter__(self) -> Iterator[OpenBatch]:
        yield from self._sealed.values()
        yield from self._ending.values()
        if self.running:
            yield self.running

    @property
    def ending(self) -> Iterator[OpenBatch]:
        return iter(self._ending.values())

    def with_serial(self, serial: int) -> OpenBatch:
        if self.running and self.running.serial == serial:
            return self.running
        return self._sealed.get(serial) or self._ending[serial]

    def find(self, reading: Reading, at: Instant) -> OpenBatch | None:
        """The batch that a reading names, opened if it is new. None for an event of none.

        This is the one rule for a reused id, whether it comes in a message or in a file.
        """
        name = reading.batch
        if name is None:
            if reading.event != "end":
                raise Rejected("no_batch", "it has no batch; add one, or set [batches] by")
            return self.running
        if self.running and self.running.name == name:
            return self.running
        ending = self._unsealed_by_name.get(name)
        last = ending.latest if ending else self.sealed_ids.last_times.get(name_key(name))
        if last is None or self._uses_id_again(reading, last):
            return self._open(name, at, has_ended=reading.event == "end")
        is_bare_event = reading.event and not reading.values and reading.sensor is None
        if ending or is_bare_event:
            return ending
        raise Rejected(
            "late",
            f"batch {name!r} of unit {self._unit!r} ended more than the grace period ago; "
            'to use its id again, send "event":"start" with a later time',
        )

    def end_running(self, at: Instant) -> None:
        if self.running:
            self._end(self.running, at)
            self.running = None

    def seal_through(self, last: OpenBatch, event: BatchEvent) -> list[OpenBatch]:
        """Seal a batch and those before it, so that verdicts keep their order. Returns them."""
        sealed = []
        for batch in [*self._ending.values(), *filter(None, [self.running])]:
            batch.undergo(event)
            sealed.append(batch)
            self._ending.pop(batch.serial, None)
            self._sealed[batch.serial] = batch
            if self._unsealed_by_name.get(batch.name) is batch:
                del self._unsealed_by_name[batch.name]
            if batch is last:
                break
        if last is self.running:
            self.running = None
        self._remember(sealed)
        return sealed

    def remove_judged(self, serial: int) -> None:
        self._sealed.pop(serial).undergo(BatchEvent.VERDICT_GIVEN)
        self._quota.release_batch()

    def _uses_id_again(self, reading: Reading, last: float) -> bool:
        """A new batch with an old id starts with an event, or is newer than a batch between."""
        if reading.time is None or reading.time <= last or reading.event == "end":
            return False
        if reading.event == "start":
            return True
        between = self._newest()
        if between is None:
            return False
        name, start, latest = between
        return name != reading.batch and last <= start <= latest < reading.time

    def _newest(self) -> tuple[str, float, float] | None:
        batch = self.running or next(reversed((self._ending or self._sealed).values()), None)
        return (batch.name, batch.start, batch.latest) if batch else self.sealed_ids.newest

    def _open(self, name: str, at: Instant, has_ended: bool) -> OpenBatch:
        self._quota.admit_batch()
        self.serial += 1
        batch = OpenBatch(self._unit, name, self.serial, self._rules, self._planner)
        self._unsealed_by_name[name] = batch
        if has_ended:
            # An end that overtook its readings must not end the batch that is running.
            self._end(batch, at)
        else:
            self.end_running(at)
            self.running = batch
        return batch

    def _end(self, batch: OpenBatch, at: Instant) -> None:
        batch.undergo(BatchEvent.ENDED, at)
        self._ending[batch.serial] = batch

    def _remember(self, sealed: list[OpenBatch]) -> None:
        last_times = dict(self.sealed_ids.last_times)
        for batch in sealed:
            key = name_key(batch.name)
            last_times.pop(key, None)  # So that it moves to the newest end.
            last_times[key] = batch.latest
            if len(last_times) > self._rules.limits.remembered_batches:
                del last_times[next(iter(last_times))]
        newest = sealed[-1]
        self.sealed_ids = SealedIds(last_times, (newest.name, newest.start, newest.latest))
