"""Pictures of the running batches, for the live topic, so that any instance can show them."""

import logging
from collections.abc import Iterable, Iterator

import msgspec

from monitor.assembly.assembler import Assembler
from monitor.assembly.finishing import to_batch
from monitor.assembly.snapshot import BatchSnapshot
from monitor.core.clocks import LONG_AGO
from monitor.core.events import RunningBatch
from monitor.stream.loop.jobs import MOST_BYTES, beside_the_verdict
from monitor.stream.loop.setup import Setup
from monitor.stream.loop.unit_store import UnitStore
from monitor.stream.transport import Record

_MOST_READINGS = 2000  # Of a sensor. A trace has far fewer, and a week-long batch far more.
# A batch is drawn again after this share of its usual length, within these bounds in seconds.
_REDRAWN_SHARE, _SOONEST, _LATEST = 0.005, 2.0, 30.0
# Drawing takes a twentieth of the loop's time at most, in spells that hold up no verdict.
_SPELL_SECONDS, _REST = 0.005, 19


class LiveViews:
    """Owns which of a task's units are due a new picture. They are no part of its saved state."""

    def __init__(self, assembler: Assembler, units: UnitStore, setup: Setup) -> None:
        self._units = units
        self._assembler, self._setup, self._clock = assembler, setup, setup.clock
        self._changed: dict[str, None] = {}  # Those that have waited longest come first.
        self._drawn_again: dict[str, float] = {}  # When, for each unit that has a picture.
        self._resting_until: float = LONG_AGO

    def note(self, units: Iterable[str]) -> None:
        self._changed |= dict.fromkeys(units)

    def draw_some(self, tasks: int) -> Iterator[Record]:
        """So many `tasks` share the time."""
        began = self._clock.now()
        if began < self._resting_until or not self._changed:
            return
        for unit in [u for u in self._changed if self._drawn_again.get(u, LONG_AGO) <= began]:
            del self._changed[unit]
            yield from self._redraw(unit, self._units.heard.get(unit, 0.0))
            if self._clock.now() > began + _SPELL_SECONDS:
                break
        now = self._clock.now()
        self._resting_until = now + _REST * tasks * (now - began)

    def _redraw(self, unit: str, heard: float) -> Iterator[Record]:
        batch, value = self._assembler.running_batch(unit), None
        if batch is None:
            if self._drawn_again.pop(unit, None) is None:
                return
        else:
            value, wait = self._picture_of(batch, heard)
            self._drawn_again[unit] = self._clock.now() + min(max(wait, _SOONEST), _LATEST)
        yield Record(self._setup.topics.live, unit.encode(), value, 0, self._clock.stamp())

    def _picture_of(self, running: BatchSnapshot, heard: float) -> tuple[bytes, float]:
        """(Its record's value, the seconds until it is worth drawing again)."""
        judge, renames = self._setup.references.judge, self._setup.rules.rename
        # It is drawn every few seconds, so a failure would flood the log.
        with beside_the_verdict("drawing", running, logging.DEBUG):
            plan = judge.check_plan(running.unit, running.recipe, running.ordinal)
            if not (plan and plan.by_count):
                running = running._replace(readings=running.readings.thinned(_MOST_READINGS))
            batch = to_batch(running).with_units(self._units.engineering_units(running.unit))
            view = judge.view(renames.applied_to(batch), self._units.memories(running.unit))
            view.heard = heard
            if len(value := msgspec.msgpack.encode(view)) <= MOST_BYTES:
                return value, _REDRAWN_SHARE * (view.usual or 0.0) * (view.time_unit == "s")
        blank = RunningBatch(unit=running.unit, batch=running.name, id="", heard=heard)
        return msgspec.msgpack.encode(blank), 0.0
