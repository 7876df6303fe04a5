"""What MQTT bridges and Debezium send, and the config that is found for each."""

import base64
import json
import tomllib
from io import BytesIO
from zoneinfo import ZoneInfo

import fastavro
import pytest

from monitor.assembly.rules import BatchRule, Rules
from monitor.core.options import Limits
from monitor.core.reading import as_number
from monitor.ingest.messages.avro import AvroReader
from monitor.ingest.messages.choosing import decoder_for
from monitor.ingest.messages.collector import Collector
from monitor.ingest.messages.decoder import DecodingContext
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message
from monitor.ingest.messages.recognition import recognise

T = 1797800000
ROW = {"ts": T * 1000, "batch": "B1", "temp": -5, "press": 100.5}
BOTH = {("R1", "temp"): -5, ("R1", "press"): 100.5}
ISO = "2026-12-20T20:53:20"


def in_base64(content):
    raw = content if isinstance(content, bytes) else json.dumps(content).encode()
    return base64.b64encode(raw).decode()


def message(key, value, headers=(), stamp=T):
    raw = value if isinstance(value, bytes | None) else json.dumps(value).encode()
    key = json.dumps(key) if isinstance(key, dict) else key
    return Message("t", 0, 0, stamp, key and key.encode(), raw, headers)


def context(zone=None):
    return DecodingContext(zone=zone and ZoneInfo(zone))


def values_in(messages, mapping, zone=None):
    decoder, found = decoder_for(Mapping(**mapping), Limits(), context(zone)), {}
    for own in messages:
        readings, reject = decoder.read(own)
        assert reject is None
        assert all(reading.time == T for reading in readings)
        found |= {(r.unit, name): as_number(x) for r in readings for name, x in r.values.items()}
    return found


def change(after, op="c"):
    return {"before": None, "after": after, "source": {"ts_ms": 1}, "op": op, "ts_ms": 2}


def each_by_itself(form):
    return [form(sensor, ROW[sensor]) for sensor in ("temp", "press")]


TABLE_ROW = ROW | {"n": 7, "unit": "R1", "ts": T * 10**6}
FORMS = {
    "a bare value": each_by_itself(lambda s, x: message(f"plant/R1/{s}", x)),
    "the topic in a header": each_by_itself(
        lambda s, x: message("gw", x, [("mqtt.topic", f"plant/R1/{s}".encode())])
    ),
    "a value with its unit": each_by_itself(
        lambda s, x: message(f"plant/R1/{s}", {"value": x, "unit": "bar", "timestamp": T})
    ),
    "an object": [message("plant/R1", ROW)],
    "a row that names its unit": [message("plant/data", ROW | {"unit": "R1"})],
    "JSON in a string": [
        message("gw", {"topic": "plant/R1", "qos": 1, "payload": json.dumps(ROW), "timestamp": 5})
    ],
    "a bare value in an envelope": each_by_itself(
        lambda s, x: message(
            "gw", {"topic": f"a/R1/{s}", "payload": str(x), "timestamp": T * 1000}, stamp=1
        )
    ),
    "base64": [message("plant/R1", {"schema": {"type": "bytes"}, "payload": in_base64(ROW)})],
    "a bare value in base64": each_by_itself(
        lambda s, x: message(f"a/R1/{s}", {"schema": {"type": "bytes"}, "payload": in_base64(x)})
    ),
    "Telegraf's MQTT input": each_by_itself(
        lambda s, x: message(
            "gw",
            {
                "name": "mqtt_consumer",
                "tags": {"host": "gw", "topic": f"plant/R1/{s}"},
                "fields": {"value": x},
                "timestamp": T,
            },
        )
    ),
    "decimal commas": [message("R1", ROW | {"press": "100,5"})],
    "local times": [message("R1", {"Time": ISO, "temp": -5, "press": 100.5})],
    "Debezium": [
        message({"n": 7}, change(TABLE_ROW)),
        message({"n": 7}, change(None, "d")),
        message({"n": 7}, None),
    ],
    "Debezium's decimals": [
        message({"n": 7}, change(TABLE_ROW | {"temp": {"scale": 2, "value": "/gw="}}))
    ],
    "Debezium, with a schema": [
        message({"schema": {}, "payload": {"n": 7}}, {"schema": {}, "payload": change(TABLE_ROW)})
    ],
    "Debezium, flattened": [
        message({"n": 7}, TABLE_ROW | {"__op": "c", "__deleted": "false"}),
        message({"n": 7}, TABLE_ROW | {"temp": 0, "__op": "d", "__deleted": "true"}),
    ],
    "Home Assistant": each_by_itself(
        lambda s, x: message(
            "x", {"entity_id": f"sensor.R1_{s}", "state": str(x), "last_changed": f"{ISO}+00:00"}
        )
    ),
    "line protocol": [message(None, f"m,unit=R1 temp=-5,press=100.5 {T}".encode())],
    "Kepware": each_by_itself(
        lambda s, x: message(None, {"values": [{"id": f"L.R1.{s}", "v": x, "t": T * 1000}]})
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_config_that_is_found_reads_the_messages(form):
    settings = tomllib.loads(recognise(FORMS[form], Limits(), context).as_toml())
    found = values_in(FORMS[form], settings["mapping"], settings.get("timezone"))
    assert {(unit[-2:], name): x for (unit, name), x in found.items()} == BOTH


@pytest.mark.parametrize("form", [own for own in FORMS if own[0] not in "HK" and own[:4] != "line"])
def test_the_presets(form):
    preset = "debezium" if "Debezium" in form else "mqtt"
    assert values_in(FORMS[form], {"preset": preset}, "UTC") == BOTH


@pytest.mark.parametrize(
    "value", [{"unit": "R1", "time": T, "values": {"x": 1}}, b"\x01\x02", b"hi"]
)
def test_no_config_is_found_for_our_own_messages_or_for_nonsense(value):
    assert recognise([message("R1", value)], Limits(), context) is None


def test_a_gateways_message_is_rejected_with_the_way_to_its_config():
    reject = decoder_for(None, Limits()).read(FORMS["Debezium"][0]).reject
    assert "batchmon inspect" in str(reject)


def test_a_mapping_of_ones_own_reads_bare_values_and_strings():
    bare = {"tag": "$key", "pattern": r"\w+/(?P<unit>\w+)/(?P<sensor>\w+)", "value": "."}
    assert values_in(FORMS["a bare value"], bare | {"time": "$timestamp"}) == BOTH
    inside = {"unit": "=R1", "values": "payload", "time": "payload.ts", "batch": "payload.batch"}
    assert values_in(FORMS["JSON in a string"], inside) == BOTH


def test_nested_sensors_are_named_by_their_paths():
    row = {"ts": T, "Jacket": {"temp": -5, "Pump": {"on": "ON"}}, "Head": {"temp": {"value": 3}}}
    assert values_in([message("R1", row)], {"preset": "mqtt"}) == {
        ("R1", "Jacket.temp"): -5,
        ("R1", "Jacket.Pump.on"): 1,
        ("R1", "Head.temp"): 3,
    }


@pytest.mark.parametrize("mapping", [None, Mapping(preset="mqtt")])
def test_local_times_run_on_through_the_repeated_hour(mapping):
    decoder = decoder_for(mapping, Limits(), context("Europe/Berlin"))
    clocks = ["01:40", "02:00", "02:20", "02:40", "02:00", "02:20", "02:40", "03:00"]
    rows = ({"unit": "R1", "time": f"2025-10-26T{own}:00", "values": {"x": 1}} for own in clocks)
    times = [decoder.read(message("R1", row)).readings[0].time for row in rows]
    assert times == [1761435600 + 1200 * n for n in range(8)]


def test_an_id_that_is_unavailable_for_a_while_splits_no_batch():
    collector = Collector(Rules(batches=BatchRule(by="tag", tag="Lot")))
    decoder = decoder_for(Mapping(preset="mqtt"), Limits())
    ids = {0: b"B1", 20: b"unavailable", 40: b"B1"}
    for second in range(60):
        sent = [("Lot", ids[second])] if second in ids else []
        for name, value in [*sent, ("temp", b"5"), ("mode", b"auto")]:
            collector.add(decoder, message(f"p/R1/{name}", value, stamp=T + second), "")
    intake = collector.finish()
    assert [(own.name, own.sensors["temp"].times.size) for own in intake.batches] == [("B1", 60)]
    assert any(note.endswith("no number, in: mode") for note in intake.notes)


BAD = 2156658688


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ({"Type": 19, "Body": BAD}, None),
        ({"Value": {"Type": 19, "Body": BAD}}, None),
        ({"UaType": 19, "Value": {"Code": BAD}}, None),
        ({"Code": BAD, "Symbol": "BadSensorFailure"}, None),
        ({"Type": 23, "Body": {"Value": {"Type": 11, "Body": 4}, "StatusCode": BAD}}, None),
        ({"Type": 23, "Body": {"Value": {"Type": 11, "Body": 4}}}, 4),
        ({"Value": 4, "SourceTimestamp": "0001-01-01T00:00:00Z"}, 4),
        ({"Value": 4, "SourceTimestamp": "1601-01-01T00:00:00Z"}, 4),
    ],
)
def test_an_opc_ua_status_is_no_reading_and_its_least_date_no_time(field, value):
    data_set = {"Timestamp": f"{ISO}Z", "Payload": {"x": field}}
    decoder = decoder_for(Mapping(preset="opcua"), Limits())
    (reading,), reject = decoder.read(message("R1", data_set))
    assert (reading.time, reading.values, reject) == (T, {"x": value}, None)


def avro(schema, content):
    fastavro.schemaless_writer(body := BytesIO(), schema, content)
    return body.getvalue()


def record(**fields):
    listed = [{"name": name, "type": kind} for name, kind in fields.items()]
    return {"type": "record", "name": "Row", "fields": listed}


@pytest.mark.parametrize(
    ("outer", "content"),
    [
        (lambda row: ["null", row], {"x": 1}),
        (lambda row: {"type": "array", "items": row}, [{"x": 1}]),
    ],
)
def test_an_avro_union_or_array_of_a_referred_schema(outer, content):
    row = record(x="int")
    reader = AvroReader([json.dumps(row), json.dumps(outer("Row"))])
    assert reader.read(avro(outer(row), content)) == content


def test_an_avro_field_that_breaks_a_rule_costs_no_reading():
    odd = record(
        x={"type": "bytes", "logicalType": "decimal", "scale": 127, "precision": 64},
        never={"type": "long", "logicalType": "timestamp-millis"},
        at={"type": "long", "logicalType": "timestamp-millis"},
        id={"type": "string", "logicalType": "uuid"},
    )
    odd["fields"][3]["default"] = 5
    content = {"x": (715 * 10**126).to_bytes(60), "never": 2**62, "at": T * 1000, "id": "none"}
    body = avro(record(x="bytes", never="long", at="long", id="string"), content)
    assert AvroReader([json.dumps(odd)]).read(body) == content | {"x": 71.5, "at": f"{ISO}+00:00"}


@pytest.mark.parametrize(
    ("value", "headers", "named"),
    [
        (b"\x04R1\x02", [("__value_schema_id", b"\x01" + bytes(16))], "__value_schema_id"),
        (b"\x03\x00" + bytes(range(16)) + b"\x04R1", [], "AWS Glue"),
    ],
)
def test_other_ways_to_a_schema_are_named(value, headers, named):
    assert named in str(decoder_for(None, Limits()).read(message(None, value, headers)).reject)


def test_line_protocol_has_no_decimal_comma():
    decoder = decoder_for(Mapping(preset="influx"), Limits())
    readings, reject = decoder.read(message("R1", f"m f=2,5 {T}".encode()))
    assert not readings and "not line protocol" in str(reject)
