"""Sorts a partition's readings into batches."""

import math
from array import array
from collections.abc import Iterator, Sequence
from struct import pack

import numpy as np

from monitor.assembly.labeller import Labeller
from monitor.assembly.open_batch import PHASE
from monitor.assembly.rules import Rules
from monitor.assembly.schedule import Planner, Schedule
from monitor.assembly.state import Census, LiveBatch, Unit, name_key
from monitor.errors import Rejected
from monitor.limits import NAME_LENGTH
from monitor.reading import Plain, Reading, as_number


class Assembler(Schedule):
    def __init__(
        self, rules: Rules, planner: Planner | None = None, census: Census | None = None
    ) -> None:
        super().__init__(rules, planner, census)
        self.refused: list[Rejected] = []  # Readings that proved unusable, for the caller to clear.
        self.readings = self.idle_readings = 0
        self._most = rules.limits.readings_per_batch
        self._tracks = rules.batches.tracks

    def add(self, reading: Reading, stamp: float) -> None:
        """Take a reading from a message that was sent at `stamp`. Raises `Rejected`."""
        unit = self.units.get(reading.unit) or self._new_unit(reading.unit)
        if unit.seen != self.now:
            unit.seen = self.now
            self.touched[unit.name] = unit
        if stamp > unit.deadline:
            self._settle(unit, lambda timer: stamp > timer.stamp)
        (self._track if self._tracks else self._place)(unit, reading, stamp)

    def add_plain(
        self, readings: Sequence[Plain | None], stamps: Sequence[float], latest: float
    ) -> Iterator[int]:
        """The short way for one more value of a known sensor, which is most messages.

        Yields the index of every other, to be given to `add` before this goes on.
        """
        units, now, most, taken = self.units, self.now, self._most, 0
        for index, r in enumerate(readings):
            if (
                r is None
                or (unit := units.get(r.unit)) is None
                or (live := unit.current) is None
                or live.name != r.batch
                or not live.start <= (time := r.time) < latest
                or (series := live.series.get(r.sensor)) is None
                or stamps[index] > unit.deadline
                or live.count >= most
                or unit.labeller is not None
            ):
                yield index
                continue
            if r.phase is not None:
                phase = live.series.get(PHASE + r.phase)
                if phase is None or phase[-2] != time:
                    yield index
                    continue
            if unit.seen != now:
                unit.seen = now
                self.touched[unit.name] = unit
            series.append(time)
            series.append(r.value)
            live.count += 1
            live.latest = time
            taken += 1
            if time > live.watch:
                self._passing(unit, live, r.sensor, time, stamps[index])
        self.readings += taken

    def _new_unit(self, name: str) -> Unit:
        _check_name("unit", name)
        if self.census.units >= self.rules.limits.units:
            raise Rejected("limit", f"there are {self.census.units} units already (limits.units)")
        self.census.units += 1
        unit = self.units[name] = Unit(name)
        return unit

    def _track(self, unit: Unit, reading: Reading, stamp: float) -> None:
        rule = self.rules.batches
        labeller = unit.labeller = unit.labeller or Labeller()
        time = reading.time
        if time is None:
            time = math.nextafter(labeller.held[-1].time, math.inf) if labeller.held else stamp
        if rule.by != "reading":
            unit.heard = time
        labeller.add(rule, reading, time)
        self._release(unit, time - rule.disorder, stamp)
        unit.quiet_timer = self._timer(stamp, rule.disorder + self.rules.grace)
        self._rewind(unit)

    def _release(self, unit: Unit, before: float, stamp: float) -> None:
        assert unit.labeller
        for reading in unit.labeller.release(self.rules.batches, unit.name, before):
            try:
                if reading.batch is None and self.rules.batches.by != "reading":
                    self.idle_readings += len(reading.values or reading.samples or "1")
                else:
                    self._place(unit, reading, stamp)
            except Rejected as refusal:
                self.refused.append(refusal)

    def _place(self, unit: Unit, reading: Reading, stamp: float) -> None:
        for sensor in reading.values or ([] if reading.sensor is None else [reading.sensor]):
            if unit.current is None or sensor not in unit.current.series or sensor[0] == PHASE:
                _check_name("sensor", sensor)
        live = unit.current
        if live is None or live.name != reading.batch:
            live = self._find(unit, reading, stamp)
            if live is None:
                return
        if reading.recipe and reading.recipe != live.recipe:
            live.recipe = _check_name("recipe", reading.recipe)
            self._plan(live)
            self.mark_changed(unit)
        if reading.time is not None and (reading.values or reading.sensor is not None):
            self._store(unit, live, reading, reading.time, stamp)
        if reading.event == "end" and live.end_timer is None:
            self._end(unit, live, stamp)

    def _find(self, unit: Unit, reading: Reading, stamp: float) -> LiveBatch | None:
        """The batch of a reading that does not name the current one."""
        name = reading.batch
        if name is None:
            if reading.event != "end":
                raise Rejected("no_batch", "it has no batch; add one, or set [batches] by")
            return unit.current
        ending = next((b for b in reversed(unit.batches) if b.name == name and not b.sealed), None)
        last = ending.latest if ending else unit.closed.get(name_key(name))
        if last is not None and not self._is_reuse(unit, reading, last):
            if ending or (reading.event and not (reading.values or reading.sensor)):
                return ending
            raise Rejected(
                "late",
                f"batch {name!r} of unit {unit.name!r} ended more than the grace period ago; "
                'to use its id again, send "event":"start" with a later time',
            )
        _check_name("batch", name)
        if self.census.open_batches >= self.rules.limits.open_batches:
            count = self.census.open_batches
            raise Rejected("limit", f"{count} batches are open already (limits.open_batches)")
        unit.serial += 1
        self.census.open_batches += 1
        live = LiveBatch(unit.name, name, unit.serial)
        if reading.event == "end" and unit.current:
            # An end that overtook its readings must not end the batch that is running.
            unit.batches.insert(len(unit.batches) - 1, live)
        else:
            if unit.current:
                self._end(unit, unit.current, stamp)
            unit.batches.append(live)
            unit.current = live
        self.mark_changed(unit)
        return live

    @staticmethod
    def _is_reuse(unit: Unit, reading: Reading, last: float) -> bool:
        """A new batch with an old id starts with an event, or is newer than a batch between."""
        if reading.time is None or reading.time <= last or reading.event == "end":
            return False
        if reading.event == "start":
            return True
        live = unit.batches[-1] if unit.batches else None
        newest = (live.name, live.start, live.latest) if live else unit.newest
        if newest is None or newest[0] == reading.batch:
            return False
        return last <= newest[1] <= newest[2] < reading.time

    def _store(self, unit: Unit, live: LiveBatch, reading: Reading, t: float, stamp: float) -> None:
        if reading.phase and PHASE + reading.phase not in live.series:
            _check_name("phase", reading.phase)
        live.latest = t
        if t < live.start:
            live.start, live.ordinal = t, reading.ordinal
            self._plan(live)
            self.mark_changed(unit)
        if live.failure:
            return
        series, before = live.series, live.count
        if reading.samples is not None and reading.sensor is not None:
            times = t + (reading.period or 0.0) * np.arange(len(reading.samples), dtype=np.float64)
            live.extend(
                reading.sensor, times, np.frombuffer(pack(f"{times.size}d", *reading.samples))
            )
            live.count += times.size
            live.latest = float(times[-1])
        else:
            for sensor, value in (reading.values or {reading.sensor or "": reading.value}).items():
                own = series.get(sensor) or series.setdefault(sensor, array("d"))
                own.append(t)
                own.append(value if type(value) is float else as_number(value))
            live.count += len(reading.values or "1")
        self.readings += live.count - before
        if reading.phase:
            own = series.get(PHASE + reading.phase) or series.setdefault(
                PHASE + reading.phase, array("d")
            )
            if not own or own[-2] != t:
                own.extend((t, 0.0))
                live.count += 1
        if live.count > self._most:
            self.give_up(live, f"it has over {self._most} readings (limits.readings_per_batch)")
        elif len(series) > (most := self.rules.limits.sensors_per_batch):
            self.give_up(live, f"it has over {most} sensors (limits.sensors_per_batch)")
        elif live.latest > live.watch:
            for sensor in reading.values or [reading.sensor or ""]:
                self._passing(unit, live, sensor, live.latest, stamp)


def _check_name(what: str, name: str) -> str:
    if not name or len(name) > NAME_LENGTH or "\0" in name:
        raise Rejected("invalid", f"a {what}'s name has 1 to {NAME_LENGTH} characters and no NUL")
    return name
