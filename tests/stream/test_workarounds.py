"""Each test here fails without one of the patches in `workarounds.py`."""

import signal
import struct
import threading
import time
from contextlib import closing, suppress
from functools import partial

import pytest
from kafka import KafkaProducer, TopicPartition
from kafka.consumer.fetcher import Fetcher
from kafka.protocol.admin import DescribeClusterResponse
from kafka.protocol.consumer import IsolationLevel
from kafka.record import MemoryRecords, MemoryRecordsBuilder
from kafka.record.util import calc_crc32c

from deploy.broker.local import Node, free_port
from monitor.stream.clients.cluster import KafkaCluster
from monitor.stream.clients.kafka_options import KafkaOptions
from monitor.stream.clients.record_batches import as_fetched, unpack
from monitor.stream.clients.workarounds import BatchwiseRecords
from monitor.stream.transport import OutOfStep, Record, Unavailable
from producers.replay import encode, readings_of
from tests.support.faults import PLANT
from tests.support.rig import batchmon, expected_events, joined_member, until

TRANSACTIONAL, CONTROL = 0x10, 0x20


class NotUtf8(str):
    def encode(self, *_):
        return b"\xff"


def emptied_batch(offset, attributes):
    """What the log cleaner leaves of a producer's last batch: its header alone."""
    checked = struct.pack(">hiqqqhii", attributes, 0, -1, 1_800_000_000_000, 7, 0, -1, 0)
    return struct.pack(">qiibI", offset, 9 + len(checked), 0, 2, calc_crc32c(checked)) + checked


def batch_of(offset, *headers):
    builder = MemoryRecordsBuilder(2, 0, 1 << 20)
    for own in headers:
        builder.append(1_800_000_000_000, b"key", b"value", own)
    builder.close()
    return struct.pack(">q", offset) + bytes(builder.buffer())[8:]


def fetched(data, is_batchwise):
    """(The records, the position after them), by the group member's way or the plain reader's."""
    partition = TopicPartition("t", 0)
    kind = partial(BatchwiseRecords, unpack) if is_batchwise else Fetcher.PartitionRecords
    records = kind(0, partition, MemoryRecords(data), isolation_level=IsolationLevel.READ_COMMITTED)
    taken = records.take(100)
    if is_batchwise:
        taken = list(map(as_fetched(partition, taken).message, range(len(taken))))
    return taken, records.next_fetch_offset


@pytest.mark.parametrize("is_batchwise", [False, True])
@pytest.mark.parametrize("attributes", [TRANSACTIONAL | CONTROL, TRANSACTIONAL])
def test_batches_that_the_log_cleaner_has_emptied_are_stepped_over(is_batchwise, attributes):
    data = emptied_batch(0, attributes) + batch_of(5, []) + emptied_batch(9, attributes)
    records, position = fetched(data, is_batchwise)
    assert ([record.offset for record in records], position) == ([5], 10)


@pytest.mark.parametrize("is_batchwise", [False, True])
def test_a_header_name_that_is_not_utf8_costs_only_that_records_headers(is_batchwise):
    sound = [("quality", b"Good")]
    records, _ = fetched(batch_of(0, sound, [(NotUtf8("x"), b""), *sound], sound), is_batchwise)
    assert [(r.offset, r.key, r.value, list(r.headers)) for r in records] == [
        (0, b"key", b"value", sound),
        (1, b"key", b"value", []),
        (2, b"key", b"value", sound),
    ]


@pytest.mark.parametrize(
    ("rig", "flags"),
    [("kafka-python", []), ("confluent", []), ("kafka-python", ["--regroup"])],
    indirect=["rig"],
)
def test_such_headers_on_every_message_stop_no_reader(rig, flags):
    """It takes many, since Python optimises a call only once it has been made often."""
    batches = [PLANT.batch(100), PLANT.batch(101)]
    rig.topics.create_inputs(rig.cluster)
    with closing(KafkaProducer(bootstrap_servers=rig.bootstrap)) as producer:
        for key, value in (encode(r) for batch in batches for r in readings_of(batch, "values")):
            producer.send(rig.topics.readings[0], value, key, [(NotUtf8("x"), b"")])
    daemon = rig.start(*flags)
    rig.assert_exactly(expected_events(rig.reference, batches), 30)
    assert rig.events("rejects") == []
    assert '"error"' not in daemon.log
    seen = batchmon("inspect", "--bootstrap", rig.bootstrap, "--prefix", rig.prefix)
    assert "Read 2 batches" in seen.stderr


def test_confluent_gives_such_a_message_no_headers_however_often_it_is_asked(rig):
    rig.topics.create(rig.cluster)
    partition = rig.topics.readings[0], 0
    with closing(KafkaProducer(bootstrap_servers=rig.bootstrap)) as producer:
        producer.send(partition[0], b"{}", headers=[(NotUtf8("x"), b"")], partition=0)
    cluster = KafkaCluster(rig.bootstrap, KafkaOptions(), "confluent")
    with closing(cluster), closing(joined_member(cluster, rig)) as member:
        member.seek(partition, 0)
        member.pause(partition, False)
        (run,) = until(lambda: member.poll(0.1))
        assert {len(run.message(0).headers) for _ in range(100)} == {0}


def test_a_cluster_is_described_though_its_answer_has_no_endpoint_type():
    """`test_versions.py` has this on a real broker."""
    answer = DescribeClusterResponse[0](cluster_id="c", controller_id=1, brokers=[])
    assert DescribeClusterResponse[0].decode(answer.encode()).to_dict().pop("endpoint_type") is None


def test_a_client_that_cannot_start_leaves_no_thread_running():
    before = set(threading.enumerate())
    options = KafkaOptions(kafka_python={"bootstrap_timeout_ms": 200})
    cluster = KafkaCluster(f"127.0.0.1:{free_port()}", options)
    for connect in (cluster.topic_names, cluster.reader, cluster.writer):
        with pytest.raises(Unavailable):
            connect()
    until(lambda: set(threading.enumerate()) <= before, 10, "the threads to end")


def test_asking_for_a_topic_does_not_create_it(rig):
    with suppress(Unavailable):
        rig.cluster.end_offsets([(rig.topics.state, 0)])
    assert rig.topics.state not in rig.cluster.topic_names()


def test_commits_and_writers_give_up_when_the_broker_hangs(java, tmp_path, rig, monkeypatch):
    node = Node(tmp_path / "kafka")
    node.start()
    try:
        options = KafkaOptions(transaction_timeout=2)
        clusters = [KafkaCluster(node.address, options, c) for c in ("kafka-python", "confluent")]
        rig.topics.create(clusters[0])
        members = []
        for cluster in clusters:
            rig.prefix += "x"
            members.append(joined_member(cluster, rig))
        writer, record = clusters[0].writer(), Record(rig.topics.verdicts, b"", b"1")
        writer.send(record)
        writer.flush()
        node.signal(signal.SIGSTOP)
        for member in members:
            with pytest.raises(OutOfStep):
                member.commit([], {(rig.topics.readings[0], 0): 1})
        monkeypatch.setattr("monitor.stream.clients.python_clients._FLUSH_SECONDS", 0.5)
        writer.send(record)
        with pytest.raises(Unavailable):
            writer.close()
    finally:
        node.kill()
    for client in (*members, *clusters):
        client.close()


def test_a_join_for_new_partitions_is_finished_though_it_ends_between_two_polls(rig):
    rig.topics.create(rig.cluster)
    cluster = KafkaCluster(rig.bootstrap, KafkaOptions(session_timeout=3))
    with closing(cluster), closing(cluster.member(rig.topics.readings, rig.prefix)) as member:
        poll = member._consumer.poll
        member._consumer.poll = lambda wait: (poll(wait), time.sleep(0.3))[0]
        for count in (2, 3):
            cluster.ensure(rig.topics.readings[0], count, {})
            until(lambda n=count: member.poll(0) or len(member.rebalanced() or ()) == n, 30)
