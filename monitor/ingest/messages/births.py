"""What Sparkplug's birth certificates have said. Later messages cannot be read without them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from monitor.core.errors import Rejected

_KEPT = 4  # Differing births of one source, for reading a history from before the latest.
_MOST_SOURCES = 100_000


class Declared(NamedTuple):
    """One metric of a birth. `datatype` is the specification's number, or 0 if it gave none."""

    name: str
    alias: int | None
    datatype: int
    measured_in: str | None = None


class Birth(msgspec.Struct, frozen=True):
    """An edge node's or a device's metrics from a time on. With none, its aliases are void."""

    since: float  # When it was first sent.
    last: float  # When it was last sent.
    metrics: tuple[Declared, ...] = ()
    session: int | None = None  # A node's bdSeq, which its death repeats.


@dataclass(slots=True)
class Session:
    """How far an edge node has come."""

    latest: float
    next_seq: int | None = None
    awaited: dict[int, float] = field(default_factory=dict)  # Skipped numbers, and since when.
    noted: float = 0.0  # When a loss was last told of.
    has_died: bool = False
    measured: dict[str, float] = field(default_factory=dict)  # Each source's last reading's time.


class Births:
    """Owns each source's births. A source is `group/node` or `group/node/device`."""

    def __init__(self) -> None:
        self.current: dict[str, Birth] = {}
        self._kept: dict[str, list[Birth]] = {}
        self._unsaved: set[str] = set()
        self._sessions: dict[str, Session] = {}  # By node. They are not saved.

    def session(self, node: str, time: float) -> Session:
        if node not in self._sessions:
            if len(self._sessions) >= _MOST_SOURCES:
                self._sessions.clear()
            self._sessions[node] = Session(time)
        return self._sessions[node]

    def add(self, source: str, birth: Birth) -> None:
        if source not in self._kept and len(self._kept) >= _MOST_SOURCES:
            raise Rejected("limit", f"more than {_MOST_SOURCES} nodes and devices have been born")
        kept = self._kept.setdefault(source, [])
        if kept and kept[-1].metrics == birth.metrics:
            birth = msgspec.structs.replace(birth, since=min(kept.pop().since, birth.since))
        kept[:] = [*kept, birth][-_KEPT:]
        self.current[source] = birth
        self._unsaved.add(source)

    def of(self, source: str, time: float) -> Birth | None:
        """The one that was last read, or else a saved one that was in force at this time."""
        if birth := self.current.get(source):
            return birth
        return next(
            (birth for birth in self._kept.get(source, [])[::-1] if birth.since <= time), None
        )

    def within(self, node: str) -> list[str]:
        """The node and its devices."""
        return [
            source for source in self.current if source == node or source.startswith(f"{node}/")
        ]

    def take_unsaved(self) -> dict[str, list[Birth]]:
        unsaved, self._unsaved = self._unsaved, set()
        return {source: self._kept[source] for source in sorted(unsaved)}

    def restore(self, saved: Mapping[str, Sequence[Birth]], *, is_current: bool) -> None:
        """They are current for one who goes on from where they were saved."""
        self._kept, self._unsaved = (
            {source: list(births) for source, births in saved.items()},
            set(),
        )
        self._sessions = {}
        self.current = {
            source: births[-1] for source, births in saved.items() if births and is_current
        }
