import pytest

from monitor.assembly.assembler import Assembler
from monitor.assembly.boundaries import BatchRule
from monitor.assembly.rules import Rules
from monitor.errors import Rejected
from monitor.limits import Limits
from monitor.reading import Reading


def value(batch, time, unit="R1", **more):
    return Reading(unit, batch, time, "x", time, **more)


def end(batch, unit="R1"):
    return Reading(unit, batch, event="end")


def fed(readings, **rules):
    assembler = Assembler(Rules(**rules))
    assembler.now = 1.0
    for reading in readings:
        assembler.add(reading, 0.0)
    return assembler


def sealed(assembler):
    return [
        (job.live.name, job.live.finish().sensors["x"].times.tolist()) for job in assembler.jobs
    ]


def test_readings_are_ordered_and_duplicates_dropped_with_units_interleaved():
    assembler = fed(
        [
            value("A", 2.0),
            value("A", 7.0, "R2"),
            value("A", 1.0),
            value("A", 2.0),
            end("A"),
            end("A", "R2"),
        ]
    )
    assembler.tick(2.9)
    assert sealed(assembler) == []
    assembler.tick(3.0)
    assert sealed(assembler) == [("A", [1, 2]), ("A", [7])]
    assert len({job.live.finish().id for job in assembler.jobs}) == 2


def test_the_next_id_ends_a_batch_and_stragglers_have_a_grace_period():
    assembler = fed([value("A", 1.0), value("B", 5.0)])
    assembler.add(value("A", 2.0), 1.9)
    with pytest.raises(Rejected, match="more than the grace period"):
        assembler.add(value("A", 3.0), 2.1)
    assembler.add(end("A"), 2.2)
    assert sealed(assembler) == [("A", [1, 2])]
    assert [live.name for live in assembler.units["R1"].batches] == ["A", "B"]


def test_the_idle_timeout_counts_only_time_that_was_caught_up():
    assembler = fed([value("A", 1.0)], idle_timeout=10)
    assembler.now = 100.0
    assembler.excuse(95.0)
    assembler.tick(100.0)
    assert sealed(assembler) == []
    assembler.tick(106.0)
    assert sealed(assembler) == [("A", [1])]


@pytest.mark.parametrize(
    "between", [[value("B", 5.0)], [end("A"), Reading("R1", "A", 8.0, event="start")]]
)
def test_an_id_can_be_used_again(between):
    assembler = fed([value("A", 1.0), *between, value("A", 9.0), end("A")])
    assembler.flush()
    assert [entry for entry in sealed(assembler) if entry[0] == "A"] == [("A", [1]), ("A", [9])]


def test_an_end_that_overtakes_its_readings_spares_the_running_batch():
    assembler = fed([value("B", 5.0), end("A"), value("A", 1.0)])
    assembler.flush()
    assert sealed(assembler) == [("A", [1])]
    assert assembler.units["R1"].current.name == "B"


def test_phases_recur_and_a_stray_time_is_no_phase():
    phases = [*"aabbaa"]
    readings = [value("A", float(t), phase=phase) for t, phase in enumerate(phases)]
    live = fed([*readings, value("A", -1.0, phase="b")]).units["R1"].current
    assert live.finish().phases == ((0, "a"), (2, "b"), (4, "a (2)"))


@pytest.mark.parametrize(
    ("limit", "reading"),
    [("open_batches", value("B", 2.0, "R2")), ("units", value("B", 2.0, "R2"))],
)
def test_a_limit_on_counts_rejects(limit, reading):
    assembler = fed([value("A", 1.0)], limits=Limits(**{limit: 1}))
    with pytest.raises(Rejected, match=f"limits.{limit}"):
        assembler.add(reading, 0.0)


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
    assembler = fed(stream, batches=BatchRule(**rule))
    assembler.flush()
    assert sealed(assembler) == [(name, list(range(10, 20)))]
    assert (assembler.idle_readings, assembler.refused) == (20, [])


def test_windows_skip_the_one_that_was_half_over():
    assembler = fed(
        [value(None, t) for t in map(float, range(5, 33))],
        batches=BatchRule(by="window", window=10),
    )
    assembler.flush()
    assert sealed(assembler) == [("t10", list(range(10, 20))), ("t20", list(range(20, 30)))]


def test_a_tag_with_bad_quality_keeps_its_last_value():
    stream = [tags(0, lot="A", x=1.0), tags(5, lot=None, x=2.0), tags(9, lot="", x=3.0)]
    assembler = fed(stream, batches=BatchRule(by="tag", tag="lot"))
    assembler.flush()
    assert sealed(assembler) == [("A", [0, 5])]
