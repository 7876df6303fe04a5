"""What every learned reference offers, whichever method learned it."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat

from monitor.core.batch import Batch, CheckPlan, Concerns, Doubt, plain_name
from monitor.core.events import Cause, Drift, EarlyWarning, RunningBatch, Severity, Trace, Verdict
from monitor.method import released, wording
from monitor.method.memory import NEW_UNIT, UnitMemory
from monitor.method.renaming import renaming_notes, respelled_phases
from monitor.method.views import plain_view

ALL_POINTS = range(1 << 30)  # Of any check plan.
_ID_LENGTH = 10
# Of alpha, and in standard deviations. "Severity" in `benchmarks.products` judges them.
_HIGH_SHARE, _HIGH_SIZE = 0.05, 5.0


class Stored(BaseModel):
    """A part of a reference file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Origin(Stored):
    """Each sensor's level and its standard deviation, in a recipe's first reference."""

    recipe: str | None
    units: list[str]
    levels: dict[str, tuple[float, PositiveFloat]]


class Provenance(Stored):
    """It bears on no verdict, so it is no part of a reference's hash."""

    batches: list[str]  # The starts of the ids of those that it learned from.
    units: dict[str, str] = {}  # The engineering units that they gave, by sensor.
    origins: list[Origin] = []  # If it has replaced another reference.

    @classmethod
    def of(cls, batches: Sequence[Batch]) -> "Provenance":
        given = {pair for batch in batches for pair in batch.units.items()}
        counts = Counter(name for name, _ in given)  # Two kinds of unit may disagree.
        units = {name: unit for name, unit in sorted(given) if counts[name] == 1}
        return cls(batches=[batch.id[:_ID_LENGTH] for batch in batches], units=units)


class Learned(NamedTuple):
    """One of a reference's models: what it is of, in words, and from how many batches."""

    name: str
    batches: int


class Step(NamedTuple):
    """What follows from a unit's next batch."""

    verdict: Verdict
    drift: Drift | None
    memory: UnitMemory
    draw: Callable[[], dict[str, Trace]]  # The batch as it was judged, over the band.


class Checked(NamedTuple):
    """What some checks found. The bookmark only saves the batch's next check some work."""

    warnings: list[EarlyWarning]
    bookmark: object = None


class Reference(Stored, ABC):
    """What good batches look like, and the limits that a new batch is held to."""

    takes_marks: ClassVar[bool] = False  # Whether marks move a unit's baseline.

    format: Literal["batchmon-reference"] = "batchmon-reference"
    version: Literal[1, 2, 3, 4] = 1  # The oldest format that holds it.
    alpha: float = Field(gt=0, lt=1)
    ignored: list[str] = []  # Globs of the recipes that it was told to pass over.
    provenance: Provenance | None = None

    @cached_property
    def hash(self) -> str:
        # Defaults are left out so that a field added later does not rename stored references.
        content = self.model_dump_json(exclude_defaults=True, exclude={"provenance"})
        return hashlib.sha256(content.encode()).hexdigest()[:16]

    @property
    def memory_key(self) -> str:
        """Under which a unit's memory is kept."""
        return self.hash

    def has_learned(self, batch: Batch) -> bool:
        return batch.id[:_ID_LENGTH] in self._learned

    @cached_property
    def _learned(self) -> frozenset[str]:
        return frozenset(self.provenance.batches if self.provenance else ())

    def origins(self) -> list[Origin]:
        """Where the levels were in the first of the references that it descends from."""
        return self.provenance.origins if self.provenance else []

    def learned_from(self, unit: str, recipe: str | None) -> Learned | None:
        """The model for such a batch, unless that was learned from another recipe."""
        return None

    def was_made_on(self, unit: str, recipe: str | None) -> bool:
        """Whether its history had this very unit, with this recipe."""
        return False

    def is_for(self, recipe: str | None) -> bool:
        """False if it would judge the recipe only for want of a better model."""
        return True

    def to_json(self) -> str:
        """One that was loaded is written as it was read, without the fields of later versions."""
        return self.model_dump_json(exclude_unset="format" in self.model_fields_set)

    @property
    @abstractmethod
    def sensor_names(self) -> Collection[str]: ...

    @property
    def phase_names(self) -> Collection[str]:
        return ()

    @abstractmethod
    def score(self, batch: Batch) -> Verdict:
        """Judge a finished batch as its unit's first since the fit; `score_run` takes a run.

        What cannot be judged is `unscored`, with the reason.
        """

    @abstractmethod
    def traces(self, batch: Batch) -> dict[str, Trace]:
        """Each of the batch's trajectories with the band of good batches, for drawing."""

    def view(self, batch: Batch, memory: UnitMemory = NEW_UNIT) -> RunningBatch:
        """A running batch as the page shows it."""
        return plain_view(batch)

    def follow(self, batch: Batch, memory: UnitMemory) -> Step:
        """Judge a unit's next batch in the light of its earlier ones."""
        return Step(self.score(batch), None, memory, partial(self.traces, batch))

    def watched(self, unit: str, recipe: str | None) -> Collection[str]:
        """The sensors that it watches in such a batch."""
        return self.sensor_names

    def covers(self, unit: str, recipe: str | None) -> bool:
        """Whether it has a model for such a batch. One from a single recipe judges any."""
        return True

    def check_plan(
        self, *, ordinal: bool, unit: str = "", recipe: str | None = None
    ) -> CheckPlan | None:
        """When to check a running batch, if this method does so."""
        return None

    def check(
        self,
        batch: Batch,
        points: range,
        memory: UnitMemory = NEW_UNIT,
        warned: Concerns = frozenset(),
        bookmark: object = None,
    ) -> Checked:
        """Check a batch at these points of the plan, each using no reading from beyond it.

        `warned` is what it has been warned of, and `bookmark` what its last check gave.
        """
        return Checked([])

    def check_silence(
        self, batch: Batch, seconds: float, expects_end: bool, memory: UnitMemory
    ) -> EarlyWarning | None:
        """Whether a batch that has sent nothing for so long has overrun."""
        return None

    def with_marks(self, memory: UnitMemory, is_good: Mapping[str, bool]) -> UnitMemory:
        """A unit's memory in the light of its marks, which go by verdict id."""
        return memory

    def migrated(self, memory: UnitMemory) -> UnitMemory:
        """A unit's memory in today's form, if an earlier release saved it."""
        return released.without_baseline(memory) if memory.released else memory

    def respelled(self, batch: Batch) -> Batch:
        """The batch with its names spelled as here, where only case or spacing differs."""
        known, phases = self.sensor_names, self.phase_names
        if phases and any(name not in phases for _, name in batch.phases):
            batch = replace(batch, phases=respelled_phases(batch.phases, phases))
        absent = {plain_name(name): name for name in known if name not in batch.sensors}
        if not absent:
            return batch

        def spelled(name: str) -> str:
            return name if name in known else absent.get(plain_name(name), name)

        return replace(
            batch,
            sensors={spelled(name): trajectory for name, trajectory in batch.sensors.items()},
            carried={spelled(name): value for name, value in batch.carried.items()},
            facts={spelled(name): facts for name, facts in batch.facts.items()},
            whole_seconds=tuple(map(spelled, batch.whole_seconds)),
        )

    def verdict(
        self,
        batch: Batch,
        *,
        p_value: float | None = None,
        causes: Sequence[Cause] = (),
        reason: str | None = None,
        size: float = math.inf,
    ) -> Verdict:
        """An alarm if there are causes, else `unscored` if there is a reason."""
        verdict = Verdict.of(batch, p_value=p_value, causes=causes, reason=reason)
        verdict.reference, verdict.alpha = self.hash, self.alpha
        verdict.severity = self.severity(p_value or 0.0, size) if causes else None
        return verdict

    def severity(self, p_value: float, size: float) -> Severity:
        """High if it is both rare and large. `size` is its highest chart's, in deviations."""
        is_rare = p_value < _HIGH_SHARE * self.alpha
        return "high" if is_rare and size > _HIGH_SIZE else "low"

    def partial_verdict(
        self, batch: Batch, doubts: Sequence[Doubt], found: Sequence[tuple[float, Cause]]
    ) -> Verdict:
        """`found` is what is abnormal in the part that was seen, each with its chance."""
        why = wording.partly_seen(doubts)
        if found:
            p_value, causes = min(chance for chance, _ in found), [cause for _, cause in found]
            verdict = self.verdict(batch, p_value=p_value, causes=causes).noting(f"it is {why}")
        else:
            verdict = self.verdict(batch, reason=f"{why}; nothing abnormal shows in what was seen")
        verdict.partial = True
        return verdict

    def with_notes(self, verdict: Verdict, batch: Batch) -> Verdict:
        """Add what was odd in how the batch's readings came."""
        renamed = []
        if verdict.status != "in_control":
            renamed = renaming_notes(batch, verdict.causes, self.sensor_names, self.phase_names)
        closings = [doubt.reason for doubt in batch.doubts if doubt.weight != "possible"]
        said = [reason for reason in closings if reason not in verdict.summary]
        return verdict.noting(*renamed, *batch.notes, *said)
