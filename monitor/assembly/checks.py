"""When a running batch is due its next early check."""

import math
from collections.abc import Callable

from monitor.batch import CheckPlan
from monitor.clocks import Instant

# Given a batch's unit and recipe, and whether its times count rows.
Planner = Callable[[str, str | None, bool], CheckPlan | None]
# Seconds that a check waits for a sensor that has not reached its point, and may be dead.
DEAD_SENSOR_WAIT = 60.0


class CheckSchedule:
    """Watches a batch's sensors pass the points of its plan, one point at a time.

    The first sensor to pass a point starts a long timer, and the last one shortens it to the
    grace period. The check is due when the timer is.
    """

    __slots__ = ("_behind", "_next", "_plan", "done", "timer", "warned", "watch_from")

    def __init__(self, done: int = 0, warned: bool = False, timer: Instant | None = None) -> None:
        self.done = done  # Points that have been checked.
        self.warned = warned  # A batch gets one warning, and no checks after it.
        self.timer = timer
        self.watch_from = math.inf  # Only readings after this time need be shown to `passed`.
        self._plan: CheckPlan | None = None
        self._next = done  # The first point whose check is not yet due.
        self._behind: set[str] = set()  # Sensors that have not passed that point.

    def follow(self, plan: CheckPlan | None, start: float) -> None:
        """Watch for the plan's next point, in a batch whose first reading is at `start`."""
        self._plan = plan
        if plan is None or self.warned or self._next >= len(plan.points):
            self.watch_from = math.inf
        else:
            self._behind = set(plan.sensors)
            self.watch_from = -math.inf if plan.by_count else start + plan.points[self._next]

    def passed(self, sensor: str, time: float, count: int, grace_ends: Instant) -> None:
        """A sensor's reading number `count` has come, and was measured at `time`."""
        plan = self._plan
        if plan is None or time <= self.watch_from:
            return
        if plan.by_count and count <= plan.points[self._next] + 1:
            return
        self._behind.discard(sensor)
        if not self._behind:
            self.watch_from = math.inf
            sooner = self.timer or grace_ends
            self.timer = Instant(
                min(sooner.stamp, grace_ends.stamp), min(sooner.steady, grace_ends.steady)
            )
        elif self.timer is None:
            self.timer = grace_ends.later(DEAD_SENSOR_WAIT)

    def point_time(self, start: float) -> float:
        """When a batch that began at `start` passed the point that is due, at the earliest."""
        plan = self._plan
        is_timed = plan and not plan.by_count and self._next < len(plan.points)
        return start + plan.points[self._next] if plan and is_timed else start

    def postpone(self, until: Instant) -> None:
        self.timer = until

    def take_due(self) -> int:
        """The timer is due. Returns the point to check."""
        self.timer = None
        self._next += 1
        return self._next - 1

    def checked(self, point: int, warned: bool) -> None:
        self.done, self.warned = point + 1, warned
        if warned:
            self.stop()

    def stop(self) -> None:
        self._plan, self.timer, self.watch_from = None, None, math.inf
