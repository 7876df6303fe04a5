"""Sparkplug B through a real Mosquitto and a real Kafka, and the configs that `inspect` prints."""

import json
import socket
import subprocess
import tomllib
from contextlib import closing

import paho.mqtt.client as mqtt
import pytest
from kafka import KafkaAdminClient, TopicPartition

from deploy.broker.local import free_port
from monitor import load_reference
from monitor.stream.readback.input_batches import last_messages
from monitor.stream.topics import partitions_of
from monitor.stream.transport import Record
from producers.plant import Fault
from tests.support import gateway
from tests.support.needs import tool
from tests.support.rig import batchmon, expected_events, until
from tests.support.sparkplug import Node, edited

FLAGS = "--preset sparkplug --batch-by tag --batch-tag Lot --phase-tag Step".split()


@pytest.fixture
def bridge(rig, tmp_path):
    """Publishes to Mosquitto, and copies what a subscriber gets to Kafka, keyed by its topic."""
    port, received = free_port(), []
    (tmp_path / "m.conf").write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 0\n"
    )
    command = [tool("mosquitto", "/usr/sbin/mosquitto"), "-c", tmp_path / "m.conf"]
    broker = subprocess.Popen(command, stderr=subprocess.DEVNULL)

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def send(messages):
        for topic, payload in messages:
            node.publish(topic, payload, qos=1)
        until(lambda: len(received) == len(messages))
        rig.send_records(
            Record(rig.topics.readings[0], m.topic.encode(), m.payload) for m in received
        )
        received.clear()

    node, listener, subscribed = mqtt.Client(), mqtt.Client(), []
    try:
        until(listens)
        listener.on_message = lambda client, data, message: received.append(message)
        listener.on_subscribe = lambda *_: subscribed.append(True)
        for client in (node, listener):
            client.connect("127.0.0.1", port)
            client.loop_start()
        listener.subscribe("spBv1.0/#", qos=1)
        until(lambda: subscribed)
        yield send
    finally:
        for client in (node, listener):
            client.disconnect()
            client.loop_stop()
        broker.kill()
        broker.wait()


def with_units(sent):
    def change(payload):
        for metric in payload.metrics:
            metric.properties.keys.append("engUnit")
            metric.properties.values.add(type=12, string_value="kPa")

    return [edited(own, change) if "DBIRTH" in own[0] else own for own in sent]


def delete_all_input(rig):
    ends = rig.cluster.end_offsets(partitions_of(rig.cluster, rig.topics.readings[0]))
    with closing(KafkaAdminClient(bootstrap_servers=rig.bootstrap)) as admin:
        admin.delete_records({TopicPartition(*own): end for own, end in ends.items()})


def test_births_on_other_partitions_outlast_a_kill_and_the_inputs_retention(
    rig, bridge, gateway_reference
):
    rig.reference, faults = gateway_reference, {103: [Fault("level", size=9)]}
    rig.cluster.ensure(rig.topics.readings[0], 5, {})
    own = (
        gateway.rows_of(n, faults.get(n, ()), unit=u)
        for u in ("A.1", "A.2")
        for n in range(100, 104)
    )
    rows = sorted((row for part in own for row in part), key=lambda row: row.time)
    sent = with_units(list(Node().sending(rows)))
    bridge(sent[:500])
    first = rig.start(*FLAGS)
    rig.events("verdicts", 2)
    until(lambda: first.metric("batchmon_lag_messages") == 0)
    homes = {m.key.split(b"/")[2]: m.partition for m in input_of(rig) if m.key.endswith(b"A.1")}
    assert homes[b"DBIRTH"] != homes[b"DDATA"]
    first.kill()
    delete_all_input(rig)
    for _ in range(2):
        rig.start(*FLAGS)
    bridge(sent[500:])
    batches = gateway.read(rows).batches
    batches = [batch.with_units(dict.fromkeys(batch.sensors, "kPa")) for batch in batches]
    rig.assert_exactly(expected_events(gateway_reference, batches))
    assert "kPa" in json.dumps(rig.events("alarms"))
    assert rig.events("rejects") == []

    flags = [*FLAGS, "--bootstrap", rig.bootstrap]
    seen = batchmon("inspect", *flags, "--prefix", rig.prefix)
    assert batches[-1].name in seen.stdout and "rejected" not in seen.stderr
    stranger = batchmon("inspect", *flags, "--topic", rig.topics.readings[0], "--prefix", "other")
    assert "no known birth of plant/edge/A." in stranger.stderr


def input_of(rig):
    return last_messages(rig.cluster, rig.topics.readings[0], 10_000)


def printed_config(rig, tmp_path, *flags):
    where = "--bootstrap", rig.bootstrap, "--topic", rig.topics.readings[0]
    done = batchmon("inspect", *where, *flags)
    text = done.stdout.partition("\n\n")[0]
    (tmp_path / "c.toml").write_text(text)
    assert "rejected" not in done.stderr
    return tomllib.loads(text), done.stdout


def test_inspect_finds_births_from_before_its_look_and_a_config_that_fits(rig, tmp_path):
    rows = [row for number in range(20) for row in gateway.rows_of(number)]
    topic = rig.topics.readings[0]
    rig.cluster.ensure(topic, 1, {})
    rig.send_records(Record(topic, key.encode(), value) for key, value in Node().sending(rows))
    config, shown = printed_config(rig, tmp_path, "--last", "400")
    assert config["mapping"] == {"preset": "sparkplug"}
    assert config["batches"] == {"by": "tag", "tag": "Lot"}
    assert gateway.REACTOR.batch(19).name in shown
    flags = "--config", tmp_path / "c.toml", "--bootstrap", rig.bootstrap, "-o", tmp_path / "r.json"
    assert "Read 20 batches" in batchmon("fit", *flags).stderr
    assert set(gateway.REACTOR.batch(0).sensors) < set(
        load_reference(tmp_path / "r.json").sensor_names
    )


def test_inspect_sees_that_bare_values_need_regrouping(rig, tmp_path):
    rows, topic = gateway.rows_of(0), rig.topics.readings[0]
    rig.cluster.ensure(topic, 4, {"retention.ms": "-1"})
    rig.send_records(
        Record(topic, f"plant/R1/{r.tag}".encode(), str(r.value or "0").encode(), stamp=r.time)
        for r in rows
    )
    config, shown = printed_config(rig, tmp_path)
    assert (config["mapping"], config["regroup"]) == ({"preset": "mqtt"}, True)
    assert gateway.REACTOR.batch(0).name in shown
