"""Letting a sensor pass that is unusual, but stays as close to its course as an engineer allows."""

from collections.abc import Collection

import numpy as np

from monitor.core.batch import Floats
from monitor.method.auto.alignment import values_at
from monitor.method.auto.explain import baseline_offsets
from monitor.method.auto.features import KINDS, Layout
from monitor.method.auto.process import Observation
from monitor.method.auto.scoring import Scorer, Scores


def within_tolerance(layout: Layout, observation: Observation, shift: Floats) -> dict[str, float]:
    """The sensors whose every reading is within their tolerance, each with its furthest.

    A reading's place in the recipe is known only to a period, which counts on a steep course.
    """
    found, process = {}, layout.process
    for name, facts in observation.batch.facts.items():
        if facts.tolerance is None or name not in observation.sensors:
            continue
        track, model = observation.sensors[name].track, process.sensors[name]
        reach = model.sampling.period / (process.timeline.duration or 1.0)
        near = [(track.positions + way * reach).clip(0, 1) for way in (-1, 1)]
        course = [
            track.values - track.deviations,
            *(values_at(model.profile.course, at) for at in near),
        ]
        values = track.values - baseline_offsets(layout, name, shift, track.positions)
        beyond = np.maximum(values - np.max(course, axis=0), np.min(course, axis=0) - values)
        if (known := beyond[np.isfinite(beyond)]).size and known.max() <= facts.tolerance:
            found[name] = max(float(known.max()), 0.0)
    return found


def is_excused(layout: Layout, sensor: str | None, kind: str, sensors: Collection[str]) -> bool:
    """A sensor that has failed never is. A link is, if either of its sensors is."""
    if sensor is None or KINDS[kind].family == "sensor_health":
        return False
    link = layout.process.sensors[sensor].link
    return sensor in sensors or bool(kind == "link" and link and link.sensor in sensors)


def excusing(layout: Layout, scorer: Scorer, scores: Scores, sensors: Collection[str]) -> Floats:
    """The batch's features, without those of these sensors.

    Levels are charted together, so theirs are put where the other sensors' would have them.
    """
    is_out = np.array([is_excused(layout, f.sensor, f.kind, sensors) for f in layout.features])
    values = np.where(is_out, np.nan, scores.values)
    if (joint := scorer.arrays.index.get((None, "level"))) is not None:
        columns, whitener = (
            np.array(scorer.charts[joint].columns),
            np.array(scorer.charts[joint].whitener),
        )
        out, known = is_out[columns], np.nan_to_num(scores.deviations[columns])
        likeliest = np.linalg.lstsq(whitener[:, out], -whitener[:, ~out] @ known[~out])[0]
        scale = np.sqrt(scores.precision[columns[out]].clip(1e-12))
        values[columns[out]] = scores.expected[columns[out]] + likeliest / scale
    return values
