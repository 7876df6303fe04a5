"""What commands print. Names from the plant are shown as text, never as markup or escapes."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from monitor.core.events import Event

_STYLES = {"alarm": "bold red", "in_control": "green", "ignored": "dim", "learning": "dim"}


def plain(text: object, style: str = "") -> Text:
    shown = re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda c: ascii(c[0])[1:-1], str(text))
    return Text(shown, style)


def say(text: object = "", style: str = "") -> None:
    Console(soft_wrap=True).print(plain(text, style))


def tell(text: object, style: str = "") -> None:
    """To stderr, which leaves stdout to results."""
    Console(stderr=True, soft_wrap=True).print(plain(text, style))


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=None, pad_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    console = Console()
    if not console.is_terminal:
        console.width = 200
    console.print(table)


def show_event(event: "Event") -> None:
    state = event.state
    who = event.batch if event.unit == "default" else f"{event.unit} {event.batch}"
    who += f" ({event.recipe})" if event.recipe else ""
    summary = event.summary.removeprefix("in control").lstrip("; ")
    summary += " (high severity)" * (getattr(event, "severity", None) == "high")
    line = f"{who:<12} {state.replace('_', ' '):<14}{summary}".rstrip()
    say(line, _STYLES.get(state, "yellow"))


def show_events(events: Sequence["Event"]) -> None:
    """Each episode is told once, after its last alarm."""
    episodes = {event.id: getattr(event, "episode", None) for event in events}
    last_alarms = {episode.id: batch_id for batch_id, episode in episodes.items() if episode}
    for event in events:
        show_event(event)
        if (episode := episodes[event.id]) and last_alarms[episode.id] == event.id:
            say(f"{'':<12} {'episode':<14}{episode.summary}.", "yellow")


@contextmanager
def progress(what: str) -> Iterator[Callable[[int, int], None]]:
    console = Console(stderr=True)
    shown = Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    )
    with shown:
        task = shown.add_task(what, total=None)
        yield lambda done, total: shown.update(task, completed=done, total=total if done else None)
