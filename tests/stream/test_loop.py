"""What does not depend on the broker: limits, the state's size, reloads and slow scoring."""

import gc
import shutil
import signal
import threading
from types import SimpleNamespace

import pytest

from monitor import fit, save_reference
from monitor.assembly.open_batch import OpenBatch
from monitor.core.events import RunningBatch
from monitor.core.options import Limits
from monitor.core.reading import Reading
from monitor.judging.judge import Judge
from monitor.method.auto.model import AutoReference
from monitor.stream.clients.in_process import InProcessMember
from monitor.stream.transport import OutOfStep, Record
from producers.plant import Fault
from producers.replay import encode, readings_of
from tests.support.faults import PLANT
from tests.support.in_process import InProcess
from tests.support.rig import expected_events, until


def run_of(unit, size, sensor="temp", start=0.0):
    return Reading(unit, "big", start, sensor, period=1.0, samples=[1.0] * size)


@pytest.mark.parametrize(
    ("limit", "size"),
    [("readings_per_batch", 1000), ("sensors_per_batch", 9), ("buffered_bytes", 20_000)],
)
def test_past_a_limit_a_batch_is_unscored_and_other_units_carry_on(reference_file, limit, size):
    loop, batch = InProcess(reference_file, limits=Limits(**{limit: size})), PLANT.batch(100)
    readings = list(readings_of(batch, "values"))
    loop.send([*readings[:40], *(run_of("hog", 300, f"s{i}") for i in range(10))])
    loop.catch_up()
    loop.restart()
    loop.send([*readings[40:], run_of("hog", 5), Reading("hog", "big", event="end")])
    good, hog = sorted(loop.events("verdicts", 2), key=lambda verdict: verdict["unit"])
    assert good == expected_events(reference_file, [batch])[batch.id]
    assert (hog["status"], hog["start"]) == ("unscored", 0)
    assert f"limits.{limit}" in hog["reason"]


def test_restores_leave_no_second_copy_of_an_open_batch(reference_file, monkeypatch, request):
    loop = InProcess(reference_file)
    loop.send([run_of("copied", 100)])
    loop.catch_up()
    loop.send([run_of("copied", 100, start=100.0)])
    commit, failures = InProcessMember.commit, [OutOfStep("in doubt") for _ in range(3)]

    def failing(*arguments):
        if failures:
            raise failures.pop()
        commit(*arguments)

    monkeypatch.setattr(InProcessMember, "commit", failing)
    request.addfinalizer(gc.enable)
    gc.disable()  # In the daemon, a collection of old objects may be months away.
    loop.daemon.run(SimpleNamespace(is_set=lambda: loop.status.readings == 200))
    copies = [own for own in gc.get_objects() if type(own) is OpenBatch and own.unit == "copied"]
    assert not failures and len(copies) == 1


def test_the_default_limits_fit_a_week_of_50_sensors():
    week = 50 * 7 * 86400
    assert Limits().readings_per_batch > week < Limits().buffered_bytes / 16


def test_a_long_batch_is_written_about_twice_and_leaves_nothing(reference_file):
    loop = InProcess(reference_file)
    for step in range(400):
        loop.send([run_of("R1", 100, start=100.0 * step)])
        loop.catch_up()
        if step == 333:
            loop.restart()
    written = sum(len(m.value or b"") for m in loop.messages("state") if b"segment" in m.key)
    assert written < 2.1 * 16 * 40_000
    assert len(loop.state()) < 140
    loop.restart()
    loop.send([Reading("R1", "big", event="end")])
    (verdict,) = loop.events("verdicts", 1)
    assert "stuck at 1 for 40000 readings" in str(verdict["causes"])
    assert not any(b"segment" in key for key in loop.state())


def test_a_large_batch_holds_up_no_other_unit(reference_file, monkeypatch):
    loop, go, conclude = InProcess(reference_file), threading.Event(), Judge.conclude

    def slowly(self, batch, memories):
        assert batch.name != "big" or go.wait(60)
        return conclude(self, batch, memories)

    monkeypatch.setattr(Judge, "conclude", slowly)
    loop.send([run_of("R2", 100_000, start=1e5 * i) for i in range(3)])
    loop.send(readings_of(PLANT.batch(101, unit="R2")))
    loop.send(readings_of(PLANT.batch(100)))
    assert [verdict["unit"] for verdict in loop.events("verdicts", 1)] == ["R1"]
    assert max(len(value) for value in loop.state().values()) <= 500_000
    loop.restart()
    go.set()
    assert [verdict["batch"] for verdict in loop.events("verdicts", 3)] == ["B0100", "big", "B0101"]


def test_a_failure_in_scoring_is_a_verdict(reference_file, monkeypatch):
    loop = InProcess(reference_file)
    monkeypatch.setattr(Judge, "conclude", lambda *_: 1 / 0)
    loop.send(readings_of(PLANT.batch(100)))
    assert "ZeroDivisionError" in loop.events("verdicts", 1)[0]["reason"]


@pytest.mark.parametrize(
    ("method", "broken"),
    [
        ("draw", lambda *_: 1 / 0),
        ("draw", lambda *_: {"temp": object()}),
        ("view", lambda *_: 1 / 0),
        ("view", lambda *_: RunningBatch(id="", unit="R1", batch=object())),
        ("view", lambda *_: RunningBatch(id="", unit="R1", batch="x" * 2_000_000)),
        ("check", lambda *_: 1 / 0),
    ],
)
def test_a_failure_beside_the_verdict_leaves_it_as_it_is(
    reference_file, monkeypatch, method, broken
):
    batch = PLANT.batch(100, [Fault("level", size=9)])
    expected, readings = expected_events(reference_file, [batch]), [*readings_of(batch, "values")]
    loop = InProcess(reference_file)
    monkeypatch.setattr(AutoReference, method, broken)
    loop.send(readings[:40])
    loop.turn_until(lambda: loop.cluster.partitions("p.live") and loop.messages("live"))
    loop.send(readings[40:])
    assert loop.events("verdicts", 1) == [expected[batch.id]]
    assert expected[batch.id]["status"] == "alarm"
    assert len(loop.messages("live")[0].value) < 1_000_000


def test_a_reject_gives_the_reason_and_the_source(reference_file):
    loop = InProcess(reference_file)
    loop.send([Reading("R1", None, 1.0, "temp", 1.0)])
    loop.cluster.send(Record("p.readings", b"k", b"\xff"))
    found = [
        (r["reason"], r["topic"], r["partition"], r["offset"]) for r in loop.events("rejects", 2)
    ]
    assert found == [("no_batch", "p.readings", 0, 0), ("malformed", "p.readings", 0, 1)]


def test_a_dead_sensor_only_delays_an_early_warning(reference_file):
    loop = InProcess(reference_file)
    readings = [r for r in readings_of(PLANT.batch(100), "single") if r.sensor == "temp"][:35]
    for reading in readings:
        loop.cluster.send(Record("p.readings", *encode(reading), stamp=10 * reading.time))
    assert "pressure: sent no usable readings" in loop.events("alarms", 1)[0]["summary"]


def test_references_reload_and_a_bad_file_keeps_the_old(rig, tmp_path):
    rig.reference = shutil.copy(rig.reference, tmp_path / "live.json")
    old = expected_events(rig.reference, [first := PLANT.batch(100)])
    daemon = rig.start().ready()
    rig.reference.write_text("{")
    until(lambda: "the old reference stays" in daemon.log)
    assert daemon.metric("batchmon_reference_reload_success") == 0
    rig.send_batches([first])
    rig.events("verdicts", 1)
    save_reference(new := fit(map(PLANT.batch, range(20)), method="paper").reference, rig.reference)
    until(lambda: daemon.metric("batchmon_reference_info", hash=new.hash))
    assert daemon.metric("batchmon_reference_reload_success") == 1
    daemon.process.send_signal(signal.SIGHUP)
    until(lambda: daemon.log.count("reference loaded") == 2)
    rig.send_batches([second := PLANT.batch(101)])
    rig.assert_exactly(old | expected_events(rig.reference, [second]))
