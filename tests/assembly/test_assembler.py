import pytest

from monitor.assembly.assembler import Assembler
from monitor.assembly.finishing import to_batch
from monitor.assembly.ready import CheckDue, VerdictDue
from monitor.assembly.rules import BatchRule, Rules
from monitor.core.batch import CheckPlan
from monitor.core.clocks import Instant
from monitor.core.options import Limits
from monitor.core.reading import Reading
from tests.support.assembling import Driven

DATE = 1.7e9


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
    assert len({to_batch(batch).id for batch in plant.sealed}) == 2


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
    assert to_batch(batch).phases == ((0, "a"), (2, "b"), (4, "a (2)"))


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
    for second in range(5):
        assembler.add(value("A", float(second)), Instant(second, 0.0))
    (check,) = assembler.ready().jobs
    assert (type(check), check.stop) == (CheckDue, 1)
    assert to_batch(check.batch).sensors["x"].times.tolist() == [0, 1, 2, 3]
    for second in range(5, 9):
        assembler.add(value("A", float(second)), Instant(second, 0.0))
    assert assembler.ready().jobs == ()
    assembler.done(check, frozenset(["readings"]))
    assert assembler.ready().jobs == ()
    assembler.add(end("A"), Instant(9, 0.0))
    assembler.advance(1.0, 1.0)
    (verdict,) = assembler.ready().jobs
    assert (type(verdict), verdict.batch.warned) == (VerdictDue, {"readings"})


def test_a_check_waits_for_the_last_batchs_verdict_which_may_move_the_baseline():
    assembler = Assembler(Rules(grace=0.1, batches=BatchRule(by="tag", tag="lot")), 0.0, halfway)
    for second in range(9):
        lot = {0: {"lot": "A"}, 2: {"lot": "B"}}.get(second, {})
        assembler.add(Reading("R1", None, DATE + second, values={"x": 1, **lot}), Instant(0, 0.0))
    assembler.advance(1.0, 1.0)
    assert assembler.ready().jobs == ()
    assembler.advance(3.0, 3.0)
    (verdict,) = assembler.ready().jobs
    assembler.done(verdict)
    (check,) = assembler.ready().jobs
    assert [(type(own), own.batch.name) for own in (verdict, check)] == [
        (VerdictDue, "A"),
        (CheckDue, "B"),
    ]


def test_a_snapshot_stays_as_it_was_and_saving_is_asked_for_while_the_clock_stands_still():
    assembler = Assembler(Rules(), 0.0)
    assembler.add(value("A", 1.0), Instant(0.0, 0.0))
    before, _ = assembler.snapshot("R1"), assembler.ready()
    assembler.add(value("A", 2.0), Instant(0.0, 0.0))
    ready = assembler.ready()
    assert (set(ready.heard), set(ready.changed), ready.readings) == ({"R1"}, set(), 1)
    assert to_batch(before.batches[0]).sensors["x"].times.tolist() == [1]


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
    assert [c.stop for c in restarted.checks] == [c.stop for c in steady.checks] != []


def run(name, first, stop):
    return [value(name, DATE + time) for time in range(first, stop)]


def lengths(plant):
    return [(name, len(times)) for name, times in plant.times()]


def test_a_whole_batch_that_comes_late_does_not_end_the_running_one():
    late = run("B", 100, 150)
    stream = [*run("A", 0, 50), *run("C", 200, 220), *late[:30], *run("C", 220, 230), *late[30:]]
    plant = Driven([*stream, *run("C", 230, 250)]).flush()
    assert (lengths(plant), plant.assembler.snapshot("R1").running) == ([("A", 50), ("B", 50)], "C")
    assert lengths(plant.add(end("C")).flush())[-1] == ("C", 50)
    assert (plant.refusals, plant.steps) == ([], [])


@pytest.mark.parametrize("period", [1, 10])
def test_an_end_stamped_by_a_slow_clock_makes_no_reading_late(period):
    plant = Driven()
    for turn in range(12):
        if turn == 11:
            plant.add(end("A"), DATE + turn * period - 5)
        plant.add(value("A", DATE + turn * period), DATE + turn * period)
    assert (lengths(plant.flush()), plant.refusals) == ([("A", 12)], [])


@pytest.mark.parametrize("by_tag", [False, True])
def test_a_batch_that_resumes_after_the_timeout_is_told_from_a_reused_id(by_tag):
    rule = BatchRule(by="tag", tag="lot") if by_tag else BatchRule()
    name = None if by_tag else "A"
    start = [tags(DATE - 9, lot=""), tags(DATE, lot="A")] if by_tag else [begin("A", DATE)]
    again = (
        [tags(DATE + 400, lot=""), tags(DATE + 900, lot="A")]
        if by_tag
        else [begin("A", DATE + 900)]
    )
    plant = Driven([*start, *run(name, 0, 20)], batches=rule, idle_timeout=30).flush()
    for reading in [*run(name, 300, 400), *again, *run(name, 900, 920)]:
        plant.add(reading)
        if reading.time == DATE + 399 and not by_tag:
            plant.add(end("A"))
    doubts = [[doubt.reason[:18] for doubt in to_batch(b).doubts] for b in plant.flush().sealed]
    assert doubts == [["the idle timeout c"], ["it resumed after i"], ["the idle timeout c"]]
    assert (lengths(plant), plant.refusals) == ([("A", 20), ("A", 100), ("A", 20)], [])


def begin(batch, time):
    return Reading("R1", batch, time, event="start")


def test_padding_is_trimmed_from_the_names_on_a_reading():
    plant = Driven([value("A\0\0", 1.0, "R1\0", phase="p\0"), value("A", 2.0), end("A\0")]).flush()
    assert (plant.times(), to_batch(plant.sealed[0]).phases) == ([("A", [1, 2])], ((1, "p"),))


def test_readings_of_a_unit_that_never_sends_its_tag_are_refused_in_the_end():
    plant = Driven(batches=BatchRule(by="tag", tag="lot"))
    for time in range(400):
        plant.add(value(None, DATE + time), DATE + time)
    assert plant.refused_readings + plant.idle_readings == 400 > plant.idle_readings
    assert "its tag 'lot' has never been seen" in str(plant.refusals[0])


def test_a_run_of_samples_is_cut_where_the_tag_changes():
    samples = Reading("R1", None, 5.0, "x", period=1.0, samples=[1.0] * 20)
    stream = [tags(0, lot="A"), tags(10, lot="B"), tags(20, lot=""), samples]
    plant = Driven(stream, batches=BatchRule(by="tag", tag="lot")).flush()
    assert (lengths(plant), plant.idle_readings) == ([("A", 5), ("B", 10)], 5)


def test_ends_that_all_come_before_their_ids_still_end_each_batch():
    ends = [tags(DATE + time, lot="") for time in (-100, 100, 300)]
    ids = [tags(DATE, lot="A"), tags(DATE + 200, lot="B")]
    plant = Driven([*ends, *ids, *run(None, 0, 400)], batches=BatchRule(by="tag", tag="lot"))
    assert (lengths(plant.flush()), plant.idle_readings) == ([("A", 100), ("B", 100)], 200)
