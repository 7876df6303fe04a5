"""Learning the plant's model from good batches, and measuring each as if it were new."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from monitor.batch import Batch
from monitor.errors import InputError
from monitor.method.auto.plant_model import Observation, PlantModel
from monitor.method.auto.sensor_learning import LearnedSensor, learn_sensor
from monitor.method.auto.timeline import Timeline
from monitor.method.auto.warp_learning import LaidOut, aligned, learn_warp
from monitor.method.fit_result import FitOptions
from monitor.method.on_change import learn_samplings
from monitor.method.sampling import Sampling
from monitor.parallel import side_by_side

_UNEVEN = 0.02  # A length that varies by less is taken to be fixed.


@dataclass(frozen=True)
class LearnedPlant:
    model: PlantModel
    sensors: dict[str, LearnedSensor]
    without: dict[int, PlantModel]  # By good batch, the model with a warp learned without it.
    laid_out: dict[int, LaidOut]  # By good batch, as that model aligns it.

    def observe(self, number: int, batch: Batch, share: float = 1.0) -> Observation:
        """Measure the history's batch of this number, or its first `share`."""
        held_out = {n: s.held_out[number] for n, s in self.sensors.items() if number in s.held_out}
        if share == 1 and number in self.laid_out:
            return self.model.measure(*self.laid_out[number], share, held_out)
        return self.without.get(number, self.model).observe(batch, share, held_out)


def count_sensors(batches: Sequence[Batch]) -> Counter[str]:
    """In how many of the batches each sensor has readings."""
    counts = Counter[str]()
    for batch in batches:
        counts.update({n: int(np.isfinite(t.values).any()) for n, t in batch.sensors.items()})
    return counts


def typical_readings(batches: Sequence[Batch]) -> int:
    return int(np.median([sum(own.times.size for own in b.sensors.values()) for b in batches]))


def learn_plant(
    numbered: dict[int, Batch], options: FitOptions, progress: Callable[[float], None]
) -> LearnedPlant:
    """Batches are given by their numbers in the history. `progress` takes the share done."""
    batches = list(numbered.values())
    watched = sorted(name for name, n in count_sensors(batches).items() if n >= len(batches) / 2)
    if not watched:
        raise InputError("no sensor is in half of the batches: fit each kind of batch by itself")
    timeline = Timeline.learn(batches)
    samplings = learn_samplings(watched, batches)
    size = typical_readings(batches)
    laid_out = [_lay_out(batch, samplings, timeline) for batch in batches]
    warped = learn_warp(laid_out)
    if warped:
        laid_out = aligned(laid_out, warped.without)
    warp, sensors = warped.warp if warped else None, {}

    def learn(name: str) -> LearnedSensor:
        own = {
            number: (series[name], alignment.place(series[name].times))
            for number, (series, alignment) in zip(numbered, laid_out, strict=True)
            if series[name].count and not series[name].is_partly_unknown
        }
        return learn_sensor(samplings[name], own, timeline, warp, options)

    for name, sensor in zip(samplings, side_by_side(learn, samplings, size), strict=True):
        sensors[name] = sensor
        progress(len(sensors) / len(samplings))
    model = PlantModel(
        ordinal=batches[0].ordinal,
        timeline=timeline,
        sensors={name: sensor.model for name, sensor in sensors.items()},
        warp=warp,
        pace_spreads={} if warp else _pace_spreads(timeline, laid_out),
    )
    without = [model.model_copy(update={"warp": own}) for own in warped.without] if warped else []
    by_number = dict(zip(numbered, laid_out, strict=True))
    return LearnedPlant(model, sensors, dict(zip(numbered, without, strict=False)), by_number)


def _pace_spreads(timeline: Timeline, batches: Sequence[LaidOut]) -> dict[str, float]:
    durations = np.array([alignment.durations for _, alignment in batches]).T
    by_phase = zip(timeline.phases or [""], durations[bool(timeline.phases) :], strict=True)
    spreads = {name: float(np.log(own[own > 0]).std()) for name, own in by_phase if (own > 0).any()}
    return {name: spread for name, spread in spreads.items() if spread > _UNEVEN}


def _lay_out(batch: Batch, samplings: dict[str, Sampling], timeline: Timeline) -> LaidOut:
    series = {name: sampling.series(batch, name) for name, sampling in samplings.items()}
    return series, timeline.align(batch)
