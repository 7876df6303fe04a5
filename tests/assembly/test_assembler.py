import pytest

from monitor.assembly.assembler import Assembler
from monitor.assembly.ready import CheckDue, VerdictDue
from monitor.assembly.rules import BatchRule, Rules
from monitor.batch import CheckPlan
from monitor.clocks import Instant
from monitor.limits import Limits
from monitor.reading import Reading
from tests.support.assembling import Driven


def value(batch, time, unit="R1", **more):
    return Reading(unit, batch, time, "x", time, **more)


def end(batch, unit="R1"):
    return Reading(unit, batch, event="end")


def test_readings_are_ordered_and_duplicates_dropped_with_units_interleaved():
    plant = Driven(
        [
            value("A", 2.0),
            value("A", 7.0, "R2"),
            value("A", 1.0),
            value("A", 2.0),
            end("A"),
            end("A", "R2"),
        ]
    )
    plant.wait_until(2.9)
    assert plant.times() == []
    plant.wait_until(3.0)
    assert plant.times() == [("A", [1, 2]), ("A", [7])]
    assert len({batch.to_batch().id for batch in plant.sealed}) == 2


def test_the_next_id_ends_a_batch_and_stragglers_have_a_grace_period():
    plant = Driven([value("A", 1.0), value("B", 5.0)])
    plant.add(value("A", 2.0), 1.9).add(value("A", 3.0), 2.1).add(end("A"), 2.2)
    (late,) = plant.refusals
    assert "more than the grace period" in str(late)
    assert plant.times() == [("A", [1, 2])]
    assert [batch.name for batch in plant.assembler.snapshot("R1").batches] == ["B"]


def test_the_idle_timeout_counts_only_time_that_was_caught_up():
    plant = Driven([value("A", 1.0)], idle_timeout=10)
    assert plant.wait_until(5).jump_to(100).wait_until(105).times() == []
    assert plant.wait_until(106).times() == [("A", [1])]


@pytest.mark.parametrize(
    "between", [[value("B", 5.0)], [end("A"), Reading("R1", "A", 8.0, event="start")]]
)
def test_an_id_can_be_used_again(between):
    plant = Driven([value("A", 1.0), *between, value("A", 9.0), end("A")])
    plant.flush()
    assert [entry for entry in plant.times() if entry[0] == "A"] == [("A", [1]), ("A", [9])]


def test_an_end_that_overtakes_its_readings_spares_the_running_batch():
    plant = Driven([value("B", 5.0), end("A"), value("A", 1.0)])
    plant.flush()
    assert plant.times() == [("A", [1])]
    assert plant.assembler.snapshot("R1").running == "B"


def test_phases_recur_and_a_stray_time_is_no_phase():
    phases = [*"aabbaa"]
    readings = [value("A", float(t), phase=phase) for t, phase in enumerate(phases)]
    (batch,) = Driven([*readings, value("A", -1.0, phase="b"), end("A")]).flush().sealed
    assert batch.to_batch().phases == ((0, "a"), (2, "b"), (4, "a (2)"))


@pytest.mark.parametrize(
    ("limit", "reading"),
    [("open_batches", value("B", 2.0, "R2")), ("units", value("B", 2.0, "R2"))],
)
def test_a_limit_on_counts_rejects(limit, reading):
    plant = Driven([value("A", 1.0)], limits=Limits(**{limit: 1}))
    (refusal,) = plant.add(reading).refusals
    assert f"limits.{limit}" in str(refusal)


def tags(time, **values):
    return Reading("R1", None, float(time), values=values)


@pytest.mark.parametrize(
    ("rule", "start", "stop", "name"),
    [
        ({"by": "tag", "tag": "Lot"}, tags(10, Lot="007"), tags(20, Lot="Idle"), "007"),
        ({"by": "tag", "tag": "lot"}, tags(10, LOT=42), tags(20, LOT=0), "42"),
        ({"by": "flag", "tag": "on"}, tags(10, on=True), tags(20, on=False), "t10"),
        ({"by": "flag", "tag": "on", "name_tag": "n"}, tags(10, on=1, n="N"), tags(20, on=0), "N"),
        ({"by": "events", "tag": "e"}, tags(10, e="START"), tags(20, e="Stop"), "t10"),
        (
            {"by": "events"},
            Reading("R1", "E", 10.0, event="start"),
            Reading("R1", None, 20.0, event="end"),
            "E",
        ),
    ],
)
def test_readings_without_an_id_find_their_batch_even_if_they_overtake_the_tag(
    rule, start, stop, name
):
    readings = [value(None, float(t)) for t in range(30)]
    stream = [
        *readings[:12],
        start,
        *readings[12:15],
        start,
        *readings[15:21],
        stop,
        *readings[21:],
    ]
    plant = Driven(stream, batches=BatchRule(**rule))
    plant.flush()
    assert plant.times() == [(name, list(range(10, 20)))]
    assert (plant.idle_readings, plant.refusals) == (20, [])


def test_windows_skip_the_one_that_was_half_over():
    plant = Driven(
        [value(None, t) for t in map(float, range(5, 33))],
        batches=BatchRule(by="window", window=10),
    )
    plant.flush()
    assert plant.times() == [("t10", list(range(10, 20))), ("t20", list(range(20, 30)))]


def test_a_tag_with_bad_quality_keeps_its_last_value():
    stream = [tags(0, lot="A", x=1.0), tags(5, lot=None, x=2.0), tags(9, lot="", x=3.0)]
    plant = Driven(stream, batches=BatchRule(by="tag", tag="lot"))
    plant.flush()
    assert plant.times() == [("A", [0, 5])]


def halfway(unit, recipe, ordinal):
    return CheckPlan((2.5, 5.5), frozenset("x"))


def test_a_units_jobs_come_one_at_a_time_and_a_warning_ends_its_checks():
    assembler = Assembler(Rules(grace=0), 0.0, halfway)
    for stamp, reading in enumerate([*(value("A", float(t)) for t in range(9)), end("A")]):
        assembler.add(reading, Instant(stamp, 0.0))
    assembler.flush(0.0)
    (check,) = assembler.ready().jobs
    assert (type(check), check.point) == (CheckDue, 0)
    assert check.batch.to_batch().sensors["x"].times.tolist() == [0, 1, 2, 3]
    assert assembler.ready().jobs == ()
    assembler.done(check, warned=True)
    (verdict,) = assembler.ready().jobs
    assert (type(verdict), verdict.batch.warned) == (VerdictDue, True)


def test_a_snapshot_stays_as_it_was_and_saving_is_asked_for_while_the_clock_stands_still():
    assembler = Assembler(Rules(), 0.0)
    assembler.add(value("A", 1.0), Instant(0.0, 0.0))
    before, _ = assembler.snapshot("R1"), assembler.ready()
    assembler.add(value("A", 2.0), Instant(0.0, 0.0))
    ready = assembler.ready()
    assert (set(ready.heard), set(ready.changed), ready.readings) == ({"R1"}, set(), 1)
    assert before.batches[0].to_batch().sensors["x"].times.tolist() == [1]


@pytest.mark.parametrize("by_tag", [False, True])
def test_an_assembler_made_from_snapshots_after_every_reading_cuts_the_same(by_tag):
    names = [*"AAAAAAAABBBBBBBBAAAAAAAACC"]
    stream = [
        tags(t, lot=name, x=1.0) if by_tag else value(name, float(t))
        for t, name in enumerate(names)
    ]
    rule = BatchRule(by="tag", tag="lot") if by_tag else BatchRule()
    steady, restarted = (Driven(planner=halfway, batches=rule, grace=0.5) for _ in range(2))
    for stamp, reading in enumerate(stream):
        steady.add(reading, stamp)
        restarted.add(reading, stamp).restart()
    assert [name for name, _ in steady.flush().times()] == ["A", "B", "A"]
    assert restarted.flush().times() == steady.times()
    assert [c.point for c in restarted.checks] == [c.point for c in steady.checks] != []
