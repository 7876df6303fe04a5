"""`batchmon references`, with `show`, `use` and `export`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from monitor.cli import flags
from monitor.cli.flags import with_settings
from monitor.core.errors import InputError

if TYPE_CHECKING:
    from monitor.cli.settings import Settings
    from monitor.core.shelf import Shelf
    from monitor.stream.library import Library

_HASH = "A reference's hash, or its start. `use start` goes back to the files and the first fits."


@with_settings(flags.KAFKA)
def references(
    settings: "Settings",
    action: Annotated[
        Literal["list", "show", "use", "export"], typer.Argument(metavar="[show|use|export]")
    ] = "list",
    which: Annotated[str | None, typer.Argument(metavar="[HASH]", help=_HASH)] = None,
    other: Annotated[
        str | None, typer.Argument(metavar="[OLD]", help="With show: compare it with this one now.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="With export: the file. Default stdout.")
    ] = None,
    by: Annotated[str | None, typer.Option(help="With use: who decides. Default: you.")] = None,
    note: Annotated[
        str | None, typer.Option(help="With use: why, for those who look later.")
    ] = None,
) -> None:
    """List the references that `run --learn` keeps in Kafka, or show, use or export one.

    `show` compares a proposal with the reference in use. `use` accepts one, or rolls back to it.
    """
    import time

    from monitor.cli import terminal, wiring
    from monitor.core.events import checked_note
    from monitor.core.shelf import START, Choice, checked_name
    from monitor.judging.storage import write_whole
    from monitor.stream.library import write_choice

    with _library(settings) as library:
        shelf = library.shelf
        if action == "list":
            _list(shelf)
        elif action == "show":
            _show(
                settings, library, which or (shelf.proposal.hash if shelf.proposal else ""), other
            )
        elif which is None:
            raise InputError(f"say which, as in `batchmon references {action} HASH`")
        elif action == "export" and output:
            write_whole(output, shelf.text_of(which))
            terminal.say(f"Wrote {output} (reference {shelf.find(which).hash}).")
        elif action == "export":
            print(shelf.text_of(which), end="")
        else:
            name = START if which == START else shelf.find(which).hash
            choice = Choice(
                hash=name,
                by=checked_name(by or wiring.user()),
                time=time.time(),
                note=checked_note(note),
            )
            with closing(wiring.cluster_of(settings)) as cluster:
                write_choice(cluster, wiring.topics_of(settings), choice)
            comparison = shelf.manifests[name].comparison if name != START else None
            for warning in comparison.warnings if comparison else ():
                terminal.say(f"Warning: {warning}.", "yellow")
            terminal.say(f"Every instance will use {name} within seconds.")
            terminal.say(f"To undo that: batchmon references use {shelf.chosen or START}")


@contextmanager
def _library(settings: "Settings") -> Iterator["Library"]:
    from monitor.cli import wiring
    from monitor.stream.library import Library

    topics = wiring.topics_of(settings)
    with (
        closing(wiring.cluster_of(settings)) as cluster,
        closing(Library(cluster, topics)) as library,
    ):
        if not cluster.partitions(topics.references):
            raise InputError(
                f"there is no topic {topics.references}; check --prefix, or start `run --learn`"
            )
        library.catch_up()
        yield library


def _list(shelf: "Shelf") -> None:
    from monitor.cli import terminal

    rows = []
    for manifest in shelf.manifests.values():
        choice, accepted = shelf.accepted(manifest), ""
        if choice:
            accepted = f"{choice.by}, {_when(choice.time)}" + f": {choice.note}" * bool(choice.note)
        state = shelf.state_of(manifest)
        rows.append(
            [manifest.hash, state, _when(manifest.made), manifest.batches, manifest.why, accepted]
        )
    if not rows:
        terminal.say("No reference has been learned yet. The page shows how far learning has come.")
        return
    terminal.show_table(["reference", "state", "made (UTC)", "batches", "why", "accepted by"], rows)
    if shelf.choices and not shelf.chosen:
        last = shelf.choices[-1]
        terminal.say(f"{last.by} chose the files and the first fits, at {_when(last.time)}.")


def _show(settings: "Settings", library: "Library", which: str, other: str | None) -> None:
    from monitor.cli import findings, terminal
    from monitor.judging.judge import Judge, Route
    from monitor.judging.storage import parse_reference
    from monitor.learning.comparison import compare, lines_of
    from monitor.learning.history import unpacked

    if not which:
        raise InputError(
            "nothing is proposed now; say which, as in `batchmon references show HASH`"
        )
    shelf = library.shelf
    manifest = shelf.find(which)
    terminal.say(f"Reference {manifest.hash} ({shelf.state_of(manifest)}).")
    terminal.say(f"It was made at {_when(manifest.made)} UTC, because {manifest.why}.")
    terminal.say(f"It learned from {manifest.batches} batches: {'; '.join(manifest.models)}.")
    for warning in manifest.warnings:
        terminal.say(f"Warning: {warning}", "yellow")
    comparison = manifest.comparison
    if other:
        new, old = (parse_reference(shelf.text_of(name), name) for name in (which, other))
        batches = [
            unpacked(content) for content in library.read_batches(library.entries.values()).values()
        ]
        comparison = compare(
            Judge([Route(old)]), new, batches, findings.in_topic(settings, batches)
        )
    if comparison:
        terminal.say(f"The old reference is {', '.join(comparison.old)}.")
        for line in lines_of(comparison):
            terminal.say(line, "yellow" if line.startswith("Warning") else "")


def _when(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M}"
