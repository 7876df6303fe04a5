"""`batchmon mark`."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli import flags
from monitor.cli.flags import with_settings

if TYPE_CHECKING:
    from monitor.cli.settings import Settings


class Quality(StrEnum):
    GOOD = "good"
    BAD = "bad"


@with_settings(flags.KAFKA)
def mark(
    settings: "Settings",
    unit: Annotated[str, typer.Argument(help="The unit that made the batch.")],
    batch: Annotated[str, typer.Argument(help="Its name, or its verdict's id if that is reused.")],
    finding: Annotated[Quality, typer.Argument(metavar="good|bad", case_sensitive=False)],
    note: Annotated[str | None, typer.Option(help="Why, for those who look later.")] = None,
    by: Annotated[str | None, typer.Option(help="Who finds so. Default: you.")] = None,
) -> None:
    """Record that a judged batch was good or bad. To correct a mark, mark the batch again.

    Alarms that are marked good move their unit's baseline, and `fit` leaves out bad batches.
    """
    import time
    from contextlib import closing

    from monitor.cli import terminal, wiring
    from monitor.core.events import Mark
    from monitor.core.shelf import checked_name
    from monitor.stream.marks import write_marks
    from monitor.stream.readback.verdict_search import find_verdict

    topics = wiring.topics_of(settings)
    with closing(wiring.cluster_of(settings)) as cluster:
        verdict = find_verdict(cluster, topics, unit, batch)
        about = note, checked_name(by or wiring.user()), time.time()
        write_marks(
            cluster, topics, [Mark.of(verdict.id, unit, verdict.batch, finding.value, *about)]
        )
    said = verdict.summary if verdict.status != "alarm" else f"alarm, {verdict.summary}"
    name = verdict.batch + f" ({verdict.recipe})" * bool(verdict.recipe)
    terminal.say(f"Marked batch {name} of {unit} {finding.value}. Its verdict was: {said}")
