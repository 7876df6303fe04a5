"""Partitions that stay put through a rebalance carry on, unless another instance has had them."""

import json

import pytest

from monitor.core.options import Limits
from monitor.stream.clients.in_process import InProcessMember
from monitor.stream.loop.lifecycle import DaemonState
from producers.replay import readings_of
from tests.support.faults import PLANT
from tests.support.in_process import HandClock, InProcess
from tests.support.rig import both_clients, expected_events, until

BATCH = PLANT.batch(100)
READINGS = list(readings_of(BATCH, "values"))
INPUT = {("p.readings", 0)}


def last_start(daemon):
    lines = [json.loads(line) for line in daemon.log.splitlines()]
    return [line for line in lines if line["message"] == "running"][-1]


@both_clients
def test_partitions_that_stay_put_carry_on_as_an_instance_joins_and_leaves(rig):
    batches = [PLANT.batch(100 + number, unit=f"R{number}") for number in (0, 1)]

    def send(part):
        for number, batch in enumerate(batches):
            rig.send(list(readings_of(batch, "values"))[part], partition=number)

    first = rig.start().ready()
    send(slice(20))
    until(lambda: first.metric("batchmon_readings_total") >= 70)
    second = rig.start().ready()
    until(lambda: len(last_start(first)["partitions"]) == 1)
    kept = last_start(first)["partitions"]
    assert last_start(first)["carried_on"] == kept
    assert last_start(first)["open_batches"] == 1
    assert last_start(second)["carried_on"] == []
    send(slice(20, 40))
    until(lambda: second.metric("batchmon_readings_total") == 40)
    second.stop()
    until(lambda: len(last_start(first)["partitions"]) == 2)
    assert last_start(first)["carried_on"] == kept
    send(slice(40, None))
    rig.assert_exactly(expected_events(rig.reference, batches))


@pytest.fixture
def loop(reference_file, no_waiting, caplog):
    caplog.set_level("INFO", "monitor")
    loop = InProcess(reference_file, HandClock(), limits=Limits(units=1))
    loop.send(READINGS[:30])
    loop.catch_up()
    return loop


def rebalance(loop, monkeypatch, *changes):
    told = list(changes)
    monkeypatch.setattr(InProcessMember, "rebalanced", lambda _: told.pop(0) if told else None)
    loop.turn_until(lambda: not told and loop.daemon.state is DaemonState.RUNNING)


def assert_finishes(loop, rest):
    loop.send(rest)
    for _ in range(5):
        loop.clock.seconds += 1
        loop.daemon.turn()
    assert loop.events("verdicts") == list(expected_events(loop.reference, [BATCH]).values())
    assert loop.messages("rejects") == []


def test_what_was_fetched_in_the_rebalance_is_fetched_again(loop, monkeypatch, caplog):
    loop.send(READINGS[30:50])
    rebalance(loop, monkeypatch, INPUT)
    assert caplog.records[-1].carried_on == [0]
    assert loop.status.partitions[0].units["R1"].open_batch == BATCH.name
    assert_finishes(loop, READINGS[50:])


def test_a_task_is_given_up_if_another_instance_had_its_partition_between(
    loop, monkeypatch, caplog
):
    asleep = loop.daemon, loop.status
    loop.restart()
    assert_finishes(loop, READINGS[30:])
    loop.daemon, loop.status = asleep
    rebalance(loop, monkeypatch, INPUT)
    assert caplog.records[-1].carried_on == []
    assert_finishes(loop, [])


def test_a_checkpoint_at_the_same_offsets_gives_the_other_instance_away(loop, monkeypatch, caplog):
    asleep = loop.daemon, loop.status
    loop.restart()
    for _ in range(3700):  # Until the idle timeout has closed the batch.
        loop.clock.seconds += 1
        loop.daemon.turn()
    assert len(loop.messages("verdicts")) == 1
    loop.daemon, loop.status = asleep
    rebalance(loop, monkeypatch, INPUT)
    assert (caplog.records[-1].carried_on, caplog.records[-1].open_batches) == ([], 0)


def test_a_partition_that_has_left_no_longer_counts_against_the_limits(loop, monkeypatch, caplog):
    rebalance(loop, monkeypatch, set())
    assert caplog.records[-1].open_batches == 0
    rebalance(loop, monkeypatch, INPUT)
    assert (caplog.records[-1].carried_on, caplog.records[-1].open_batches) == ([], 1)
    assert_finishes(loop, READINGS[30:])
