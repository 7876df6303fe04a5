"""Input whose keys scatter a unit, through --regroup, gives the verdicts of the ordered input."""

import json
import random
from time import sleep, time

import pytest

from monitor import fit, load_reference
from monitor.ingest.messages.decoder import Opened
from monitor.ingest.messages.merging import TimeMerger
from monitor.stream.topics import partitions_of
from monitor.stream.transport import Record
from producers.plant import Fault
from producers.replay import encode, readings_of
from tests.support import gateway
from tests.support.faults import PLANT
from tests.support.rig import batchmon, both_clients, expected_events, get, open_transaction, until

UNITS = "L1.R1", "L1.R2"


def day():
    faults = {101: [Fault("level", size=9)]}
    own = [gateway.rows_of(n, faults.get(n, ()), unit=u) for u in UNITS for n in range(100, 104)]
    return sorted((row for rows in own for row in rows), key=lambda row: row.sent)


@both_clients
def test_a_backlog_keyed_by_tag_in_two_unlike_topics_is_merged_by_time(rig, gateway_reference):
    rig.reference, rows = (
        gateway_reference,
        gateway.clock_moved(day(), gateway.start_of(102) + 50, -3600),
    )
    sensors, tags = f"{rig.prefix}.sensors", f"{rig.prefix}.tags"
    rig.cluster.ensure(sensors, 3, {})
    rig.cluster.ensure(tags, 1, {})
    # One topic is filled before the other, so Kafka's timestamps are no help.
    for topic in (sensors, tags):
        own = [row for row in rows if row.tag.islower() == (topic == sensors)]
        rig.send_records(Record(topic, f"{r.unit}.{r.tag}".encode(), r.encoded()) for r in own)
    rig.send_records([Record(sensors, b"", b"nonsense", 1)])
    daemon = rig.start(*gateway.FLAGS, "--regroup", "--topic", sensors, "--topic", tags)
    rig.assert_exactly(expected_events(gateway_reference, gateway.read(rows).batches))
    assert [(r["topic"], r["partition"]) for r in rig.events("rejects")] == [(sensors, 1)]
    until(lambda: daemon.metric("batchmon_lag_messages") == 0)


def test_one_message_for_many_units_with_no_key_across_two_instances(rig, gateway_reference):
    rig.reference, rows, scans = gateway_reference, day(), {}
    for row in rows:
        scans.setdefault(row.sent, []).extend(json.loads(row.encoded())["values"])
    daemons = [rig.start(*gateway.FLAGS, "--regroup").ready() for _ in range(2)]
    rng, topic = random.Random(0), rig.topics.readings[0]
    records = [
        Record(topic, b"", json.dumps({"values": own}).encode(), rng.randrange(2))
        for own in scans.values()
    ]
    rig.send_records(records[:400])
    rig.events("verdicts", 2)
    next(daemon for daemon in reversed(daemons) if "regrouping the input" in daemon.log).kill()
    rig.send_records(records[400:])
    rig.assert_exactly(expected_events(gateway_reference, gateway.read(rows).batches))
    assert rig.events("rejects") == []


@both_clients
def test_copies_of_old_messages_outlast_the_regrouped_topics_retention(rig):
    batches, topic = [PLANT.batch(100), PLANT.batch(101)], rig.topics.readings[0]
    rig.cluster.ensure(topic, 1, {"retention.ms": "-1"})
    rig.send(readings_of(batches[0], "values"), stamp=-0.001)  # Kafka's sign for no timestamp.
    rig.send(readings_of(batches[1], "values"), stamp=time() - 40 * 86400)
    rig.start("--regroup")
    rig.assert_exactly(expected_events(rig.reference, batches))
    sleep(2)  # The broker looks for old records every second.
    copies = partitions_of(rig.cluster, f"{rig.prefix}.regrouped")
    assert set(rig.cluster.first_offsets(copies).values()) == {0}


def test_regrouping_goes_on_from_where_the_daemon_had_come(rig):
    batches = [PLANT.batch(100), PLANT.batch(101, [Fault("missing")])]
    daemon = rig.start().ready()
    rig.send_batches(batches[:1])
    rig.events("verdicts", 1)
    daemon.stop()
    for turn, reading in enumerate(readings_of(batches[1], "single")):
        rig.send([reading], partition=turn % 2)
    rig.start("--regroup")
    rig.assert_exactly(expected_events(rig.reference, batches))
    assert rig.events("rejects") == []


def test_a_regrouper_that_an_open_transaction_holds_up_is_not_ready(rig):
    daemon = rig.start("--regroup", stall_timeout=3).ready()
    blocker = open_transaction(
        rig, rig.topics.readings[0], map(encode, readings_of(PLANT.batch(100)))
    )
    until(lambda: "regrouping has stalled" in daemon.log and get(f"{daemon.url}/readyz")[0] == 503)
    blocker.commit_transaction()
    blocker.close()
    rig.assert_exactly(expected_events(rig.reference, [PLANT.batch(100)]))
    daemon.ready()


def test_no_timer_fires_while_the_regrouper_is_behind(rig):
    whole, unended = PLANT.batch(100), PLANT.batch(101)
    readings = list(readings_of(whole, "values"))
    rig.start("--regroup", idle_timeout=3).ready()
    rig.send(readings[:40], partition=0)
    blocker = open_transaction(rig, rig.topics.readings[0], map(encode, readings[40:]))
    sleep(7)
    assert rig.events("verdicts") == []
    blocker.commit_transaction()
    blocker.close()
    rig.assert_exactly(expected_events(rig.reference, [whole]))
    rig.send(list(readings_of(unended, "values"))[:40], partition=0)
    assert "idle timeout" in rig.events("verdicts", 2)[1]["summary"]


def test_inspect_says_when_it_is_needed_and_fit_takes_it(rig, tmp_path):
    rows = [row for number in range(12) for row in gateway.rows_of(number)]
    topic = rig.topics.readings[0]
    rig.send_records(Record(topic, b"", row.encoded(), len(row.tag) % 2) for row in rows)
    flags = "--bootstrap", rig.bootstrap, "--prefix", rig.prefix, *gateway.FLAGS
    assert "or give --regroup" in batchmon("inspect", *flags).stderr
    assert "or give --regroup" in batchmon("fit", *flags, "-o", tmp_path / "r.json").stderr
    assert batchmon("fit", *flags, "--regroup", "-o", tmp_path / "r.json").returncode == 0
    assert (
        load_reference(tmp_path / "r.json").hash == fit(gateway.read(rows).batches).reference.hash
    )


def merged(*partitions):
    merger, order = TimeMerger(), []
    for number, entries in enumerate(partitions):
        for at, stamp in entries:
            merger.add(number, Opened("R1", at, None), stamp, at)
    while head := merger.peek():
        merger.take(head[0])
        order.append(head[1])
    return order


@pytest.mark.parametrize(
    ("partitions", "order"),
    [
        ([[1000, 1002, 4, 6], [1001, 1003, 5]], [1000, 1001, 1002, 1003, 4, 5, 6]),
        ([[1000, 4, 5, 1030], [1001, 1010, 1020]], [1000, 1001, 4, 5, 1010, 1020, 1030]),
        ([[900, 960, 50], [961, 990, 1020, 1]], [900, 960, 961, 990, 1020, 1, 50]),
        ([[1, 9e9, 3], [2, 4]], [1, 9e9, 2, 3, 4]),
        ([[None], [1, 2]], [1, 2, None]),
    ],
    ids=[
        "a step back",
        "back-fill",
        "a step in a quiet partition",
        "a wild time",
        "an event with no time",
    ],
)
def test_odd_times_hold_up_no_partition(partitions, order):
    stamp = {9e9: 1.5, None: 2000}
    assert merged(*([(t, stamp.get(t, 2000)) for t in own] for own in partitions)) == order


def test_units_on_different_clocks_are_each_merged_in_their_own_order():
    merger, order = TimeMerger(), {"R1": [], "R2": []}
    for second in range(600):
        for unit, clock in (("R1", 1.7e9), ("R2", 1.7e9 - 7200)):
            merger.add(second % 3, Opened(unit, clock + second, None), 1.8e9, (unit, second))
    while head := merger.peek():
        merger.take(head[0])
        order[head[1][0]].append(head[1][1])
    assert order == {"R1": list(range(600)), "R2": list(range(600))}


@pytest.mark.parametrize("stepped", [UNITS, UNITS[:1]], ids=["one clock", "a clock each"])
def test_a_clock_step_in_a_backlog_leaves_each_unit_in_order_however_it_is_keyed(stepped):
    rows = day()
    for seed in range(25):
        rng, merger, partitions = random.Random(seed), TimeMerger(), {}
        after, by = gateway.start_of(101) + rng.uniform(0, 640), rng.choice([600, 3600, 86400])
        count = rng.choice([2, 3, 6])
        for row in rows:
            time = row.time - by * (row.sent > after and row.unit in stepped)
            partition = partitions.setdefault((row.unit, row.tag), rng.randrange(count))
            merger.add(partition, Opened(row.unit, time, None), 1.8e9, row)
        sent = {unit: [] for unit in UNITS}
        while head := merger.peek():
            merger.take(head[0])
            sent[head[1].unit].append(head[1].sent)
        assert all(own == sorted(own) for own in sent.values()), seed
