"""`batchmon replay`."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from monitor.cli import flags
from monitor.cli.flags import with_settings

if TYPE_CHECKING:
    from monitor.cli.settings import Settings
    from monitor.core.batch import Batch
    from monitor.core.reading import Reading

Form = Annotated[
    Literal["auto", "single", "values", "samples"],
    typer.Option(help="The form of the messages. Auto sends runs of samples where it can."),
]
Speed = Annotated[
    float, typer.Option(min=0, help="Times the pace of the readings' own clock; 0 is flat out.")
]


@with_settings(flags.KAFKA, flags.FILES, flags.BATCHES)
def replay(
    settings: "Settings",
    files: Annotated[list[Path], typer.Argument(help="Files or folders of batches.")],
    form: Form = "auto",
    speed: Speed = 0,
) -> None:
    """Send the batches in files to Kafka, as batchmon's own messages."""
    from monitor.cli import inputs, wiring

    wiring.cluster_of(settings)  # A missing address should not wait for a long read.
    batches = inputs.from_files(settings, files).batches
    send_batches(settings, batches, len(batches), form, speed)


def send_batches(
    settings: "Settings", batches: Iterable["Batch"], count: int, form: Form, speed: float
) -> None:
    from monitor.cli import terminal, wiring
    from producers.replay import paced, readings_of

    topics = wiring.topics_of(settings)
    with closing(wiring.cluster_of(settings)) as cluster, terminal.progress("Sending") as advance:

        def counted(readings: Iterable["Reading"]) -> Iterator["Reading"]:
            done = 0
            for reading in readings:
                yield reading
                if reading.event == "end":
                    advance(done := done + 1, count)

        flat_out = (reading for batch in batches for reading in readings_of(batch, form))
        sent = wiring.send(
            cluster, topics, counted(paced(batches, form, speed) if speed else flat_out)
        )
    terminal.tell(f"Sent {count} batches in {sent} messages to {topics.readings[0]}.")
