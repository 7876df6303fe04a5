"""`batchmon inspect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli import flags
from monitor.cli.flags import with_settings

if TYPE_CHECKING:
    from monitor.cli.settings import Settings
    from monitor.ingest.intake import TableAccount

_ROWS, _LAYOUTS = 20, 5


@with_settings(flags.FILES, flags.BATCHES, flags.KAFKA, flags.STRETCH)
def inspect(
    settings: "Settings",
    files: Annotated[list[Path] | None, typer.Argument(help="Files or folders.")] = None,
    last: Annotated[
        int, typer.Option(min=1, help="Messages to read from each partition.")
    ] = 10_000,
) -> None:
    """Show how files, or a topic's last messages, are understood. Changes nothing."""
    import numpy as np

    from monitor.assembly.names import clock_name
    from monitor.cli import history, terminal
    from monitor.method.rates import usual_rate

    intake = history.from_files_or_topic(settings, files, last)
    _show_roles(intake.tables)
    if not (batches := intake.batches):
        return
    terminal.say(f"Units: {', '.join(sorted({batch.unit for batch in batches})[:100])}")
    rows = []
    for sensor in sorted({name for batch in batches for name in batch.sensors}):
        own = [batch.sensors[sensor] for batch in batches if sensor in batch.sensors]
        values, usual = np.concatenate([t.values for t in own]), usual_rate(own)
        known = values[np.isfinite(values)]
        rate = "no times" if batches[0].ordinal else f"{usual.period:.4g} s"
        rate += ", on change" * usual.is_on_change
        spread = (
            [f"{x:.6g}" for x in (known.min(), known.mean(), known.max())] if known.size else []
        )
        rows.append([sensor, len(own), values.size, values.size - known.size, rate, *spread])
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
