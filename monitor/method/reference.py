"""What every learned reference offers, whichever method learned it."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from monitor.batch import Batch, CheckPlan, Concerns, Doubt, plain_name
from monitor.errors import InputError
from monitor.events import Cause, Drift, EarlyWarning, RunningBatch, Trace, Verdict
from monitor.method import wording
from monitor.method.memory import NEW_UNIT, UnitMemory
from monitor.method.renaming import renaming_notes
from monitor.method.views import plain_view

# Called with (done, total) during long work.
Progress = Callable[[int, int], None]
ALL_POINTS = range(1 << 30)  # Of any check plan.


class Stored(BaseModel):
    """A part of a reference file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Step(NamedTuple):
    """What follows from a unit's next batch."""

    verdict: Verdict
    drift: Drift | None
    memory: UnitMemory


class Checked(NamedTuple):
    """What some checks found. The bookmark only saves the batch's next check some work."""

    warnings: list[EarlyWarning]
    bookmark: object = None


class Reference(Stored, ABC):
    """What good batches look like, and the limits that a new batch is held to."""

    takes_marks: ClassVar[bool] = False  # Whether marks move a unit's baseline.

    format: Literal["batchmon-reference"] = "batchmon-reference"
    version: Literal[1, 2, 3] = 1  # The oldest format that holds it.
    alpha: float = Field(gt=0, lt=1)

    @cached_property
    def hash(self) -> str:
        # Defaults are left out so that a field added later does not rename stored references.
        content = self.model_dump_json(exclude_defaults=True)
        return hashlib.sha256(content.encode()).hexdigest()[:16]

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

    def view(self, batch: Batch) -> RunningBatch:
        """A running batch as the page shows it."""
        return plain_view(batch)

    def follow(self, batch: Batch, memory: UnitMemory) -> Step:
        """Judge a unit's next batch in the light of its earlier ones."""
        return Step(self.score(batch), None, memory)

    def check_plan(self, *, ordinal: bool) -> CheckPlan | None:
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

    def respelled(self, batch: Batch) -> Batch:
        """The batch with its sensors spelled as here, where only case or spacing differs."""
        known = self.sensor_names
        absent = {plain_name(name): name for name in known if name not in batch.sensors}
        if not absent:
            return batch

        def spelled(name: str) -> str:
            return name if name in known else absent.get(plain_name(name), name)

        return replace(
            batch,
            sensors={spelled(name): own for name, own in batch.sensors.items()},
            carried={spelled(name): value for name, value in batch.carried.items()},
            whole_seconds=tuple(map(spelled, batch.whole_seconds)),
        )

    def verdict(
        self,
        batch: Batch,
        *,
        p_value: float | None = None,
        causes: Sequence[Cause] = (),
        reason: str | None = None,
    ) -> Verdict:
        """An alarm if there are causes, else `unscored` if there is a reason."""
        verdict = Verdict.of(batch, p_value=p_value, causes=causes, reason=reason)
        verdict.reference, verdict.alpha = self.hash, self.alpha
        return verdict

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


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    alpha: float
    order: tuple[int, int] | None
    intercept: bool
    coefficients: tuple[str, ...] | Literal["significant"]  # Empty for all of them.
    fixed: bool = False
    keep_outliers: bool = False

    def check_coefficients(self, names: Sequence[str]) -> None:
        if self.coefficients != "significant" and (extra := set(self.coefficients) - set(names)):
            raise InputError(
                f"the model has no {', '.join(sorted(extra))}, only {', '.join(names)}: "
                "change --coefficients or --order"
            )


@dataclass(frozen=True, kw_only=True)
class SensorChecks:
    """How well a sensor's model suits the good batches. Shares are of batches, tested at 5%."""

    order: tuple[int, int] | None
    charted: tuple[str, ...] = ()
    ljung_box: float | None = None
    shapiro_wilk: float | None = None
    significant: dict[str, float] = field(default_factory=dict)
    autocorrelation: tuple[float, ...] = ()
    residual_autocorrelation: tuple[float, ...] = ()
    note: str | None = None


@dataclass(frozen=True, kw_only=True)
class Finding:
    unit: str
    batch: str
    why: str


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """A reference with its Phase I: `verdicts` judge the batches that it was learned from.

    They also judge the gross outliers that it was not learned from, which `set_aside` names.
    """

    reference: Reference
    verdicts: list[Verdict]
    sensors: dict[str, SensorChecks]
    left_out: list[Finding] = field(default_factory=list)
    set_aside: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def headline(self) -> str:
        """What was learned from, which shows at a glance if the files were misread."""
        reference, learned = self.reference, len(self.verdicts) - len(self.set_aside)
        sensors, phases = list(reference.sensor_names), list(reference.phase_names)
        said = f"Learned from {learned} good batches. It watches {wording.listed(sensors, 8)}."
        return said + f" The phases are {wording.listed(phases, 8)}." * bool(phases)

    @property
    def abnormal(self) -> list[Verdict]:
        """The history's batches that would alarm, worst first."""
        alarms = [verdict for verdict in self.verdicts if verdict.status == "alarm"]
        return sorted(alarms, key=lambda verdict: verdict.p_value or 0.0)
