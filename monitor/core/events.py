"""What batchmon publishes. Fields are only ever added, and none depends on the wall clock."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Literal, get_args

import msgspec

from monitor.core.batch import Batch, Concern
from monitor.core.errors import InputError

LONGEST_NOTE = 1000
Status = Literal["in_control", "alarm", "unscored"]
Exemption = Literal["ignored", "learning"]
Severity = Literal["low", "high"]
Chart = Literal["dynamics", "noise", "level", "shape", "duration", "sensor_health"]


class Cause(msgspec.Struct, kw_only=True):
    """One thing that changed. `sensor` is None for the batch as a whole (its duration).

    If it has a place, that is from `since` to `until`, in time into the batch.
    """

    sensor: str | None
    chart: Chart
    coefficient: str | None = None
    direction: Literal["up", "down"] | None = None
    phase: str | None = None
    expected: float | None = None
    observed: float | None = None
    since: float | None = None
    until: float | None = None
    summary: str = ""


class Measure(msgspec.Struct):
    """A figure of a batch in the plant's own units, with the range that good batches keep to."""

    value: float
    low: float | None = None
    high: float | None = None


class Episode(msgspec.Struct, kw_only=True):
    """Alarms in a row on one unit, with a like cause. `id` is the first one's."""

    id: str
    alarms: int
    summary: str


class SensorScore(msgspec.Struct, kw_only=True):
    """One sensor's ARMA charts, or the `reason` that it has none."""

    coefficients: dict[str, float] = {}
    t2: float | None = None
    t2_limit: float | None = None
    t: dict[str, float] = {}
    t_limit: float | None = None
    residual_z: float | None = None
    reason: str | None = None
    level: Measure | None = None
    noise: Measure | None = None
    measured_in: str | None = None  # The engineering unit of `level` and `noise`.


class ChartScore(msgspec.Struct, kw_only=True):
    """One chart in one batch. A `t2` over `t2_limit` is an alarm by itself."""

    sensor: str | None  # None for the whole batch, or for all the levels together.
    chart: str
    t2: float
    t2_limit: float
    p_value: float  # Of this chart alone, and only approximate.


class BaselineAction(StrEnum):
    """What a batch did to its unit's baseline."""

    FIXED = "fixed"
    FOLLOWED = "followed"
    SWITCHED = "switched"
    SKIPPED = "skipped"
    HELD = "held"
    AT_LIMIT = "at_limit"


class Distance(msgspec.Struct, kw_only=True):
    """How far a baseline has moved on one chart, in the history's standard deviations."""

    sensor: str | None
    chart: str
    distance: float
    limit: float | None = None  # The distance at which the baseline stops following.


class BaselineReport(msgspec.Struct, kw_only=True):
    action: BaselineAction
    summary: str
    distances: list[Distance] = []  # The furthest first.
    limit: float  # The distance at which it stops following.
    marked: float = 0.0  # The furthest that marks have moved it.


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
    def batch_id(self) -> str:
        """The id of its batch's verdict."""
        return self.id.partition("-")[0]

    @property
    def state(self) -> str:
        """A verdict's exemption or status, or another event's kind."""
        return str(getattr(self, "exempt", None) or getattr(self, "status", self.kind))

    @property
    def is_routine(self) -> bool:
        """Whether no one need hear of it."""
        return self.state in ("in_control", *get_args(Exemption))

    @property
    def is_alarm(self) -> bool:
        """Whether a person should act on it, and so whether it goes to the alarms topic."""
        return not self.is_routine and self.state != "unscored"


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
    duration: Measure | None = None
    # The unit of `duration` and of the causes' places. It is "readings" with no clock.
    time_unit: str = "s"
    episode: Episode | None = None  # It is set from an episode's second alarm on.
    charts: list[ChartScore] = []  # The highest charts, in falling order.
    baseline: BaselineReport | None = None
    exempt: Exemption | None = None  # Why it is `unscored` by design, and raises no alert.
    severity: Severity | None = None  # Of an alarm.
    tolerated: list[str] = []  # Sensors that were unusual, but within their tolerances.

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
    about: Concern = "readings"
    severity: Severity = "low"


class Drift(_Event, kw_only=True, tag="drift"):
    """A unit's recent batches have shifted together; `batch` is the one that showed it."""

    statistic: float
    limit: float


Event = Verdict | EarlyWarning | Drift


def checked_note(note: str | None) -> str | None:
    """Raises `InputError`."""
    if len(note or "") > LONGEST_NOTE:
        raise InputError(f"a note has at most {LONGEST_NOTE} characters; shorten it")
    return (note or "").strip().encode(errors="replace").decode() or None


class Mark(msgspec.Struct, kw_only=True, tag_field="kind", tag="mark"):
    """A person's finding on a judged batch. `id` is its verdict's."""

    schema: int = 1
    id: str
    unit: str
    batch: str
    mark: Literal["good", "bad"]
    note: str | None = None
    by: str | None = None
    time: float | None = None  # In epoch seconds.

    @property
    def key(self) -> str:
        return self.id

    @classmethod
    def of(
        cls,
        verdict_id: str,
        unit: str,
        batch: str,
        word: str,
        note: str | None,
        by: str | None = None,
        time: float | None = None,
    ) -> "Mark":
        """Raises `InputError`."""
        if word not in ("good", "bad"):
            raise InputError(f"{word!r} is no mark; say good or bad")
        finding: Literal["good", "bad"] = "good" if word == "good" else "bad"
        return cls(
            id=verdict_id,
            unit=unit,
            batch=batch,
            mark=finding,
            note=checked_note(note),
            by=by,
            time=time,
        )


class Acknowledgement(msgspec.Struct, kw_only=True, tag_field="kind", tag="acknowledgement"):
    """That a person has seen an alarm or a warning, without yet knowing if the batch was good."""

    schema: int = 1
    id: str  # The id of the verdict on its batch.
    unit: str
    batch: str
    about: Literal["alarm", "early_warning"]
    note: str | None = None
    by: str
    time: float

    @property
    def key(self) -> str:
        return f"{self.id}-{self.about}"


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

    `low` and `high` bound good batches at the same steps. `phases` is (step, name). `times` has
    how far into the batch each step lies; the first release gave none.
    """

    values: list[float | None]
    low: list[float] = []
    high: list[float] = []
    phases: list[tuple[int, str]] = []
    times: list[float] = []
    time_unit: str = "s"
    measured_in: str | None = None


class Traces(msgspec.Struct):
    """A record of the traces topic, keyed by the verdict's id."""

    version: int
    sensors: dict[str, Trace]
    recipe: str | None = None


class RunningBatch(msgspec.Struct, kw_only=True):
    """A record of the live topic, keyed by unit. `elapsed` and `usual` are in `time_unit`."""

    version: int = 1
    id: str  # The id that its verdict will have.
    unit: str
    batch: str
    recipe: str | None = None
    phase: str | None = None
    elapsed: float = 0.0
    usual: float | None = None
    time_unit: str = "s"
    heard: float = 0.0  # When the unit's last message arrived, in epoch seconds.
    traces: dict[str, Trace] = {}
