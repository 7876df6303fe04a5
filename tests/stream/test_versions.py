"""The whole job on real brokers of each age that batchmon supports, and the refusal of older."""

from contextlib import ExitStack, closing, contextmanager

import pytest

from deploy.broker.local import NEWEST, Node
from producers.plant import Fault
from producers.replay import readings_of
from tests.support.faults import PLANT
from tests.support.rig import Rig, batchmon, expected_events, get, until

OLDEST, TOO_OLD = "2.5.1", "2.4.1"
BATCHES = [PLANT.batch(100 + number, [Fault("level", size=8)]) for number in range(4)]


@contextmanager
def broker(folder, version):
    node = Node(folder / "kafka", version=version)
    node.start()
    try:
        yield node.address
    finally:
        node.kill()


@pytest.mark.parametrize("version", [OLDEST, "2.8.2", "3.6.2", NEWEST])
def test_verdicts_a_kill_in_mid_batch_marks_and_regrouping(java, tmp_path, reference_file, version):
    ways = [(client, f) for client in ("kafka-python", "confluent") for f in ([], ["--regroup"])]
    readings = [reading for batch in BATCHES[1:] for reading in readings_of(batch, "values")]
    before_the_kill = sum(r.count for r in [*readings_of(BATCHES[0]), *readings[:120]])
    expected = expected_events(reference_file, BATCHES, {BATCHES[0].id: True})
    assert [expected[batch.id]["status"] for batch in BATCHES] == ["alarm", *["in_control"] * 3]
    with broker(tmp_path, version) as address, ExitStack() as stack:
        runs = []
        for client, flags in ways:
            rig = stack.enter_context(closing(Rig(address, tmp_path, reference_file, 2, client)))
            rig.send_batches(BATCHES[:1])
            runs.append((rig, rig.start(*flags), flags))
        for rig, daemon, flags in runs:
            rig.events("verdicts", 1)
            kafka = "--bootstrap", address, "--prefix", rig.prefix
            assert batchmon("mark", "R1", "B0100", "good", *kafka).returncode == 0
            rig.send(readings[:120])
            until(lambda own=daemon: own.metric("batchmon_readings_total") == before_the_kill)
            daemon.kill()
            rig.start(*flags)
            rig.send(readings[120:])
        for rig, _, _ in runs:
            rig.assert_exactly(expected)
            assert rig.events("rejects") == []
            assert "<polygon" in get(f"{rig.instances[-1].url}/batch?id={BATCHES[0].id}")[1]
            rig.instances[-1].stop()
        assert "Read 4 batches" in batchmon("inspect", *kafka).stderr


def test_an_older_broker_is_refused_with_the_reason(java, tmp_path, reference_file):
    with broker(tmp_path, TOO_OLD) as address:
        for client in ("kafka-python", "confluent"):
            flags = "--bootstrap", address, "--client", client, "--http", "127.0.0.1:0"
            done = batchmon("run", "--reference", reference_file, *flags, timeout=90)
            assert done.returncode == 2
            assert "upgrade the brokers to 2.5 or later" in done.stderr.splitlines()[-1]
