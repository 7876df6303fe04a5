"""The sensors and the timeline together: a batch in, each sensor's measurement out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydantic import Field, PositiveFloat

from monitor.batch import Batch, CheckPlan, Mask, Trajectory
from monitor.events import Cause
from monitor.method import wording
from monitor.method.auto.pace import Guide, paced
from monitor.method.auto.sensor_model import HeldOut, Measurement, SensorModel
from monitor.method.auto.timeline import Alignment, Timeline, between, span
from monitor.method.auto.warp import Warp
from monitor.method.reference import Stored
from monitor.method.sampling import NO_READINGS, Sampling, Series, own_period

FEWEST_READINGS = 8
_SPILL = 0.2  # The share of a stretch that may lie in the next phase, with no mention of it.
Stretch = tuple[float, float]


@dataclass(slots=True)
class Observation:
    """A batch set against the usual course. `share` is under 1 for a batch that is running."""

    sensors: dict[str, Measurement]
    alignment: Alignment
    share: float


class PlantModel(Stored):
    ordinal: bool
    timeline: Timeline
    sensors: dict[str, SensorModel] = Field(min_length=1)
    warp: Warp | None = None
    # By phase, or under "" with none, how much its log length varies. Only where that is notable.
    pace_spreads: dict[str, PositiveFloat] = {}

    @cached_property
    def period(self) -> float:
        return float(np.median([sensor.sampling.period for sensor in self.sensors.values()]))

    @cached_property
    def samplings(self) -> dict[str, Sampling]:
        return {name: sensor.sampling for name, sensor in self.sensors.items()}

    @cached_property
    def sampled(self) -> Mask:
        """By sensor, whether it is read at a steady rate and not only when it changes."""
        return np.array([sampling.fill == "none" for sampling in self.samplings.values()])

    @property
    def time_unit(self) -> str:
        return "readings" if self.ordinal else "s"

    def say(self, time: float) -> str:
        return wording.span(time, self.time_unit)

    def locate(self, cause: Cause, times: Stretch, positions: Stretch) -> str:
        """Give a cause its place, and say that. `times` count from the batch's start."""
        cause.since, cause.until = map(float, times)
        cause.phase = self.timeline.phase_at(sum(positions) / 2)
        moments = " to ".join(dict.fromkeys(map(self.say, times))).replace(" readings to", " to")
        shares = " to ".join(dict.fromkeys(f"{position:.0%}" for position in positions))
        margin = _SPILL * (positions[1] - positions[0])
        first, last = map(self.timeline.phase_at, (positions[0] + margin, positions[1] - margin))
        phase = f"in phase {first}, " if first == last else f"in phases {first} to {last}, "
        phase *= cause.phase is not None
        return f"{phase}{moments} into the batch ({shares})"

    def usual_place(self, start: float, end: float) -> str:
        """A stretch of the recipe, by the times at which a usual batch goes through it."""
        times = start * self.timeline.duration, end * self.timeline.duration
        phase = self.timeline.phase_at((start + end) / 2)
        within = "" if phase is None else f"phase {phase}, "
        return f"{self.say(times[0])} to {self.say(times[1])} ({within}{start:.0%} to {end:.0%})"

    @cached_property
    def _fewest(self) -> float:
        return min(FEWEST_READINGS, max(sensor.readings for sensor in self.sensors.values()) / 2)

    def unusable(self, batch: Batch) -> str | None:
        """Why nothing can be said of this batch, if that is so."""
        known = [batch.sensors[name] for name in self.sensors if name in batch.sensors]
        if not known:
            return f"it has none of the reference's sensors, such as {next(iter(self.sensors))!r}"
        most = 0
        for trajectory in known:
            most = max(most, int(np.count_nonzero(trajectory.values == trajectory.values)))
            if most >= self._fewest:
                return None
        return f"too short: at most {most} usable readings of any sensor"

    def on_clock(self, batch: Batch) -> Batch:
        """The batch in the reference's unit of time, where only one of them has a clock."""
        is_on_it = batch.ordinal == self.ordinal
        return self.timeline.without_strays(batch if is_on_it else self._rescaled(batch))

    def _rescaled(self, batch: Batch) -> Batch:
        periods = [own_period(t.times) for t in batch.sensors.values() if t.times.size > 1]
        scale = self.period / float(np.median(periods or [1.0]))
        start, sensors = span(batch)[0], {}
        for name, trajectory in batch.sensors.items():
            model = self.sensors.get(name)
            own = model.sampling.period if model and batch.ordinal else scale
            sensors[name] = Trajectory((trajectory.times - start) * own, trajectory.values)
        phases = tuple(((time - start) * scale, name) for time, name in batch.phases)
        return replace(batch, sensors=sensors, phases=phases, ordinal=self.ordinal)

    def on_running_clock(self, batch: Batch) -> Batch:
        """As `on_clock`, but no reading's time depends on the readings that come after it."""
        if batch.ordinal == self.ordinal:
            return batch
        if batch.ordinal:
            return self._rescaled(batch)
        sensors = {
            name: Trajectory(np.arange(own.times.size, dtype=np.float64) * self.period, own.values)
            for name, own in batch.sensors.items()
        }
        known = (batch.sensors[name].times for name in self.sensors if name in batch.sensors)
        times = next(known, NO_READINGS.times)
        phases = tuple((times.searchsorted(at) * self.period, name) for at, name in batch.phases)
        return replace(batch, sensors=sensors, phases=phases, ordinal=True)

    def check_plan(self, shares: list[float], ordinal: bool) -> CheckPlan:
        unit = self.period if ordinal and not self.ordinal else 1.0
        return CheckPlan(
            points=tuple(share * self.timeline.duration / unit for share in shares),
            sensors=frozenset(n for n, s in self.sensors.items() if s.sampling.fill == "none"),
            by_count=self.ordinal and not ordinal,
        )

    def beginning(self, batch: Batch, plan: CheckPlan, point: int) -> Batch | None:
        """The batch up to one of the plan's points, if it has passed that point."""
        start, end = span(batch)
        cut = start + plan.points[point]
        if plan.by_count:
            at = int(plan.points[point])
            watched = (batch.sensors.get(name, NO_READINGS).times for name in self.sensors)
            cut = min((times[at] for times in watched if times.size > at), default=np.inf)
        if end <= cut:
            return None
        part = between(batch, start, cut)
        return None if self.unusable(part) else self.on_clock(part)

    def series(self, batch: Batch) -> dict[str, Series]:
        return {name: sampling.series(batch, name) for name, sampling in self.samplings.items()}

    def align(self, batch: Batch, *, running: bool = False) -> tuple[dict[str, Series], Alignment]:
        """Each sensor's readings at its own period, and where in the recipe they fall."""
        alignment = self.timeline.align(batch, running=running)
        series = self.series(batch)
        if self.warp:
            alignment = self.warp.align(series, alignment, running=running)
        elif running and self.pace_spreads:
            alignment = self._paced(series, alignment)
        return series, alignment

    def _paced(self, series: Mapping[str, Series], steady: Alignment) -> Alignment:
        sd = self.pace_spreads.get(self.timeline.phase_at(steady.positions[-2]) or "")
        guides = (
            Guide(series[name].times, series[name].values, model.profile, model.usual_spread)
            for name, model in self.sensors.items()
            if model.profile.size > 1
        )
        return paced(steady, guides, self.timeline.duration, sd) if sd else steady

    def observe(
        self, batch: Batch, share: float = 1.0, held_out: Mapping[str, HeldOut] | None = None
    ) -> Observation:
        """Measure a whole batch, or the first `share` of a running one."""
        return self.measure(*self.align(batch, running=share < 1), share, held_out)

    def measure(
        self,
        series: Mapping[str, Series],
        alignment: Alignment,
        share: float,
        held_out: Mapping[str, HeldOut] | None,
    ) -> Observation:
        sensors = {}
        for name, model in self.sensors.items():
            positions = alignment.place(series[name].times)
            without = held_out.get(name) if held_out else None
            sensors[name] = model.measure(series[name], positions, share, without)
        return Observation(sensors, alignment, share)
