"""Alarms in a row on one unit, with a like cause: the process has moved, and not just one batch."""

from monitor.events import Episode, Verdict
from monitor.method.memory import Gist, Streak

_IF_PLANNED = {
    True: "mark these batches good, and the alarms will end",
    False: "fit a new reference from batches made since",
}


def continued(streak: Streak | None, verdict: Verdict, takes_marks: bool) -> Streak | None:
    """The unit's streak after this verdict, which gets its `episode` if it is part of one."""
    if verdict.status != "alarm":
        return streak if verdict.status == "unscored" else None
    causes: list[Gist] = [(cause.sensor, cause.chart, cause.direction) for cause in verdict.causes]
    # One change raises several charts, and which of them comes first varies from batch to batch.
    if not (streak and (causes[0] in streak.causes or streak.causes[0] in causes)):
        return Streak(verdict.id, verdict.batch, 1, causes)
    alarms = streak.alarms + 1
    summary = (
        f"the process has moved: {alarms} batches in a row since {streak.batch} have alarmed with "
        f"a like cause. If that was planned, {_IF_PLANNED[takes_marks]}"
    )
    verdict.episode = Episode(id=streak.id, alarms=alarms, summary=summary)
    return Streak(streak.id, streak.batch, alarms, causes)
