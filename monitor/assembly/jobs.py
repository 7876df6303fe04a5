"""Decides what follows when a batch's timer is due, and hands out the jobs that come of it."""

import math
from collections import deque
from collections.abc import Callable

from monitor.assembly import completeness
from monitor.assembly.batch_queue import BatchQueue
from monitor.assembly.lifecycle import BatchEvent, BatchState
from monitor.assembly.open_batch import OpenBatch
from monitor.assembly.past import UnitPast
from monitor.assembly.placement import Placement
from monitor.assembly.ready import CheckDue, Job, SilenceDue, VerdictDue
from monitor.assembly.rules import TRAILING
from monitor.batch import Concerns, Doubt
from monitor.clocks import Instant, SteadyTime

IsDue = Callable[[Instant], bool]
_POSTPONEMENT = 5.0  # Seconds until a check that had to wait is tried again.


class UnitJobs:
    """Seals a unit's batches and calls their checks. It owns the jobs that wait their turn."""

    def __init__(self, batches: BatchQueue, past: UnitPast, placement: Placement) -> None:
        self._batches, self._past, self._placement = batches, past, placement
        sealed = (batch for batch in batches if batch.state is BatchState.SEALED)
        self._waiting: deque[Job] = deque(VerdictDue(batch.snapshot()) for batch in sealed)
        self._is_busy = False  # Whether the caller has one of them.

    def seal_due(self, is_due: IsDue, now: SteadyTime) -> None:
        """Those that are due, and any that ended before them, so that verdicts keep their order.

        A batch that looks incomplete is first given longer, and then holds up no other.
        """
        ending = list(self._batches.ending())
        while ending and not _is_over(ending[-1], is_due):
            ending.pop()
        for batch in ending:
            if not batch.about.is_awaited and batch.grace_ends and self._looks_incomplete(batch):
                batch.start_grace(Instant(batch.grace_ends.stamp, now), is_awaited=True)
            if not batch.about.is_awaited or _is_over(batch, is_due):
                self._seal(batch, BatchEvent.GRACE_OVER)

    def seal_ended(self) -> None:
        for batch in list(self._batches.ending()):
            self._seal(batch, BatchEvent.GRACE_OVER)

    def seal_running(self, doubt: Doubt | None) -> None:
        if batch := self._batches.running:
            batch.doubt(*filter(None, [doubt]))
            self._seal(batch, BatchEvent.WENT_SILENT)

    def check_if_due(self, is_due: IsDue, now: SteadyTime) -> None:
        """A check waits while tags or back-fill that would change its outcome may yet come."""
        batch = self._batches.running
        if not (batch and batch.checks.timer and is_due(batch.checks.timer)):
            return
        # The last batch's verdict may move the baseline. One that is awaited would take too long.
        for earlier in self._batches.ending():
            if earlier.grace_ends and not earlier.about.is_awaited:
                batch.checks.postpone(earlier.grace_ends)
                return
        self._placement.bring_up_to_date(batch)
        so_far, stop = batch.snapshot(), None
        if not completeness.awaits_back_fill(so_far):
            stop = batch.checks.take_due(self._settled(batch))
        if stop is None:
            batch.checks.postpone(Instant(batch.last_stamp, now).later(_POSTPONEMENT))
            return
        if self._waiting and isinstance(self._waiting[-1], CheckDue):
            self._waiting.pop()  # This check, or that batch's verdict, takes in its points too.
        self._waiting.append(CheckDue(so_far, stop))
        batch.resume_checks(now)

    def look_at_silence(self, caught_up: float) -> bool:
        """`caught_up` counts the seconds in which readings could have been seen. True for a job."""
        batch = self._batches.running
        seconds = batch.checks.silence_due(batch.count, caught_up) if batch else None
        if not (batch and seconds and batch.count):
            return False
        self._placement.bring_up_to_date(batch)
        expects_end = batch.about.has_start_event or self._past.recent.ended_promptly
        self._waiting.append(SilenceDue(batch.snapshot(), seconds, expects_end))
        return True

    def next(self) -> Job | None:
        """The next job, unless one is out. It knows what came of the checks before it."""
        while self._waiting and not self._is_busy:
            job = self._waiting.popleft()
            batch = self._batches.with_serial(job.batch.serial)
            if batch and isinstance(job, VerdictDue):
                self._is_busy = True
                return VerdictDue(batch.snapshot())
            if batch and batch.checks.plan:  # Otherwise its checks are over, or its verdict's.
                self._is_busy, checks = True, batch.checks
                so_far = job.batch._replace(checks_done=checks.done, warned=checks.warned)
                return job._replace(batch=so_far)
        return None

    def done(self, job: Job, warned: Concerns) -> None:
        self._is_busy = False
        if isinstance(job, VerdictDue):
            self._batches.remove_judged(job.batch.serial)
        elif batch := self._batches.with_serial(job.batch.serial):
            batch.checks.checked(job.stop if isinstance(job, CheckDue) else 0, warned)

    def _settled(self, batch: OpenBatch) -> float:
        """The time up to which no tag that is still on its way could change the batch.

        A punctual unit's tags are taken at their word, except once its phase or the batch has
        lasted as long as a good one may. There, the first to come late would raise a warning.
        """
        about, shortest = batch.about, batch.checks.plan.shortest if batch.checks.plan else {}
        if self._placement.tags_trail:
            return batch.latest - TRAILING
        may_change = math.inf
        if about.since is not None:
            may_change = batch.start + shortest.get(None, math.inf)
        if about.phase_changes:
            began, phase = about.phase_changes[-1]
            may_change = min(may_change, began + shortest.get(phase or "", math.inf))
        return min(max(may_change, batch.latest - TRAILING), batch.latest)

    def _looks_incomplete(self, batch: OpenBatch) -> bool:
        if batch.about.since is None:
            return batch.about.is_late
        self._placement.bring_up_to_date(batch)
        return completeness.looks_incomplete(batch.snapshot(), self._past.recent)

    def _seal(self, batch: OpenBatch, event: BatchEvent) -> None:
        self._placement.bring_up_to_date(batch)
        if batch.about.since is not None:
            batch.doubt(*completeness.doubts_from_silence(batch.snapshot(), self._past.recent))
        self._batches.seal(batch, event)
        sealed = batch.snapshot()
        self._past.remember_batch(sealed, timed_out=event is BatchEvent.WENT_SILENT)
        self._placement.sealed(batch)
        self._waiting.append(VerdictDue(sealed))


def _is_over(batch: OpenBatch, is_due: IsDue) -> bool:
    return batch.grace_ends is not None and is_due(batch.grace_ends)
