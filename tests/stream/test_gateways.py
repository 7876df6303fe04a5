"""From each gateway's raw messages, through the broker, to the verdict of the clean batch."""

import json
import time
from dataclasses import replace
from itertools import chain

import pytest
from kafka import KafkaAdminClient, KafkaProducer

from monitor import fit, load_reference, save_reference
from monitor.ingest.messages.mapping import Mapping
from monitor.stream.transport import Record
from producers.plant import Fault
from producers.replay import encode, readings_of
from tests.support.faults import PLANT
from tests.support.in_process import InProcess
from tests.support.rig import batchmon, both_clients, expected_events, until


def tags_of(batch):
    """(Time, tag, value) as a gateway sends them: on change, and behind the readings."""
    phase = None
    for number, row in enumerate(list(readings_of(batch, "values"))[1:-1]):
        yield from ((row.time, tag, value) for tag, value in row.values.items())
        if not number:
            yield row.time, "BatchId", batch.name
        if row.phase != phase:
            yield row.time, "Step", (phase := row.phase)
    yield batch.end + 1, "BatchId", "IDLE"
    yield batch.end + 2, "temp", 20.0


def telegraf(at, tag, value):
    fields = {tag: value, "Quality": "The operation succeeded. StatusGood (0x0)"}
    metric = {"name": "opcua", "tags": {"unit": "R1"}, "fields": fields, "timestamp": int(at)}
    return None, json.dumps({"metrics": [metric]}), []


def influx(at, tag, value):
    line = rf'opcua,unit=R1,id=ns\=3;s\={tag} {tag}={json.dumps(value)},Quality="OK (0x0)"'
    return None, f"{line} {int(at)}000000000\n", []


def kepware(at, tag, value):
    item = {"id": f"Line1.R1.{tag}", "v": value, "q": True, "t": int(at * 1000)}
    return None, json.dumps({"timestamp": int(at * 1000) + 150, "values": [item]}), []


def umh(at, tag, value):
    payload = json.dumps({"value": value, "timestamp_ms": int(at * 1000)})
    return f"umh.v1.acme.r1._historian.{tag}", payload, [("opcua_attr_statuscode", b"Good")]


def connect(at, tag, value):
    payload = {"tags": {tag: value}, "timestamp": int(at * 1000)}
    return '{"schema":null,"payload":"R1"}', json.dumps({"schema": {}, "payload": payload}), []


@pytest.mark.parametrize(
    ("gateway", "unit", "codec"),
    [
        (telegraf, "R1", "gzip"),
        (influx, "R1", "snappy"),
        (kepware, "Line1.R1", "lz4"),
        (umh, "acme.r1", "zstd"),
        (connect, "R1", None),
    ],
)
def test_a_preset_with_the_id_as_a_tag_across_a_restart(rig, gateway, unit, codec):
    batches = [PLANT.batch(100, unit=unit), PLANT.batch(101, [Fault("shape", size=9)], unit=unit)]
    messages = [gateway(*tag) for batch in batches for tag in tags_of(batch)]
    flags = f"--preset {gateway.__name__} --batch-by tag --batch-tag BatchId --phase-tag Step"
    producer = KafkaProducer(bootstrap_servers=rig.bootstrap, compression_type=codec, linger_ms=50)
    for part in (messages[:200], messages[200:]):
        daemon = rig.start(*flags.split()).ready()
        for key, value, headers in part:
            producer.send(rig.topics.readings[0], value.encode(), key and key.encode(), headers, 0)
        producer.flush()
        if len(part) == 200:
            until(lambda d=daemon: d.metric("batchmon_readings_total") > 170)
            daemon.stop()
    producer.close()
    rig.assert_exactly(expected_events(rig.reference, batches))
    assert rig.events("rejects") == []


@both_clients
def test_a_backlog_in_two_topics_is_merged_in_order(rig):
    batches = [PLANT.batch(number) for number in range(100, 104)]
    rig.topics = replace(rig.topics, readings=(f"{rig.prefix}.ids", f"{rig.prefix}.sensors"))
    tags = [tag for batch in batches for tag in tags_of(batch)]
    shift = time.time() - 5000 - tags[0][0]
    rig.send_records(
        Record(
            rig.topics.readings[tag[1].islower()],
            b"R1",
            telegraf(*tag)[1].encode(),
            None,
            tag[0] + shift,
        )
        for tag in tags
    )
    flags = "--preset telegraf --batch-by tag --batch-tag BatchId --phase-tag Step"
    rig.start(*flags.split(), "--topic", rig.topics.readings[0], "--topic", rig.topics.readings[1])
    rig.assert_exactly(expected_events(rig.reference, batches))


def test_tags_scattered_by_their_keys_are_reported_with_the_fix(rig):
    rig.start(*"--preset umh --batch-by tag --batch-tag BatchId".split()).ready()
    rig.send_records(
        Record(rig.topics.readings[0], key.encode(), value.encode(), int(key.endswith("temp")))
        for key, value, _ in (umh(*tag) for tag in tags_of(PLANT.batch(100)))
    )
    (verdict,) = rig.events("verdicts", 1)
    assert verdict["status"] == "unscored"
    assert "key every message by its unit" in verdict["reason"]


def test_fit_and_inspect_read_the_topic_and_leave_the_group_alone(rig, tmp_path):
    batches = [PLANT.batch(number) for number in range(16)]
    # The records are stamped with their readings' times, which are older than a usual retention.
    rig.cluster.ensure(rig.topics.readings[0], 2, {"retention.ms": "-1"})
    rig.send_records(
        Record(rig.topics.readings[0], *encode(reading), None, reading.time)
        for batch in batches
        for reading in readings_of(batch, "values")
    )
    rig.send_records([Record(rig.topics.readings[0], b"R1", b"nonsense")])
    kafka = ["--bootstrap", rig.bootstrap, "--prefix", rig.prefix]
    stretch = ["--since", batches[1].start + 30, "--until", batches[14].start + 30]
    done = batchmon("fit", *kafka, *stretch, "-o", tmp_path / "topic.json")
    assert "2 batches reach outside the stretch" in done.stderr

    assert load_reference(tmp_path / "topic.json").hash == fit(batches[2:14]).reference.hash
    seen = batchmon("inspect", *kafka)
    assert "Units: R1" in seen.stdout
    assert "heat, react, cool" in seen.stdout
    assert "1 messages rejected (malformed)" in seen.stderr

    admin = KafkaAdminClient(bootstrap_servers=rig.bootstrap)
    assert rig.prefix not in str(admin.list_groups())
    admin.close()


def test_inspect_says_so_if_retention_has_deleted_every_message(rig):
    rig.send(readings_of(batch := PLANT.batch(100)), 0, batch.start)
    partition = rig.topics.readings[0], 0
    until(lambda: rig.cluster.first_offsets([partition])[partition], what="retention")
    seen = batchmon("inspect", "--bootstrap", rig.bootstrap, "--prefix", rig.prefix)
    assert "retention has deleted every message" in seen.stderr


@pytest.mark.parametrize("flags", [[], ["--regroup"]])
def test_a_bad_item_in_every_message_costs_no_reading(rig, flags):
    batch = PLANT.batch(100, unit="Line1.R1")
    values = [json.loads(kepware(*tag)[1]) for tag in tags_of(batch)]
    for value in values:
        value["values"].insert(0, {"id": "_System._Time_Second", "v": 1, "q": True})
    rig.send_records(Record(rig.topics.readings[0], b"", json.dumps(v).encode(), 0) for v in values)
    rig.start(
        *"--preset kepware --batch-by tag --batch-tag BatchId --phase-tag Step".split(), *flags
    )
    rig.assert_exactly(expected_events(rig.reference, [batch]))
    assert len(rig.events("rejects", len(values))) == len(values)


def test_a_reference_with_a_lone_sensor_called_value_goes_on_working(tmp_path):
    def lone(number):
        batch = PLANT.batch(number)
        return replace(batch, sensors={"value": batch.sensors["temp"]}, phases=())

    def lines_of(batch, measurement="temp"):
        own = batch.sensors["value"]
        for at, value in zip(own.times, own.values, strict=True):
            yield f"{measurement},unit=R1,batch={batch.name} value={value} {at * 1000:.0f}"

    save_reference(fit(map(lone, range(40))).reference, reference := tmp_path / "value.json")
    (tmp_path / "day.LP").write_text("\n".join(lines_of(lone(100))))
    done = batchmon(
        "score", tmp_path / "day.LP", "--preset", "influx", "--reference", reference, "--json"
    )
    verdict = json.loads(done.stdout)
    assert (verdict["status"], list(verdict["sensors"])) == ("in_control", ["value"])

    loop = InProcess(reference, mapping=Mapping(preset="influx"))
    for line in chain(
        lines_of(lone(100)), *zip(lines_of(lone(101)), lines_of(lone(101), "ph"), strict=True)
    ):
        loop.cluster.send(Record("p.readings", b"R1", line.encode()))
    assert loop.events("verdicts", 1)[0]["p_value"] == verdict["p_value"]
    loop.turn_until(
        lambda: any(
            text.startswith("two series land on the sensor 'value'")
            for text in loop.status.problems.texts()
        )
    )
