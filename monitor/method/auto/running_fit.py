"""Learning the checks on running batches, by putting the good batches through them."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from monitor.core.batch import Floats
from monitor.method.auto import tuning
from monitor.method.auto.alignment import Alignment, between, values_at
from monitor.method.auto.features import (
    FINE_KINDS,
    WINDOW_KINDS,
    Window,
    WindowMeter,
    readings_until,
)
from monitor.method.auto.pooling import Key, Pool, PoolMember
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
from monitor.method.auto.scoring import Calibration, FeatureTable, Plan, Scorer, learn_scorer
from monitor.method.auto.sensors import NoiseModel, Profile, SensorModel, learn_noise, track_of
from monitor.method.auto.study import Study, with_sensors
from monitor.method.auto.warp import evenly_spaced
from monitor.method.bands import LEAST_SD

K = TypeVar("K")


class _Replay(NamedTuple):
    """A good batch as its checks saw it."""

    checks: list[tuple[Alignment, Window]]
    prefixes: dict[float, tuple[Floats, Floats]]  # By share, the features and their precisions.
    levels: list[tuple[float, float]]


class _Charts(NamedTuple):
    """What one scorer of a running batch's checks is learned from. `member.numbers` name the
    table's rows.
    """

    member: PoolMember
    centres: Floats | None = None


def learn_running(
    studies: Sequence[Study], alpha: float
) -> list[tuple[ProcessModel, RunningModel | None]]:
    """For each of a family's recipes. Each process gains its sensors' running noise."""
    learned: list[tuple[ProcessModel, RunningModel | None]] = []
    lengths, prefixes, windows = {}, {}, {}
    for study in studies:
        process = study.sample.process.model
        if process.timeline.duration and tuning.PREFIX_SHARES:
            lengths[study] = _learn_lengths(study, alpha)
            replays = _replays(study, lengths[study])
            if charts := _prefix_charts(study, replays):
                process, window = _window_charts(study, replays)
                prefixes[study], windows[study] = charts, {1.0: window}
        learned.append((process, None))
    prefix_looks = _learn_looks(prefixes, tuning.PREFIX_BUDGET)
    for study, window_look in _learn_looks(windows, tuning.WINDOW_BUDGET).items():
        if study in prefix_looks:
            running = RunningModel(
                shares=list(prefixes[study]),
                prefix=prefix_looks[study],
                window=window_look,
                lengths=lengths[study],
            )
            learned[study.number] = learned[study.number][0], running
    return learned


def _replays(study: Study, lengths: list[Length]) -> dict[int, _Replay]:
    sample, arrays = study.sample, study.scorer.arrays
    process, layout = sample.process.model, sample.layout
    duration, names = process.timeline.duration, list(process.sensors)
    shares = check_shares(lengths, duration)

    def replay(number: int) -> _Replay:
        batch, scores = sample.batches[number], study.scores[number]
        means = scores.expected[layout.levels]
        sds = (arrays.sd / np.sqrt(scores.precision.clip(1e-12)))[layout.levels]
        tracker = Tracker(
            process, sample.process.warps.get(number), dict(zip(names, means, strict=True))
        )
        replayed = _Replay([], {}, list(zip(means.tolist(), sds.tolist(), strict=True)))
        for share in (share for share in shares if share * duration < batch.duration):
            alignment = tracker.align(batch, cut := batch.span[0] + share * duration)
            replayed.checks.append((alignment, tracker.window(cut)))
            if share in tuning.PREFIX_SHARES and not process.why_unusable(
                part := between(batch, -math.inf, cut - tracker.lag)
            ):
                observation = observe_prefix(
                    process, part, alignment, share, sample.process.held_out(number)
                )
                replayed.prefixes[share] = layout.measure(observation)
        return replayed

    return dict(zip(sample.kept, sample.for_each(sample.kept, replay), strict=True))


def _prefix_charts(study: Study, replays: Mapping[int, _Replay]) -> dict[float, _Charts]:
    """For each share that most of the good batches reached."""
    fewest, found = tuning.FEWEST_OF_A_RECIPE if study.borrows else tuning.FEWEST_BATCHES, {}
    for share in tuning.PREFIX_SHARES:
        rows = {
            i: replayed.prefixes[share]
            for i, replayed in replays.items()
            if share in replayed.prefixes
        }
        if len(rows) >= max(fewest, tuning.MOSTLY * len(replays)):
            plans, table, centres = study.prefix_table(rows, share)
            found[share] = _Charts(study.sample.member(list(rows), table, plans), centres)
    return found


def _learn_looks(
    charts: Mapping[Study, Mapping[float, _Charts]], budget: float
) -> dict[Study, Look]:
    """A look is calibrated on each batch's highest score on any of its scorers."""

    @cache
    def pool(share: float) -> Pool:
        return Pool(
            {
                s.number: by_share[share].member
                for s, by_share in charts.items()
                if share in by_share
            }
        )

    looks = {}
    for study, by_share in charts.items():
        if not study.borrows:
            looks[study] = _own_look(study, by_share.values(), budget)
            continue
        size = len(study.sample.kept)
        highest = sorted(_highest(pool(share).totals(size) for share in by_share).values())
        if len(highest) >= tuning.FEWEST_BATCHES:
            is_lone = highest[-1] - highest[-2] > tuning.LONE_SCORE_MARGIN
            looks[study] = Look(
                scorers=[pool(share).scorer(study.number, size)[0] for share in by_share],
                calibration=Calibration.learn(highest[: len(highest) - is_lone], is_lone),
                budget=budget,
            )
    return looks


def _own_look(study: Study, charts: Collection[_Charts], budget: float) -> Look:
    """A running batch is now and then misplaced for a moment, and scores wildly. One such score
    would set a limit that no fault reaches, so that batch is treated as if it had been set aside.
    """

    def learn(without: int | None) -> tuple[list[Scorer], dict[int, float]]:
        scorers, totals = [], []
        for member, centres in charts:
            rows = [row for row, i in enumerate(member.numbers) if i != without]
            scorer, scores = learn_scorer(
                member.plans, member.table.rows(rows), tuning.DEGREES_OF_FREEDOM, centres
            )
            scorers.append(scorer)
            totals.append({member.numbers[r]: s.total for r, s in zip(rows, scores, strict=True)})
        highest = _highest(totals)
        lowest = min(highest.values())  # For a batch that ended before any check.
        return scorers, {i: highest.get(i, lowest) for i in study.sample.kept if i != without}

    scorers, highest = learn(None)
    if is_lone := bool(np.diff(sorted(highest.values()))[-1] > tuning.LONE_SCORE_MARGIN):
        scorers, highest = learn(max(highest, key=highest.__getitem__))
    calibration = Calibration.learn(list(highest.values()), len(study.set_aside) + is_lone)
    return Look(scorers=scorers, calibration=calibration, budget=budget)


def _highest(totals: Iterable[Mapping[K, float]]) -> dict[K, float]:
    highest: dict[K, float] = {}
    for batch_totals in totals:
        for batch, total in batch_totals.items():
            highest[batch] = max(total, highest.get(batch, total))
    return highest


def _learn_lengths(study: Study, alpha: float) -> list[Length]:
    """Each limit is a prediction limit of the log duration, by Student's t and Bonferroni's bound.

    The tail of a `Calibration` is too cautious at so small a share of alpha: it puts the limit for
    a phase that varies by 4% at 60% over the longest.
    """
    process, (margin, readings), lengths = study.sample.process.model, tuning.OVERRUN_MARGIN, []
    columns = np.transpose(
        [process.timeline.durations(study.sample.batches[i]) for i in study.sample.kept]
    )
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


def _window_charts(study: Study, replays: Mapping[int, _Replay]) -> tuple[ProcessModel, _Charts]:
    """Each feature of a window is charted against the highest that it gets in a good batch."""
    process, learned = study.sample.process.model, study.sample.process
    usual = {name: model.profile for name, model in process.sensors.items()}
    courses = {
        i: {n: Profile(*learned.held_out(i).get(n, p)[:2]) for n, p in usual.items()}
        for i in replays
    }
    chosen = [study.sample.kept[row] for row in evenly_spaced(len(replays), tuning.LARGE_SAMPLE)]
    chosen = [i for i in chosen if replays[i].checks]

    def latest_slices(number: int) -> dict[str, tuple[Floats, Floats]]:
        """Each reading's position and deviation, as the first check to see it had them."""
        batch, checks, placed = study.sample.batches[number], replays[number].checks, {}
        for (name, model), level in zip(
            process.sensors.items(), study.sample.layout.levels, strict=True
        ):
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

    placed = dict(zip(chosen, study.sample.for_each(chosen, latest_slices), strict=True))
    noises, profiles = {}, {i: dict[str, Profile]() for i in replays}
    for name, model in process.sensors.items():
        known = {
            i: by_sensor[name]
            for i, by_sensor in placed.items()
            if np.isfinite(by_sensor[name][1]).any()
        }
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
        for i, sensor_profiles in profiles.items():
            sensor_profiles[name] = widen(Profile(*courses[i][name][:2], *by_batch.get(i, noise)))
    process = with_sensors(process, "running_noise", noises)
    least = np.array([_least_sizes(model) for model in process.sensors.values()])

    def highest(number: int) -> Floats:
        batch, meter = study.sample.batches[number], WindowMeter(process, profiles[number])
        checks, _, levels = replays[number]
        return np.ravel(
            np.fmax.reduce([least, *(meter.measure(batch, *check, levels) for check in checks)])
        )

    sizes = dict(
        zip(study.sample.kept, study.sample.for_each(study.sample.kept, highest), strict=True)
    )
    floors, plans = tuning.WINDOW_LEAST_SD * np.median(list(sizes.values()), axis=0), []
    for row, (name, model) in enumerate(process.sensors.items()):
        for column, kind in enumerate(WINDOW_KINDS, row * len(WINDOW_KINDS)):
            is_blind = (kind == "link" and not model.link) or (
                kind in FINE_KINDS and model.sampling.compressed
            )
            if (weight := tuning.WINDOW_WEIGHTS[kind]) and not is_blind:
                plans.append(Plan(kind, name, [column], [floors[column]], weight, upward=True))

    keys: list[Key] = [(name, kind, 0) for name in process.sensors for kind in WINDOW_KINDS]
    table, phases = FeatureTable.of(np.array(list(sizes.values()))), tuple(process.timeline.phases)
    return process, _Charts(PoolMember(list(sizes), table, plans, keys, phases))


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
    """Widen the part of the spread that comes from misalignment, since it has long tails."""
    floor, finished = _least_deviation(model), np.full(1, np.inf)
    if model.noise:
        finished = values_at(model.profile.spread, np.linspace(0, 1, profile.spread.size))
    spread = np.maximum(profile.spread, floor)
    added = (spread - tuning.RUNNING_SPREAD_BY_CHANCE * finished).clip(0)
    return profile._replace(
        spread=spread + tuning.RUNNING_WIDENING * added,
        innovation_sd=np.maximum(profile.innovation_sd, floor / spread),
    )
