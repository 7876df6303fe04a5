"""The daemon's states, on a clock that the test moves."""

import re
from pathlib import Path

import pytest

from monitor.assembly import lifecycle as batch_lifecycle
from monitor.stream.clients.in_process import InProcessMember
from monitor.stream.loop import lifecycle as daemon_lifecycle
from monitor.stream.loop.lifecycle import DaemonState
from monitor.stream.transport import OutOfStep, Unavailable
from producers.replay import readings_of
from tests.support.faults import PLANT
from tests.support.in_process import HandClock, InProcess
from tests.support.rig import expected_events

BATCH = PLANT.batch(100)
READINGS = list(readings_of(BATCH, "values"))


@pytest.fixture
def loop(reference_file, no_waiting):
    """In mid-batch."""
    loop = InProcess(reference_file, HandClock(), idle_timeout=60)
    assert loop.daemon.state is DaemonState.JOINING
    loop.send(READINGS[:40])
    loop.catch_up()
    assert (loop.daemon.state, loop.status.ready) == (DaemonState.RUNNING, True)
    return loop


def pass_time(loop, seconds, step=1):
    for _ in range(seconds // step):
        loop.clock.seconds += step
        loop.daemon.turn()


def failing(error):
    def fail(*_):
        raise error

    return fail


def assert_finishes(loop):
    loop.send(READINGS[40:])
    pass_time(loop, 3)
    assert loop.events("verdicts") == list(expected_events(loop.reference, [BATCH]).values())


def test_silence_is_timed_by_the_clock_that_was_passed_in(loop):
    pass_time(loop, 59)
    assert loop.events("verdicts") == []
    pass_time(loop, 2)
    assert len(loop.events("verdicts")) == 1


def test_an_outage_keeps_the_tasks_and_stops_the_idle_timeout(loop, monkeypatch, caplog):
    caplog.set_level("INFO", "monitor")
    with monkeypatch.context() as outage:
        outage.setattr(loop.cluster, "end_offsets", failing(Unavailable("down")))
        pass_time(loop, 600)
        assert (loop.daemon.state, loop.status.kafka_up) == (DaemonState.AWAY, False)
    pass_time(loop, 30)
    assert (loop.daemon.state, loop.status.ready) == (DaemonState.RUNNING, True)
    assert caplog.messages == ["Kafka is away; waiting for it", "Kafka is back"]
    assert_finishes(loop)


def test_a_failed_commit_and_then_an_outage_in_the_restore_lose_nothing(loop, monkeypatch):
    loop.send(READINGS[40:50])
    with monkeypatch.context() as trouble:
        trouble.setattr(InProcessMember, "commit", failing(OutOfStep("fenced")))
        pass_time(loop, 1)
        assert (loop.daemon.state, loop.status.checkpoint_failures) == (DaemonState.JOINING, 1)
        trouble.setattr(InProcessMember, "committed", failing(Unavailable("down")))
        pass_time(loop, 1)
        assert (loop.daemon.state, loop.status.ready) == (DaemonState.AWAY, False)
    assert_finishes(loop)


def test_a_unit_that_has_left_is_forgotten(loop):
    assert_finishes(loop)
    pass_time(loop, 89 * 86400, step=86400)
    assert "R1" in loop.status.partitions[0].units
    pass_time(loop, 2 * 86400, step=86400)
    assert loop.status.partitions[0].units == {}
    assert not any(key.endswith(b"R1") for key in loop.state())


def test_the_diagrams_in_the_manual_are_the_tables_in_the_code():
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    drawn = set(re.findall(r"(\w+) --> (\w+): (\w+)", page))
    coded = {
        (state.name, target.name, event.name)
        for module in (batch_lifecycle, daemon_lifecycle)
        for (state, event), target in module.TRANSITIONS.items()
        if target is not state
    }
    assert drawn == coded
