"""Kafka loses input, or is set up so that it would, and the daemon says so."""

import html
import json
from contextlib import closing

import pytest
from kafka import KafkaAdminClient, TopicPartition

from monitor.core.reading import Reading
from monitor.stream.transport import Record, scan
from producers.replay import encode, readings_of
from tests.support import gateway
from tests.support.faults import PLANT
from tests.support.rig import batchmon, both_clients, get, until


def admin_of(rig):
    return closing(KafkaAdminClient(bootstrap_servers=rig.bootstrap))


def readings(*numbers):
    return [r for number in numbers for r in readings_of(PLANT.batch(number), "values")]


def statuses(rig, count):
    return {verdict["batch"]: verdict["status"] for verdict in rig.events("verdicts", count)}


def make_input_again(rig):
    topic = rig.topics.readings[0]
    old = rig.cluster.topic_id(topic)
    with admin_of(rig) as admin:
        admin.delete_topics([topic])
    until(lambda: rig.cluster.topic_id(topic) != old)
    rig.reconnect()
    rig.topics.create_inputs(rig.cluster)


@both_clients
@pytest.mark.parametrize("is_stopped", [True, False], ids=["stopped", "running"])
def test_an_input_that_is_deleted_and_made_again_is_read_from_its_start(rig, is_stopped):
    daemon = rig.start().ready()
    rig.send(readings(100, 101)[:-30], partition=0)
    until(lambda: daemon.metric("batchmon_readings_total") > 250)
    rig.events("verdicts", 1)
    if is_stopped:
        daemon.stop()
    make_input_again(rig)
    rig.send(readings(102, 103, 104), partition=0)
    daemon = rig.start().ready() if is_stopped else daemon
    good = dict.fromkeys(["B0100", "B0102", "B0103", "B0104"], "in_control")
    assert statuses(rig, 5) == good | {"B0101": "unscored"}
    assert "was deleted and made again" in daemon.log
    assert daemon.metric("batchmon_skipped_messages_total") > 0


@pytest.mark.parametrize("flags", [[], ["--regroup"]], ids=["plain", "regrouped"])
def test_a_batch_that_began_in_a_retention_gap_is_unscored(rig, flags):
    daemon = rig.start(*flags).ready()
    rig.send(readings(100), partition=0)
    rig.events("verdicts", 1)
    daemon.stop()
    later, partition = readings(101, 102), (rig.topics.readings[0], 0)
    rig.send(later[:3], partition=0)
    with admin_of(rig) as admin:
        end = rig.cluster.end_offsets([partition])[partition]
        admin.delete_records({TopicPartition(*partition): end})
    rig.send(later[3:], partition=0)
    daemon = rig.start(*flags)
    assert statuses(rig, 3) == {"B0100": "in_control", "B0101": "unscored", "B0102": "in_control"}
    assert "it began while messages of" in rig.events("verdicts")[1]["reason"]
    until(lambda: daemon.metric("batchmon_skipped_messages_total") == 3)
    assert rig.events("alarms") == []


@pytest.mark.parametrize("flags", [[], ["--regroup"]], ids=["plain", "regrouped"])
def test_what_compaction_has_removed_is_counted_and_blames_no_batch(rig, flags):
    topic, sent = rig.topics.readings[0], readings(100, 101, 102, 103)
    settings = {"cleanup.policy": "compact", "segment.ms": "1000", "min.cleanable.dirty.ratio": "0"}
    rig.cluster.ensure(topic, 1, settings)
    cleaned = len(readings(100, 101)) + 30
    # A record stamped over segment.ms after a segment's first closes that segment.
    rig.send(sent[:cleaned], stamp=1.7e9)
    rig.send(sent[cleaned:], stamp=1.7e9 + 5)

    def kept():
        with closing(rig.cluster.reader()) as reader:
            return len(list(scan(reader, {(topic, 0): 0}, rig.cluster.end_offsets([(topic, 0)]))))

    until(lambda: kept() < len(sent), 120, "compaction")
    daemon = rig.start(*flags)
    assert statuses(rig, 2) == {"B0102": "unscored", "B0103": "in_control"}
    until(lambda: daemon.metric("batchmon_skipped_messages_total") == len(sent) - kept())
    assert rig.events("alarms") == []
    seen = batchmon("inspect", "--bootstrap", rig.bootstrap, "--prefix", rig.prefix)
    for said in (daemon.log, get(daemon.url)[1], seen.stderr):
        assert f"input {topic} is compacted" in said


def test_a_state_topic_that_would_delete_is_refused_with_the_fix(rig):
    rig.cluster.ensure(rig.topics.state, 2, {"cleanup.policy": "delete"})
    daemon = rig.start()
    assert daemon.process.wait(60) == 2
    assert f"the topic {rig.topics.state} has cleanup.policy=delete" in daemon.log
    assert "set cleanup.policy=compact" in daemon.log


def test_a_mistyped_topic_is_reported_with_the_near_name_until_it_has_a_message(rig):
    meant, typed = f"{rig.prefix}.plant-data", f"{rig.prefix}.plant_data"
    rig.cluster.ensure(meant, 2, {})
    inspect = ["inspect", "--bootstrap", rig.bootstrap, "--topic", typed]
    assert f"like names: {meant}" in batchmon(*inspect).stderr
    daemon = rig.start("--topic", typed).ready()
    for said in (daemon.log, get(daemon.url)[1]):
        assert f"{typed} did not exist and had to be created" in said
        assert f"like names: {meant}" in said
    assert f"never had a message; check --prefix or --topic (topics with like names: {meant}" in (
        batchmon(*inspect).stderr
    )
    rig.send_records([Record(typed, *encode(Reading("R1", "A", 1.0, "temp", 1.0)))])
    until(lambda: "had to be created" not in get(daemon.url)[1])


def test_a_missing_tag_idle_units_and_rejects_are_reported(rig):
    misnamed = [r._replace(tag="LotNo") if r.tag == "Lot" else r for r in gateway.rows_of(100)]
    idle = [gateway.Row(0, 1.7e9 + 600 * turn, "temp", 20, "L1.R2") for turn in range(13)]
    idle.insert(0, idle[0]._replace(tag="Lot", value="idle"))
    topic = rig.topics.readings[0]
    daemon = rig.start(*gateway.FLAGS).ready()
    rig.send_records(Record(topic, b"", row.encoded(), 0) for row in misnamed + idle)
    rig.send_records([Record(topic, b"", json.dumps({"values": [{"id": "x"}]}).encode(), 0)])
    until(lambda: daemon.metric("batchmon_rejects_total") == 1)
    assert daemon.metric("batchmon_idle_seconds", unit="L1.R2") == 7200
    kafka = "--bootstrap", rig.bootstrap, "--prefix", rig.prefix
    page = html.unescape(get(daemon.url)[1])
    for said in (daemon.log, page, batchmon("inspect", *kafka, *gateway.FLAGS).stderr):
        assert "L1.R1 has never sent the batch tag 'Lot'" in said
        assert "it has sent LotNo, " in said
        assert "L1.R2 has sent only idle readings for 2.0 hours" in said
        assert "rejected (time)" in said
        assert "it has no time at t" in said
    assert "running, with problems" in page
