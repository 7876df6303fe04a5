"""Sorts a partition's readings into batches, and says when each is due a check or a verdict."""

import math
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from struct import pack

import numpy as np

from monitor.assembly.boundaries import BatchRule
from monitor.assembly.labeller import Labeller
from monitor.assembly.open_batch import PHASE
from monitor.assembly.state import Census, LiveBatch, Timer, Unit, name_key
from monitor.batch import Batch, CheckPlan
from monitor.errors import Rejected
from monitor.limits import NAME_LENGTH, Limits
from monitor.reading import Plain, Reading, as_number

PATIENCE = 60.0  # Seconds that an early check waits for a sensor that may be dead.
Planner = Callable[[str, str | None, bool], CheckPlan | None]


@dataclass(frozen=True)
class Rules:
    grace: float = 2.0
    idle_timeout: float = 3600.0
    batches: BatchRule = BatchRule()  # noqa: RUF009 (frozen)
    limits: Limits = Limits()  # noqa: RUF009 (frozen)


@dataclass(slots=True)
class Job:
    """A sealed batch to judge, or a running one to check on `so_far`."""

    live: LiveBatch
    so_far: Batch | None = None
    point: int = 0


class Assembler:
    """Set `now` (seconds, any steady clock), then `add` messages, `tick`, and take `jobs`."""

    def __init__(
        self, rules: Rules, planner: Planner | None = None, census: Census | None = None
    ) -> None:
        self.rules, self.planner, self.census = rules, planner, census or Census()
        self.units: dict[str, Unit] = {}
        self.jobs: list[Job] = []
        self.touched: dict[str, Unit] = {}
        self.timed: dict[str, Unit] = {}  # Units with a timer running.
        self.refused: list[Rejected] = []  # Held readings that proved unusable when let go.
        self.now = 0.0
        self.readings = self.idle_readings = 0
        self._most = rules.limits.readings_per_batch
        self._tracks = rules.batches.tracks
        self._next_sweep = -math.inf

    def add(self, reading: Reading, stamp: float) -> None:
        """Take a reading from a message that was sent at `stamp`. Raises `Rejected`."""
        unit = self.units.get(reading.unit) or self.new_unit(reading.unit)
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

    def tick(self, horizon: float) -> None:
        """Everything that was sent up to `horizon` (on the clock of `now`) has been added."""
        for unit in list(self.timed.values()):
            if self._due(unit) <= horizon:
                self._settle(unit, lambda timer: timer.at <= horizon)
        if horizon >= self._next_sweep:
            self._next_sweep = horizon + min(1.0, self.rules.idle_timeout / 10)
            for unit in self.units.values():
                if unit.current and unit.seen + self.rules.idle_timeout <= horizon:
                    self._seal(unit, unit.current)
                    self._rewind(unit)

    def next_due(self) -> float:
        return min(map(self._due, self.timed.values()), default=math.inf)

    def excuse(self, seconds: float) -> None:
        """Time spent behind, or without Kafka, does not count toward the idle timeout."""
        for unit in self.units.values():
            unit.seen = min(unit.seen + seconds, self.now - 1e-6)

    def flush(self) -> None:
        """No more is coming: seal the batches that have ended."""
        for unit in list(self.timed.values()):
            self._settle(unit, lambda timer: True)

    def cut_grace(self) -> None:
        """Room is short: seal the batches that have ended, without waiting for stragglers."""
        for unit in list(self.timed.values()):
            if ended := [live for live in unit.batches if live.end_timer]:
                self._seal(unit, ended[-1])
                self._rewind(unit)

    def done(self, live: LiveBatch) -> None:
        """A sealed batch has its verdict."""
        unit = self.units[live.unit]
        unit.batches.remove(live)
        self.census.open_batches -= 1
        self.mark_changed(unit)

    def give_up(self, live: LiveBatch, reason: str) -> None:
        """Let go of a batch's readings. It runs to its end, and is then unscored."""
        live.failure, live.series, live.count = live.failure or reason, {}, 0
        live.watch, live.check_timer = math.inf, None
        self.mark_changed(self.units[live.unit])

    def mark_changed(self, unit: Unit) -> None:
        unit.changed = True
        self.touched[unit.name] = unit

    def new_unit(self, name: str) -> Unit:
        _check_name("unit", name)
        if self.census.units >= self.rules.limits.units:
            raise Rejected("limit", f"there are {self.census.units} units already (limits.units)")
        self.census.units += 1
        unit = self.units[name] = Unit(name)
        return unit

    def resume(self, unit: Unit) -> None:
        """Take up a unit whose state was restored, or whose reference has changed."""
        live = unit.current
        if live:
            self._plan(live)
            for sensor, series in live.series.items():
                self._passing(unit, live, sensor, series[-2], math.inf)
        self._rewind(unit)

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

    def _plan(self, live: LiveBatch) -> None:
        plan = live.plan = self.planner and self.planner(live.unit, live.recipe, live.ordinal)
        if not plan or live.checks_begun >= len(plan.points) or live.failure or live.end_timer:
            live.watch = math.inf
        else:
            live.waiting = set(plan.sensors)
            live.watch = -math.inf if plan.by_count else live.start + plan.points[live.checks_begun]

    def _passing(self, unit: Unit, live: LiveBatch, sensor: str, time: float, stamp: float) -> None:
        plan = live.plan
        if plan is None or time <= live.watch:
            return
        if plan.by_count and len(live.series[sensor]) // 2 <= plan.points[live.checks_begun] + 1:
            return
        live.waiting.discard(sensor)
        if live.waiting and live.check_timer:
            return
        timer = self._timer(stamp, self.rules.grace + PATIENCE * bool(live.waiting))
        old = live.check_timer or timer
        live.check_timer = Timer(min(timer.stamp, old.stamp), min(timer.at, old.at))
        if not live.waiting:
            live.watch = math.inf
        self._rewind(unit)

    def _end(self, unit: Unit, live: LiveBatch, stamp: float) -> None:
        live.end_timer = self._timer(stamp, self.rules.grace)
        live.watch, live.check_timer = math.inf, None
        if unit.current is live:
            unit.current = None
        self._rewind(unit)

    def _settle(self, unit: Unit, due: Callable[[Timer], bool]) -> None:
        if unit.quiet_timer and due(unit.quiet_timer):
            stamp, unit.quiet_timer = unit.quiet_timer.stamp, None
            self._release(unit, math.inf, stamp)
        ended = [b for b in unit.batches if not b.sealed and b.end_timer and due(b.end_timer)]
        if ended:
            self._seal(unit, ended[-1])
        live = unit.current
        if live and live.check_timer and due(live.check_timer):
            self.jobs.append(Job(live, live.finish(), live.checks_begun))
            live.checks_begun += 1
            live.check_timer = None
            self._plan(live)
        self._rewind(unit)

    def _seal(self, unit: Unit, last: LiveBatch) -> None:
        """Seal a batch and those before it, so that a unit's verdicts keep their order."""
        for live in unit.batches[: unit.batches.index(last) + 1]:
            if not live.sealed:
                live.sealed, live.end_timer, live.check_timer = True, None, None
                key = name_key(live.name)
                unit.closed.pop(key, None)
                unit.closed[key] = live.latest
                if len(unit.closed) > self.rules.limits.remembered_batches:
                    del unit.closed[next(iter(unit.closed))]
                self.jobs.append(Job(live))
        unit.newest = last.name, last.start, last.latest
        if unit.current is last:
            unit.current = None

    def _timer(self, stamp: float, delay: float) -> Timer:
        return Timer(stamp + delay, self.now + delay)

    @staticmethod
    def _timers(unit: Unit) -> list[Timer]:
        first = next((b.end_timer for b in unit.batches if b.end_timer), None)
        timers = unit.quiet_timer, first, unit.current and unit.current.check_timer
        return [timer for timer in timers if timer]

    def _due(self, unit: Unit) -> float:
        return min((timer.at for timer in self._timers(unit)), default=math.inf)

    def _rewind(self, unit: Unit) -> None:
        unit.deadline = min((timer.stamp for timer in self._timers(unit)), default=math.inf)
        if self._timers(unit):
            self.timed[unit.name] = unit
        else:
            self.timed.pop(unit.name, None)
        self.mark_changed(unit)


def _check_name(what: str, name: str) -> str:
    if not name or len(name) > NAME_LENGTH or "\0" in name:
        raise Rejected("invalid", f"a {what}'s name has 1 to {NAME_LENGTH} characters and no NUL")
    return name
