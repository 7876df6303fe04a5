"""The `batchmon` command. Slow imports stay inside the commands, to keep `--help` quick."""

import atexit
import gc
import io
import os
import sys
from typing import Annotated

import typer

from monitor.cli.demo import demo
from monitor.cli.fit import fit
from monitor.cli.inspect import inspect
from monitor.cli.mark import mark
from monitor.cli.references import references
from monitor.cli.replay import replay
from monitor.cli.run import run
from monitor.cli.score import score
from monitor.cli.simulate import simulate
from monitor.core.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (fit, score, run, mark, references, inspect, replay, simulate, demo):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"batchmon {version('batchmon')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Learn what good batches look like, and raise an alarm, with its cause, on those that differ.

    To see it work: batchmon demo
    """


def _spare_needless_work() -> None:
    # Our matrices are small, and BLAS threads only spin on them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Modules and messages form few cycles, so collecting often, or on the way out, only costs.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)


def main() -> None:
    _spare_needless_work()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Any name prints, in any locale.
    try:
        app(prog_name="batchmon")
    except (InputError, ConnectionError) as error:
        from monitor.cli.terminal import tell

        tell(f"error: {error}", "red")
        sys.exit(2)
