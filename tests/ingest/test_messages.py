import json
import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.assembly.rules import BatchRule, Rules
from monitor.core.errors import Rejected
from monitor.core.options import Limits
from monitor.core.reading import Reading
from monitor.ingest.messages.choosing import decoder_for
from monitor.ingest.messages.collector import Collector
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message
from monitor.ingest.quality import is_good

T = 1797624000.0
EXAMPLES = {
    None: b'{"unit":"R1","batch":"B","sensor":"v","time":1797624000.0,"period":1,"samples":[1,2]}',
    "telegraf": b'{"name":"o","tags":{"unit":"R1"},"fields":{"temp":71.3,"Quality":"OK (0x0)"},"timestamp":1797624000}',  # noqa: E501
    "influx": rb'o,unit=R1,id=ns\=3;s\=T temp=71.3,count=12i,batch="B 4,\"2" 1797624000000000000',
    "kepware": b'{"timestamp":1,"values":[{"id":"L.R1.Temp","v":71.3,"q":true,"t":1797624000100}]}',
    "umh": b'{"value":71.3,"timestamp_ms":1797624000100}',
    "opcua": b'{"PublisherId":"R1","Messages":[{"Payload":{"temp":{"Value":71.3,"SourceTimestamp":"2026-12-18T20:00:00Z"}}}]}',  # noqa: E501
    "connect": b'{"schema":{},"payload":{"tags":{"temp":71.3},"timestamp":1797624000100}}',
}
UMH_KEY = b"umh.v1.acme.site1.r1._historian.temp"


def decode(value, mapping=None, key=None, headers=()):
    decoder = decoder_for(mapping and Mapping(**mapping), Limits())
    value = json.dumps(value).encode() if isinstance(value, dict | list) else value
    readings, reject = decoder.read(Message("t", 0, 0, T, key, value, headers))
    if reject:
        raise reject
    return list(readings)


@pytest.mark.parametrize(
    "time", [T, int(T) * 1000, int(T) * 10**9, "2026-12-18T20:00:00Z", "2026-12-18t21:00:00+01:00"]
)
def test_times(time):
    message = {"unit": "R1", "batch": 42, "sensor": "temp", "time": time, "value": 1}
    assert decode(message) == [Reading("R1", "42", T, "temp", 1.0)]


def test_null_and_nan_are_missing_readings():
    base = {"unit": "R1", "batch": "B", "sensor": "x", "time": T}
    assert (
        decode(base | {"value": None})
        == decode(base | {"value": math.nan})
        == [Reading("R1", "B", T, "x")]
    )
    assert math.isnan(decode(base | {"samples": [1, None], "period": 1})[0].samples[1])


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (None, "malformed"),
        (b"\xff{", "malformed"),
        (b'{"unit":"\\ud800","event":"end"}', "malformed"),
        ([1], "invalid"),
        ({"batch": "B", "event": "end"}, "invalid"),
        ({"unit": "R", "batch": "B", "event": "pause"}, "invalid"),
        ({"unit": "R", "batch": "B", "sensor": "x", "time": T}, "invalid"),
        ({"unit": "R", "batch": "B", "sensor": "x", "time": T, "samples": [1]}, "invalid"),
        ({"unit": "R", "batch": "B", "sensor": "x", "value": 1}, "time"),
        (
            {"unit": "R", "batch": "B", "sensor": "x", "value": 1, "time": "2026-01-01T00:00"},
            "time",
        ),
        (b"[" * 65 + b"]" * 65, "limit"),
        (b" " * (2 << 20), "limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_rejects_name_their_reason(value, reason):
    with pytest.raises(Rejected) as caught:
        decode(value)
    assert caught.value.reason == reason


@pytest.mark.parametrize(
    ("preset", "key", "reading"),
    [
        ("telegraf", None, Reading("R1", None, T, values={"temp": 71.3})),
        ("influx", None, Reading("R1", 'B 4,"2', T, values={"temp": 71.3, "count": 12})),
        ("kepware", None, Reading("L.R1", None, T + 0.1, values={"Temp": 71.3})),
        ("umh", UMH_KEY, Reading("acme.site1.r1", None, T + 0.1, values={"temp": 71.3})),
        ("connect", b"R1", Reading("R1", None, T + 0.1, values={"temp": 71.3})),
    ],
)
def test_presets(preset, key, reading):
    assert decode(EXAMPLES[preset], {"preset": preset}, key) == [reading]


def test_bad_quality_is_missing():
    bad = EXAMPLES["telegraf"].replace(b"OK (0x0)", b"Good once, now lost (0x80310000)")
    assert decode(bad, {"preset": "telegraf"})[0].values == {"temp": None}
    headers = [("opcua_attr_statuscode", b"BadNodeIdUnknown")]
    assert decode(EXAMPLES["umh"], {"preset": "umh"}, UMH_KEY, headers)[0].values == {"temp": None}
    assert [is_good(q) for q in (True, 192, 0, "Good", False, 24, 2**31, "Uncertain")] == [
        True
    ] * 4 + [False] * 4


def test_a_mapping_of_ones_own():
    mapping = {
        "each": "data.rows",
        "values": ".",
        "pattern": r"(?P<unit>\w+)/(?P<sensor>\w+)",
        "batch": "$header.lot",
        "recipe": "$.meta.0",
        "time": "$timestamp",
        "ignore": "*/debug",
    }
    message = {"meta": ["r"], "data": {"rows": [{"A/t": 1, "B/t": 2, "B/debug": 3}]}}
    assert decode(message, mapping, headers=[("lot", b"007")]) == [
        Reading("A", "007", T, values={"t": 1}, recipe="r"),
        Reading("B", "007", T, values={"t": 2}, recipe="r"),
    ]


def survives(preset, value, rule):
    collector = Collector(Rules(batches=rule))
    decoder = decoder_for(preset and Mapping(preset=preset), Limits())
    collector.add(decoder, Message("t", 0, 0, T, UMH_KEY, value), "")
    assert "internal" not in collector.rejects
    is_usable = not collector.rejects
    assert all(batch.id for batch in collector.finish().batches)
    return is_usable


WORDS = st.sampled_from(
    "unit batch sensor time value values samples period event phase recipe ordinal end start tags "
    "fields timestamp metrics id v q t payload timestamp_ms Quality a.b.c schema name type bytes "
    "Messages Payload Value Status MessageType".split()
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=5),
    max_leaves=6,
)
RULES = [
    BatchRule(),
    BatchRule(by="tag", tag="temp"),
    BatchRule(by="window", window=1),
    BatchRule(by="events"),
]


@pytest.mark.parametrize("preset", [name for name in EXAMPLES if name != "influx"])
@settings(max_examples=150)
@given(changes=st.dictionaries(WORDS, JSON, max_size=3), rule=st.sampled_from(RULES))
def test_any_json_gives_readings_or_a_reject(preset, changes, rule):
    survives(preset, json.dumps(json.loads(EXAMPLES[preset]) | changes).encode(), rule)


@pytest.mark.parametrize("preset", EXAMPLES)
def test_fuzzed_bytes_give_readings_or_a_reject(preset):
    rng, outcomes = random.Random(0), set()
    pieces = [
        *(bytes([c]) for c in b'"\\{}[],:= \n\0\xff-e.'),
        b"9" * 400,
        b"9" * 5000,
        b"NaN",
        b"null",
        b"",
    ]
    for _ in range(3000):
        value = EXAMPLES[preset]
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(value))
            value = value[:at] + rng.choice(pieces) + value[at + rng.randint(0, 4) :]
        outcomes.add(survives(preset, value, rng.choice(RULES)))
    assert outcomes == {True, False}
