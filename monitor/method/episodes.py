"""Alarms in a row on one unit, with a like cause: the process has moved, and not just one batch."""

from monitor.core.events import Cause, Episode, Verdict
from monitor.method.memory import Gist, Streak

_IF_PLANNED = {
    True: "mark these batches good, and the alarms will end",
    False: "fit a new reference from batches made since",
}
_LIKE_SIZE = 2.0  # The ratio within which two changes are the same one.


def continued(streak: Streak | None, verdict: Verdict, takes_marks: bool) -> Streak | None:
    """The unit's streak after this verdict, which gets its `episode` if it is part of one."""
    if verdict.status != "alarm":
        return streak if verdict.status == "unscored" else None
    if verdict.partial or any(cause.chart == "sensor_health" for cause in verdict.causes):
        return None  # A sensor that has failed is never a change to accept.
    causes = [_gist(cause) for cause in verdict.causes]
    # One change may show on several sensors, and which of them comes first varies.
    if not (streak and _has_like(streak.causes, causes[0]) and _has_like(causes, streak.causes[0])):
        return Streak(verdict.id, verdict.batch, 1, causes)
    alarms = streak.alarms + 1
    summary = (
        f"the process has moved: {alarms} batches in a row since {streak.batch} have alarmed with "
        f"a like cause. If that was planned, {_IF_PLANNED[takes_marks]}"
    )
    verdict.episode = Episode(id=streak.id, alarms=alarms, summary=summary)
    return Streak(streak.id, streak.batch, alarms, causes)


def _gist(cause: Cause) -> Gist:
    if cause.expected is None or cause.observed is None or cause.coefficient:
        return Gist(cause.sensor, cause.chart, cause.direction)
    return Gist(cause.sensor, cause.chart, cause.direction, abs(cause.observed - cause.expected))


def _has_like(causes: list[Gist], one: Gist) -> bool:
    return any(
        (other.sensor, other.chart, other.direction) == (one.sensor, one.chart, one.direction)
        and not (
            one.size and other.size and not 1 / _LIKE_SIZE < one.size / other.size < _LIKE_SIZE
        )
        for other in causes
    )
