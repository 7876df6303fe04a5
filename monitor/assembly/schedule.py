"""When each batch is due an early check or its verdict."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from monitor.assembly.rules import Rules
from monitor.assembly.state import Census, LiveBatch, Timer, Unit, name_key
from monitor.batch import Batch, CheckPlan

PATIENCE = 60.0  # Seconds that an early check waits for a sensor that may be dead.
Planner = Callable[[str, str | None, bool], CheckPlan | None]


@dataclass(slots=True)
class Job:
    """A sealed batch to judge, or a running one to check on `so_far`."""

    live: LiveBatch
    so_far: Batch | None = None
    point: int = 0


class Schedule(ABC):
    """Set `now` (seconds, on any steady clock), add readings, `tick`, and take `jobs`."""

    def __init__(
        self, rules: Rules, planner: Planner | None = None, census: Census | None = None
    ) -> None:
        self.rules, self.planner, self.census = rules, planner, census or Census()
        self.units: dict[str, Unit] = {}
        self.jobs: list[Job] = []
        self.touched: dict[str, Unit] = {}
        self.timed: dict[str, Unit] = {}  # Units with a timer running.
        self.now = 0.0
        self._next_sweep = -math.inf

    def tick(self, horizon: float) -> None:
        """Everything that was sent up to `horizon` (on the clock of `now`) has been added."""
        for unit in list(self.timed.values()):
            if self._due(unit) <= horizon:
                self._settle(unit, lambda timer: timer.at <= horizon)
        if horizon >= self._next_sweep:
            self._next_sweep = horizon + min(1.0, self.rules.idle_timeout / 10)
            for unit in self.units.values():
                if unit.current and unit.seen + self.rules.idle_timeout <= horizon:
                    self._seal(unit, unit.current)
                    self._rewind(unit)

    def next_due(self) -> float:
        return min(map(self._due, self.timed.values()), default=math.inf)

    def excuse(self, seconds: float) -> None:
        """Time spent behind, or without Kafka, does not count toward the idle timeout."""
        for unit in self.units.values():
            unit.seen = min(unit.seen + seconds, self.now - 1e-6)

    def flush(self) -> None:
        """No more is coming: seal the batches that have ended."""
        for unit in list(self.timed.values()):
            self._settle(unit, lambda timer: True)

    def cut_grace(self) -> None:
        """Room is short: seal the batches that have ended, without waiting for stragglers."""
        for unit in list(self.timed.values()):
            if ended := [live for live in unit.batches if live.end_timer]:
                self._seal(unit, ended[-1])
                self._rewind(unit)

    def done(self, live: LiveBatch) -> None:
        """A sealed batch has its verdict."""
        unit = self.units[live.unit]
        unit.batches.remove(live)
        self.census.open_batches -= 1
        self.mark_changed(unit)

    def give_up(self, live: LiveBatch, reason: str) -> None:
        """Let go of a batch's readings. It runs to its end, and is then unscored."""
        live.failure, live.series, live.count = live.failure or reason, {}, 0
        live.watch, live.check_timer = math.inf, None
        self.mark_changed(self.units[live.unit])

    def mark_changed(self, unit: Unit) -> None:
        unit.changed = True
        self.touched[unit.name] = unit

    def resume(self, unit: Unit) -> None:
        """Take up a unit whose state was restored, or whose reference has changed."""
        live = unit.current
        if live:
            self._plan(live)
            for sensor, series in live.series.items():
                self._passing(unit, live, sensor, series[-2], math.inf)
        self._rewind(unit)

    def _plan(self, live: LiveBatch) -> None:
        plan = live.plan = self.planner and self.planner(live.unit, live.recipe, live.ordinal)
        if not plan or live.checks_begun >= len(plan.points) or live.failure or live.end_timer:
            live.watch = math.inf
        else:
            live.waiting = set(plan.sensors)
            live.watch = -math.inf if plan.by_count else live.start + plan.points[live.checks_begun]

    def _passing(self, unit: Unit, live: LiveBatch, sensor: str, time: float, stamp: float) -> None:
        plan = live.plan
        if plan is None or time <= live.watch:
            return
        if plan.by_count and len(live.series[sensor]) // 2 <= plan.points[live.checks_begun] + 1:
            return
        live.waiting.discard(sensor)
        if live.waiting and live.check_timer:
            return
        timer = self._timer(stamp, self.rules.grace + PATIENCE * bool(live.waiting))
        old = live.check_timer or timer
        live.check_timer = Timer(min(timer.stamp, old.stamp), min(timer.at, old.at))
        if not live.waiting:
            live.watch = math.inf
        self._rewind(unit)

    def _end(self, unit: Unit, live: LiveBatch, stamp: float) -> None:
        live.end_timer = self._timer(stamp, self.rules.grace)
        live.watch, live.check_timer = math.inf, None
        if unit.current is live:
            unit.current = None
        self._rewind(unit)

    def _settle(self, unit: Unit, due: Callable[[Timer], bool]) -> None:
        if unit.quiet_timer and due(unit.quiet_timer):
            stamp, unit.quiet_timer = unit.quiet_timer.stamp, None
            self._release(unit, math.inf, stamp)
        ended = [b for b in unit.batches if not b.sealed and b.end_timer and due(b.end_timer)]
        if ended:
            self._seal(unit, ended[-1])
        live = unit.current
        if live and live.check_timer and due(live.check_timer):
            self.jobs.append(Job(live, live.finish(), live.checks_begun))
            live.checks_begun += 1
            live.check_timer = None
            self._plan(live)
        self._rewind(unit)

    def _seal(self, unit: Unit, last: LiveBatch) -> None:
        """Seal a batch and those before it, so that a unit's verdicts keep their order."""
        for live in unit.batches[: unit.batches.index(last) + 1]:
            if not live.sealed:
                live.sealed, live.end_timer, live.check_timer = True, None, None
                key = name_key(live.name)
                unit.closed.pop(key, None)
                unit.closed[key] = live.latest
                if len(unit.closed) > self.rules.limits.remembered_batches:
                    del unit.closed[next(iter(unit.closed))]
                self.jobs.append(Job(live))
        unit.newest = last.name, last.start, last.latest
        if unit.current is last:
            unit.current = None

    def _timer(self, stamp: float, delay: float) -> Timer:
        return Timer(stamp + delay, self.now + delay)

    @staticmethod
    def _timers(unit: Unit) -> list[Timer]:
        first = next((b.end_timer for b in unit.batches if b.end_timer), None)
        timers = unit.quiet_timer, first, unit.current and unit.current.check_timer
        return [timer for timer in timers if timer]

    def _due(self, unit: Unit) -> float:
        return min((timer.at for timer in self._timers(unit)), default=math.inf)

    def _rewind(self, unit: Unit) -> None:
        unit.deadline = min((timer.stamp for timer in self._timers(unit)), default=math.inf)
        if self._timers(unit):
            self.timed[unit.name] = unit
        else:
            self.timed.pop(unit.name, None)
        self.mark_changed(unit)

    @abstractmethod
    def _release(self, unit: Unit, before: float, stamp: float) -> None:
        """Place the readings that were held for their tags, up to a time."""
