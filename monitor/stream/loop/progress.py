"""What a task has done. It reaches the status, and the log, only once it is committed."""

import logging
from collections import Counter
from dataclasses import dataclass, field

from monitor.events import Event, Verdict
from monitor.status import DaemonStatus, UnitStatus
from monitor.stream.state.unit_state import UnitState

log = logging.getLogger(__name__)


@dataclass
class Progress:
    """One task's counts, events and changed units since its last checkpoint."""

    readings: int = 0
    idle_readings: int = 0
    skipped_messages: int = 0
    rejects: Counter[str] = field(default_factory=Counter)
    events: list[Event] = field(default_factory=list)
    scoring_seconds: list[float] = field(default_factory=list)
    units: list[UnitState] = field(default_factory=list)
    departed: list[str] = field(default_factory=list)

    def show(self, status: DaemonStatus, number: int) -> None:
        status.readings += self.readings
        status.idle_readings += self.idle_readings
        status.skipped_messages += self.skipped_messages
        status.rejects.update(self.rejects)
        for seconds in self.scoring_seconds:
            status.on_scored(seconds)
        units = status.partitions[number].units
        for name in self.departed:
            units.pop(name, None)
        for state in self.units:
            unit = units.setdefault(state.assembly.name, UnitStatus())
            unit.last_reading, unit.open_batch = state.heard, state.assembly.running
            unit.signals = dict(state.history.signals)
        for event in self.events:
            if isinstance(event, Verdict):
                status.verdicts[event.status] += 1
                units[event.unit].verdict = event
            if event.is_alarm:
                status.alarms[event.kind] += 1
            if event.state != "in_control":
                about = {"unit": event.unit, "batch": event.batch, "summary": event.summary}
                log.warning(event.state, extra=about)
