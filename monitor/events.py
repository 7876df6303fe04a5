"""What batchmon publishes. Fields are only ever added, and none depends on the wall clock."""

from collections.abc import Sequence
from typing import Literal

import msgspec

from monitor.batch import Batch

Status = Literal["in_control", "alarm", "unscored"]
Chart = Literal["dynamics", "noise", "level", "shape", "duration", "sensor_health"]


class Cause(msgspec.Struct, kw_only=True):
    """One thing that changed. `sensor` is None for the batch as a whole (its duration)."""

    sensor: str | None
    chart: Chart
    coefficient: str | None = None
    direction: Literal["up", "down"] | None = None
    phase: str | None = None
    expected: float | None = None
    observed: float | None = None
    summary: str = ""


class SensorScore(msgspec.Struct, kw_only=True):
    """One sensor's ARMA charts, or the `reason` that it has none."""

    coefficients: dict[str, float] = {}
    t2: float | None = None
    t2_limit: float | None = None
    t: dict[str, float] = {}
    t_limit: float | None = None
    residual_z: float | None = None
    reason: str | None = None


class _Event(msgspec.Struct, kw_only=True, tag_field="kind"):
    schema: int = 1
    id: str
    unit: str
    batch: str
    recipe: str | None = None
    reference: str | None = None
    summary: str
    causes: list[Cause] = []

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def state(self) -> str:
        """A verdict's status, or another event's kind."""
        return str(getattr(self, "status", self.kind))

    @property
    def is_alarm(self) -> bool:
        """Whether a person should act on it, and so whether it goes to the alarms topic."""
        return self.state not in ("in_control", "unscored")


class Verdict(_Event, kw_only=True, tag="verdict"):
    """The judgement of a finished batch. `start` and `end` are its first and last readings."""

    status: Status
    reason: str | None = None
    p_value: float | None = None
    alpha: float | None = None
    start: float | None = None
    end: float | None = None
    sensors: dict[str, SensorScore] = {}
    notes: list[str] = []  # What was odd in how its readings came. The summary ends with them.
    partial: bool = False  # Whether some of the batch was not seen.
    clock_jump: float | None = None  # Seconds that were taken out, for a clock's step forward.

    def noting(self, *notes: str) -> "Verdict":
        self.notes += notes
        self.summary = "; ".join([self.summary, *notes])
        return self

    @classmethod
    def of(
        cls,
        batch: Batch,
        *,
        p_value: float | None = None,
        causes: Sequence[Cause] = (),
        reason: str | None = None,
    ) -> "Verdict":
        """An alarm if there are causes, else `unscored` if there is a reason."""
        status: Status = "alarm" if causes else "unscored" if reason else "in_control"
        summary = causes[0].summary if causes else f"not scored: {reason}"
        return cls(
            id=batch.id,
            unit=batch.unit,
            batch=batch.name,
            recipe=batch.recipe,
            status=status,
            reason=reason if status == "unscored" else None,
            p_value=None if status == "unscored" else p_value,
            summary="in control" if status == "in_control" else summary,
            causes=list(causes),
            start=batch.start,
            end=batch.end,
        )


class EarlyWarning(_Event, kw_only=True, tag="early_warning"):
    """A running batch looks wrong. `progress` is the share of a usual batch that had passed."""

    progress: float
    p_value: float


class Drift(_Event, kw_only=True, tag="drift"):
    """A unit's recent batches have shifted together; `batch` is the one that showed it."""

    statistic: float
    limit: float


Event = Verdict | EarlyWarning | Drift


class Reject(msgspec.Struct, kw_only=True, tag_field="kind", tag="reject"):
    """An unusable message: why, where it lies, and how it begins."""

    schema: int = 1
    reason: str
    detail: str
    topic: str
    partition: int
    offset: int
    message: str


class Trace(msgspec.Struct, kw_only=True):
    """A trajectory thinned for drawing, on even steps from the batch's start to its end.

    `low` and `high` bound good batches at the same steps. `phases` is (step, name).
    """

    values: list[float | None]
    low: list[float] = []
    high: list[float] = []
    phases: list[tuple[int, str]] = []


class Traces(msgspec.Struct):
    """A record of the traces topic, keyed by the verdict's id."""

    version: int
    sensors: dict[str, Trace]
