"""The references that are kept in Kafka: what is known of each, and which of them are in use."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import msgspec

from monitor.core.errors import InputError

START = "start"  # Choosing this in place of a hash goes back to the files and the first fits.
LONGEST_NAME = 100


class Change(msgspec.Struct, kw_only=True):
    """One batch as two references judge it."""

    id: str
    unit: str
    batch: str
    recipe: str | None
    old: str  # The status that the old reference gives it.
    new: str
    why: str  # The cause, by whichever alarms.
    mark: str | None


class Moved(msgspec.Struct, kw_only=True):
    """A sensor's level since the first reference. `distance` is in that one's deviations."""

    recipe: str | None
    sensor: str
    first: float
    now: float
    distance: float


class Comparison(msgspec.Struct, kw_only=True):
    """Two references on the same recent batches, none judged by a model that learned from it."""

    old: list[str]  # The old references' hashes.
    batches: int
    old_alarms: int
    new_alarms: int
    changes: list[Change]
    marked_bad: int
    missed: list[Change]  # Of those marked bad, the ones on which the new reference does not alarm.
    moved: list[Moved]  # The furthest first.
    warnings: list[str]


class Manifest(msgspec.Struct, kw_only=True, tag="manifest"):
    """A kept reference. An addition is for batches that no reference covered, and is used at once.

    Two instances may make one at the same time. Of those with the same `after`, only the first is
    used.
    """

    version: int = 1
    hash: str
    kind: Literal["addition", "proposal"]
    made: float  # In epoch seconds.
    why: str
    batches: int
    models: list[str]  # Each one's recipe and units, in words.
    warnings: list[str] = []
    comparison: Comparison | None = None
    after: int = 0
    parts: int = 0  # Records that hold its content.
    counts: dict[str, int] = {}  # The usable batches of each model in use, when it was proposed.
    offset: int = 0  # Of the newest batch in the history then.


class Choice(msgspec.Struct, kw_only=True, tag="choice"):
    """A person's decision to use a reference, or to go back to the `START`."""

    version: int = 1
    hash: str
    by: str
    time: float
    note: str | None = None


def checked_name(name: str) -> str:
    """Of the person who decides or marks. Raises `InputError`."""
    if not 0 < len(name.strip()) <= LONGEST_NAME:
        raise InputError(f"give your name, in at most {LONGEST_NAME} characters")
    return name.strip().encode(errors="replace").decode()


@dataclass(frozen=True)
class Shelf:
    """`log` has the manifests and choices in the order that they were written."""

    log: tuple[Manifest | Choice, ...] = ()
    contents: Mapping[str, bytes] = field(default_factory=dict)  # Compressed, by hash.

    @property
    def manifests(self) -> dict[str, Manifest]:
        """By hash, without any addition that came second."""
        found, additions = {}, 0
        for record in self.log:
            if isinstance(record, Manifest) and (
                record.kind == "proposal" or record.after == additions
            ):
                found[record.hash] = record
                additions += record.kind == "addition"
        return found

    @property
    def additions(self) -> list[str]:
        return [
            manifest.hash for manifest in self.manifests.values() if manifest.kind == "addition"
        ]

    @property
    def choices(self) -> list[Choice]:
        return [record for record in self.log if isinstance(record, Choice)]

    @property
    def chosen(self) -> str | None:
        """The reference that a person has put before all others."""
        latest = self.choices[-1].hash if self.choices else START
        return None if latest == START else latest

    @property
    def proposal(self) -> Manifest | None:
        """The latest, if no one has decided anything since."""
        for record in reversed(self.log):
            if isinstance(record, Choice):
                return None
            if record.kind == "proposal":
                return record
        return None

    def state_of(self, manifest: Manifest) -> str:
        if manifest.hash == self.chosen:
            return "in use"
        if manifest.kind == "addition":
            return "in use for what the chosen one lacks" if self.chosen else "in use"
        if manifest.hash not in self.contents:
            return "no longer kept"
        if manifest is self.proposal:
            return "proposed"
        return "replaced" if self.accepted(manifest) else "not accepted"

    def accepted(self, manifest: Manifest) -> Choice | None:
        return next(
            (choice for choice in reversed(self.choices) if choice.hash == manifest.hash), None
        )

    def text_of(self, start: str) -> str:
        """A kept reference, as its file would be. It is found as by `find`."""
        return zlib.decompress(self.contents[self.find(start).hash]).decode() + "\n"

    def find(self, start: str) -> Manifest:
        """By the start of its hash. Raises `InputError` unless its content is kept."""
        found = [
            manifest
            for manifest in self.manifests.values()
            if start and manifest.hash.startswith(start)
        ]
        if len(found) != 1:
            how = "several references start" if found else "no reference starts"
            raise InputError(f"{how} with {start!r}; `batchmon references` lists them")
        if found[0].hash not in self.contents:
            raise InputError(f"the reference {found[0].hash} is no longer kept; choose a later one")
        return found[0]
