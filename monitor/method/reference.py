"""What every learned reference offers, whichever method learned it."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from monitor.batch import Batch, CheckPlan
from monitor.events import Drift, EarlyWarning, Trace, Verdict

# Called with (done, total) during long work.
Progress = Callable[[int, int], None]


class Stored(BaseModel):
    """A part of a reference file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Reference(Stored, ABC):
    """What good batches look like, and the limits that a new batch is held to."""

    format: Literal["batchmon-reference"] = "batchmon-reference"
    version: Literal[1] = 1
    alpha: float = Field(gt=0, lt=1)

    @cached_property
    def hash(self) -> str:
        # Defaults are left out so that a field added later does not rename stored references.
        content = self.model_dump_json(exclude_defaults=True)
        return hashlib.sha256(content.encode()).hexdigest()[:16]

    @abstractmethod
    def score(self, batch: Batch) -> Verdict:
        """Judge a finished batch. What cannot be judged is `unscored`, with the reason."""

    @abstractmethod
    def traces(self, batch: Batch) -> dict[str, Trace]:
        """Each of the batch's trajectories with the band of good batches, for drawing."""

    def follow(self, batch: Batch, memory: list[float]) -> tuple[Verdict, Drift | None]:
        """Judge a unit's next batch and update `memory`, its drift chart (empty at first)."""
        return self.score(batch), None

    def check_plan(self, *, ordinal: bool) -> CheckPlan | None:
        """When to check a running batch, if this method does so."""
        return None

    def check(self, batch: Batch, point: int) -> EarlyWarning | None:
        """Check a batch at one point of the plan, using no reading from beyond that point."""
        return None


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    method: Literal["auto", "paper"] = "auto"
    alpha: float = 0.01
    order: tuple[int, int] | None = None
    intercept: bool = True
    coefficients: tuple[str, ...] | Literal["significant"] | None = None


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
    """A reference with its Phase I: `verdicts` judge the batches that it was learned from."""

    reference: Reference
    verdicts: list[Verdict]
    sensors: dict[str, SensorChecks]
    abnormal: list[Finding] = field(default_factory=list)
    left_out: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
