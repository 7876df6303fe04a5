"""When a running batch is due its next early check."""

import math
from bisect import bisect_left
from collections.abc import Callable

from monitor.assembly.rules import TRAILING
from monitor.batch import CheckPlan, Concerns
from monitor.clocks import Instant

# Given a batch's unit and recipe, and whether its times count rows.
Planner = Callable[[str, str | None, bool], CheckPlan | None]
# Seconds that a check waits for a sensor that has not reached its point, and may be dead.
DEAD_SENSOR_WAIT = 60.0
_LOOK_SHARE = 0.05  # Of the usual duration, from one look at a silent batch to the next.


class CheckSchedule:
    """Watches a batch's sensors pass the points of its plan.

    The first sensor to pass the next point starts a long timer, and the last one shortens it to
    the grace period. When the timer is due, so are all the points that they had passed by then.
    """

    __slots__ = (
        "_behind", "_next", "_reached", "_silence", "_start", "done", "plan", "timer", "warned",
        "watch_from",
    )  # fmt: skip

    def __init__(self, done: int = 0, warned: Concerns = frozenset()) -> None:
        self.done, self.warned = done, warned  # The points that have been checked, and with what.
        self.plan: CheckPlan | None = None
        self.timer: Instant | None = None
        self.watch_from = math.inf  # Only readings after this time need be shown to `passed`.
        self._start = math.inf
        self._next = done  # The first point whose check is not yet due.
        self._behind: set[str] = set()  # Sensors that have not passed that point.
        self._reached = math.inf  # The least time, or count, that one of the others has reached.
        self._silence = (-1, 0.0, 0.0)  # Its count of readings, since when, and the last look.

    def follow(self, plan: CheckPlan | None, start: float) -> None:
        """Watch for the plan's next point, in a batch whose first reading is at `start`."""
        self.plan, self._start, self.timer = plan, start, None
        if plan is None or self.warned >= plan.concerns or self._next >= len(plan.points):
            self.watch_from = math.inf
        else:
            self._behind, self._reached = set(plan.sensors), math.inf
            self.watch_from = -math.inf if plan.by_count else start + plan.points[self._next]

    def passed(self, sensor: str, time: float, count: int, grace_ends: Instant) -> None:
        """A sensor's reading number `count` has come, and was measured at `time`."""
        plan = self.plan
        if plan is None or time <= self.watch_from:
            return
        reached = count - 1 if plan.by_count else time
        if plan.by_count and reached <= plan.points[self._next]:
            return
        if sensor in self._behind or self.timer is None:
            self._reached = min(self._reached, reached)
        self._behind.discard(sensor)
        if not self._behind:
            self.watch_from = math.inf
            sooner = self.timer or grace_ends
            self.timer = Instant(
                min(sooner.stamp, grace_ends.stamp), min(sooner.steady, grace_ends.steady)
            )
        elif self.timer is None:
            self.timer = grace_ends.later(DEAD_SENSOR_WAIT)

    def postpone(self, until: Instant) -> None:
        self.timer = until

    def take_due(self, settled: float) -> int | None:
        """The timer is due. Returns the stop of the points to check, if any is before this."""
        assert self.plan is not None
        points, start = self.plan.points, self._start
        if self.plan.by_count:
            stop = bisect_left(points, self._reached) if settled > start else 0
        else:
            stop = bisect_left(points, min(self._reached, settled), key=lambda point: start + point)
        if stop <= self._next:
            return None
        self.timer, self._next = None, stop
        return stop

    def silence_due(self, count: int, now: float) -> float | None:
        """For how long it has had `count` readings, if it is time to ask whether it has overrun."""
        if not self.plan or "overrun" not in self.plan.concerns - self.warned:
            return None
        before, since, looked = self._silence
        if count != before:
            self._silence = count, now, -math.inf
            return None
        # A gateway may send its readings in bundles, so a shorter silence is none.
        usual = self.plan.usual_seconds or TRAILING
        if now - since < min(usual, TRAILING) or now < looked + usual * _LOOK_SHARE:
            return None
        is_past_all_limits = not self.plan.by_count and looked - since > self.plan.points[-1]
        self._silence = count, since, math.inf if is_past_all_limits else now
        return now - since

    def checked(self, stop: int, warned: Concerns) -> None:
        self.done, self.warned = max(stop, self.done), self.warned | warned
        if self.plan and self.warned >= self.plan.concerns:
            self.stop()

    def stop(self) -> None:
        self.plan, self.timer, self.watch_from = None, None, math.inf
