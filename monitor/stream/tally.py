"""What a checkpoint did. It reaches the status, and the log, only once it is committed."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import cast

from monitor.events import Event, Verdict
from monitor.status import DaemonStatus, PartitionStatus, Signal, SignalKind, UnitStatus
from monitor.stream.ledger import UnitHistory

log = logging.getLogger(__name__)


@dataclass
class Tally:
    readings: int = 0
    idle_readings: int = 0
    skipped_messages: int = 0
    rejects: Counter[str] = field(default_factory=Counter)
    events: list[Event] = field(default_factory=list)
    scoring: list[float] = field(default_factory=list)
    units: dict[str, tuple[UnitHistory, str | None]] = field(default_factory=dict)
    departed: list[str] = field(default_factory=list)

    def show(self, status: DaemonStatus, partition: PartitionStatus) -> None:
        status.readings += self.readings
        status.idle_readings += self.idle_readings
        status.skipped_messages += self.skipped_messages
        status.rejects.update(self.rejects)
        for seconds in self.scoring:
            status.on_scored(seconds)
        for name in self.departed:
            partition.units.pop(name, None)
        for name, (history, open_batch) in self.units.items():
            unit = partition.units.get(name) or partition.units.setdefault(name, UnitStatus())
            unit.last_reading, unit.open_batch = history.heard, open_batch
            unit.signals = dict(history.signals)
        for event in self.events:
            kind = event.state
            if isinstance(event, Verdict):
                status.verdicts[event.status] += 1
                partition.units[event.unit].verdict = event
            if event.is_alarm:
                status.alarms[event.kind] += 1
            if kind != "in_control":
                about = {"unit": event.unit, "batch": event.batch, "summary": event.summary}
                log.warning(kind, extra=about)


def signal_of(event: Event, now: float) -> dict[SignalKind, Signal]:
    kind = event.state
    if kind == "in_control":
        return {}
    sensor, chart = (
        (event.causes[0].sensor, event.causes[0].chart) if event.causes else (None, None)
    )
    return {cast(SignalKind, kind): Signal(now, event.id, sensor, chart)}
