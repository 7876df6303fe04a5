"""No preset merges two signals, or loses one, without saying so."""

import json
import random

import pytest

from monitor.assembly.rules import BatchRule, Rules
from monitor.core.options import Limits
from monitor.core.reading import as_text
from monitor.ingest.messages.choosing import decoder_for
from monitor.ingest.messages.collector import Collector
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message
from monitor.ingest.quality import is_good

T = 1797624000
ISO = "2026-12-18T20:00:00.0000000Z"


def message(value, key=None):
    text = value if isinstance(value, str) else json.dumps(value)
    return Message("t", 0, 0, T, key and key.encode(), text.encode())


def read(value, key=None, **mapping):
    """({(unit, sensor): value}, what the reject says)."""
    decoder = decoder_for(Mapping(**mapping) if mapping else None, Limits())
    readings, reject = decoder.read(message(value, key))
    assert all(reading.time == T for reading in readings)
    values = {(r.unit, name): own for r in readings for name, own in r.values.items()}
    return values, reject and str(reject)


def notes_on(messages, **mapping):
    collector = Collector(Rules(batches=BatchRule(by="window", window=3600)))
    decoder = decoder_for(Mapping(**mapping), Limits())
    for own in messages:
        collector.add(decoder, own, "here")
    return [note for note in collector.finish().notes if "two series" in note]


def test_a_field_called_value_takes_the_name_of_its_measurement():
    lines = f"temp,unit=R1 value=71.3 {T}\nph,unit=R1 value=6.9,slope=2 {T}"
    expected = {("R1", "temp"): 71.3, ("R1", "ph"): 6.9, ("R1", "slope"): 2}
    assert read(lines, preset="influx") == (expected, None)
    metric = {"name": "temp", "tags": {"unit": "R1"}, "fields": {"value": 1}, "timestamp": T}
    assert read(metric, preset="telegraf")[0] == {("R1", "temp"): 1}
    assert read(f"R1 value=1 {T}", preset="influx", unit="name")[0] == {("R1", "value"): 1}


@pytest.mark.parametrize(("offset", "notes"), [(0, 2), (0.5, 1)])
def test_two_reactors_keyed_by_their_host_are_reported(offset, notes):
    messages = [
        message(f"plc,host=gw,reactor=R{n} temp={n} {int((T + t + n * offset) * 1000)}", "gw")
        for t in range(10)
        for n in (1, 2)
    ]
    found = notes_on(messages, preset="influx")
    assert len(found) == notes  # At the same moment, the second is a reject as well.
    assert "tags.reactor 'R1' and tags.reactor 'R2'" in found[0]
    assert notes_on(messages, preset="influx", unit="tags.reactor") == []
    assert notes_on(messages, preset="influx", prefix="tags.reactor") == []
    assert read(
        messages[0].value.decode().rpartition(" ")[0] + f" {T}",
        "gw",
        preset="influx",
        prefix="tags.reactor",
    )[0] == {("gw", "R1.temp"): 1}


def test_a_slow_series_beside_a_fast_one_and_series_in_chunks_are_reported():
    def point(name, t):
        return message(f"{name},unit=R1 temp=1 {T + t}")

    slow = [point("jacket" if t % 60 == 30 else "core", t) for t in range(300)]
    chunks = [
        point(name, 50 * n + t) for n in range(5) for name in ("core", "jacket") for t in range(50)
    ]
    for messages in (slow, chunks):
        assert "name 'core' and name 'jacket'" in notes_on(messages, preset="influx")[0]


def test_a_label_that_changes_now_and_then_is_no_collision():
    shifts = [message(f"plc,unit=R1,shift={t // 20 % 3} temp=1 {T + t}") for t in range(400)]
    assert notes_on(shifts + shifts, preset="influx") == []


def test_the_hubs_contracts_are_reported_or_ignored():
    messages = [
        message({"value": 1, "timestamp_ms": (T + t) * 1000}, f"umh.v1.r1.{contract}.temp")
        for t in range(5)
        for contract in ("_raw", "_historian")
    ]
    assert (
        "r1._historian.temp' and tag 'umh.v1.r1._raw.temp'" in notes_on(messages, preset="umh")[0]
    )
    assert notes_on(messages, preset="umh", ignore="*_raw") == []


@pytest.mark.parametrize(
    ("glob", "is_kept"),
    [
        ("*_raw", False),
        ("*._raw.*", False),
        ("te*", False),
        ("u*", True),
        ("*.*", True),
        ("*.temp", True),
    ],
)
def test_what_ignore_matches(glob, is_kept):
    value = {"value": 1, "timestamp_ms": T * 1000}
    assert read(value, "umh.v1.r1._raw.temp", preset="umh", ignore=glob) == (
        {("r1", "temp"): 1} if is_kept else {},
        None,
    )


def kepware(*items):
    good = {"id": "L.R1.Temp", "v": 71.3, "q": True, "t": T * 1000}
    return {"values": [good | item if isinstance(item, dict) else item for item in (*items, {})]}


@pytest.mark.parametrize("glob", ["_System.*", "_System*", "*_Time_Second", "_Time*", "_System"])
def test_an_ignored_system_tag_costs_nothing(glob):
    value = kepware({"id": "_System._Time_Second"})
    assert read(value, preset="kepware", ignore=glob) == ({("L.R1", "Temp"): 71.3}, None)


@pytest.mark.parametrize(
    ("item", "said"),
    [
        ({"id": "_System._Time_Second"}, "add the tag to mapping.ignore"),
        ({"t": "noon"}, "is not RFC 3339"),
        ({"id": "L.R1.Array", "v": [1, 2]}, "'Array' is an array and no number"),
        ({"id": "L.R1.Struct", "v": {"a": 1}}, "'Struct' is an object and no number"),
        (7, "a reading is a JSON object"),
    ],
)
def test_one_bad_item_costs_only_itself(item, said):
    values, reject = read(kepware(item, item), preset="kepware")
    assert values == {("L.R1", "Temp"): 71.3}
    assert said in reject
    assert reject.endswith("(and 1 more in this message); the rest of the message was used")


def test_one_bad_line_or_value_costs_only_itself():
    lines = f"nonsense\nplc,unit=R1 ph=x {T}\nplc,unit=R1 temp=1 {T}"
    values, reject = read(lines, preset="influx")
    assert (values, reject[:17]) == ({("R1", "temp"): 1}, "not line protocol")
    values, reject = read({"unit": "R1", "time": T, "values": {"temp": 1, "ph": {"v": 7}}})
    assert (values, reject[:17]) == ({("R1", "temp"): 1}, "'ph' is an object")


def test_connect_decimals_and_flat_rows():
    name = "org.apache.kafka.connect.data.Decimal"
    decimal = {"type": "bytes", "name": name, "parameters": {"scale": "2"}}
    fields = [decimal | {"field": "temp"}, decimal | {"field": "vacuum"}]
    fields += [{"field": "ph", "type": "struct", "name": "io.debezium.data.VariableScaleDecimal"}]
    tags = {"temp": "G9o=", "vacuum": "+w==", "ph": {"scale": 1, "value": "RQ=="}, "lot": "QQ=="}
    expected = {
        ("R1", "temp"): 71.3,
        ("R1", "vacuum"): -0.05,
        ("R1", "ph"): 6.9,
        ("R1", "lot"): "QQ==",
    }
    row = {"unit": "R1", "timestamp": T * 1000}
    flat = {"schema": {"fields": fields}, "payload": row | tags}
    nested = {
        "schema": {"fields": [{"field": "tags", "fields": fields}]},
        "payload": row | {"tags": tags},
    }
    assert read(flat, preset="connect") == read(nested, preset="connect") == (expected, None)
    assert read(row | {"sensor": "temp", "value": 1}, preset="connect") == (
        {("R1", "temp"): 1},
        None,
    )
    assert "decimal.format=NUMERIC" in read(row | {"temp": "G9o="}, preset="connect")[1]
    assert "it has no readings" in read(row, preset="connect")[1]


def test_long_rows_whose_names_are_not_found_are_reported():
    rows = [
        message({"unit": "R1", "time": T + t, "metric": name, "value": 1})
        for t in range(5)
        for name in ("temp", "ph")
    ]
    assert "metric 'ph' and metric 'temp'" in notes_on(rows, preset="connect")[0]


def test_opc_ua_pubsub():
    payload = {
        "temp": {
            "Value": 71.3,
            "SourceTimestamp": ISO,
            "StatusCode": {"Code": 1024, "Symbol": "Good"},
        },
        "ph": {"Value": {"Type": 11, "Body": 6.9}, "ServerTimestamp": ISO},
        "flow": {"UaType": 11, "Value": 2.0},
        "level": 40,
        "lost": {"Status": 0x80310000},
        "doubted": {"Value": 1, "StatusCode": {"Symbol": "UncertainLastUsableValue"}},
    }
    data_set = {"DataSetWriterId": 1, "Timestamp": ISO, "Payload": payload}
    alive = {"DataSetWriterId": 2, "MessageType": "ua-keepalive"}
    network = {"MessageType": "ua-data", "PublisherId": "R1", "Messages": [data_set, alive]}
    values = {"temp": 71.3, "ph": 6.9, "flow": 2, "level": 40, "lost": None, "doubted": None}
    expected = {("R1", name): value for name, value in values.items()}, None
    assert read(network, preset="opcua") == read([data_set], "R1", preset="opcua") == expected
    assert set(read(data_set | {"Status": 1 << 31}, "R1", preset="opcua")[0].values()) == {None}
    assert read({"MessageType": "ua-metadata", "MetaData": {}}, preset="opcua") == ({}, None)
    by_hand = {
        "each": "Messages",
        "unit": "$.PublisherId",
        "values": "Payload",
        "time": "Timestamp",
    }
    assert "'temp' is an object and no number" in read(network, **by_hand)[1]


@pytest.mark.parametrize("code", [0, 192, 216, 0x1C0, 1024, 1152, 1280, 0x8000, 0x960000, 0x400C0])
def test_good_codes(code):
    assert is_good(code) and is_good(hex(code))


@pytest.mark.parametrize("code", [0x18, 8, 0x40, 0x58, 0x118, 500, 0x40018, 0x40900000, 0x80310400])
def test_bad_codes(code):
    assert not is_good(code) and not is_good(f"0x{code:02X}")


@pytest.mark.parametrize("mapping", [None, Mapping(preset="connect"), Mapping(preset="influx")])
def test_framed_bytes_are_named(mapping):
    value = Message("t", 0, 0, T, None, b"\0\0\0\0\x07\x04R1")
    reject = decoder_for(mapping, Limits()).read(value)[1]
    assert "(schema 7); give --schema-registry" in str(reject)


def test_protobuf_with_no_frame_is_named():
    assert "such as Protobuf" in read("\x08\x01\x12\x04temp")[1]


def test_a_tag_that_is_known_is_read_as_it_was_the_first_time():
    rng, mapping = random.Random(0), Mapping(preset="kepware", ignore=["_System.*", "Noise"])
    choices = {
        "id": ["L.R1.Temp", "L.R1.Lot", "L.R2.Temp", "L.R1.Noise", "_System._Time", "odd", 5],
        "v": [71.3, 7, (1 << 60) + 1, 10**400, "B7", "", True, None, [1], {}],
        "q": [True, False, None, 192, 24, "Good", []],
        "t": [T * 1000, T * 1000 + 0.5, -5, 10**400, T * 10**9, ISO, True, None],
    }

    def item():
        usual = {
            name: rng.choice(own if rng.random() < 0.3 else own[:1])
            for name, own in choices.items()
        }
        return {name: own for name, own in usual.items() if rng.random() < 0.97}

    def outcome(decoder, own):
        readings, reject = decoder.read(own)
        pairs = [(r, pair) for r in readings for pair in (r.values or {r.sensor: r.value}).items()]
        return [(r.unit, r.time, name, as_text(x)) for r, (name, x) in pairs], str(reject)

    seasoned, skimmed = decoder_for(mapping, Limits()), 0
    for _ in range(3000):
        own = message({"timestamp": T * 1000, "values": [item() for _ in range(rng.randrange(3))]})
        skimmed += next(iter(seasoned.skim([own.value])))[1] is not None
        assert outcome(seasoned, own) == outcome(decoder_for(mapping, Limits()), own), own.value
    assert skimmed > 500
