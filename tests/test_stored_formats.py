"""What a release has stored opens in every later one. Add fixtures; never change these."""

import base64
import gzip
import json
from pathlib import Path

import msgspec
import numpy as np
import pytest

from monitor import InputError, load_reference, read_batches, save_reference, score_run
from monitor.assembly.rules import BatchRule
from monitor.cli.settings import load_settings
from monitor.core.events import Mark, RunningBatch
from monitor.core.options import Limits
from monitor.ingest.messages.births import Birth, Declared
from monitor.learning.history import unpacked
from monitor.stream.clients.in_process import InProcessCluster
from monitor.stream.library import Library
from monitor.stream.marks import MarkTable
from monitor.stream.readback.recent_events import RecentEvents
from monitor.stream.regrouped import Position, RegroupedDecoder, read_births, unbundled
from monitor.stream.state.directory import Sighting
from monitor.stream.state.records import UnitRecord
from monitor.stream.topics import Topics
from monitor.stream.transport import Denied, Record
from tests.support import gateway
from tests.support.in_process import InProcess

V1 = Path(__file__).parent / "fixtures" / "v1"
MID_BATCH = V1.with_name("v1-mid-batch")
GATEWAY = V1.with_name("v2-gateway")
V2 = V1.with_name("v2")
V3 = V1.with_name("v3")
V4 = V1.with_name("v4")
VERDICTS = json.loads((V1 / "verdicts.json").read_text())


def records(name, folder=V1):
    for topic, *fields in json.loads((folder / name).read_text()):
        yield Record(topic, *(field and base64.b64decode(field) for field in fields), 0)


def assert_same(verdict, stored):
    assert [verdict[key] for key in ("id", "reference", "status")] == [
        stored[key] for key in ("id", "reference", "status")
    ]
    assert verdict["sensors"]["temp"]["t2"] == pytest.approx(stored["sensors"]["temp"]["t2"], 1e-3)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_reference_opens_whole_and_judges_as_it_did(method, tmp_path):
    reference = load_reference(V1 / f"{method}.json")
    (batch,) = read_batches(V1 / "batch.csv")
    assert_same(msgspec.to_builtins(reference.score(batch)), VERDICTS[method])
    save_reference(reference, tmp_path / "again.json")
    stored, again = (
        json.loads(p.read_text()) for p in (V1 / f"{method}.json", tmp_path / "again.json")
    )
    assert {key: again[key] for key in stored} == stored


def test_the_topics_open_and_the_batch_in_them_is_finished():
    loop = InProcess(V1 / "auto.json", batches=BatchRule(by="tag", tag="lot", phase_tag="step"))
    for record in [*records("topics.json"), *records("later-readings.json")]:
        loop.cluster.send(record)
    earlier, verdict = loop.events("verdicts", 2)
    assert_same(verdict, VERDICTS["auto"])
    assert loop.status.partitions[0].units["R1"].signals["drift"].sensor == "temp"
    archive = RecentEvents(loop.cluster, loop.topics)
    archive.recent()
    assert archive.traces(earlier["id"])["temp"].phases[1][1] == "react"
    assert msgspec.msgpack.decode(loop.messages("units")[0].value, type=Sighting).version == 1


def go_on_from(folder, loop):
    """Restore a fixture and give the readings that followed. Returns what came of them then."""
    then = json.loads((folder / "then.json").read_text())
    for record in records("state.json", folder):
        loop.cluster.send(record)
    for _ in range(then.pop("messages_read")):
        loop.cluster.send(Record("p.readings", b"", b"read before the upgrade"))
    for stamp, message in json.loads((folder / "later-readings.json").read_text()):
        loop.cluster.send(Record("p.readings", b"", json.dumps(message).encode(), 0, stamp))
    loop.catch_up()
    return then


def test_version_2_keeps_a_units_tags_idle_readings_and_a_clock_step_in_doubt():
    loop = InProcess(GATEWAY / "auto.json", None, gateway.KEPWARE, grace=2.0, batches=gateway.RULE)
    (stored,) = go_on_from(GATEWAY, loop)["verdicts"]
    (verdict,) = loop.events("verdicts", 1)
    assert {key: verdict[key] for key in stored} == pytest.approx(stored)
    assert "stepped back" in verdict["summary"]
    position = msgspec.json.decode((GATEWAY / "regroup.json").read_bytes(), type=Position)
    assert position.offsets == {("p.readings", 0): 7}


def test_an_upgrade_in_mid_batch_publishes_what_the_release_went_on_to():
    """The release saved a batch in each state, and each unit is named after its batch's."""
    loop = InProcess(V1 / "auto.json", grace=1000.0, limits=Limits(sensors_per_batch=5))
    then = go_on_from(MID_BATCH, loop)
    for topic, stored in then.items():
        found = loop.events(topic, len(stored))
        in_order = (sorted(own, key=lambda event: event.get("id")) for own in (found, stored))
        for event, expected in zip(*in_order, strict=True):
            assert {key: event[key] for key in expected} == pytest.approx(expected)
    units = {verdict["unit"] for verdict in then["verdicts"]}
    assert units == {"running", "ending", "sealed", "warned", "long", "dropped"}
    assert not any(b"segment" in key for key in loop.state())


def test_a_version_2_reference_and_its_baselines_judge_as_they_did():
    def verdicts(*names):
        loop = InProcess(V2 / "auto.json")
        for record in (record for name in names for record in records(name, V2)):
            loop.cluster.send(record)
        return loop.events("verdicts", 2)

    stored = json.loads((V2 / "verdicts.json").read_text())
    for verdict, then in zip(verdicts("state.json", "later-readings.json"), stored, strict=True):
        assert_same(verdict, then)
        assert verdict["p_value"] == pytest.approx(then["p_value"], 1e-6)
    assert verdicts("later-readings.json")[1]["p_value"] != pytest.approx(stored[1]["p_value"])


def test_a_version_3_reference_goes_on_from_a_marked_unit_in_mid_batch():
    loop = InProcess(V3 / "auto.json")
    loop.topics.create_live(loop.cluster)
    loop.topics.create_marks(loop.cluster)
    for topic, stored in go_on_from(V3, loop).items():
        for event, expected in zip(loop.events(topic, len(stored)), stored, strict=True):
            assert (event["id"], event["kind"]) == (expected["id"], expected["kind"])
            # Only the first verdict's p-value is promised. The rest must decide as they did.
            assert (event["p_value"] < 0.01) == (expected["p_value"] < 0.01)
            if event["id"] == "9bee9f0aadb6c87108e48c97":
                assert event["p_value"] == pytest.approx(expected["p_value"], 1e-6)
    stored = {record.topic: record.value for record in records("state.json", V3)}
    assert msgspec.json.decode(stored["p.marks"], type=Mark).note == "new probe"
    assert msgspec.msgpack.decode(stored["p.live"], type=RunningBatch).phase == "heat"


def test_a_version_3_reference_with_a_warp_links_and_wander_gives_its_p_values(tmp_path):
    folder = V1.with_name("v3-warped")
    (tmp_path / "auto.json").write_bytes(gzip.decompress((folder / "auto.json.gz").read_bytes()))
    reference = load_reference(tmp_path / "auto.json")
    then = json.loads((folder / "then.json").read_text())
    assert reference.hash == then["reference"]
    assert reference.process.warp and reference.wander.followed
    assert any(sensor.link for sensor in reference.process.sensors.values())
    runs = [score_run(reference, [batch]) for batch in read_batches(folder / "batches.csv.gz")]
    assert [run.verdicts[0].p_value for run in runs] == pytest.approx(then["p_values"], 1e-6)
    assert [bool(run.early_warnings) for run in runs] == then["warned"]


def test_a_version_4_reference_goes_on_from_a_units_baseline_in_mid_batch():
    loop = InProcess(V4 / "auto.json")
    for topic, stored in go_on_from(V4, loop).items():
        for event, expected in zip(loop.events(topic, len(stored)), stored, strict=True):
            assert {key: event[key] for key in expected} == pytest.approx(expected)


def test_a_version_1_reference_gives_its_p_value_and_keeps_its_drift_chart():
    (batch,) = read_batches(V1 / "batch.csv")
    reference = load_reference(V1 / "auto.json")
    assert reference.score(batch).p_value == pytest.approx(VERDICTS["auto"]["p_value"], 1e-9)
    old = msgspec.msgpack.encode({"drift": {reference.hash: [9, 9, 9, 9, 0.5, -0.25, 0, 0]}})
    memory = msgspec.msgpack.decode(old, type=UnitRecord).all_memories()[reference.hash]
    smoothed = np.frombuffer(reference.migrated(memory).drift.smoothed)
    features = [reference.layout.features[column].kind for column in reference.drift_chart.columns]
    assert dict(zip(features[:2], smoothed[:2], strict=True)) == {"level": 0.5, "noise": -0.25}


def test_a_config_opens():
    settings = load_settings({}, V1 / "batchmon.toml")
    assert (settings.grace, settings.batches.tag, settings.mapping.each) == (
        5,
        "BatchId",
        ("values",),
    )
    assert settings.reference_files[0].path == V1 / "auto.json"


def test_a_later_version_or_damage_is_refused_with_the_fix(tmp_path):
    content = json.loads((V1 / "auto.json").read_text())
    for change, fix in (({"version": 99}, "upgrade batchmon"), ({"panel": {}}, "damaged")):
        (tmp_path / "r.json").write_text(json.dumps(content | change))
        with pytest.raises(InputError, match=fix):
            load_reference(tmp_path / "r.json")
    loop = InProcess(V1 / "auto.json")
    loop.cluster.send(Record("p.state", b"99|open|0|0|0|R1", b"", 0))
    with pytest.raises(Denied, match="upgrade batchmon"):
        loop.catch_up()


def test_kept_references_batches_and_a_baseline_of_several_recipes_open(tmp_path):
    folder, topics = V1.with_name("v4-recipes"), Topics.named("p", learns=True)

    def with_topics(cluster):
        for topic in (topics.references, topics.history, topics.marks, topics.state):
            cluster.ensure(topic, 1, {})
        return cluster

    cluster = with_topics(InProcessCluster())
    for record in records("state.json", folder):
        cluster.send(record)
    (library := Library(cluster, topics)).catch_up()
    (marks := MarkTable(cluster, topics)).catch_up()
    assert [own.by for own in (*marks.by_id.values(), *marks.acknowledgements.values())] == [
        "Ada"
    ] * 2
    assert (library.shelf.additions, library.attempts["recipe C"].batches) == (
        [library.shelf.chosen],
        5,
    )
    ((key, content),) = library.read_batches(library.entries.values()).items()
    assert (unpacked(content).id, unpacked(content).units) == (key, {"temp": "K"})
    (path := tmp_path / "kept.json").write_text(library.shelf.text_of(library.shelf.chosen))
    loop = InProcess(path)
    with_topics(loop.cluster)
    (stored,), (verdict,) = go_on_from(folder, loop)["verdicts"], loop.events("verdicts", 1)
    assert {key: verdict[key] for key in stored} == pytest.approx(stored)
    assert "moved by marks" in verdict["summary"]


def test_a_bundle_and_a_birth_that_regrouping_saved():
    cluster = InProcessCluster()
    for record in records("records.json", V1.with_name("v4-sparkplug")):
        cluster.ensure(record.topic, 1, {})
        cluster.send(record)
    assert read_births(cluster, cluster.reader(), "p.regroup") == {
        "plant/edge/R1": [Birth(1.0, 2.0, (Declared("temp", 1, 3, "K"),), 7)]
    }
    member = cluster.member(["p.regrouped"], "p")
    member.seek(("p.regrouped", 0), 0)
    run, decoder = unbundled(member.poll(0)[0]), RegroupedDecoder(Limits())
    tag, old, note = (decoder.read(run.message(index)).readings[0] for index in range(3))
    assert run.stamps == [1797800000.5, 1797800001.5, 1797800002.5]
    assert (tag.values, tag.units) == ({"Lot": "B1"}, {"temp": "K"})
    assert (old.value, old.is_historical) == (-5, True)
    assert note.note.endswith("went offline")
