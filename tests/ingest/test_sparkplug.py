"""Sparkplug B, on payloads that another implementation wrote."""

import base64
import gzip
import json
import random

import pytest
from google.protobuf.json_format import MessageToDict
from pysparkplug import DataType
from pysparkplug._protobuf import Payload

from monitor.assembly.rules import BatchRule, Rules
from monitor.core.options import Limits
from monitor.ingest.messages.choosing import decoder_for
from monitor.ingest.messages.collector import Collector
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message
from tests.support.sparkplug import Node, edited

T = 1797800000


def decoder(**mapping):
    return decoder_for(Mapping(preset="sparkplug", **mapping), Limits())


def message(topic, payload, headers=()):
    raw = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return Message("t", 0, 0, T, topic and topic.encode(), raw, headers)


def read(sent, reader=None):
    """([(unit, sensor, seconds from T, value)], the rejects' texts)."""
    reader, found, rejects = reader or decoder(), [], []
    for own in sent:
        readings, reject = reader.read(message(*own))
        rejects += [str(reject)] if reject else []
        for r in readings:
            values = r.values or dict.fromkeys(r.sensors, r.value)
            found += [(r.unit, name, round(r.time - T, 3), x) for name, x in values.items()]
    return found, rejects


def batches_of(sent):
    collector, reader = Collector(Rules(batches=BatchRule(by="tag", tag="Lot"))), decoder()
    for own in sent:
        collector.add(reader, message(*own), "")
    return collector.finish()


def two_messages():
    node = Node()
    return [node.device_birth("R1", T, {"temp": -5}), node.data("R1", T + 5, {"temp": -4})]


TWO = [("R1", "temp", 0, -5), ("R1", "temp", 5, -4)], []


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("INT8", -128),
        ("INT16", -5),
        ("INT32", -(2**31)),
        ("INT64", -7),
        ("UINT8", 251),
        ("UINT32", 2**32 - 5),
        ("FLOAT", -0.5),
        ("BOOLEAN", True),
        ("STRING", "007"),
        ("INT32", None),
    ],
)
def test_a_value_is_read_by_the_type_in_its_birth(kind, value):
    node, types = Node(), {"x": DataType[kind]}
    sent = [node.device_birth("R1", T, {"x": value}, types), node.data("R1", T + 1, {"x": value})]
    assert read(sent) == ([("R1", "x", 0, value), ("R1", "x", 1, value)], [])


def test_a_long_id_keeps_all_its_digits():
    birth = Node().device_birth("R1", T, {"Lot": 2**60 + 1}, {"Lot": DataType.INT64})
    assert read([birth])[0][0][3] == str(2**60 + 1)


def as_long(number):
    return {
        "low": (int(number) + 2**31) % 2**32 - 2**31,
        "high": int(number) >> 32,
        "unsigned": True,
    }


def as_javascript(payload):
    content = MessageToDict(Payload.FromString(payload))
    for own in (content, *content["metrics"]):
        own["timestamp"] = as_long(own["timestamp"])
    for metric in content["metrics"]:
        metric["value"] = metric.pop("intValue") - 2**32
        metric["type"] = metric.pop("datatype", None) and "Int32"
    return content


def as_tahu(topic, payload):
    names = ("namespace", "groupId", "type", "edgeNodeId", "deviceId")
    return None, {
        "topic": dict(zip(names, topic.split("/"), strict=True)),
        "payload": as_javascript(payload),
    }


def compressed(payload):
    return Payload(uuid="SPBV1.0_COMPRESSED", body=gzip.compress(payload)).SerializeToString()


@pytest.mark.parametrize(
    "bridge",
    [
        lambda topic, raw: ("gateway", raw, [("mqtt.topic", topic.encode())]),
        lambda topic, raw: (f"site/{topic}", raw),
        lambda topic, raw: (json.dumps({"payload": {"topic": topic}}), raw),
        lambda topic, raw: (topic, compressed(raw)),
        lambda topic, raw: (topic, MessageToDict(Payload.FromString(raw))),
        lambda topic, raw: (topic, MessageToDict(Payload.FromString(raw), False, True)),
        lambda topic, raw: (topic, as_javascript(raw)),
        lambda topic, raw: (None, {"topic": topic, "payload": base64.b64encode(raw).decode()}),
        lambda topic, raw: (None, {"topic": topic, "payload": json.dumps(as_javascript(raw))}),
        as_tahu,
    ],
)
def test_each_bridges_form(bridge):
    assert read([bridge(*own) for own in two_messages()]) == TWO


def test_a_message_with_no_topic_says_where_to_put_it():
    assert "in the key or a header" in read([("R1", two_messages()[0][1])])[1][0]


def test_an_alias_with_no_birth_is_never_guessed():
    birth, data = two_messages()
    other_device = birth[0].replace("R1", "R2"), birth[1]
    found, (reject,) = read([other_device, data])
    assert [own[0] for own in found] == ["R2"]
    assert "no known birth of plant/edge/R1 gives the alias 1" in reject and "Rebirth" in reject


def test_a_named_integer_with_no_type_is_not_guessed_to_be_positive():
    data = edited(two_messages()[1], lambda payload: setattr(payload.metrics[0], "name", "temp"))
    found, (reject,) = read([data])
    assert not found and "no type to tell its sign" in reject


def test_a_rebirth_changes_the_aliases_and_voids_those_of_devices_that_stay_away():
    old, new = Node(), Node()
    sent = [old.birth(T), *(old.device_birth(d, T, {"a": 1.0, "b": 2.0}) for d in ("R1", "R2"))]
    sent += [new.birth(T + 60), new.device_birth("R1", T + 60, {"b": 2.0, "a": 1.0})]
    sent += [new.data("R1", T + 61, {"b": 3.0}), old.data("R2", T + 62, {"a": 4.0})]
    found, rejects = read(sent)
    assert found[-1] == ("R1", "b", 61, 3)
    assert len(rejects) == 1 and "plant/edge/R2" in rejects[0]


@pytest.mark.parametrize(("quality", "value"), [(192, -4), (0, None), (500, None)])
def test_quality_and_engineering_units(quality, value):
    def with_property(key, **value):
        def change(payload):
            payload.metrics[0].properties.keys.append(key)
            payload.metrics[0].properties.values.add(**value)

        return change

    (birth, data), reader = two_messages(), decoder()
    sent = [edited(birth, with_property("engUnit", string_value="°C"))]
    sent += [edited(data, with_property("Quality", int_value=quality))]
    assert read(sent, reader)[0][1] == ("R1", "temp", 5, value)
    assert reader.context.units == {"R1": {"temp": "°C"}}


def test_templates_give_their_members_and_other_metrics_are_passed_over():
    birth, data = Payload(timestamp=T * 1000), Payload(timestamp=T * 1000 + 1000)
    definition = birth.metrics.add(name="Motor", datatype=19).template_value
    definition.is_definition = True
    definition.metrics.add(name="rpm", datatype=2, int_value=0)
    birth.metrics.add(name="M1", alias=4, datatype=19).template_value.metrics.add(
        name="rpm", datatype=2, int_value=9
    )
    birth.metrics.add(name="Node Control/Rebirth", datatype=11, boolean_value=False)
    birth.metrics.add(name="photo", datatype=17, bytes_value=b"x")
    data.metrics.add(alias=4).template_value.metrics.add(name="rpm", int_value=2**16 - 3)
    sent = [
        (f"spBv1.0/g/{k}/R1", p.SerializeToString())
        for k, p in (("NBIRTH", birth), ("NDATA", data))
    ]
    assert read(sent, reader := decoder()) == (
        [("R1", "M1/rpm", 0, 9), ("R1", "M1/rpm", 1, -3)],
        [],
    )
    assert "'photo' is passed over" in " ".join(reader.context.take_notes().values())


def test_commands_and_states_are_passed_over():
    birth, data = two_messages()
    others = [
        (data[0].replace("DDATA", "DCMD"), data[1]),
        ("spBv1.0/STATE/scada", {"online": True}),
    ]
    assert read([birth, *others, ("STATE/scada", b"ONLINE"), data]) == TWO


def test_a_pattern_finds_units_among_a_nodes_folders():
    birth = Node().device_birth("PLC", T, {"R1/temp": 1.0, "R2/temp": 2.0, "R2/junk": 3.0})
    reader = decoder(pattern=r"(?P<unit>\w+)/(?P<sensor>.+)", ignore=["junk"])
    assert read([birth], reader) == ([("R1", "temp", 0, 1), ("R2", "temp", 0, 2)], [])


def test_devices_of_one_name_on_two_nodes_are_not_mixed_in_silence():
    nodes = Node("a"), Node("b")
    sent = [node.device_birth("R1", T, {"temp": 1.0, "Lot": "B"}) for node in nodes]
    sent += [node.data("R1", T + n, {"temp": 1.0}) for n in range(1, 5) for node in nodes]
    assert any("two series land on the sensor 'temp'" in own for own in batches_of(sent).notes)


def started(node):
    return [node.birth(T), node.device_birth("R1", T, {"Lot": "B1", "temp": 0.0, "valve": 1.0})]


def test_a_death_leaves_values_missing_until_the_rebirth_gives_them_again():
    node = Node()
    sent = [*started(node), node.data("R1", T + 1, {"temp": 1.0}), node.death(), node.birth(T + 30)]
    sent += [node.device_birth("R1", T + 30, {"Lot": "B1", "valve": 1.0}, set_at=T)]
    (batch,) = batches_of([*sent, node.death(session=0)]).batches  # That death is of the past.
    valve = batch.sensors["valve"]
    assert [round(t - T, 3) for t in valve.times] == [0, 1.001, 30]
    assert str(valve.values.tolist()) == "[1.0, nan, 1.0]"
    assert batch.notes == ("its Sparkplug source plant/edge went offline",)


def test_a_devices_death():
    node = Node()
    found = read([*started(node), node.device_death("R1", T + 9)])[0]
    assert found[-2:] == [("R1", "temp", 0.001, None), ("R1", "valve", 0.001, None)]


def test_data_from_a_new_connection_whose_births_were_lost_is_not_read_by_the_old_ones():
    node = Node()
    sent = [*started(node), *(node.data("R1", T + n, {"temp": 1.0}) for n in (1, 2)), node.death()]
    started(node)
    assert "no known birth" in read([*sent, node.data("R1", T + 60, {"temp": 1.0})])[1][0]


def test_historical_values_fill_their_own_place_and_step_no_clock():
    node = Node()
    sent = started(node) + [node.data("R1", T + n, {"temp": 1.0 * n}) for n in range(1, 10)]
    sent += [node.data("R1", T + 300, {"temp": 300.0})]
    sent += [node.data("R1", T + n, {"temp": 1.0 * n}, sent=T + 300) for n in range(10, 300)]
    (batch,) = batches_of(sent).batches
    assert (batch.sensors["temp"].times - T).tolist() == list(range(301))
    assert batch.sensors["temp"].values.tolist() == list(range(301))
    assert batch.notes == ()


@pytest.mark.parametrize("lost", [0, 1, 200])
def test_lost_messages_are_told_of_but_overtaken_ones_and_the_wrap_are_not(lost):
    node = Node()
    births, data = started(node), [node.data("R1", T + n // 4, {"temp": 1.0}) for n in range(600)]
    data[40:42], data[253:255] = data[41:39:-1], data[254:252:-1]
    del data[300 : 300 + lost]
    intake = batches_of(births + data)
    assert any("were lost" in note for note in intake.batches[0].notes) == bool(lost)
    assert any("were lost" in note for note in intake.notes) == bool(lost)


def test_no_bytes_are_more_than_a_reject():
    rng, reader = random.Random(0), decoder()
    sent = two_messages()
    sent += [(topic, json.dumps(as_javascript(raw)).encode()) for topic, raw in sent]
    for _ in range(3000):
        topic, raw = rng.choice(sent)
        raw = bytearray(raw)
        raw[rng.randrange(len(raw))] = rng.randrange(256)
        reject = reader.read(message(topic, bytes(raw))).reject
        assert reject is None or reject.reason != "internal", raw
