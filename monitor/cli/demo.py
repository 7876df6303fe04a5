"""`batchmon demo`."""

from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli import flags
from monitor.cli.flags import with_settings

if TYPE_CHECKING:
    from monitor.cli.settings import Settings


@with_settings(("Options", [flags.HTTP, flags.REPORT]), flags.KAFKA)
def demo(
    settings: "Settings",
    keep_running: Annotated[
        bool, typer.Option("--keep-running", help="Go on making batches until Ctrl-C.")
    ] = False,
) -> None:
    """Watch a simulated plant with faults in it. Needs no broker, unless given --bootstrap."""
    from monitor.cli.showcase import run_showcase

    run_showcase(settings, keep_running)
