"""Events gathered into what a shift looks at: a row for each batch, and a card for each unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from monitor.events import Cause, Drift, EarlyWarning, Episode, Mark, RunningBatch, Verdict
from monitor.observe.axes import is_moment
from monitor.status import Archive, UnitStatus

STRIP_LENGTH = 15
_LATE_ALARMS = 5  # An alarm with no mark keeps its unit in view for so many batches.


@dataclass
class Row:
    """All that is known of one batch."""

    id: str
    unit: str
    batch: str
    published: float
    verdict: Verdict | None = None
    warnings: list[EarlyWarning] = field(default_factory=list)
    drift: Drift | None = None
    running: RunningBatch | None = None
    mark: Mark | None = None

    @property
    def state(self) -> str:
        return (
            self.verdict.state if self.verdict else "early_warning" if self.warnings else "running"
        )

    @property
    def recipe(self) -> str | None:
        latest = self.verdict or self.running or next(iter(self.warnings), None)
        return latest.recipe if latest else None

    @property
    def is_notable(self) -> bool:
        return bool(self.state in ("alarm", "unscored") or self.warnings or self.drift)

    @property
    def is_unanswered(self) -> bool:
        return self.state == "alarm" and not self.mark

    @property
    def moment(self) -> float:
        """When it ended, if it has a clock, and otherwise when it was last heard of."""
        end = self.verdict.end if self.verdict else None
        return end if end and is_moment(end) else self.published

    @property
    def causes(self) -> list[Cause]:
        events = [*filter(None, [self.verdict]), *self.warnings]
        return [cause for event in events for cause in event.causes]


@dataclass
class Group:
    """One batch, or the alarms of one episode. The newest comes first."""

    rows: list[Row]
    episode: Episode | None = None


@dataclass
class Card:
    """One unit. `judged` has its batches that have a verdict, oldest first."""

    name: str
    judged: list[Row] = field(default_factory=list)
    current: Row | None = None
    here: UnitStatus | None = None  # If this instance owns it.

    @property
    def episode(self) -> Group | None:
        """If its latest batches are in one, and some have no mark yet."""
        scored = [row for row in self.judged[::-1] if row.state in ("in_control", "alarm")]
        latest = grouped(scored)[0] if scored and scored[0].state == "alarm" else None
        is_open = latest and latest.episode and any(row.is_unanswered for row in latest.rows)
        return latest if is_open else None

    @property
    def urgency(self) -> int:
        """0 needs no attention. A batch that may still be saved comes first."""
        last = self.judged[-1] if self.judged else None
        if self.current and self.current.warnings:
            return 3
        if last and last.is_unanswered:
            return 2
        is_odd = last and not last.mark and (last.state == "unscored" or last.drift)
        has_alarm = any(row.is_unanswered for row in self.judged[-_LATE_ALARMS:])
        return int(bool(is_odd or has_alarm or (self.here and self.here.symptom)))


def rows_of(archive: Archive) -> dict[str, Row]:
    """By verdict id, in the order that they were last heard of."""
    rows: dict[str, Row] = {}
    judged_at: dict[tuple[str, str], float] = {}
    for at, event in archive.recent():
        row = rows.pop(event.batch_id, None) or Row(event.batch_id, event.unit, event.batch, at)
        rows[row.id], row.published = row, at
        if isinstance(event, Verdict):
            row.verdict, judged_at[event.unit, event.batch] = event, at
        elif isinstance(event, EarlyWarning):
            row.warnings.append(event)
        else:
            row.drift = event
    for at, view in archive.running().values():
        # A picture outlives its batch if the instance that drew it stopped just then.
        if judged_at.get((view.unit, view.batch), 0.0) < at:
            row = rows.setdefault(view.id, Row(view.id, view.unit, view.batch, at))
            row.running = None if row.verdict else view
    for verdict_id, mark in archive.marks().items():
        if verdict_id in rows:
            rows[verdict_id].mark = mark
    return rows


def cards_of(rows: Sequence[Row], here: Mapping[str, UnitStatus]) -> dict[str, Card]:
    cards = {name: Card(name, here=unit) for name, unit in here.items()}
    for row in rows:
        card = cards.get(row.unit) or cards.setdefault(row.unit, Card(row.unit))
        if row.verdict:
            card.judged.append(row)
        # A warning with no picture and nothing after it is of a batch that is running too.
        card.current = None if row.verdict else row
    for row in rows:
        if row.running:
            cards[row.unit].current = row
    return cards


def grouped(rows: Sequence[Row]) -> list[Group]:
    """`rows` have the newest first."""
    groups: dict[str, Group] = {}
    for row in rows:
        episode = row.verdict.episode if row.verdict else None
        groups.setdefault(episode.id if episode else row.id, Group([], episode)).rows.append(row)
    return list(groups.values())
