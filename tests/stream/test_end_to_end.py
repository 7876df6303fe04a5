import json
import subprocess
from collections import Counter

import numpy as np
import pytest
from msgspec.structs import replace as altered

from monitor import fit, load_reference
from monitor.stream.transport import Record
from producers.plant import Fault
from producers.replay import encode, readings_of
from tests.support.faults import PLANT
from tests.support.needs import data
from tests.support.rig import batchmon, both_clients, expected_events, until


def test_ford_a_through_the_broker_equals_score(rig, tmp_path):
    table = np.loadtxt(data("FordA_TRAIN.tsv.gz"))
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(table[:, 0] == 1))[:100]
    rest = np.delete(table, chosen, axis=0)
    np.savetxt(good := tmp_path / "good.tsv", table[chosen], "%.9g", "\t")
    np.savetxt(others := tmp_path / "rest.tsv", rest, "%.9g", "\t")
    rig.reference = tmp_path / "ford.json"
    model = [
        "--method",
        "paper",
        "--order",
        "12,0",
        "--coefficients",
        "phi1,phi2,phi3",
        "--alpha",
        "0.05",
    ]
    assert batchmon("fit", good, "--layout", "rows", *model, "-o", rig.reference).returncode == 0
    scored = batchmon("score", others, "--layout", "rows", "--reference", rig.reference, "--json")
    daemon = rig.start().ready()
    kafka = ["--bootstrap", rig.bootstrap, "--prefix", rig.prefix]
    assert batchmon("replay", others, "--layout", "rows", *kafka).returncode == 0

    expected = {verdict["id"]: verdict for verdict in map(json.loads, scored.stdout.splitlines())}
    assert len(expected) == 3501
    rig.assert_exactly(expected)
    alarmed = np.array([verdict["status"] == "alarm" for verdict in expected.values()])
    assert alarmed[rest[:, 0] == 1].mean() == pytest.approx(0.08, abs=0.04)
    assert alarmed[rest[:, 0] == -1].mean() == pytest.approx(0.79, abs=0.06)
    for status, count in Counter(verdict["status"] for verdict in expected.values()).items():
        assert daemon.metric("batchmon_verdicts_total", status=status) == count
    assert daemon.metric("batchmon_alarms_total") == alarmed.sum()
    assert daemon.metric("batchmon_readings_total") == 3501 * 500
    assert daemon.metric("batchmon_rejects_total") == len(rig.events("rejects")) == 0
    until(lambda: daemon.metric("batchmon_open_batches") == 0)
    kinds = sorted(key.split(b"|")[1] for _, key in rig.state())
    assert kinds == [b"offsets", b"offsets", b"open", b"unit"], "the state grew"


@both_clients
def test_every_form_gives_the_events_of_the_file(rig):
    rig.start()
    batches = []
    for number, form in enumerate(["single", "values", "samples"] * 2):
        faults = [Fault("noise", "pressure", 3)] * (number > 2)
        batches.append(PLANT.batch(100 + number, faults, unit=f"R{number}"))
        rig.send_batches(batches[-1:], form)
    expected = expected_events(rig.reference, batches)
    assert Counter(event["kind"] for event in expected.values())["early_warning"] == 3
    rig.assert_exactly(expected)


def test_kafkas_own_java_clients_feed_and_read_it(rig, java):
    rig.start().ready()
    batches = [PLANT.batch(100), PLANT.batch(101, [Fault("level")])]
    lines = b"".join(b"%b\t%b\n" % encode(r) for b in batches for r in readings_of(b, "values"))
    kafka = ["--bootstrap-server", rig.bootstrap, "--topic"]
    producer = "org.apache.kafka.tools.ConsoleProducer"
    feed = java(producer, *kafka, rig.topics.readings[0], "--property", "parse.key=true")
    subprocess.run(feed, input=lines, check=True, capture_output=True)
    options = ["--from-beginning", "--isolation-level", "read_committed", "--max-messages", "2"]
    read = java(
        "org.apache.kafka.tools.consumer.ConsoleConsumer", *kafka, rig.topics.verdicts, *options
    )
    output = subprocess.run(read, check=True, capture_output=True, timeout=90).stdout
    expected = expected_events(rig.reference, batches).values()
    assert [json.loads(line) for line in output.splitlines() if line.startswith(b"{")] == [
        event for event in expected if event["kind"] == "verdict"
    ]


def test_a_restart_loses_no_open_batch_and_the_warning_comes_before_the_end(rig):
    batch = PLANT.batch(100, [Fault("level", "temp", 8)])
    readings = list(readings_of(batch, "values"))
    first = rig.start().ready()
    rig.send(readings[:30])
    assert rig.events("alarms", 1)[0]["kind"] == "early_warning"
    first.stop()
    assert all(json.loads(line)["message"] for line in first.log.splitlines())
    rig.start()
    rig.send(readings[30:])
    rig.assert_exactly(expected_events(rig.reference, [batch]))


def test_fit_cuts_a_topic_with_no_ids_and_no_keys_by_a_list(rig, tmp_path):
    batches = list(map(PLANT.batch, range(12)))
    readings = (r for batch in batches for r in readings_of(batch, "values") if not r.event)
    rig.topics.create(rig.cluster)
    rig.send_records(
        Record(rig.topics.readings[0], None, encode(altered(reading, batch=None))[1], number % 2)
        for number, reading in enumerate(readings)
    )
    listed = tmp_path / "list.csv"
    listed.write_text(
        "batch,start,end\n" + "".join(f"{b.name},{b.start},{b.end}\n" for b in batches)
    )
    kafka = "--bootstrap", rig.bootstrap, "--prefix", rig.prefix
    done = batchmon("fit", "-o", tmp_path / "r.json", "--batch-list", listed, *kafka)
    assert "Learned from 12 good batches" in done.stdout, done.stderr
    assert load_reference(tmp_path / "r.json").hash == fit(batches).reference.hash
