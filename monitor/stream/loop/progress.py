"""What a task has done. It reaches the status, and the log, only once it is committed."""

import logging
from dataclasses import dataclass, field

from monitor.assembly.ready import ClockStep
from monitor.assembly.rules import Rules
from monitor.assembly.symptoms import symptom_of
from monitor.errors import Rejected
from monitor.events import Event, Verdict
from monitor.status import DaemonStatus, UnitStatus
from monitor.stream.loop.setup import Setup
from monitor.stream.rejects import report_rejects
from monitor.stream.state.unit_state import UnitState

log = logging.getLogger(__name__)


@dataclass
class Progress:
    """One task's counts, events and changed units since its last checkpoint."""

    readings: int = 0
    idle_readings: int = 0
    skipped_messages: int = 0
    rejects: list[Rejected] = field(default_factory=list)
    clock_steps: list[ClockStep] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    scoring_seconds: list[float] = field(default_factory=list)
    units: list[UnitState] = field(default_factory=list)
    departed: list[str] = field(default_factory=list)

    def take_debts(self) -> "Progress":
        """Counters never fall, so readings that have moved are set against those to come."""
        debts = Progress(readings=min(self.readings, 0), idle_readings=min(self.idle_readings, 0))
        self.readings -= debts.readings
        self.idle_readings -= debts.idle_readings
        return debts

    def show(self, status: DaemonStatus, number: int, setup: Setup) -> None:
        status.readings += self.readings
        status.idle_readings += self.idle_readings
        status.skipped_messages += self.skipped_messages
        report_rejects(self.rejects, status, setup.clock.now())
        for seconds in self.scoring_seconds:
            status.on_scored(seconds)
        for name, seconds in self.clock_steps:
            direction = "back" if seconds < 0 else "forward"
            status.clock_steps[direction] += 1
            about = {"unit": name, "seconds": round(abs(seconds), 3)}
            log.warning(f"a unit's clock stepped {direction}", extra=about)
        units = status.partitions[number].units
        for name in self.departed:
            units.pop(name, None)
        for state in self.units:
            _show_unit(state, units.setdefault(state.assembly.name, UnitStatus()), setup.rules)
        self._show_events(status, units)

    def _show_events(self, status: DaemonStatus, units: dict[str, UnitStatus]) -> None:
        for event in self.events:
            if isinstance(event, Verdict):
                status.verdicts[event.state] += 1
                if event.exempt != "ignored":
                    units[event.unit].verdict = event
            if event.is_alarm:
                status.alarms[event.kind] += 1
            if not event.is_routine:
                about = {"unit": event.unit, "batch": event.batch, "summary": event.summary}
                log.warning(event.state, extra=about)


def _show_unit(state: UnitState, unit: UnitStatus, rules: Rules) -> None:
    unit.last_reading, unit.open_batch = state.heard, state.assembly.running
    unit.signals, unit.idle_seconds = dict(state.history.signals), state.assembly.idle_seconds
    symptom = symptom_of(state.assembly, rules)
    if symptom and not unit.symptom:
        log.warning(symptom, extra={"unit": state.assembly.name})
    unit.symptom = symptom
