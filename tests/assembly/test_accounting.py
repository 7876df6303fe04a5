"""Every reading is accounted for, whatever the gateway and its clock do.

A unit's true day is made first. A slow model cuts it by sorting, and the assembler gets it as a
gateway would send it. Each reading's value is its own number, so it can be traced.
"""

import random
from collections import Counter
from dataclasses import dataclass, replace

import pytest

from monitor.assembly.finishing import to_batch
from monitor.assembly.rules import BatchRule
from monitor.core.reading import Reading
from tests.support.assembling import Driven

START = 1_700_000_000.0
RULES = {
    "tag": BatchRule(by="tag", tag="lot", phase_tag="step"),
    "flag": BatchRule(by="flag", tag="on", name_tag="lot", phase_tag="step"),
    "reading": BatchRule(),
}


@dataclass(frozen=True)
class Row:
    time: float  # By a true clock.
    name: str
    value: object
    sent: float
    clock: float = 0.0  # What the plant's clock is out by.

    @property
    def is_tag(self):
        return self.name in ("lot", "on", "step")


def true_day(rng):
    rows, time, logs_idle = [], START, rng.random() < 0.5

    def say(name, value):
        rows.append(Row(time, name, value, time))

    def run(seconds, is_logged=True):
        nonlocal time
        for _ in range(seconds):
            for sensor in "xy" if is_logged else "":
                say(sensor, float(len(rows)))
            time += 1

    for number in range(6):
        say("lot", f"B{number}")
        say("on", True)
        for step in "ab":
            say("step", step)
            run(rng.randint(40, 70))
        say("lot", "")
        say("on", False)
        run(rng.randint(15, 90), logs_idle)
    return rows


def slow_model(rows):
    """By batch: its values in time order, and its phases. Then the idle readings' values."""
    batches, idle, tags = {}, [], {}
    for row in sorted(rows, key=lambda row: (row.time, not row.is_tag)):
        if row.is_tag:
            tags[row.name] = row.value
        elif tags["lot"]:
            values, phases = batches.setdefault(tags["lot"], ([], {}))
            values.append(row.value)
            phases.setdefault(tags["step"], row.value)
        else:
            idle.append(row.value)
    return {
        name: (values, list(phases.items())) for name, (values, phases) in batches.items()
    }, idle


def jitter(rows, rng):
    return [replace(row, sent=row.sent + rng.uniform(0, 1.5)) for row in rows]


def trailing_tags(rows, rng):
    every = rng.choice([10, 30, 60])
    return [replace(r, sent=(r.sent // every + 1) * every) if r.is_tag else r for r in rows]


def back_fill(rows, rng):
    """An outage of all sources, whose readings follow the live ones by a little."""
    down = rng.uniform(START + 100, rows[-1].time - 350)
    up = down + rng.uniform(10, 300)
    sent = up + rng.uniform(1, 40)
    return [replace(row, sent=sent) if down < row.time < up else row for row in rows]


def clock_step(rows, rng):
    """Not within a batch's last five readings, which are too few to tell a step from strays."""
    ends = [row.time for row in rows if row.value == ""]
    moments = range(int(START) + 20, int(ends[-2]))
    at = rng.choice([time for time in moments if not any(0 < end - time <= 5 for end in ends)])
    by = rng.choice([-300, -3600, -86400, -7e8])
    return [replace(row, clock=row.clock + by) if row.time > at else row for row in rows]


def long_delays(rows, rng):
    return [
        replace(r, sent=r.sent + rng.expovariate(1 / 200)) if rng.random() < 0.05 else r
        for r in rows
    ]


def wild_times(rows, rng):
    return [replace(r, clock=rng.uniform(-5e3, 5e3)) if rng.random() < 0.005 else r for r in rows]


def step_forward(rows, rng):
    at, by = rng.uniform(START, rows[-1].time), rng.uniform(5, 4000)
    return [replace(row, clock=row.clock + by) if row.time > at else row for row in rows]


def deliver(rows, by, rng, is_live):
    """Live, the daemon keeps up and is now and then restarted. Otherwise it meets a backlog."""
    batch_of = {x: name for name, (values, _) in slow_model(rows)[0].items() for x in values}
    plant, sent = Driven(batches=RULES[by], grace=2.0), 0
    for row in sorted(rows, key=lambda row: row.sent):
        is_wanted = row.name != "on" or by == "flag"
        if not is_wanted or (by == "reading" and (row.is_tag or row.value not in batch_of)):
            continue
        if is_live:
            plant.wait_until(row.sent - START + 1)
        name = batch_of[row.value] if by == "reading" else None
        plant.add(Reading("R1", name, row.time + row.clock, values={row.name: row.value}), row.sent)
        sent += not row.is_tag
        if rng.random() < 0.01:
            plant.restart()
    plant.flush().assembler.close(plant.now, None)
    return plant.drain(), sent


def traced(plant):
    for snapshot in plant.sealed:
        batch = to_batch(snapshot)
        pairs = sorted(
            (t, x)
            for own in batch.sensors.values()
            for t, x in zip(own.times, own.values, strict=True)
        )
        first_at = dict(reversed(pairs))
        yield batch.name, (sorted(x for _, x in pairs), [(n, first_at[t]) for t, n in batch.phases])


@pytest.mark.parametrize("by", ["tag", "flag"])
@pytest.mark.parametrize(
    "troubles",
    [[jitter], [trailing_tags], [back_fill], [clock_step], [jitter, back_fill, trailing_tags]],
    ids=lambda troubles: "+".join(trouble.__name__ for trouble in troubles),
)
def test_ordinary_troubles_change_no_batch(by, troubles, seeds=range(4)):
    for seed in seeds:
        rng = random.Random(seed)
        rows = true_day(rng)
        batches, idle = slow_model(rows)
        for trouble in troubles:
            rows = trouble(rows, rng)
        plant, _ = deliver(rows, by, rng, is_live=seed % 2)
        assert sorted(traced(plant)) == sorted(batches.items()), seed
        assert (plant.idle_readings, plant.refusals) == (len(idle), []), seed
        assert len(plant.steps) == troubles.count(clock_step), seed


def test_a_clock_step_changes_no_batch_that_its_readings_name(seeds=range(8)):
    for seed in seeds:
        rng = random.Random(seed)
        rows = true_day(rng)
        expected = [(name, values) for name, (values, _) in slow_model(rows)[0].items()]
        plant, _ = deliver(clock_step(rows, rng), "reading", rng, is_live=seed % 2)
        assert [(name, values) for name, (values, _) in traced(plant)] == expected, seed
        assert len(plant.steps) == 1, seed


@pytest.mark.parametrize("by", RULES)
def test_in_any_chaos_each_reading_is_in_one_batch_or_idle_or_refused(by, seeds=range(12)):
    troubles = [jitter, trailing_tags, back_fill, clock_step, step_forward, long_delays, wild_times]
    for seed in seeds:
        rng = random.Random(seed)
        rows = true_day(rng)
        for trouble in rng.choices(troubles, k=4):
            rows = trouble(rows, rng)
        plant, sent = deliver(rows, by, rng, is_live=seed % 2)
        stored = Counter(x for b in plant.sealed for _, _, own in b.readings.each() for x in own)
        assert set(stored.values()) == {1}, seed
        assert plant.readings == stored.total(), seed
        assert plant.readings + plant.idle_readings + plant.refused_readings == sent, seed
