"""Runs a task's checks and verdicts, without holding up the loop for long."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future

from monitor.assembly.ready import Job
from monitor.clocks import Clock
from monitor.stream.loop.scoring import Inputs, Outcome, run_job

# A batch with more readings than this takes long enough to delay other units' verdicts.
_LARGE_BATCH = 200_000


class JobQueue:
    """Owns the jobs that are waiting, and the large ones that run on another thread.

    The assembler gives out one job of a unit at a time, so their order here does not matter.
    """

    def __init__(
        self, inputs_for: Callable[[Job], Inputs], executor: Executor, clock: Clock
    ) -> None:
        self._inputs_for, self._executor, self._clock = inputs_for, executor, clock
        self._waiting: deque[Job] = deque()
        self._running: dict[Future[Outcome], Job] = {}

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    @property
    def has_running(self) -> bool:
        return bool(self._running)

    def add(self, jobs: Iterable[Job]) -> None:
        self._waiting += jobs

    def run(self, seconds: float) -> Iterator[tuple[Job, Outcome]]:
        """Each job that finishes, for about this long. More may be added meanwhile."""
        until = self._clock.now() + seconds
        for future in [future for future in self._running if future.done()]:
            yield self._running.pop(future), future.result()
        while self._waiting and self._clock.now() < until:
            job = self._waiting.popleft()
            arguments = job, self._inputs_for(job), self._clock
            if job.batch.readings.total > _LARGE_BATCH:
                self._running[self._executor.submit(run_job, *arguments)] = job
            else:
                yield job, run_job(*arguments)
