"""The marks and alarms that `fit` and `score` go by."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing

from monitor.cli.settings import Settings
from monitor.cli.terminal import tell
from monitor.cli.wiring import cluster_of, topics_of
from monitor.core.batch import Batch
from monitor.core.errors import InputError
from monitor.ingest.files.batch_tables import TableMark, match_marks, read_marks
from monitor.stream.marks import MarkTable
from monitor.stream.readback.verdict_search import all_alarms


def in_file(settings: Settings, batches: Sequence[Batch]) -> dict[str, bool]:
    """Whether each batch that has a mark was good, by its `id`."""
    if settings.marks is None:
        return {}
    marked = match_marks(read_marks(settings.marks), batches)
    if batches and not marked.is_good:
        raise InputError(
            f"no mark in {settings.marks} is of a batch that was read, such as "
            f"{batches[0].name!r} on unit {batches[0].unit!r}; check its batch and unit columns"
        )
    for note in marked.notes:
        tell(f"note: {note}")
    return marked.is_good


def in_topic(settings: Settings, batches: Sequence[Batch]) -> dict[str, bool]:
    """Whether each marked batch was good. A mark matches by id, or else by unit and name."""
    if not settings.bootstrap:
        return {}
    with (
        closing(cluster_of(settings)) as cluster,
        closing(MarkTable(cluster, topics_of(settings))) as table,
    ):
        table.catch_up()
    marks, ids = table.by_id, {batch.id for batch in batches}
    others = [
        TableMark(m.unit, m.batch, m.mark == "good") for m in marks.values() if m.id not in ids
    ]
    by_id = {batch_id: marks[batch_id].mark == "good" for batch_id in ids & marks.keys()}
    return match_marks(others, batches).is_good | by_id


def alarms_in_topic(settings: Settings, batches: Sequence[Batch]) -> dict[str, str]:
    """By its `id`, the cause of each batch on which the daemon alarmed, matched as a mark is."""
    if not settings.bootstrap:
        return {}
    with closing(cluster_of(settings)) as cluster:
        alarms = all_alarms(cluster, topics_of(settings))
    names = Counter((batch.unit, batch.name) for batch in batches)
    by_name = {(alarm.unit, alarm.batch): alarm for alarm in alarms.values()}
    found = (
        (batch, alarms.get(batch.id) or (names[key] == 1 and by_name.get(key)))
        for batch in batches
        for key in [(batch.unit, batch.name)]
    )
    return {batch.id: alarm.summary for batch, alarm in found if alarm}
