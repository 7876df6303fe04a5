"""What a task knows of its units beyond the assembler, and which of them need saving."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import cast

from monitor.assembly.assembler import Assembler
from monitor.assembly.ready import Ready
from monitor.assembly.snapshot import UnitSnapshot
from monitor.core.clocks import KafkaTime, SteadyTime
from monitor.core.events import Event, Severity
from monitor.judging.judge import Memories
from monitor.status import Signal, SignalKind
from monitor.stream.loop.handover import Arrival
from monitor.stream.loop.jobs import Outcome
from monitor.stream.state.changelog import ChangelogReader
from monitor.stream.state.records import Offsets
from monitor.stream.state.unit_state import UnitHistory, UnitState
from monitor.stream.transport import Record

# A unit that has sent nothing for this long is forgotten, so that the state stays bounded.
_DEPARTED_SECONDS = 90 * 86400.0
_LONGEST_SUMMARY = 300
_NO_HISTORY = UnitHistory()


class UnitStore:
    """Owns each unit's history and the task's changelog. It restores the assembler at the start."""

    def __init__(
        self,
        assembler: Assembler,
        saved: ChangelogReader,
        units_of: Callable[[str], Mapping[str, str]],
        now: SteadyTime,
    ) -> None:
        """`units_of` gives the engineering units in a unit's messages since the start."""
        self._assembler, self._units_of = assembler, units_of
        self._histories: dict[str, UnitHistory] = {}
        self.heard: dict[str, float] = {}  # When each unit's last message arrived.
        self._bookmarks: dict[str, object] = {}  # They only save work, so they are not saved.
        self._units_noted: dict[str, Mapping[str, str]] = {}
        self._unsaved_readings: set[str] = set()
        self._unsaved_changes: set[str] = set()

        def take(state: UnitState) -> None:
            assembler.restore(state.assembly, now)
            self._histories[state.assembly.name] = state.history
            self.heard[state.assembly.name] = state.heard

        self._changelog = saved.restore(take)

    @property
    def saved_offsets(self) -> Offsets:
        return self._changelog.offsets

    def note(self, ready: Ready, stamp: KafkaTime) -> None:
        self.heard |= dict.fromkeys(ready.heard, stamp)
        self._unsaved_readings |= ready.heard
        self._unsaved_changes |= ready.changed
        for unit in ready.heard:
            if (given := self._units_of(unit)) and given is not self._units_noted.get(unit):
                self._units_noted[unit], history = given, self._histories.get(unit, _NO_HISTORY)
                self._histories[unit] = replace(history, units={**history.units, **given})
                self._unsaved_changes.add(unit)

    def engineering_units(self, unit: str) -> Mapping[str, str]:
        return self._histories.get(unit, _NO_HISTORY).units

    def memories(self, unit: str) -> Memories:
        return self._histories.get(unit, _NO_HISTORY).memories

    def bookmark(self, unit: str) -> object:
        return self._bookmarks.get(unit)

    def remember(self, unit: str, outcome: Outcome, stamp: KafkaTime) -> None:
        history = self._histories.get(unit, _NO_HISTORY)
        signals = dict(history.signals)
        for event in outcome.events:
            if not event.is_routine:
                signal = _signal_of(event, stamp)
                for kind in (event.state, *[f"high {event.state}"] * (signal.severity == "high")):
                    signals[cast(SignalKind, kind)] = signal
        self._histories[unit] = replace(history, memories=outcome.memories, signals=signals)
        self._bookmarks[unit] = outcome.bookmark

    def arrived(self, unit: str) -> float | None:
        """When it was last handed over to this partition: 0 if never, and None if it is unknown."""
        return self._histories.get(unit, _NO_HISTORY).arrived if unit in self.heard else None

    def adopt(self, arrival: Arrival, now: SteadyTime) -> list[Record]:
        """Go on from another partition's state, if that is newer. Returns the tombstones."""
        name, state, tombstones = arrival.unit, arrival.state, []
        history, is_known = self._histories.get(name, _NO_HISTORY), name in self.heard
        assembly = UnitSnapshot(name)
        if state and state.heard >= self.heard.get(name, 0.0):
            history = state.history
            if arrival.is_final:
                assembly = state.assembly.without_batches()
                if is_known and self._assembler.forget(name):
                    is_known, tombstones = False, self._changelog.forget_unit(name)
        if not is_known:
            self._assembler.restore(assembly, now)
        self._histories[name] = replace(history, arrived=arrival.time)
        self.heard[name] = arrival.time
        self._unsaved_changes.add(name)
        return tombstones

    def all_states(self) -> list[UnitState]:
        return [self.state_of(name) for name in self._assembler.unit_names()]

    def save(self) -> tuple[list[UnitState], list[Record]]:
        """The units that have changed since the last call, and the records that save them."""
        names = sorted(self._unsaved_readings | self._unsaved_changes)
        states = [self.state_of(name) for name in names]
        records = []
        for state in states:
            only_readings = state.assembly.name not in self._unsaved_changes
            records += self._changelog.save_unit(state, only_readings)
        self._unsaved_readings, self._unsaved_changes = set(), set()
        return states, records

    def save_offsets(self, offsets: Offsets) -> list[Record]:
        return self._changelog.save_offsets(offsets)

    def forget_departed(self, stamp: KafkaTime) -> tuple[list[str], list[Record]]:
        """(The units that were forgotten, their tombstones)."""
        silent = [name for name, at in self.heard.items() if 0 < at < stamp - _DEPARTED_SECONDS]
        names, tombstones = [name for name in silent if self._assembler.forget(name)], []
        for name in names:
            del self.heard[name]
            self._histories.pop(name, None)
            self._bookmarks.pop(name, None)
            self._units_noted.pop(name, None)
            self._unsaved_readings.discard(name)
            self._unsaved_changes.discard(name)
            tombstones += self._changelog.forget_unit(name)
        return names, tombstones

    def state_of(self, name: str) -> UnitState:
        history = self._histories.get(name, _NO_HISTORY)
        return UnitState(self._assembler.snapshot(name), history, self.heard.get(name, 0.0))


def _signal_of(event: Event, stamp: KafkaTime) -> Signal:
    sensor, chart = (
        (event.causes[0].sensor, event.causes[0].chart) if event.causes else (None, None)
    )
    summary = (
        event.causes[0].summary if event.causes else event.summary.removeprefix("not scored: ")
    )
    severity: Severity = getattr(event, "severity", None) or "low"
    about = event.recipe, event.batch, summary[:_LONGEST_SUMMARY]
    return Signal(stamp, event.batch_id, sensor, chart, *about, severity)
