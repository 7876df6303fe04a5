"""The daemon's read-only page."""

from collections.abc import Mapping

from monitor.events import Event, Verdict
from monitor.observe.rendering import render, sensors_by_blame
from monitor.status import Archive, DaemonStatus, UnitStatus

_ROWS = 50
_UNITS = 500
_SYMPTOMS = 10


class Page:
    """Links are relative, so that it works behind a proxy that adds a path."""

    def __init__(self, status: DaemonStatus, archive: Archive) -> None:
        self._status, self._archive = status, archive

    def get(self, path: str, query: Mapping[str, str]) -> tuple[int, str]:
        try:
            if path == "/":
                return 200, self._overview()
            if path == "/unit":
                return self._unit(query.get("name", ""), query.get("sensor"))
            if path == "/batch":
                return self._batch(query.get("id", ""))
            if path == "/latest":
                return self._latest(query.get("unit", ""), query.get("kind", "alarm"))
        except ConnectionError:
            return 503, self._notice("Kafka does not answer. This page will try again.")
        return 404, self._notice("There is no such page.")

    def _overview(self) -> str:
        recent, live = self._archive.recent(), self._live_units()
        last = {event.unit: (at, event) for at, event in recent if isinstance(event, Verdict)}
        calm = {name for name, (_, verdict) in last.items() if verdict.status == "in_control"}
        names = sorted(live.keys() | last.keys(), key=lambda name: (name in calm, name))
        return self._render(
            "overview.html",
            title="Units",
            units=[
                (name, live.get(name), *last.get(name, (None, None))) for name in names[:_UNITS]
            ],
            more=max(len(names) - _UNITS, 0),
            entries=[entry for entry in recent[::-1] if entry[1].state != "in_control"][:_ROWS],
        )

    def _unit(self, name: str, sensor: str | None) -> tuple[int, str]:
        entries = [entry for entry in self._archive.recent() if entry[1].unit == name]
        live = self._live_units().get(name)
        if not entries and not live:
            return 404, self._notice(f"Nothing recent is known of unit {name}.")
        verdicts = [event for _, event in entries if isinstance(event, Verdict)]
        sensors = sensors_by_blame(verdicts)
        return 200, self._render(
            "unit.html",
            title=f"Unit {name}",
            name=name,
            live=live,
            verdicts=verdicts,
            sensors=sensors,
            sensor=sensor if sensor in sensors else next(iter(sensors), None),
            entries=entries[::-1][:_ROWS],
        )

    def _batch(self, event_id: str) -> tuple[int, str]:
        verdict_id = event_id.partition("-")[0]
        events = [e for _, e in self._archive.recent() if e.id.partition("-")[0] == verdict_id]
        if not events:
            return 404, self._notice("This batch is not among the recent ones; see the topics.")
        verdict = next((event for event in events if isinstance(event, Verdict)), None)
        return 200, self._render(
            "batch.html",
            title=f"Batch {events[0].batch}",
            unit=events[0].unit,
            verdict=verdict,
            others=[event for event in events if event is not verdict],
            traces=self._archive.traces(verdict_id) if verdict else {},
        )

    def _latest(self, unit: str, kind: str) -> tuple[int, str]:
        """Where an alert leads, since a metric's labels cannot name a batch."""
        for _, event in reversed(self._archive.recent()):
            if event.unit == unit and event.state == kind:
                return self._batch(event.id)
        return 200, self._overview()

    def _live_units(self) -> dict[str, UnitStatus]:
        partitions = dict(self._status.partitions).values()
        return {name: unit for p in partitions for name, unit in dict(p.units).items()}

    def _notice(self, text: str) -> str:
        return self._render("notice.html", title="batchmon", text=text)

    def _render(self, template: str, **values: object) -> str:
        symptoms = [unit.symptom for unit in self._live_units().values() if unit.symptom]
        problems = [*self._status.problems.texts(), *symptoms[:_SYMPTOMS]]
        return render(template, status=self._status, problems=problems, link=_link, **values)


def _link(event: Event) -> str:
    return f"batch?id={event.id}"
