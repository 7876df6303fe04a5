"""A batch from its first reading to its verdict."""

import math
from array import array
from struct import pack

import numpy as np

from monitor.assembly import lifecycle
from monitor.assembly.block import Block
from monitor.assembly.checks import DEAD_SENSOR_WAIT, CheckSchedule, Planner
from monitor.assembly.lifecycle import BatchEvent, BatchState
from monitor.assembly.names import check_name
from monitor.assembly.readings import PHASE, READING_BYTES, Readings, Series, series_of
from monitor.assembly.rules import Rules
from monitor.assembly.snapshot import BatchSnapshot
from monitor.clocks import NO_STAMP, Instant, SteadyTime
from monitor.reading import Plain, Reading, as_number

SERIES_BYTES = 256  # What Python takes for an empty array and its name.


class OpenBatch:
    """Owns one batch's readings, its state and its timers. Only its unit holds it."""

    __slots__ = (
        "_most_readings", "_planner", "_rules", "_series", "checks", "count", "failure",
        "grace_ends", "latest", "name", "ordinal", "recipe", "serial", "start", "state", "unit",
    )  # fmt: skip

    def __init__(
        self, unit: str, name: str, serial: int, rules: Rules, planner: Planner | None
    ) -> None:
        self._rules, self._planner = rules, planner
        self._most_readings = rules.limits.readings_per_batch
        self._series: dict[str, Series] = {}
        self.count = 0  # Readings in all its series.
        # `BatchSnapshot` says what the rest mean.
        self.unit, self.name, self.serial = unit, name, serial
        self.state = BatchState.RUNNING
        self.recipe: str | None = None
        self.ordinal = False
        self.start, self.latest = math.inf, -math.inf
        self.failure: str | None = None
        self.grace_ends: Instant | None = None
        self.checks = CheckSchedule()

    @classmethod
    def restored(
        cls, saved: BatchSnapshot, rules: Rules, planner: Planner | None, now: SteadyTime
    ) -> "OpenBatch":
        """On the steady clock, its timers start again from now."""
        batch = cls(saved.unit, saved.name, saved.serial, rules, planner)
        batch._series = {own.series: array("d", own.pairs) for own in saved.readings.since({})}
        batch.count, batch.state, batch.failure = saved.readings.total, saved.state, saved.failure
        batch.recipe, batch.ordinal = saved.recipe, saved.ordinal
        batch.start, batch.latest = saved.start, saved.latest
        check_due = None
        if saved.check_due is not None:
            check_due = Instant(saved.check_due, SteadyTime(now + rules.grace + DEAD_SENSOR_WAIT))
        batch.checks = CheckSchedule(saved.checks_done, saved.warned, check_due)
        if saved.grace_ends is not None:
            batch.grace_ends = Instant(saved.grace_ends, SteadyTime(now + rules.grace))
        return batch

    def snapshot(self) -> BatchSnapshot:
        return BatchSnapshot(
            unit=self.unit,
            name=self.name,
            serial=self.serial,
            state=self.state,
            readings=Readings(self._series),
            recipe=self.recipe,
            ordinal=self.ordinal,
            start=self.start,
            latest=self.latest,
            failure=self.failure,
            grace_ends=self.grace_ends.stamp if self.grace_ends else None,
            checks_done=self.checks.done,
            warned=self.checks.warned,
            check_due=self.checks.timer.stamp if self.checks.timer else None,
        )

    @property
    def bytes(self) -> int:
        return READING_BYTES * self.count + SERIES_BYTES * len(self._series)

    def has_sensor(self, name: str) -> bool:
        return name in self._series and not name.startswith(PHASE)

    def undergo(self, event: BatchEvent, at: Instant | None = None) -> None:
        """The one place where its state changes. An end needs `at`, to time the grace period."""
        self.state = lifecycle.after(self.state, event)
        self.checks.stop()
        self.grace_ends = None
        if self.state is BatchState.ENDING:
            assert at
            self.grace_ends = at.later(self._rules.grace)

    def drop_readings(self, reason: str) -> None:
        """It runs on to its end, and is then unscored for this reason."""
        self.failure = self.failure or reason
        self._series, self.count = {}, 0
        self.checks.stop()

    def set_recipe(self, recipe: str) -> None:
        self.recipe = recipe
        self.plan_checks()

    def add_plain(self, reading: Plain) -> bool:
        """Take one more value of a known sensor. False if the reading means more than that."""
        time, series = reading.time, self._series.get(reading.sensor)
        if series is None or time < self.start or self.count >= self._most_readings:
            return False
        if reading.phase is not None:
            phase = self._series.get(PHASE + reading.phase)
            if phase is None or phase[-2] != time:
                return False
        series.append(time)
        series.append(reading.value)
        self.count += 1
        self.latest = time
        return True

    def add(self, reading: Reading, time: float, at: Instant) -> int:
        """Store a message's values. Returns how many were kept."""
        if reading.phase and PHASE + reading.phase not in self._series:
            check_name("phase", reading.phase)
        self._span(time, time, reading.ordinal)
        if self.failure:
            return 0
        kept = self._store_values(reading, time)
        if reading.phase:
            self._store_phase(reading.phase, time)
        self._keep_within_limits()
        if self.latest > self.checks.watch_from:
            for sensor in reading.values or [reading.sensor or ""]:
                self.note_progress(sensor, self.latest, at)
        return kept

    def add_block(self, block: Block) -> None:
        self._span(float(block.times[0]), float(block.times[-1]), block.ordinal)
        for sensor, (times, values) in block.sensors.items():
            self._extend(sensor, series_of(times, values))
        for phase, times in block.phases.items():
            self._extend(PHASE + phase, series_of(times, 0.0))
        self._keep_within_limits()

    def plan_checks(self) -> None:
        plan = None
        if self._planner and self.state is BatchState.RUNNING and not self.failure:
            plan = self._planner(self.unit, self.recipe, self.ordinal)
        self.checks.follow(plan, self.start)

    def resume_checks(self, now: SteadyTime) -> None:
        """Plan afresh, and see which sensors have passed the next point already."""
        self.plan_checks()
        for name, series in self._series.items():
            self.note_progress(name, series[-2], Instant(NO_STAMP, now))

    def note_progress(self, sensor: str, time: float, at: Instant) -> None:
        count = len(self._series[sensor]) // 2
        self.checks.passed(sensor, time, count, at.later(self._rules.grace))

    def _span(self, first: float, last: float, ordinal: bool) -> None:
        self.latest = last
        if first < self.start:
            self.start, self.ordinal = first, ordinal
            self.plan_checks()

    def _store_values(self, reading: Reading, time: float) -> int:
        if reading.samples is not None and reading.sensor is not None:
            size = len(reading.samples)
            times = time + (reading.period or 0.0) * np.arange(size, dtype=np.float64)
            values = np.frombuffer(pack(f"{size}d", *reading.samples))  # Quicker than np.array.
            self._extend(reading.sensor, series_of(times, values))
            self.latest = float(times[-1])
            return size
        named = reading.values or {reading.sensor or "": reading.value}
        for sensor, value in named.items():
            series = self._series.get(sensor) or self._series.setdefault(sensor, array("d"))
            series.append(time)
            series.append(value if type(value) is float else as_number(value))
        self.count += len(named)
        return len(named)

    def _store_phase(self, phase: str, time: float) -> None:
        series = self._series.get(PHASE + phase)
        if series is None or series[-2] != time:
            self._extend(PHASE + phase, array("d", (time, 0.0)))

    def _extend(self, name: str, more: Series) -> None:
        if name in self._series:
            self._series[name].extend(more)
        else:
            self._series[name] = more
        self.count += len(more) // 2

    def _keep_within_limits(self) -> None:
        most_sensors = self._rules.limits.sensors_per_batch
        if self.count > self._most_readings:
            most = self._most_readings
            self.drop_readings(f"it has over {most} readings (limits.readings_per_batch)")
        elif len(self._series) > most_sensors:
            self.drop_readings(f"it has over {most_sensors} sensors (limits.sensors_per_batch)")
