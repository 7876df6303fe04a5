"""Events gathered into what a shift looks at: a row for each batch, and a card for each unit."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from itertools import takewhile

from monitor.core.events import (
    Acknowledgement,
    Cause,
    Drift,
    EarlyWarning,
    Episode,
    Mark,
    RunningBatch,
    Severity,
    Verdict,
)
from monitor.observe.svg import is_moment
from monitor.status import Archive, UnitStatus

STRIP_LENGTH = 15
_LATE_ALARMS = 5  # A faint alarm that no one has seen keeps its unit in view for so many batches.
_MOST_LIKE = 5
# What the first page counts, and filters by.
STATES = {
    "attention": "need attention",
    "high": "high severity",
    "alarm": "in alarm",
    "early_warning": "warned of",
    "drift": "drifting",
    "unscored": "unscored",
    "learning": "learning",
    "running": "running",
    "idle": "idle",
}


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
    acknowledgement: Acknowledgement | None = None  # Of its alarm or, until then, its warning.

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
    def is_open(self) -> bool:
        """Whether it has an alarm or a warning that no one has acknowledged or marked."""
        return self.state in ("alarm", "early_warning") and not (self.mark or self.acknowledgement)

    @property
    def finding(self) -> str | None:
        return self.mark.mark if self.mark else None

    @property
    def severity(self) -> Severity | None:
        if self.verdict:
            return self.verdict.severity
        return (
            "high"
            if any(warning.severity == "high" for warning in self.warnings)
            else "low"
            if self.warnings
            else None
        )

    @property
    def concern(self) -> str:
        """Its state, or the drift that it showed if it was in control."""
        return "drift" if self.drift and self.state == "in_control" else self.state

    @property
    def gravity(self) -> tuple[bool, int, float]:
        """Of two that are high, one that may still be saved is graver. A faint warning is not."""
        is_high = self.severity == "high"
        order = (
            "drift",
            "unscored",
            *(("alarm", "early_warning") if is_high else ("early_warning", "alarm")),
        )
        events = [self.verdict] if self.verdict else self.warnings
        return is_high, order.index(self.concern), -min(event.p_value or 1.0 for event in events)

    @property
    def headline(self) -> str:
        if self.concern == "drift" and self.drift:
            return self.drift.summary
        return (
            self.verdict.summary
            if self.verdict
            else self.warnings[-1].summary
            if self.warnings
            else ""
        )

    @property
    def first_cause(self) -> str | None:
        """Its kind, without figures."""
        if not ((self.verdict and self.verdict.causes) or self.warnings):
            return None
        cause = self.causes[0]
        what = cause.sensor or (f"phase {cause.phase}" if cause.phase else "the batch")
        return " ".join(filter(None, [f"{what}:", cause.chart.replace("_", " "), cause.direction]))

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
class RowGroup:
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
    def episode(self) -> RowGroup | None:
        """If its latest batches are in one, and some have no mark yet."""
        scored = [row for row in self.judged[::-1] if row.state in ("in_control", "alarm")]
        latest = grouped(scored)[0] if scored and scored[0].state == "alarm" else None
        is_open = latest and latest.episode and any(row.is_unanswered for row in latest.rows)
        return latest if is_open else None

    @cached_property
    def open(self) -> list[Row]:
        """What needs attention, the gravest first. A high alarm does until someone has seen it."""
        late = len(self.judged) - _LATE_ALARMS
        rows = [
            r
            for n, r in enumerate(self.judged)
            if r.is_open and (n >= late or r.severity == "high")
        ]
        rows += [self.current] if self.current and self.current.is_open else []
        rows += [r for r in self.judged[-1:] if r.concern in ("unscored", "drift") and not r.mark]
        return sorted(rows, key=lambda row: row.gravity)[::-1]

    @property
    def concern(self) -> Row | None:
        return self.open[0] if self.open else None

    @property
    def needs_attention(self) -> bool:
        return bool(self.open or (self.here and self.here.symptom))

    @property
    def is_running(self) -> bool:
        return bool(self.current or (self.here and self.here.open_batch))

    @property
    def state(self) -> str:
        return self.concern.concern if self.concern else "running" if self.is_running else "idle"

    @property
    def recipe(self) -> str | None:
        latest = self.current or (self.judged[-1] if self.judged else None)
        return latest.recipe if latest else None

    @cached_property
    def states(self) -> set[str]:
        """All of `STATES` that it is in."""
        states = {"running" if self.is_running else "idle", *(row.concern for row in self.open)}
        states.update(["attention"] * self.needs_attention)
        states.update("high" for row in self.open if row.severity == "high")
        return states | {row.state for row in self.judged[-1:] if row.state == "learning"}


def in_order(cards: Iterable[Card]) -> list[Card]:
    """The gravest first, and then by name, with R2 before R10."""

    def natural(card: Card) -> list[str]:
        return [
            part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", card.name)
        ]

    def gravity(card: Card) -> tuple[object, ...]:
        return card.concern.gravity if card.concern else (False, -2 + card.needs_attention, 0.0)

    return sorted(sorted(cards, key=natural), key=gravity, reverse=True)


def last_good(row: Row, rows: Sequence[Row]) -> Row | None:
    """The latest before it of its recipe, on its unit if there is one."""
    good = [
        other
        for other in _before(row, rows)
        if other.recipe == row.recipe and (other.finding or other.state) in ("good", "in_control")
    ]
    return next((other for other in good if other.unit == row.unit), next(iter(good), None))


def like_alarms(row: Row, rows: Sequence[Row]) -> list[Row]:
    """Earlier ones with the same kind of first cause. Those that have a note come first."""
    like = [
        o for o in _before(row, rows) if o.state == "alarm" and o.first_cause == row.first_cause
    ]
    noted = {
        other.id for other in like if any(x and x.note for x in (other.mark, other.acknowledgement))
    }
    return sorted(like, key=lambda other: (other.id not in noted, other.unit != row.unit))[
        :_MOST_LIKE
    ]


def _before(row: Row, rows: Sequence[Row]) -> list[Row]:
    """The newest first."""
    return [other for other in takewhile(lambda other: other is not row, rows) if other.verdict][
        ::-1
    ]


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
    for acknowledgement in archive.acknowledgements().values():
        if acknowledgement.id in rows and rows[acknowledgement.id].state == acknowledgement.about:
            rows[acknowledgement.id].acknowledgement = acknowledgement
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


def grouped(rows: Sequence[Row]) -> list[RowGroup]:
    """`rows` have the newest first."""
    groups: dict[str, RowGroup] = {}
    for row in rows:
        episode = row.verdict.episode if row.verdict else None
        groups.setdefault(episode.id if episode else row.id, RowGroup([], episode)).rows.append(row)
    return list(groups.values())


# How the monitor itself has done over a period, by the marks that people have given.


PERIODS = {"8h": 8 * 3600, "1d": 86400, "7d": 7 * 86400, "30d": 30 * 86400}
_MOST_CAUSES = 10


@dataclass(frozen=True)
class Performance:
    """Of some batches that have a verdict."""

    rows: Sequence[Row]

    @property
    def judged(self) -> list[Row]:
        return [row for row in self.rows if row.state in ("in_control", "alarm")]

    @property
    def alarms(self) -> list[Row]:
        return [row for row in self.rows if row.state == "alarm"]

    @property
    def missed(self) -> list[Row]:
        return [row for row in self.rows if row.state == "in_control" and row.finding == "bad"]

    def count(self, state: str) -> int:
        return sum(row.state == state for row in self.rows)

    def marked(self, finding: str | None) -> int:
        """Of the alarms."""
        return sum(row.finding == finding for row in self.alarms)

    @property
    def high(self) -> int:
        return sum(row.severity == "high" for row in self.alarms)

    @property
    def warned(self) -> int:
        return sum(bool(row.warnings) for row in self.rows)

    def per_hundred(self, count: int) -> str:
        return f"{100 * count / len(self.judged):.1f}" if self.judged else "no"

    def causes(self) -> list[tuple[str, "Performance"]]:
        """The alarms by their first cause, the commonest first."""
        groups = Performance(self.alarms).by(lambda row: row.first_cause or "")
        return groups[:_MOST_CAUSES]

    def by(self, key: Callable[[Row], str]) -> list[tuple[str, "Performance"]]:
        """Those with the most alarms first."""
        groups: dict[str, list[Row]] = {}
        for row in self.rows:
            groups.setdefault(key(row), []).append(row)
        alarms = Counter(map(key, self.alarms))
        return [
            (name, Performance(groups[name])) for name in sorted(groups, key=lambda n: -alarms[n])
        ]

    def by_unit(self) -> list[tuple[str, "Performance"]]:
        return self.by(lambda row: row.unit)

    def by_recipe(self) -> list[tuple[str, "Performance"]]:
        return self.by(lambda row: row.recipe or "(none)")


# Verdicts as CSV for a spreadsheet, in which no cell can act as a formula.


_COLUMNS = (
    "unit batch status start end p_value summary early_warnings mark note id reference recipe "
    "severity marked_by marked_at acknowledged_by acknowledged_at"
)
# A spreadsheet that splits on another mark than the comma starts a cell there too, quotes or not.
_FORMULA_START = re.compile(r"(?:^|(?<=[;,\t\r\n]))(?=[\s\"\x00]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def verdicts_csv(rows: Iterable[Row]) -> str:
    """It starts with a byte order mark, without which Excel takes it for a local code page."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerow(_COLUMNS.split())
    for row in rows:
        if verdict := row.verdict:
            cells = [row.unit, row.batch, verdict.state, _time(verdict.start), _time(verdict.end)]
            cells += ["" if verdict.p_value is None else f"{verdict.p_value:.6g}", verdict.summary]
            cells += [" | ".join(warning.summary for warning in row.warnings)]
            cells += [row.mark.mark, row.mark.note or ""] if row.mark else ["", ""]
            cells += [row.id, verdict.reference or "", verdict.recipe or "", verdict.severity or ""]
            for answer in (row.mark, row.acknowledgement):
                cells += [answer.by or "", _time(answer.time)] if answer else ["", ""]
            writer.writerow(map(_as_text, cells))
    return "\ufeff" + text.getvalue()


def _as_text(cell: str) -> str:
    cell = _FORMULA_START.sub("'", cell)
    return f"'{cell}" if cell.startswith(("\t", "\r", "\n")) else cell


def _time(seconds: float | None) -> str:
    if seconds is None or not is_moment(seconds):
        return "" if seconds is None else f"{seconds:.12g}"
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")
