"""The daemon's page: what each address shows, and the marking of batches."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from monitor.core.batch import matches
from monitor.core.errors import InputError
from monitor.core.events import Acknowledgement, Mark, Verdict, checked_note
from monitor.core.shelf import START, Choice, checked_name
from monitor.observe.board import (
    PERIODS,
    STATES,
    STRIP_LENGTH,
    Performance,
    Row,
    RowGroup,
    cards_of,
    grouped,
    in_order,
    last_good,
    like_alarms,
    rows_of,
    verdicts_csv,
)
from monitor.observe.rendering import render, sensors_by_blame
from monitor.status import Archive, DaemonStatus, Learning

FORMS = ("/mark", "/use", "/export")
_ROWS = 50
_UNITS, _UNITS_DRAWN = 2000, 100
_SYMPTOMS = 10
_KAFKA_AWAY = "Kafka does not answer. This page will try again."


class Reply(NamedTuple):
    code: int
    text: str
    kind: str = "text/html"
    headers: Mapping[str, str] = {}


class Page:
    """Links are relative, so that it works behind a proxy that adds a path."""

    def __init__(self, status: DaemonStatus, archive: Archive, allows_marks: bool = False) -> None:
        self._status, self._archive, self._allows_marks = status, archive, allows_marks

    def get(self, path: str, query: Mapping[str, str]) -> Reply:
        if path == "/references":
            return self._render("references.html", title="References", start=START)
        if path not in (
            "/",
            "/unit",
            "/batch",
            "/latest",
            "/search",
            "/performance",
            "/verdicts.csv",
        ):
            return self.notice(404, "There is no such page.")
        try:
            rows = rows_of(self._archive)
            if path == "/unit":
                return self._unit(list(rows.values()), query.get("name", ""), query.get("sensor"))
            if path == "/batch":
                return self._batch(
                    rows, query.get("id", "").partition("-")[0], query.get("over", "").strip()
                )
            if path == "/latest":
                return self._latest(rows, query.get("unit", ""), query.get("kind", "alarm"))
            if path == "/performance":
                return self._performance(rows, query.get("period", ""))
        except ConnectionError:
            return self.notice(503, _KAFKA_AWAY)
        wanted, unit = query.get("q", "").strip(), query.get("unit")
        found = [row for row in rows.values() if _matches(row, wanted) and unit in (None, row.unit)]
        if path == "/verdicts.csv":
            download = {"Content-Disposition": 'attachment; filename="verdicts.csv"'}
            return Reply(200, verdicts_csv(found), "text/csv", download)
        return self._search(found, wanted) if path == "/search" else self._overview(rows, query)

    def post(self, path: str, form: Mapping[str, str], ids: Sequence[str]) -> Reply:
        """To one of the `FORMS`. The caller has checked that this is allowed."""
        try:
            if path == "/mark":
                return self._mark(ids, form)
            shelf, name = (self._status.learning or Learning()).shelf, form.get("hash", "")
            if path == "/export":
                file = f'attachment; filename="{shelf.find(name).hash}.json"'
                return Reply(
                    200, shelf.text_of(name), "application/json", {"Content-Disposition": file}
                )
            if not self._status.learning:
                raise InputError("this instance runs without --learn")
            name = START if name == START else shelf.find(name).hash
            by, note = checked_name(form.get("by", "")), checked_note(form.get("note"))
            self._archive.write_choice(Choice(hash=name, by=by, time=time.time(), note=note))
            return Reply(303, "", headers={"Location": "references"})
        except InputError as error:
            return self.notice(400, f"That was not done: {error}.", False)
        except ConnectionError:
            return self.notice(503, "Kafka does not answer. Go back and try again.", False)

    def _mark(self, ids: Sequence[str], form: Mapping[str, str]) -> Reply:
        rows, word = rows_of(self._archive), form.get("mark", "")
        states = (
            ("alarm", "early_warning")
            if word == "seen"
            else ("in_control", "alarm", "unscored", "learning", "ignored")
        )
        chosen = [
            rows[batch_id]
            for batch_id in ids
            if batch_id in rows and rows[batch_id].state in states
        ]
        if not chosen or len(chosen) < len(ids):
            what = "alarm to acknowledge" if word == "seen" else "verdict; use batchmon mark"
            return self.notice(404, f"That batch has no recent {what}.", False)
        note, by, now = checked_note(form.get("note")), checked_name(form["by"]), time.time()
        marks: list[Mark | Acknowledgement] = []
        for row in chosen:
            if word == "seen":
                about: Literal["alarm", "early_warning"] = (
                    "alarm" if row.verdict else "early_warning"
                )
                marks.append(
                    Acknowledgement(
                        id=row.id,
                        unit=row.unit,
                        batch=row.batch,
                        about=about,
                        note=note,
                        by=by,
                        time=now,
                    )
                )
            else:
                marks.append(Mark.of(row.id, row.unit, row.batch, word, note, by, now))
        self._archive.write_marks(marks)
        return Reply(303, "", headers={"Location": _link(chosen[0])})

    def notice(self, code: int, text: str, refreshes: bool = True) -> Reply:
        values = {"title": "batchmon", "text": text, "refreshes": refreshes}
        return Reply(code, self._render("notice.html", **values).text)

    def _overview(self, rows: dict[str, Row], query: Mapping[str, str]) -> Reply:
        cards = list(cards_of(list(rows.values()), self._status.units()).values())
        chosen = {name: query.get(name, "").strip() for name in ("unit", "recipe", "state")}
        wanted = chosen["unit"].casefold()
        here = {
            card.name: card
            for card in cards
            if wanted in card.name.casefold() or matches(card.name.casefold(), [wanted])
        }
        among = [card for card in here.values() if chosen["recipe"] in ("", card.recipe)]
        shown = in_order(card for card in among if chosen["state"] in ("", *card.states))
        names = {card.name for card in (shown if chosen["state"] else here.values())}
        notable = (r for r in reversed(rows.values()) if r.is_notable and r.unit in names)
        return self._render(
            "overview.html",
            title="Plant",
            total=len(cards),
            counts=Counter(state for card in among for state in card.states),
            states=STATES,
            recipes=sorted(
                {card.recipe for card in cards if card.recipe} | {chosen["recipe"]} - {""}
            ),
            chosen=chosen,
            cards=shown[:_UNITS],
            drawn=_UNITS_DRAWN,
            more=max(len(shown) - _UNITS, 0),
            groups=grouped([r for r in notable if chosen["recipe"] in ("", r.recipe)])[:_ROWS],
        )

    def _performance(self, rows: dict[str, Row], period: str) -> Reply:
        period = period if period in PERIODS else "7d"
        start, reach = time.time() - PERIODS[period], self._archive.reach()
        judged = [
            row for row in rows.values() if row.verdict and row.published >= max(start, reach)
        ]
        return self._render(
            "performance.html",
            title="How the monitor is doing",
            own=Performance(judged),
            periods=PERIODS,
            period=period,
            reach=reach if reach > start else None,
        )

    def _unit(self, rows: list[Row], name: str, sensor: str | None) -> Reply:
        rows = [row for row in rows if row.unit == name]
        card = cards_of(rows, self._status.units()).get(name)
        if card is None:
            return self.notice(404, f"Nothing recent is known of unit {name}.")
        verdicts = [row.verdict for row in card.judged if row.verdict]
        sensors = sensors_by_blame(verdicts)
        return self._render(
            "unit.html",
            title=f"Unit {name}",
            card=card,
            verdicts=verdicts,
            sensors=sensors,
            sensor=sensor if sensor in sensors else next(iter(sensors), None),
            groups=grouped(rows[::-1])[:_ROWS],
        )

    def _batch(self, rows: dict[str, Row], verdict_id: str, wanted: str = "") -> Reply:
        """`wanted` is the id or the name of a batch to lay over it."""
        if (row := rows.get(verdict_id)) is None:
            return self.notice(404, "This batch is not among the recent ones; see the topics.")
        every = list(rows.values())
        groups = grouped([other for other in reversed(every) if other.unit == row.unit])
        named = [o for o in every if o.verdict and wanted.casefold() in (o.id, o.batch.casefold())]
        over = max(reversed(named), key=lambda other: other.unit == row.unit, default=None)
        running = row.running.traces if row.running else {}
        return self._render(
            "batch.html",
            title=f"Batch {row.batch}",
            row=row,
            group=next(group for group in groups if any(other is row for other in group.rows)),
            traces=self._archive.traces(verdict_id) if row.verdict else running,
            last_good=last_good(row, every),
            like=like_alarms(row, every),
            over=over,
            wanted_over=wanted,
            others=self._archive.traces(over.id) if over else {},
        )

    def _latest(self, rows: dict[str, Row], unit: str, kind: str) -> Reply:
        """Where an alert on `batchmon_last_alarm_timestamp_seconds` leads, as it names no batch."""
        for row in reversed(rows.values()):
            events = filter(None, [row.verdict, row.drift, *row.warnings])
            if row.unit == unit and any(event.state == kind for event in events):
                return self._batch(rows, row.id)
        return self._overview(rows, {})

    def _search(self, found: list[Row], wanted: str) -> Reply:
        # The newest first, but an exact match before all.
        newest = sorted(found, key=lambda row: row.batch.casefold() == wanted.casefold())[::-1]
        groups, more = [RowGroup([row]) for row in newest[:_ROWS]], max(len(found) - _ROWS, 0)
        return self._render("search.html", title="Search", wanted=wanted, groups=groups, more=more)

    def _render(self, template: str, **values: object) -> Reply:
        symptoms = [unit.symptom for unit in self._status.units().values() if unit.symptom]
        learning = self._status.learning
        shared = {
            "status": self._status,
            "learning": learning,
            "problems": [
                *self._status.problems.texts(),
                *(learning.problems if learning else ()),
                *symptoms[:_SYMPTOMS],
            ],
            "link": _link,
            "allows_marks": self._allows_marks,
            "refreshes": True,
            "wanted": "",
            "strip_length": STRIP_LENGTH,
        }
        return Reply(200, render(template, **shared | values))


def _matches(row: Row, wanted: str) -> bool:
    return wanted.casefold() in row.batch.casefold() or wanted == row.id


def _link(of: Row | Verdict) -> str:
    return f"batch?id={of.id}"
