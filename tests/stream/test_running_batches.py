"""The daemon and a batch that has not ended: warnings, overruns, and the picture for the page."""

import time
from dataclasses import replace

import msgspec
import pytest

from monitor import fit, save_reference
from monitor.core.events import RunningBatch
from monitor.stream.transport import Denied, Record
from producers.plant import Fault
from producers.replay import encode, readings_of
from tests.support import gateway
from tests.support.faults import PLANT
from tests.support.in_process import HandClock, InProcess
from tests.support.rig import both_clients, expected_events

pytestmark = pytest.mark.usefixtures("no_waiting")


def wait(loop, seconds):
    for _ in range(int(2 * seconds)):
        loop.clock.seconds += 0.5
        loop.daemon.turn()


def send_live(loop, messages):
    """Each is (when it is sent, its key and value)."""
    last = None
    for sent, record in messages:
        wait(loop, 0 if last is None else sent - last)
        loop.cluster.send(Record("p.readings", *record, 0, loop.clock.stamp()))
        last = sent
    wait(loop, 5)


def as_made(readings):
    return [(reading.time, encode(reading)) for reading in readings]


def messages_of(number, *faults):
    return list(readings_of(PLANT.batch(number, faults), "values"))


def picture(loop):
    value = loop.messages("live")[-1].value
    return value and msgspec.msgpack.decode(value, type=RunningBatch)


@pytest.fixture
def loop(reference_file):
    return InProcess(reference_file, HandClock(), grace=1.0)


@pytest.mark.parametrize("is_a_burst", [False, True])
def test_a_warning_comes_while_the_batch_runs_and_is_the_one_that_score_gives(loop, is_a_burst):
    fault = Fault("shape", size=12)
    so_far = as_made(messages_of(100, fault)[:36])  # The fault begins at the 28th reading.
    send_live(loop, [(sent * (not is_a_burst), record) for sent, record in so_far])
    wait(loop, 2)
    (warning,) = loop.events("alarms")
    assert warning == expected_events(loop.reference, [PLANT.batch(100, [fault])])[warning["id"]]
    assert loop.events("verdicts") == []


def test_a_batch_that_goes_silent_is_warned_of_once_though_it_was_warned_before(loop):
    readings = messages_of(100, Fault("level", size=9))
    send_live(loop, as_made(readings[:40]))
    wait(loop, 30)
    assert [event["about"] for event in loop.events("alarms")] == ["readings"]
    for _ in range(2):
        wait(loop, 70)
        loop.restart()
    _, overrun = loop.events("alarms")
    assert (overrun["causes"][0]["chart"], overrun["causes"][0]["phase"]) == ("duration", "react")
    send_live(loop, as_made(readings[40:]))
    assert [event["kind"] for event in loop.events("alarms")][2:] == ["verdict"]


@pytest.mark.parametrize("has_events", [False, True])
def test_silence_at_the_usual_end_is_an_overrun_only_if_the_unit_tells_of_ends(loop, has_events):
    readings = messages_of(100)[1:] + messages_of(101)[1:-1]
    send_live(loop, as_made(r for r in readings if has_events or not r.event))
    wait(loop, 200)
    assert [event["about"] for event in loop.events("alarms")] == ["overrun"] * has_events


def test_readings_that_come_in_bundles_are_no_silence(loop):
    send_live(loop, [((sent // 45 + 1) * 45, own) for sent, own in as_made(messages_of(100))])
    assert loop.events("verdicts", 1)[0]["status"] == "in_control"
    assert [e["summary"] for e in loop.events("alarms")] == []


@pytest.mark.parametrize("late", [("Step", "cool"), ("Lot", "")], ids=["a step", "the end"])
def test_the_first_tag_that_comes_late_raises_no_warning(gateway_reference, late):
    loop = InProcess(
        gateway_reference, HandClock(), gateway.KEPWARE, grace=2.0, batches=gateway.RULE
    )
    rows = gateway.rows_of(100)
    end = next(row.time for row in rows if (row.tag, row.value) == ("Lot", ""))
    rows += [gateway.Row(end + t, end + t, "temp", 20.0) for t in range(70)]
    rows += [gateway.Row(end + t, end + t, "pressure", 0.0) for t in range(70)]
    rows = sorted(
        r._replace(sent=r.sent + 30 * ((r.tag, r.value) == late))
        for r in rows
        if r.tag != "setpoint" or r.value
    )
    send_live(loop, [(row.sent, (b"", row.encoded())) for row in rows])
    assert loop.events("verdicts", 1)[0]["status"] == "in_control"
    assert [e["summary"] for e in loop.events("alarms")] == []


def test_the_picture_follows_the_batch_and_goes_with_it(loop):
    batch, readings = PLANT.batch(100), messages_of(100)
    send_live(loop, as_made(readings[:42]))
    view = picture(loop)
    assert (view.id, view.phase, view.elapsed) == (batch.id, "react", 40)
    assert view.usual == pytest.approx(80, abs=2)
    trace = view.traces["temp"]
    drawn = [(time, value) for time, value in zip(trace.times, trace.values, strict=True) if value]
    assert drawn[-1] == pytest.approx((40, batch.sensors["temp"].values[40]), abs=1.5)
    assert trace.times[-1] == pytest.approx(80, abs=4)
    count = len(loop.messages("live"))
    wait(loop, 10)
    assert len(loop.messages("live")) == count <= 25
    send_live(loop, as_made(readings[42:]))
    assert picture(loop) is None


def test_batches_are_judged_where_the_newer_topics_cannot_be_made(loop):
    def ensure(topic, *plan, create=loop.cluster.ensure):
        if topic in ("p.live", "p.marks"):
            raise Denied(f"cannot create or grow the topic {topic}")
        create(topic, *plan)

    loop.cluster.ensure = ensure
    send_live(loop, as_made(messages_of(100)))
    assert len(loop.events("verdicts", 1)) == 1
    assert [text.partition(":")[0] for text in loop.status.problems.texts()] == [
        "the page cannot draw running batches",
        "marks have no effect",
    ]


@both_clients
def test_an_overrun_of_a_silent_batch_on_a_broker_comes_once_across_a_kill(rig, tmp_path):
    quick = replace(PLANT, period=0.05)
    rig.reference = tmp_path / "quick.json"
    save_reference(fit(map(quick.batch, range(40))).reference, rig.reference)
    daemon, readings = rig.start().ready(), list(readings_of(quick.batch(101), "values"))
    rig.send(readings[:40])
    (overrun,) = rig.events("alarms", 1)
    assert (overrun["kind"], overrun["causes"][0]["chart"]) == ("early_warning", "duration")
    daemon.kill()
    rig.start().ready()
    time.sleep(6)
    rig.send(readings[40:])
    assert rig.events("verdicts", 1)[0]["status"] == "in_control"
    assert rig.events("alarms") == [overrun]
