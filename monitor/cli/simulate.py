"""`batchmon simulate`."""

import io
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from monitor.cli import flags
from monitor.cli.flags import with_settings
from monitor.cli.replay import Form, Speed, send_batches

if TYPE_CHECKING:
    from monitor.cli.settings import Settings
    from monitor.core.batch import Batch

_CAMPAIGN = 10  # Batches of one recipe in a row, on each unit.
_FAULT = (
    "KIND[:SENSOR[:SIZE]], where KIND is dynamics, noise, level, shape, duration, stuck or "
    "missing. Several take turns."
)


@with_settings(flags.KAFKA)
def simulate(
    settings: "Settings",
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", help="A CSV file. Default: Kafka if given, else stdout."),
    ] = None,
    batches: Annotated[int, typer.Option(min=1, help="How many batches.")] = 60,
    first: Annotated[int, typer.Option(min=0, help="The number of the first batch.")] = 1,
    units: Annotated[int, typer.Option(min=1, help="Units, which take batches in turn.")] = 1,
    recipes: Annotated[int, typer.Option(min=1, max=26, help="Products, made in campaigns.")] = 1,
    sensors: Annotated[int, typer.Option(min=1, help="temp, pressure, ph, torque, flow...")] = 3,
    length: Annotated[int, typer.Option(min=10, help="Readings a sensor, a second apart.")] = 200,
    noise: Annotated[Literal["gaussian", "heavy"], typer.Option(help="Its tails.")] = "gaussian",
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same batches.")] = 0,
    fault: Annotated[list[str] | None, typer.Option(metavar="FAULT", help=_FAULT)] = None,
    fault_every: Annotated[int, typer.Option(min=1, help="Fault every so many batches.")] = 1,
    start_now: Annotated[
        bool, typer.Option("--start-now", help="Date the first batch now, not in January 2026.")
    ] = False,
    form: Form = "auto",
    speed: Speed = 0,
) -> None:
    """Make batches of a simulated plant, good or with faults to order."""
    from monitor.cli.terminal import tell
    from monitor.judging.storage import write_whole
    from producers.csv_file import write_csv
    from producers.plant import Fault, Plant

    plant = Plant(sensors=sensors, length=length, noise=noise, seed=seed)
    if start_now:
        plant = replace(plant, start=int(time.time()) - 2.0 * length * first)
    faults = [Fault.parse(text) for text in fault or []]
    plant.batch(0, faults)  # Checks their sensors before anything is written.

    def faults_of(index: int) -> list[Fault]:
        turn, rest = divmod(index + 1, fault_every)
        return [faults[(turn - 1) % len(faults)]] if faults and not rest else []

    def batch(index: int) -> "Batch":
        product = (first + index) // (_CAMPAIGN * units) % recipes if recipes > 1 else None
        unit = f"R{index % units + 1}"
        return plant.batch(first + index, faults_of(index), unit=unit, product=product)

    made = map(batch, range(batches))
    if output:
        write_csv(made, text := io.StringIO())
        write_whole(output, text.getvalue())
        tell(f"Wrote {batches} batches to {output}.")
    elif settings.bootstrap:
        send_batches(settings, made, batches, form, speed)
    else:
        write_csv(made, sys.stdout)
