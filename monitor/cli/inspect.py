"""`batchmon inspect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli import flags
from monitor.cli.flags import with_settings

if TYPE_CHECKING:
    from monitor.cli.settings import Settings
    from monitor.ingest.intake import TableAccount
    from monitor.ingest.messages.decoder import DecodingContext

_ROWS, _LAYOUTS = 20, 5
_SAMPLE = 500  # Messages of each partition, on which configs are tried.


@with_settings(flags.FILES, flags.BATCHES, flags.KAFKA, flags.STRETCH)
def inspect(
    settings: "Settings",
    files: Annotated[list[Path] | None, typer.Argument(help="Files or folders.")] = None,
    last: Annotated[
        int, typer.Option(min=1, help="Messages to read from each partition.")
    ] = 10_000,
) -> None:
    """Show how files, or a topic's last messages, are understood. Changes nothing.

    If the topic holds a gateway's messages, it also prints the config that reads them.
    """
    import numpy as np

    from monitor.assembly.names import clock_name
    from monitor.cli import inputs, terminal
    from monitor.method.rates import usual_rate

    if not files and settings.bootstrap and not (settings.mapping or settings.mappings):
        settings = _recognised(settings, last)
    intake = inputs.from_files_or_topic(settings, files, last)
    _show_roles(intake.tables)
    if not (batches := intake.batches):
        return
    terminal.say(f"Units: {', '.join(sorted({batch.unit for batch in batches})[:100])}")
    rows = []
    for sensor in sorted({name for batch in batches for name in batch.sensors}):
        trajectories = [batch.sensors[sensor] for batch in batches if sensor in batch.sensors]
        values, usual = np.concatenate([t.values for t in trajectories]), usual_rate(trajectories)
        known = values[np.isfinite(values)]
        rate = "no times" if batches[0].ordinal else f"{usual.period:.4g} s"
        rate += ", on change" * usual.is_on_change
        spread = (
            [f"{x:.6g}" for x in (known.min(), known.mean(), known.max())] if known.size else []
        )
        rows.append(
            [sensor, len(trajectories), values.size, values.size - known.size, rate, *spread]
        )
    terminal.say()
    header = ["sensor", "batches", "readings", "missing", "period", "lowest", "mean", "highest"]
    terminal.show_table(header, rows)
    terminal.say()
    terminal.show_table(
        ["unit", "batch", "start", "length", "readings", "recipe", "phases"],
        (
            [
                batch.unit,
                batch.name,
                clock_name(batch.start or 0).removeprefix("t"),
                f"{(batch.end or 0) - (batch.start or 0):.6g} {'rows' if batch.ordinal else 's'}",
                sum(t.times.size for t in batch.sensors.values()),
                batch.recipe or "",
                ", ".join(name for _, name in batch.phases[:12]),
            ]
            for batch in batches[:_ROWS]
        ),
    )
    if len(batches) > _ROWS:
        terminal.say(f"and {len(batches) - _ROWS} more batches")


def _recognised(settings: "Settings", last: int) -> "Settings":
    """With the config that reads the topic, which is shown, if it holds a gateway's messages."""
    from contextlib import closing

    from monitor.cli import inputs, terminal, wiring
    from monitor.ingest.messages.recognition import batch_tag, recognise
    from monitor.stream.readback.input_batches import last_messages

    topics = wiring.topics_of(settings).readings
    with closing(wiring.cluster_of(settings)) as cluster:
        known = [topic for topic in topics if cluster.partitions(topic)]
        messages = [
            message for topic in known for message in last_messages(cluster, topic, _SAMPLE)
        ]

    def context(zone: str | None) -> "DecodingContext":
        zoned = settings.model_copy(update={"timezone": settings.timezone or zone})
        return wiring.decoding_context(zoned, None)

    if not (found := recognise(messages, settings.limits, context)):
        return settings
    found.settings["topics"] = {"readings": list(topics)}
    # An id that is sent on change is rare, so this looks at as much as the command will.
    intake = inputs.from_topic(settings.with_toml(found.as_toml()), last, None)
    if intake.is_scattered and not settings.with_toml(found.as_toml()).regroups:
        found.settings["regroup"] = True
    if not intake.batches and settings.batches.by == "reading":
        if tag := batch_tag(intake.unplaced):
            found.settings["batches"] = {"by": "tag", "tag": tag}
        else:
            found.remarks["batches"] = "No batch id was found. Add a rule: see docs/gateways.md."
    terminal.say("# This config reads the topic. Save it, and give it as --config.")
    for line in [*found.as_toml().splitlines(), ""]:
        terminal.say(line)
    return settings.with_toml(found.as_toml())


def _show_roles(tables: list["TableAccount"]) -> None:
    """Tables that were read alike are shown once."""
    from monitor.cli import terminal

    alike: dict[tuple[object, ...], list[TableAccount]] = {}
    for table in tables:
        alike.setdefault(tuple(table.columns), []).append(table)
    for first, *others in list(alike.values())[:_LAYOUTS]:
        terminal.say(f"Columns of {first.name}" + f" and {len(others)} more" * bool(others))
        terminal.show_table(["column", "role", "why"], first.columns)
        terminal.say()
    if len(alike) > _LAYOUTS:
        terminal.say(f"and {len(alike) - _LAYOUTS} more layouts")
