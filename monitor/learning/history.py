"""The history of finished batches: what is kept of each, which are learned from, and when."""

import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from monitor.core.batch import Batch, Doubt, Trajectory, plain_name
from monitor.core.events import Verdict
from monitor.core.options import LearningOptions
from monitor.core.shelf import Manifest, Shelf
from monitor.judging.judge import Judge
from monitor.method import recipes, wording
from monitor.method.auto import tuning

_LATER_RECIPE = 5  # Batches of a recipe whose relatives have a reference.
_MOST_ODD = 50  # Of each recipe, the batches that are kept although they are not learned from.
_MARKED_DISTANCE = 2.0  # Deviations. A baseline that marks have moved less is much where it was.
PART_BYTES = 500_000  # Well under Kafka's default limit on a record.


class Entry(msgspec.Struct, kw_only=True, frozen=True, tag="entry"):
    """A kept batch without its readings. `offset` puts the entries in order."""

    version: int = 1
    id: str
    unit: str
    recipe: str | None
    sensors: tuple[str, ...]
    state: str  # The state of its verdict.
    is_moved: bool = False  # Whether marks had moved its unit's baseline.
    size: int = 0  # In bytes.
    offset: int = 0

    @classmethod
    def of(cls, batch: Batch, verdict: Verdict | None = None, size: int = 0) -> "Entry":
        baseline = verdict.baseline if verdict else None
        return cls(
            id=batch.id,
            unit=batch.unit,
            recipe=batch.recipe,
            sensors=tuple(batch.sensors),
            state=verdict.state if verdict else "learning",
            is_moved=bool(baseline and baseline.marked > _MARKED_DISTANCE),
            size=size,
        )

    @property
    def parts(self) -> int:
        return -(-self.size // PART_BYTES)


class Attempt(msgspec.Struct, kw_only=True, tag="attempt"):
    """A fit that gave nothing to use. It is tried again with more batches, or with other marks."""

    version: int = 1
    subject: str
    problem: str
    offset: int  # Of the newest batch that it had.
    batches: int


class _Stored(msgspec.Struct):
    """Sensors mostly share their times, so each names one of the `clocks`."""

    unit: str
    name: str
    clocks: list[bytes]
    sensors: dict[str, tuple[int, bytes]]
    phases: tuple[tuple[float, str], ...]
    recipe: str | None
    ordinal: bool
    carried: dict[str, float]
    doubts: tuple[Doubt, ...]
    notes: tuple[str, ...]
    whole_seconds: tuple[str, ...]
    sending_time: float | None
    units: dict[str, str]
    version: Literal[1] = 1


_PLAIN_FIELDS = "phases", "recipe", "ordinal", "doubts", "notes", "whole_seconds", "sending_time"


def packed(batch: Batch) -> bytes:
    clocks: dict[bytes, int] = {}
    sensors = {
        name: (
            clocks.setdefault(trajectory.times.tobytes(), len(clocks)),
            trajectory.values.tobytes(),
        )
        for name, trajectory in batch.sensors.items()
    }
    plain = {name: getattr(batch, name) for name in _PLAIN_FIELDS}
    stored = _Stored(
        batch.unit,
        batch.name,
        [*clocks],
        sensors,
        carried={**batch.carried},
        units=batch.units,
        **plain,
    )
    return zlib.compress(msgspec.msgpack.encode(stored, enc_hook=float), 1)


def unpacked(content: bytes) -> Batch:
    stored = msgspec.msgpack.decode(zlib.decompress(content), type=_Stored)
    clocks = [np.frombuffer(times).copy() for times in stored.clocks]
    sensors = {
        name: Trajectory(clocks[clock], np.frombuffer(values).copy())
        for name, (clock, values) in stored.sensors.items()
    }
    plain = {name: getattr(stored, name) for name in _PLAIN_FIELDS}
    return Batch(stored.unit, stored.name, sensors, carried=stored.carried, **plain).with_units(
        stored.units
    )


class Wait(NamedTuple):
    """Batches that no reference covers, and how many a fit for them needs."""

    subject: str
    entries: list[Entry]
    needed: int
    relatives: list[Entry]  # The waiting batches, and all that they may borrow from.

    @property
    def progress(self) -> str:
        if len(self.entries) <= self.needed:
            return f"learning: {len(self.entries)} of {self.needed} batches"
        return f"learning: {len(self.entries)} batches, and waiting for their fit"


class Due(NamedTuple):
    """A fit that should be made. `targets` are the batches of an addition, and empty otherwise."""

    subject: str
    why: str
    entries: list[Entry]
    targets: list[Entry]
    counts: dict[str, int] = {}


class History:
    """The entries at one moment, in order, in the light of the marks and of the references."""

    def __init__(
        self, entries: Iterable[Entry], is_good: Mapping[str, bool], judge: Judge,
        options: LearningOptions,
    ) -> None:  # fmt: skip
        self.entries, self._is_good, self._judge, self._options = (
            [*entries],
            is_good,
            judge,
            options,
        )
        self.usable = [entry for entry in self.entries if self._is_usable(entry)]
        self._is_covered: Callable[[str, str | None, tuple[str, ...]], bool] = lru_cache(None)(
            lambda *kind: judge.reference_for(*kind) is not None
        )

    def wait_of(self, entry: Entry) -> Wait:
        """A family's first fit takes all its recipes. Later ones take one recipe, which borrows."""
        relatives = [other for other in self.usable if _are_relatives(other, entry)]
        lacking = [other for other in relatives if self._is_lacking(other)]
        units = wording.listed(sorted({other.unit for other in relatives} | {entry.unit}))
        if len(lacking) == len(relatives) and not self._judge.has_reference_like(entry.sensors):
            return Wait(f"the batches of {units}", lacking, self._options.first_batches, relatives)
        same_recipe = [other for other in lacking if other.recipe == entry.recipe]
        needed = max(_LATER_RECIPE, tuning.FEWEST_BATCHES - len(relatives) + len(same_recipe))
        subject = f"the batches of {units}" if entry.recipe is None else f"recipe {entry.recipe}"
        return Wait(subject, same_recipe, needed, relatives)

    def waits(self) -> list[Wait]:
        found, counted = [], set[str]()
        for entry in self.usable:
            if entry.id not in counted and self._is_lacking(entry):
                found.append(self.wait_of(entry))
                counted.update(entry.id for entry in found[-1].entries)
        return found

    def due(self, shelf: Shelf, attempts: Mapping[str, Attempt]) -> Due | None:
        """Batches that cannot be judged come before a better reference for those that can."""
        additions = (
            Due(w.subject, f"there was no reference for {w.subject}", w.relatives, w.entries)
            for w in self.waits()
            if len(w.entries) >= w.needed
        )
        for due in (*additions, *self._proposals(shelf)):
            attempt, entries = attempts.get(due.subject), due.targets or due.entries
            if not attempt:
                return due
            newer = sum(entry.offset > attempt.offset for entry in entries)
            is_remarked = len(entries) - newer != attempt.batches and not self._is_full(entries)
            if is_remarked or newer >= max(attempt.batches / 5, 3):
                return due
        return None

    def surplus(self) -> list[Entry]:
        """The oldest of each recipe beyond the bounds. A run of alarms pushes out no good batch."""
        counts = Counter(entry.recipe for entry in self.entries)
        groups: dict[object, list[Entry]] = {}
        for entry in self.entries:
            is_product = counts[entry.recipe] >= tuning.FEWEST_OF_A_RECIPE
            kind = entry.recipe if is_product else None, _plain(entry.sensors)
            groups.setdefault((*kind, self._is_usable(entry)), []).append(entry)
        most_usable = max(self._options.kept_batches, self._options.first_batches)
        surplus, sizes = [], {}
        for key, group in groups.items():
            most = most_usable if self._is_usable(group[0]) else _MOST_ODD
            surplus += group[:-most]
            groups[key], sizes[key] = group[-most:], sum(entry.size for entry in group[-most:])
        while sum(sizes.values()) > self._options.kept_bytes:
            surplus.append(groups[largest := max(sizes, key=sizes.__getitem__)].pop(0))
            sizes[largest] -= surplus[-1].size
        return surplus

    def _is_usable(self, entry: Entry) -> bool:
        """An alarm is learned from only if it is marked good, or its fault would become normal."""
        return self._is_good.get(entry.id, entry.state in ("learning", "in_control"))

    def _is_lacking(self, entry: Entry) -> bool:
        return (
            entry.state == "learning"
            and not self._judge.ignores(entry.unit, entry.recipe)
            and not self._is_covered(entry.unit, entry.recipe, entry.sensors)
        )

    def _is_full(self, entries: Sequence[Entry]) -> bool:
        return len(entries) >= self._options.kept_batches

    def _proposals(self, shelf: Shelf) -> Iterator[Due]:
        entries, moved = self._since_moves()
        manifests = list(shelf.manifests.values())
        proposals = [
            manifest for manifest in manifests if manifest.kind == "proposal" and manifest.counts
        ]
        last: Manifest | None = proposals[-1] if proposals else None
        if last and sum(entry.offset > last.offset for entry in entries) < max(
            len(entries) / 10, 10
        ):
            return
        counts, learned = Counter[str](), dict[str, int]()
        for (unit, recipe), count in Counter(
            (entry.unit, entry.recipe) for entry in entries
        ).items():
            reference = self._judge.reference_for(unit, recipe)
            if reference and (model := reference.learned_from(unit, recipe)):
                counts[model.name] += count
                learned[model.name] = max(
                    model.batches, last.counts.get(model.name, 0) if last else 0
                )
        fresh = Counter(entry.unit for entry in moved if not last or entry.offset > last.offset)
        units = [unit for unit, count in fresh.items() if count >= self._options.first_batches]
        doubled = [name for name, count in counts.items() if count >= 2 * learned[name]]
        reasons = [f"marks have moved the baseline of {wording.listed(units)}"] * bool(units)
        reasons += [f"there is twice the history of {wording.some(doubled)}"] * bool(doubled)
        if reasons:
            yield Due("a proposal", ", and ".join(reasons), entries, [], dict(counts))

    def _since_moves(self) -> tuple[list[Entry], list[Entry]]:
        """The usable batches, and those of them that were judged on a baseline that marks moved.

        Where a recipe has enough batches since its unit's latest move, the earlier are left out.
        """
        began, was_moved = dict[str, int](), dict[str, bool]()
        for entry in (entry for entry in self.usable if entry.state == "in_control"):
            if entry.is_moved and not was_moved.get(entry.unit):
                began[entry.unit] = entry.offset
            was_moved[entry.unit] = entry.is_moved
        later = [entry for entry in self.usable if entry.offset >= began.get(entry.unit, -1)]
        counts = Counter((entry.unit, entry.recipe) for entry in later)
        kept = [
            entry
            for entry in self.usable
            if entry.offset >= began.get(entry.unit, -1)
            or counts[entry.unit, entry.recipe] < tuning.FEWEST_BATCHES
        ]
        ignores = self._judge.ignores
        return [entry for entry in kept if not ignores(entry.unit, entry.recipe)], [
            entry for entry in later if entry.is_moved and was_moved[entry.unit]
        ]


def _are_relatives(one: Entry, other: Entry) -> bool:
    return one.unit == other.unit or recipes.mostly_alike(
        _plain(one.sensors), _plain(other.sensors)
    )


@lru_cache(maxsize=1024)
def _plain(sensors: tuple[str, ...]) -> frozenset[str]:
    return frozenset(map(plain_name, sensors))
