"""A daemon's page over a plant of any size, with no broker."""

import time
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import msgspec
from prometheus_client import CollectorRegistry

from benchmarks.jacketed import FAULTS, USUAL, Change
from benchmarks.products import Works
from monitor import fit
from monitor.core.sensor_tables import SensorTable
from monitor.judging.judge import Judge, Route
from monitor.method.auto.alignment import between
from monitor.observe.page import Page
from monitor.observe.server import Access, Server
from monitor.status import DaemonStatus
from monitor.stream.clients.in_process import InProcessCluster
from monitor.stream.loop.jobs import Outcome, event_records
from monitor.stream.readback.recent_events import RecentEvents
from monitor.stream.topics import Topics
from monitor.stream.transport import Record

TOKEN = "correct horse"
UNITS = {"temp": "°C", "jacket": "°C", "valve": "%", "press": "bar", "weight": "kg", "amps": "A"}


@cache
def _judge():
    reference = fit(batch for batch in Works(0).history() if batch.recipe != "D").reference
    return Judge([Route(reference)], sensors={n: SensorTable(unit=u) for n, u in UNITS.items()})


class Showroom:
    def __init__(self):
        self.cluster, self.topics = InProcessCluster(), Topics.named("p")
        for create in (self.topics.create, self.topics.create_live, self.topics.create_marks):
            create(self.cluster)
        self.status, self._works = DaemonStatus(kafka_up=True, ready=True), Works(1)
        self._memories = {}

    def finish(self, unit, recipe="A", change=USUAL):
        batch = self._batch(unit, recipe, change)
        conclusion = _judge().conclude(batch, self._memories.setdefault(unit, {}))
        self.publish(conclusion.events, conclusion.draw())
        return conclusion.events[0]

    def run(self, unit, recipe="A", change=USUAL, share=0.6):
        whole = self._batch(unit, recipe, change)
        batch = between(whole, whole.start, whole.start + share * whole.duration)
        self.publish(warnings := _judge().check(batch, {}).warnings)
        self.show(view := _judge().view(batch, {}))
        return warnings, view

    def publish(self, events, traces=None):
        for record in event_records(Outcome(events, {}, traces or {}), self.topics, time.time()):
            self.cluster.send(record)

    def show(self, view):
        value = msgspec.msgpack.encode(view)
        self.cluster.send(Record(self.topics.live, view.unit.encode(), value, 0, time.time() + 1))

    def fill(self, units):
        """R2 has a stuck valve, R3 a faint alarm, and any R7 a grave one."""
        views = []
        for number in range(1, min(units, 60) + 1):
            unit, recipe = f"R{number}", "ABC"[number % 3]
            change = {3: Change(amps=0.45), 7: FAULTS["too hot"]}.get(number, USUAL)
            verdict = self.finish(unit, recipe, change)
            if number % 9:
                running = (
                    (FAULTS["stuck valve"], 0.6)
                    if number == 2
                    else (USUAL, number * 0.37 % 0.8 + 0.1)
                )
                views.append(self.run(unit, recipe, *running)[1])
        for number in range(61, units + 1):
            own = {"unit": f"R{number}", "id": f"{number:x}"}
            self.publish([msgspec.structs.replace(verdict, **own)])
            self.show(
                msgspec.structs.replace(views[number % len(views)], **own | {"id": f"r{number}"})
            )

    @contextmanager
    def served(self):
        page = Page(self.status, RecentEvents(self.cluster, self.topics), allows_marks=True)
        access = Access("127.0.0.1", (), TOKEN)
        with Server(("127.0.0.1", 0), self.status, CollectorRegistry(), page, access) as server:
            try:
                yield server.url
            finally:
                server.shutdown()

    def _batch(self, unit, recipe, change):
        batch = self._works.make(recipe, "R1", change)
        return replace(batch, unit=unit, name=batch.name.removeprefix("R1-"))
