"""A unit's open batches, by state, and in the order of their verdicts."""

from collections.abc import Callable, Iterator

from monitor.assembly.checks import Planner
from monitor.assembly.lifecycle import BatchEvent, BatchState
from monitor.assembly.open_batch import OpenBatch
from monitor.assembly.quota import Quota
from monitor.assembly.rules import Rules
from monitor.assembly.snapshot import UnitSnapshot
from monitor.clocks import Instant, SteadyTime


class BatchQueue:
    """Opens one unit's batches, and is the only one to move them from state to state.

    They stand in the order of their verdicts: those that are sealed, then those that are ending,
    then the one that is running.
    """

    def __init__(
        self,
        unit: str,
        rules: Rules,
        planner: Planner | None,
        quota: Quota,
        on_change: Callable[[OpenBatch], None],
    ) -> None:
        """`on_change` hears of each batch of which more than the readings has changed."""
        self.note_change = on_change
        self._unit, self._rules, self._planner, self._quota = unit, rules, planner, quota
        self._sealed: dict[int, OpenBatch] = {}  # By serial.
        self._ending: dict[int, OpenBatch] = {}
        self._unsealed_by_name: dict[str, OpenBatch] = {}  # The latest use of each name.
        self.running: OpenBatch | None = None
        self.serial = 0

    def restore(self, saved: UnitSnapshot, now: SteadyTime) -> None:
        self.serial = saved.serial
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
        yield from self.unsealed()

    def __len__(self) -> int:
        return len(self._sealed) + len(self._ending) + bool(self.running)

    def ending(self) -> Iterator[OpenBatch]:
        return iter(self._ending.values())

    def unsealed(self) -> Iterator[OpenBatch]:
        yield from self._ending.values()
        if self.running:
            yield self.running

    def newest_first(self) -> Iterator[OpenBatch]:
        """Those that are not sealed."""
        if self.running:
            yield self.running
        yield from reversed(self._ending.values())

    def unsealed_named(self, name: str) -> OpenBatch | None:
        is_running = self.running and self.running.name == name
        return self.running if is_running else self._unsealed_by_name.get(name)

    def with_serial(self, serial: int) -> OpenBatch | None:
        if self.running and self.running.serial == serial:
            return self.running
        return self._sealed.get(serial) or self._ending.get(serial)

    def next_serial(self) -> int:
        self.serial += 1
        return self.serial

    def open(self, name: str, at: Instant, has_ended: bool = False) -> OpenBatch:
        """A batch that has ended already leaves the running one alone. Raises `Rejected`."""
        self._quota.admit_batch()
        batch = OpenBatch(self._unit, name, self.next_serial(), self._rules, self._planner)
        self._unsealed_by_name[name] = batch
        if has_ended:
            self.end(batch, at)
        else:
            self._make_running(batch, at)
            self.note_change(batch)
        return batch

    def end(self, batch: OpenBatch, at: Instant) -> None:
        """If it is ending already, its grace period starts again."""
        if batch.state is BatchState.RUNNING:
            self._remove(batch)
            batch.undergo(BatchEvent.ENDED)
            self._ending[batch.serial] = batch
        batch.start_grace(at)
        self.note_change(batch)

    def resume(self, batch: OpenBatch, at: Instant) -> None:
        if batch.state is BatchState.ENDING:
            self._remove(batch)
            batch.undergo(BatchEvent.RESUMED)
            self._make_running(batch, at)
            batch.resume_checks(at.steady)
            self.note_change(batch)

    def withdraw(self, batch: OpenBatch) -> None:
        self._close(batch, BatchEvent.DISOWNED)
        self._quota.release_batch()

    def seal(self, batch: OpenBatch, event: BatchEvent) -> None:
        self._close(batch, event)
        self._sealed[batch.serial] = batch

    def remove_judged(self, serial: int) -> None:
        self._sealed.pop(serial).undergo(BatchEvent.VERDICT_GIVEN)
        self._quota.release_batch()

    def _make_running(self, batch: OpenBatch, at: Instant) -> None:
        if self.running:
            self.end(self.running, at)
        self.running = batch

    def _close(self, batch: OpenBatch, event: BatchEvent) -> None:
        self._remove(batch)
        batch.undergo(event)
        self.note_change(batch)
        if self._unsealed_by_name.get(batch.name) is batch:
            del self._unsealed_by_name[batch.name]

    def _remove(self, batch: OpenBatch) -> None:
        self._ending.pop(batch.serial, None)
        if batch is self.running:
            self.running = None
