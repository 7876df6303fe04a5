"""Avro and framed JSON, written by Apache's Avro library, with schemas in a real registry."""

import base64
import io
import json
import random
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from decimal import Decimal

import avro.io
import avro.schema
import pytest

from deploy.broker.local import free_port
from monitor.core.errors import Rejected
from monitor.core.options import Limits
from monitor.core.reading import Reading
from monitor.ingest.messages.choosing import decoder_for
from monitor.ingest.messages.decoder import DecodingContext
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message
from monitor.ingest.messages.registry import Frames, Registry, RegistryAway, RegistryOptions
from monitor.stream.transport import Record
from producers.plant import Fault
from producers.replay import encode, readings_of
from tests.support.faults import PLANT
from tests.support.rig import batchmon, expected_events, get, until
from tests.support.servers import apicurio, http_server, make_certificates, register

T = 1797624000.125
MOMENT = datetime.fromtimestamp(T, UTC)
MILLIS = {"type": "long", "logicalType": "timestamp-millis"}
PASSWORD = "correct-horse"


def record(name, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


ROW = record("Row", unit="string", timestamp=MILLIS, temp="double")
NATIVE = record(
    "Reading",
    unit="string",
    batch="string",
    time=["null", "double"],
    values=["null", {"type": "map", "values": "double"}],
    event=["null", "string"],
    phase=["null", "string"],
)


def written(schema, content):
    out = io.BytesIO()
    avro.io.DatumWriter(avro.schema.parse(json.dumps(schema))).write(
        content, avro.io.BinaryEncoder(out)
    )
    return out.getvalue()


@pytest.fixture(scope="module")
def url(java, tmp_path_factory):
    with apicurio(tmp_path_factory.mktemp("registry")) as address:
        yield address


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    make_certificates(folder := tmp_path_factory.mktemp("certificates"))
    return folder


@pytest.fixture(scope="module")
def read(url):
    context = DecodingContext(Frames(Registry(url, RegistryOptions())))
    decoder = decoder_for(Mapping(preset="connect"), Limits(), context)

    def read(value, key=None):
        readings, reject = decoder.read(Message("t", 0, 0, T, key, value))
        if reject:
            raise reject
        return list(readings)

    return read


@contextmanager
def guarded(url, certificates, is_up=lambda: True):
    """The registry behind TLS and a password, as a plant's proxy would put it."""
    login = "Basic " + base64.b64encode(f"plant:{PASSWORD}".encode()).decode()

    def answer(path, headers, body):
        if not is_up():
            return 503, "away"
        return get(url + path) if headers["Authorization"] == login else (401, "")

    with http_server(answer, certificates) as address:
        yield address


def test_logical_types_and_a_framed_key(url, read):
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
    fields = {
        "batch": {"type": "string", "logicalType": "uuid"},
        "timestamp": {"type": "long", "logicalType": "timestamp-micros"},
        "temp": decimal,
        "vacuum": ["null", decimal],
        "ph": ["null", "float"],
        "step": {"type": "enum", "name": "Step", "symbols": ["heat", "hold"]},
    }
    lot = "123e4567-e89b-42d3-a456-426614174000"
    values = {"temp": Decimal("71.30"), "vacuum": Decimal("-0.05"), "ph": None, "step": "hold"}
    schema = record("Typed", **fields)
    value = register(url, "typed", schema) + written(
        schema, {"batch": lot, "timestamp": MOMENT, **values}
    )
    key = register(url, "typed-key", record("Key", unit="string"))
    expected = Reading(
        "R1", lot, T, values={"temp": 71.3, "vacuum": -0.05, "ph": None, "step": "hold"}
    )
    assert read(value, register(url, "name-key", '"string"') + written("string", "R1")) == [
        expected
    ]
    with pytest.raises(Rejected, match=r"no unit .* set mapping\.unit"):
        read(value, key + written(record("Key", unit="string"), {"unit": "R1"}))


def test_each_version_is_read_by_its_own_schema(url, read):
    later = record("Row", ph="float", timestamp=MILLIS, unit="string", temp=["null", "int"])
    row = {"unit": "R1", "timestamp": MOMENT, "temp": 71}
    old = register(url, "rows", ROW) + written(ROW, row)
    new = register(url, "rows", later) + written(later, row | {"ph": 6.5})
    assert [read(value)[0].values for value in (old, new, old)] == [
        {"temp": 71},
        {"temp": 71, "ph": 6.5},
        {"temp": 71},
    ]


def test_a_schema_that_refers_to_another(url, read):
    tags = record("Tags", temp="double")
    register(url, "tags", tags)
    reference = {"name": "Tags", "subject": "tags", "version": 1}
    outer = {"unit": "string", "timestamp": MILLIS}
    frame = register(url, "outer", record("Outer", **outer, tags="Tags"), references=[reference])
    body = written(
        record("Outer", **outer, tags=tags),
        {"unit": "R1", "timestamp": MOMENT, "tags": {"temp": 1.5}},
    )
    assert read(frame + body) == [Reading("R1", None, T, values={"temp": 1.5})]


def test_framed_json(url, read):
    frame = register(url, "json", {"type": "object", "properties": {}}, "JSON")
    body = json.dumps({"unit": "R1", "timestamp": T, "temp": 1.5}).encode()
    assert read(frame + body) == [Reading("R1", None, T, values={"temp": 1.5})]


def test_what_cannot_be_read_is_named(url, read):
    proto = register(
        url, "proto", 'syntax = "proto3"; message Row { double temp = 1; }', "PROTOBUF"
    )
    row = register(url, "rows", ROW) + written(ROW, {"unit": "R1", "timestamp": MOMENT, "temp": 1})
    for value, said in [
        (proto + b"\x00\x09" + bytes(8), "it is Protobuf"),
        ((99_999).to_bytes(5) + b"x", "has no schema 99999"),
        ((2**31).to_bytes(5) + b"x", "has no schema 2147483648"),
        (bytes(6), "has no schema 0"),
        (row[:-3], "does not fit its Avro schema"),
        (row + b"x", "longer than its Avro schema"),
    ]:
        with pytest.raises(Rejected, match=said):
            read(value)


def test_damaged_avro_gives_readings_or_a_reject(url, read):
    frame, rng, outcomes = register(url, "rows", ROW), random.Random(0), set()
    for _ in range(2000):
        body = bytearray(written(ROW, {"unit": "R1", "timestamp": MOMENT, "temp": 1}))
        body[rng.randrange(len(body))] = rng.randrange(256)
        try:
            outcomes.add(len(read(frame + body)))
        except Rejected as error:
            outcomes.add(error.reason)
    assert {1, "malformed"} <= outcomes <= {1, "malformed", "invalid", "time"}


def test_a_proxys_page_in_place_of_a_registry_that_has_served_is_an_outage(url):
    first, second = (int.from_bytes(register(url, s["name"], s)) for s in (ROW, NATIVE))
    up = [True]
    with http_server(lambda path, *_: get(url + path) if up[0] else (404, "no route")) as address:
        registry = Registry(address, RegistryOptions())
        assert registry.schema(first).kind == "AVRO"
        up[0] = False
        for ask in (lambda: registry.schema(second), registry.check_is_back):
            with pytest.raises(RegistryAway):
                ask()
        up[0] = True
        registry.check_is_back()
        assert "Reading" in registry.schema(second).texts[0]


@pytest.mark.parametrize(("number", "status"), [(2**31, 500), (0, 400), (7, 422)])
@pytest.mark.parametrize("has_served", [False, True])
def test_an_id_that_a_registry_will_not_look_up_is_no_outage(number, status, has_served):
    """Redpanda's answers 400 for an id that is out of its range."""
    answers = {
        "/schemas/types": (200, '["AVRO"]'),
        "/schemas/ids/1": (200, '{"schemaType": "JSON", "schema": "{}"}'),
    }
    with http_server(lambda path, *_: answers.get(path, (status, "{}"))) as address:
        frames = Frames(Registry(address, RegistryOptions()))
        if has_served:
            assert frames.as_json((1).to_bytes(5) + b"{}") == b"{}"
        with pytest.raises(Rejected, match=f"has no schema {number}"):
            frames.as_json(number.to_bytes(5) + b"{}")
        frames.check_registry()


def avro_records(rig, url, batch, schema):
    frame = register(url, "readings", schema)
    for reading in readings_of(batch, "values"):
        key, value = encode(reading)
        names = [field["name"] for field in schema["fields"]]
        content = dict.fromkeys(names) | json.loads(value)
        yield Record(rig.topics.readings[0], key, frame + written(schema, content))


@pytest.mark.parametrize(
    ("rig", "flags"), [("confluent", []), ("kafka-python", ["--regroup"])], indirect=["rig"]
)
def test_the_daemon_waits_for_the_registry_and_rejects_nothing(rig, url, certificates, flags):
    batches = [PLANT.batch(100), PLANT.batch(101, [Fault("shape", size=9)])]
    later = NATIVE | {"fields": [*NATIVE["fields"], {"name": "note", "type": ["null", "string"]}]}
    up = [True]
    with guarded(url, certificates, lambda: up[0]) as address:
        login = {"registry__username": "plant", "registry__password": PASSWORD}
        daemon = rig.start(
            "--schema-registry",
            address,
            *flags,
            registry__ca_file=certificates / "ca.pem",
            log_level="debug",
            **login,
        ).ready()
        rig.send_records(avro_records(rig, url, batches[0], NATIVE))
        rig.send_records(list(avro_records(rig, url, batches[1], NATIVE))[:50])
        rig.events("verdicts", 1)
        up[0] = False
        rig.send_records(list(avro_records(rig, url, batches[1], later))[50:])
        until(lambda: "is away: HTTP 503; waiting for it" in get(daemon.url)[1])
        time.sleep(1.5)
        assert len(rig.events("verdicts")) == 1
        assert daemon.metric("batchmon_kafka_up") == 1
        assert get(f"{daemon.url}/healthz")[0] == 200
        assert flags or get(f"{daemon.url}/readyz")[0] == 503
        up[0] = True
        rig.assert_exactly(expected_events(rig.reference, batches))
    assert rig.events("rejects") == []
    assert "is away" not in get(daemon.url)[1]
    assert daemon.log.count("schema registry") == 1
    assert PASSWORD not in daemon.log


def test_inspect_says_what_is_wrong_with_the_registry(rig, url, certificates):
    rig.send_records(avro_records(rig, url, PLANT.batch(100), NATIVE))

    def inspect(address=None, ca="ca.pem"):
        flags = ["--schema-registry", address] if address else []
        env = {"BATCHMON_REGISTRY__CA_FILE": str(certificates / ca)}
        done = batchmon(
            "inspect", "--bootstrap", rig.bootstrap, "--prefix", rig.prefix, *flags, env=env
        )
        assert "horse" not in done.stderr
        return done.returncode, " ".join(done.stderr.split())

    with guarded(url, certificates) as address:
        right, wrong = (address.replace("//", f"//plant:{p}@") for p in (PASSWORD, "wrong-horse"))
        for (code, said), expected_code, expected in [
            (inspect(right), 0, "Read 1 batches"),
            (inspect(), 0, "in a schema registry's frame"),
            (inspect(wrong), 2, "check registry.username"),
            (inspect(right, "stranger.pem"), 2, "check registry.ca_file"),
            (inspect(url.removesuffix("/ccompat/v6")), 2, "does not answer as a schema registry"),
            (inspect(f"http://127.0.0.1:{free_port()}"), 2, "is away"),
        ]:
            assert code == expected_code, said
            assert expected in said
