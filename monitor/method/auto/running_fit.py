"""Learning the checks on running batches, by putting the good batches through them."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from monitor.batch import Floats
from monitor.method.auto import tuning
from monitor.method.auto.alignment import Alignment, between, values_at
from monitor.method.auto.features import (
    FINE_KINDS,
    WINDOW_KINDS,
    Window,
    WindowMeter,
    readings_until,
)
from monitor.method.auto.process import (
    ProcessModel,
)
from monitor.method.auto.running import (
    Length,
    Look,
    RunningModel,
    Tracker,
    check_shares,
    observe_prefix,
)
from monitor.method.auto.scoring import Calibration, Plan, Scorer, Table, learn_scorer
from monitor.method.auto.sensors import NoiseModel, Profile, SensorModel, learn_noise, track_of
from monitor.method.auto.study import Study, with_sensors
from monitor.method.auto.warp import evenly_spaced
from monitor.method.bands import LEAST_SD


class _Replay(NamedTuple):
    """A good batch as its checks saw it."""

    checks: list[tuple[Alignment, Window]]
    prefixes: dict[float, tuple[Floats, Floats]]  # By share, the features and their precisions.
    levels: list[tuple[float, float]]


def learn_running(study: Study, alpha: float) -> tuple[ProcessModel, RunningModel | None]:
    """Run each good batch through the checks. The process gains the sensors' running noise."""
    process, layout, arrays = study.process.model, study.layout, study.scorer.arrays
    duration, names = process.timeline.duration, list(process.sensors)
    if not (duration and tuning.PREFIX_SHARES):
        return process, None
    lengths = _learn_lengths(study, alpha)
    shares = check_shares(lengths, duration)

    def replay(number: int) -> _Replay:
        batch, scores = study.batches[number], study.scores[number]
        means = scores.expected[layout.levels]
        sds = (arrays.sd / np.sqrt(scores.precision.clip(1e-12)))[layout.levels]
        tracker = Tracker(
            process, study.process.warps.get(number), dict(zip(names, means, strict=True))
        )
        replayed = _Replay([], {}, list(zip(means.tolist(), sds.tolist(), strict=True)))
        for share in (share for share in shares if share * duration < batch.duration):
            alignment = tracker.align(batch, cut := batch.span[0] + share * duration)
            replayed.checks.append((alignment, tracker.window(cut)))
            if share in tuning.PREFIX_SHARES and not process.why_unusable(
                part := between(batch, -math.inf, cut - tracker.lag)
            ):
                seen = observe_prefix(
                    process, part, alignment, share, study.process.held_out(number)
                )
                replayed.prefixes[share] = layout.measure(seen)
        return replayed

    replays = dict(zip(study.kept, study.for_each(study.kept, replay), strict=True))
    prefix_shares = [
        share
        for share in tuning.PREFIX_SHARES
        if sum(share in own.prefixes for own in replays.values())
        >= max(tuning.FEWEST_BATCHES, tuning.MOSTLY * len(replays))
    ]
    if not prefix_shares:
        return process, None

    def learn_prefixes(numbers: list[int]) -> tuple[list[Scorer], list[float]]:
        scorers, highest = [], dict.fromkeys(numbers, 0.0)
        for share in prefix_shares:
            rows = {i: replays[i].prefixes[share] for i in numbers if share in replays[i].prefixes}
            scorer, scores = study.prefix_scorer(rows, share)
            scorers.append(scorer)
            highest |= {i: max(highest[i], own.total) for i, own in zip(rows, scores, strict=True)}
        return scorers, list(highest.values())

    prefix = _learn_look(study, learn_prefixes, tuning.PREFIX_BUDGET)
    process, window = _learn_window(study, replays)
    return process, RunningModel(
        shares=prefix_shares, prefix=prefix, window=window, lengths=lengths
    )


def _learn_look(
    study: Study, learn: Callable[[list[int]], tuple[list[Scorer], list[float]]], budget: float
) -> Look:
    """`learn` gives the scorers of some batches, and each of those batches' highest score.

    A running batch is now and then misplaced for a moment, and scores wildly. One such score would
    set a limit that no fault reaches, so that batch is treated as if it had been set aside.
    """
    numbers = list(study.kept)
    scorers, highest = learn(numbers)
    if np.diff(np.sort(highest))[-1] > tuning.LONE_SCORE_MARGIN:
        del numbers[int(np.argmax(highest))]
        scorers, highest = learn(numbers)
    set_aside = len(study.set_aside) + len(study.kept) - len(numbers)
    return Look(scorers=scorers, calibration=Calibration.learn(highest, set_aside), budget=budget)


def _learn_lengths(study: Study, alpha: float) -> list[Length]:
    """Each limit is a prediction limit of the log duration, by Student's t and Bonferroni's bound.

    The tail of a `Calibration` is too cautious at so small a share of alpha: it puts the limit for
    a phase that varies by 4% at 60% over the longest.
    """
    process, (margin, readings), lengths = study.process.model, tuning.OVERRUN_MARGIN, []
    columns = np.transpose([process.timeline.durations(study.batches[i]) for i in study.kept])
    period, share = process.period, tuning.OVERRUN_BUDGET / len(columns)
    for column in columns:
        durations = column[column > 0] if (column > 0).any() else np.array([period])
        logs, n = np.log(durations + period), durations.size
        middle = float(np.median(logs))
        above = logs[logs >= middle] - middle  # Short batches say nothing of how long they get.
        sd = max(math.sqrt(np.mean(above**2) * (1 + 1 / n)), tuning.LEAST_SD["duration"])
        by_spread = math.exp(min(middle - sd * special.stdtrit(n, share * alpha), 100))
        limit = max(by_spread, durations.max() * (1 + margin) + readings * period)
        p_value = special.stdtr(n, (middle - math.log(limit + period)) / sd) / share
        lengths.append(
            Length(shortest=durations.min(), longest=durations.max(), limit=limit, p_value=p_value)
        )
    return lengths


def _learn_window(study: Study, replays: Mapping[int, _Replay]) -> tuple[ProcessModel, Look]:
    """Each feature of a window is charted against the highest that it gets in a good batch."""
    process, learned = study.process.model, study.process
    usual = {name: model.profile for name, model in process.sensors.items()}
    courses = {
        i: {n: Profile(*learned.held_out(i).get(n, p)[:2]) for n, p in usual.items()}
        for i in replays
    }
    sample = [study.kept[row] for row in evenly_spaced(len(replays), tuning.LARGE_SAMPLE)]
    sample = [i for i in sample if replays[i].checks]

    def latest_slices(number: int) -> dict[str, tuple[Floats, Floats]]:
        """Each reading's position and deviation, as the first check to see it had them."""
        batch, checks, placed = study.batches[number], replays[number].checks, {}
        for (name, model), level in zip(process.sensors.items(), study.layout.levels, strict=True):
            times, values = readings_until(batch, name, model, checks[-1][1].end)
            stops = times.searchsorted([-math.inf, *(window.end for _, window in checks)]).tolist()
            slices = zip(checks, pairwise(stops), strict=True)
            positions = np.concatenate(
                [alignment.place(times[a:b]) for (alignment, _), (a, b) in slices]
            )
            track = track_of(
                times[: stops[-1]],
                values[: stops[-1]].clip(-1e100, 1e100),
                positions,
                courses[number][name],
            )
            placed[name] = positions, track.deviations - study.table.values[number, level]
        return placed

    placed = dict(zip(sample, study.for_each(sample, latest_slices), strict=True))
    noises, profiles = {}, {i: dict[str, Profile]() for i in replays}
    for name, model in process.sensors.items():
        known = {i: own[name] for i, own in placed.items() if np.isfinite(own[name][1]).any()}
        points = int(np.clip(model.readings, 2, 200))
        noise, without = learn_noise(
            list(known.values()) or [(np.zeros(1), np.zeros(1))],
            model.order,
            points,
            tuning.QUIETEST_RUNNING_SPREAD,
        )
        widen = partial(_widened, model=model)
        of_all = widen(Profile(*usual[name][:2], *noise))
        by_batch = dict(zip(known, without, strict=False))
        noises[name] = NoiseModel.of(of_all)
        for i, own in profiles.items():
            own[name] = widen(Profile(*courses[i][name][:2], *by_batch.get(i, noise)))
    process = with_sensors(process, "running_noise", noises)
    least = np.array([_least_sizes(model) for model in process.sensors.values()])

    def highest(number: int) -> Floats:
        batch, meter = study.batches[number], WindowMeter(process, profiles[number])
        checks, _, levels = replays[number]
        return np.ravel(
            np.fmax.reduce([least, *(meter.measure(batch, *own, levels) for own in checks)])
        )

    sizes = dict(zip(study.kept, study.for_each(study.kept, highest), strict=True))
    floors, plans = tuning.WINDOW_LEAST_SD * np.median(list(sizes.values()), axis=0), []
    for row, (name, model) in enumerate(process.sensors.items()):
        for column, kind in enumerate(WINDOW_KINDS, row * len(WINDOW_KINDS)):
            is_blind = (kind == "link" and not model.link) or (
                kind in FINE_KINDS and model.sampling.compressed
            )
            if (weight := tuning.WINDOW_WEIGHTS[kind]) and not is_blind:
                plans.append(Plan(kind, name, [column], [floors[column]], weight, upward=True))

    def learn(numbers: list[int]) -> tuple[list[Scorer], list[float]]:
        table = Table.of(np.array([sizes[i] for i in numbers]))
        scorer, scores = learn_scorer(plans, table, tuning.DEGREES_OF_FREEDOM)
        return [scorer], [own.total for own in scores]

    return process, _learn_look(study, learn, tuning.WINDOW_BUDGET)


def _least_deviation(model: SensorModel) -> float:
    """A coarse sensor may always flip its last digit, though a setting may not."""
    course = model.profile.course
    exact = max(1e-6 * float(abs(course).max()), 1e-30)
    if not model.order:
        exact = max(exact, LEAST_SD * float(np.ptp(course)))
    return exact if model.sampling.steps else max(exact, model.resolution / 2)


def _least_sizes(model: SensorModel) -> Floats:
    least = np.array([tuning.WINDOW_LEAST_SIZES[kind] for kind in WINDOW_KINDS])
    least[:2] += _least_deviation(model) / float(np.median(model.running_profile.spread))
    return least


def _widened(profile: Profile, model: SensorModel) -> Profile:
    """What an unsure position adds to the spread has long tails, so it counts more."""
    floor, finished = _least_deviation(model), np.full(1, np.inf)
    if model.noise:
        finished = values_at(model.profile.spread, np.linspace(0, 1, profile.spread.size))
    spread = np.maximum(profile.spread, floor)
    added = (spread - tuning.RUNNING_SPREAD_BY_CHANCE * finished).clip(0)
    return profile._replace(
        spread=spread + tuning.RUNNING_WIDENING * added,
        innovation_sd=np.maximum(profile.innovation_sd, floor / spread),
    )
