"""The simulated plant behind a gateway that sends each tag by itself, and its ways to go wrong."""

import json
from typing import NamedTuple

from monitor.assembly.rules import BatchRule, Rules
from monitor.core.options import Limits
from monitor.ingest.messages.choosing import decoder_for
from monitor.ingest.messages.collector import Collector
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message
from producers.plant import Plant

REACTOR = Plant(sensors=2, length=160)
RULE = BatchRule(by="tag", tag="Lot", phase_tag="Step")
KEPWARE = Mapping(preset="kepware")
FLAGS = "--preset kepware --batch-by tag --batch-tag Lot --phase-tag Step".split()
_OPENINGS = {"react": 80, "cool": 10}


class Row(NamedTuple):
    sent: float
    time: float
    tag: str
    value: object
    unit: str = "L1.R1"

    def encoded(self):
        item = {"id": f"{self.unit}.{self.tag}", "v": self.value, "t": round(self.time * 1000)}
        return json.dumps({"values": [item]}).encode()


def rows_of(number, faults=(), *, unit="L1.R1", setpoint=70, openings=_OPENINGS):
    """Lot, Step, valve and setpoint are sent only when they change."""
    batch = REACTOR.batch(number, faults)
    changes = [(batch.start - 30, "setpoint", setpoint), (batch.start, "Lot", batch.name)]
    for time, phase in batch.phases:
        changes += [(time, "Step", phase)]
        changes += [(time, "valve", openings[phase])] if phase in openings else []
    for name, own in batch.sensors.items():
        pairs = zip(own.times.tolist(), own.values.tolist(), strict=True)
        changes += [(time, name, value) for time, value in pairs if value == value]
    changes += [(batch.end + 1, "Lot", ""), (batch.end + 9, "setpoint", 0)]
    return [Row(time, time, tag, value, unit) for time, tag, value in sorted(changes, key=_first)]


def start_of(number):
    return REACTOR.batch(number).start


def clock_moved(rows, after, by):
    return [row._replace(time=row.time + by) if row.sent > after else row for row in rows]


def stored_and_forwarded(rows, down, up, sent):
    return sorted((r._replace(sent=sent) if down < r.sent < up else r for r in rows), key=_first)


def tags_in_bundles(rows, every):
    late = lambda row: row._replace(sent=(row.sent // every + 1) * every)  # noqa: E731
    return sorted((late(row) if row.tag in ("Lot", "Step") else row for row in rows), key=_first)


def blank_for_a_moment(rows, at):
    named = [row for row in rows if row.tag == "Lot" and row.time < at][-1]
    blank = named._replace(sent=at, time=at, value="")
    return sorted([*rows, blank, named._replace(sent=at + 1.5, time=at + 1.5)], key=_first)


def read(rows, **rules):
    """As `batchmon score` reads a file of these messages."""
    collector, decoder = Collector(Rules(batches=RULE, **rules)), decoder_for(KEPWARE, Limits())
    for row in rows:
        collector.add(decoder, Message("", 0, 0, 0.0, None, row.encoded()), "")
    return collector.finish()


def _first(row):
    return row[0]
