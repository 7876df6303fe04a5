"""Finds verdicts in the topics: one for a mark to name, or the alarms for `fit` to leave out."""

from contextlib import closing, suppress
from difflib import get_close_matches

import msgspec

from monitor.core.errors import InputError
from monitor.stream.topics import Topics, partitions_of
from monitor.stream.transport import Cluster, scan

_FIRST_LOOK = 2000  # Offsets from the end. Each further look goes ten times as far back.
_MOST_NAMES = 5000  # Kept for suggesting what was meant.


class Judged(msgspec.Struct):
    """The part of a verdict that a mark needs."""

    id: str
    unit: str
    batch: str
    status: str
    summary: str
    recipe: str | None = None


def all_alarms(cluster: Cluster, topics: Topics) -> dict[str, Judged]:
    """By id, the verdicts that the alarms topic still has."""
    partitions, found = partitions_of(cluster, topics.alarms), {}
    if not partitions:
        return {}
    bounds = cluster.first_offsets(partitions), cluster.end_offsets(partitions)
    with closing(cluster.reader()) as reader:
        for message in scan(reader, *bounds):
            with suppress(msgspec.MsgspecError):  # Other events have no status.
                verdict = msgspec.json.decode(message.value or b"", type=Judged)
                found[verdict.id] = verdict
    return found


def find_verdict(cluster: Cluster, topics: Topics, unit: str, batch: str) -> Judged:
    """The latest for a batch of this name, or the one with this id. Raises `InputError`."""
    partitions = partitions_of(cluster, topics.verdicts)
    if not partitions:
        raise InputError(f"there is no topic {topics.verdicts}; check --prefix")
    firsts, ends = cluster.first_offsets(partitions), cluster.end_offsets(partitions)
    units, batches, reach = set[str](), list[str](), _FIRST_LOOK
    with closing(cluster.reader()) as reader:
        while any(ends[partition] > firsts[partition] for partition in partitions):
            starts = {p: max(firsts[p], ends[p] - reach) for p in partitions}
            found = None
            for message in scan(reader, starts, ends):
                with suppress(msgspec.MsgspecError):
                    judged = msgspec.json.decode(message.value or b"", type=Judged)
                    units.add(judged.unit)
                    if judged.unit == unit and batch in (judged.batch, judged.id):
                        found = judged
                    elif judged.unit == unit and len(batches) < _MOST_NAMES:
                        batches.append(judged.batch)
            if found:
                return found
            ends, reach = starts, 10 * reach
    if unit not in units:
        raise InputError(f"no batch of unit {unit!r} has been judged{_near(unit, sorted(units))}")
    raise InputError(
        f"batch {batch!r} of unit {unit!r} has no verdict in {topics.verdicts}"
        f"{_near(batch, batches)}. Mark it once it has one"
    )


def _near(name: str, names: list[str]) -> str:
    near = get_close_matches(name, names) or names[:3]
    return f"; did you mean {', '.join(near)}?" if near else "; check --prefix"
