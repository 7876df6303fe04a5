"""Ways in which stream processors, and kafka-python, are known to go wrong."""

import signal
import threading
import time
from contextlib import closing
from dataclasses import replace

import pytest
from kafka import KafkaAdminClient, OffsetAndMetadata, TopicPartition

from monitor.core.batch import Doubt
from monitor.core.reading import Reading
from monitor.stream.clients.cluster import KafkaCluster
from monitor.stream.clients.kafka_options import KafkaOptions
from monitor.stream.transport import OutOfStep, Record
from producers.replay import encode, readings_of
from tests.support.faults import PLANT
from tests.support.rig import (
    both_clients,
    expected_events,
    get,
    joined_member,
    open_transaction,
    until,
)

TIMED_OUT = Doubt("end", "likely", "the idle timeout closed it after 2 s of silence")


def halves(number=100, unit="R1"):
    batch = PLANT.batch(number, unit=unit)
    readings = list(readings_of(batch, "values"))
    return batch, readings[:40], readings[40:]


def delete_input(rig):
    partition = (rig.topics.readings[0], 0)
    with closing(KafkaAdminClient(bootstrap_servers=rig.bootstrap)) as admin:
        admin.delete_records(
            {TopicPartition(*partition): rig.cluster.end_offsets([partition])[partition]}
        )


@both_clients
def test_the_last_batch_of_a_quiet_partition_closes_past_a_transaction_marker(rig):
    batch, first, second = halves()
    rig.start(idle_timeout=2).ready()
    producer = open_transaction(rig, rig.topics.readings[0], map(encode, first + second[:-1]))
    producer.commit_transaction()
    producer.begin_transaction()
    producer.send(rig.topics.readings[0], b"aborted, so never seen", partition=0).get()
    producer.abort_transaction()
    producer.close()
    rig.assert_exactly(expected_events(rig.reference, [replace(batch, doubts=(TIMED_OUT,))]))
    assert rig.events("rejects") == []


def test_a_far_future_time_or_stamp_makes_nothing_late(rig):
    batch, first, second = halves()
    rig.start()
    rig.send(first)
    rig.send([Reading("R1", batch.name, 9e9, "temp", 1.0)], stamp=time.time() + 3000)
    rig.send(second)
    rig.send_batches([later := PLANT.batch(101)])
    rig.assert_exactly(expected_events(rig.reference, [batch, later]))
    assert [(r["reason"], r["offset"]) for r in rig.events("rejects")] == [("time", 40)]


def test_an_open_batch_outlives_the_inputs_retention(rig):
    batch, first, second = halves()
    daemon = rig.start().ready()
    rig.send(first, partition=0)
    until(lambda: daemon.metric("batchmon_readings_total") == 78)
    daemon.kill()
    delete_input(rig)
    rig.send(second, partition=0)
    rig.start()
    rig.assert_exactly(expected_events(rig.reference, [batch]))


@both_clients
def test_input_deleted_before_it_was_read_is_reported(rig):
    _, first, second = halves()
    daemon = rig.start(kafka__session_timeout=20).ready()
    rig.send(first, partition=0)
    until(lambda: daemon.metric("batchmon_readings_total") == 78)
    daemon.process.send_signal(signal.SIGSTOP)
    time.sleep(0.5)  # Its last fetch has to come back empty.
    rig.send(second[:10], partition=0)
    delete_input(rig)
    rig.send(second[10:], partition=0)
    daemon.process.send_signal(signal.SIGCONT)
    (verdict,) = rig.events("verdicts", 1)
    assert verdict["status"] == "unscored"
    assert "deleted before they were read" in verdict["reason"]
    until(lambda: daemon.metric("batchmon_skipped_messages_total") == 10)
    assert daemon.log.count("restoring from the last checkpoint") <= 2


def test_a_days_backlog_times_nothing_out_and_keeps_the_grace_period(rig):
    batch, first, second = halves()
    day_ago = time.time() - 86400
    rig.send(first, 0, day_ago)
    filler = (Reading("other", "F", float(t), "temp", 1.0) for t in range(60_000))
    rig.send(filler, 0, day_ago + 1)
    rig.send([*second[:-2], second[-1]], 0, day_ago + 80_000)
    rig.send([second[-2]], 0, day_ago + 80_000.2)
    rig.send([Reading("R1", batch.name, batch.end + 1, "temp", 9e9)], 0, day_ago + 80_001)
    rig.start(idle_timeout=0.2)
    verdicts = {verdict["id"]: verdict for verdict in rig.events("verdicts", 2)}
    assert verdicts[batch.id] == expected_events(rig.reference, [batch])[batch.id]
    assert [reject["reason"] for reject in rig.events("rejects", 1)] == ["late"]
    assert len(rig.events("verdicts")) == 2


def test_a_rebalance_arrives_during_recovery(rig):
    batch, first, second = halves()
    daemon = rig.start().ready()
    rig.send(first, partition=0)
    until(lambda: daemon.metric("batchmon_readings_total") == 78)
    daemon.stop()
    blocker = open_transaction(rig, rig.topics.state, [(b"never committed", b"")])
    one = rig.start(stall_timeout=3)
    until(lambda: one.partitions() == 1, what="partition 1, while 0 is held up")
    until(lambda: "look for a hanging transaction" in one.log)
    assert get(f"{one.url}/readyz")[0] == 503
    two = rig.start()
    until(
        lambda: (
            one.metric("batchmon_partition_stalled") == 0
            and all(
                get(f"{d.url}/metrics")[1].count("batchmon_partition_stalled{") == 1
                for d in (one, two)
            )
        ),
        what="one partition each",
    )
    blocker.abort_transaction()
    blocker.close()
    rig.send(second, partition=0)
    rig.assert_exactly(expected_events(rig.reference, [batch]))


def test_a_stalled_partition_shows_and_times_nothing_out(rig):
    batch, first, second = halves()
    daemon = rig.start(stall_timeout=3, idle_timeout=2).ready()
    rig.send(first, partition=0)
    blocker = open_transaction(rig, rig.topics.readings[0], map(encode, second))
    until(lambda: daemon.metric("batchmon_partition_stalled", partition="0") == 1)
    assert get(f"{daemon.url}/readyz")[0] == 503
    assert daemon.metric("batchmon_lag_messages", partition="0") == len(second)
    blocker.commit_transaction()
    blocker.close()
    rig.assert_exactly(expected_events(rig.reference, [batch]))
    daemon.ready()


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
def test_a_member_that_the_group_has_left_behind_commits_nothing(rig, client):
    rig.topics.create(rig.cluster)
    cluster, partition = (
        KafkaCluster(rig.bootstrap, KafkaOptions(), client),
        (rig.topics.readings[0], 0),
    )
    with closing(cluster), closing(joined_member(cluster, rig)) as member:
        member.commit([Record(rig.topics.verdicts, b"", b"1")], {partition: 1})
        stale, stop = member._generation, threading.Event()

        def join_too():
            with closing(cluster.member(rig.topics.readings, rig.prefix)) as other:
                while not stop.is_set():
                    other.poll(0.1)

        joining = threading.Thread(target=join_too)
        joining.start()
        try:
            until(lambda: (member.poll(0.1), len(member.rebalanced() or ()) == 1)[1])
            current, member._generation = member._generation, stale
            with pytest.raises(OutOfStep):
                member.commit([Record(rig.topics.verdicts, b"", b"2")], {partition: 99})
            member._generation = current
            member.settle()
            member.commit([Record(rig.topics.verdicts, b"", b"3")], {(partition[0], 1): 5})
            assert rig.events("verdicts", 2) == [1, 3]
            assert member.committed([partition]) == {partition: 1}, (
                "the aborted offset was sent again"
            )
        finally:
            stop.set()
            joining.join()


def test_kafka_python_sends_an_aborted_transactions_offsets_again(rig):
    """Why a failed commit gets a new producer. If this fails, the client has been mended."""
    rig.topics.create(rig.cluster)
    first, second = (TopicPartition(rig.topics.readings[0], number) for number in (0, 1))
    with closing(joined_member(rig.cluster, rig)) as member:
        producer = member._producer
        producer.begin_transaction()
        stale = member._generation._replace(generation_id=member._generation.generation_id + 7)
        with pytest.raises(Exception, match=r"Generation|CommitFailed"):
            producer.send_offsets_to_transaction({first: OffsetAndMetadata(9, "", -1)}, stale)
        producer.abort_transaction()
        member.commit([], {second: 1})
        assert member.committed([first, second]) == {first: 9, second: 1}


def test_a_unit_on_two_partitions_is_reported_across_instances(rig):
    _, first, second = halves()
    daemons = [rig.start().ready(), rig.start().ready()]
    until(lambda: [daemon.partitions() for daemon in daemons] == [1, 1])
    rig.send(first, partition=0)
    rig.send(second[:-1], partition=1)
    until(lambda: all(daemon.metric("batchmon_split_units") == 1 for daemon in daemons))
    rig.send(second[-1:], partition=1)
    (verdict,) = rig.events("verdicts", 1)
    assert verdict["status"] == "unscored"
    assert "partitions 1 and 0; key every message by its unit" in verdict["reason"]


def test_more_partitions_in_mid_batch(rig):
    _, first, second = halves()
    daemon = rig.start(idle_timeout=8).ready()
    rig.send(first, partition=0)
    rig.cluster.ensure(rig.topics.readings[0], 3, {})
    until(lambda: daemon.partitions() == 3)
    later = PLANT.batch(101)
    with closing(rig.cluster.writer()) as writer:
        for reading in [*second, *readings_of(later)]:
            writer.send(Record(rig.topics.readings[0], *encode(reading), 2))
    verdicts = rig.events("verdicts", 3)
    assert sorted((v["batch"], v["status"]) for v in verdicts) == [
        ("B0100", "unscored"),
        ("B0100", "unscored"),
        ("B0101", "in_control"),
    ]
    assert rig.cluster.partitions(rig.topics.state) == 3
