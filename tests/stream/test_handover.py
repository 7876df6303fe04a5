"""A unit that changes partition is judged as if it had stayed, and goes on alerting."""

import json
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import msgspec
import pytest

from monitor.core.events import Mark
from monitor.observe.metrics import metrics_for
from monitor.stream.clients.in_process import InProcessMember
from monitor.stream.state.directory import Sighting
from monitor.stream.state.records import UnitRecord
from monitor.stream.transport import OutOfStep, Record
from producers.plant import Fault
from producers.replay import encode, readings_of
from tests.support import gateway
from tests.support.faults import PLANT
from tests.support.in_process import HandClock, InProcess
from tests.support.rig import both_clients, expected_events, get, until

LAST_ALARM = "batchmon_last_alarm_timestamp_seconds"
LAST_READING = "batchmon_last_reading_timestamp_seconds"
pytestmark = pytest.mark.usefixtures("no_waiting")


def shifted(unit="R1"):
    """Each would alarm, but for the mark on the first. The last has a fault of its own as well."""
    level, noise = Fault("level", size=8), Fault("noise", "pressure", 4)
    return [PLANT.batch(100 + n, [level, *[noise] * (n == 5)], unit=unit) for n in range(6)]


def send(loop, readings, partition):
    for reading in readings:
        loop.clock.seconds += 0.001
        loop.cluster.send(Record("p.readings", *encode(reading), partition, loop.clock.stamp()))


def play(loop, batch, partition):
    count = len(loop.messages("verdicts"))
    send(loop, readings_of(batch, "values"), partition)
    wait(loop, 5)
    assert len(loop.messages("verdicts")) == count + 1


def wait(loop, seconds, step=0.5):
    for _ in range(int(seconds / step)):
        loop.clock.seconds += step
        loop.daemon.turn()


def marked(reference, batches, **options):
    """(A loop on three partitions, its marks), with these batches marked good."""
    loop = InProcess(reference, HandClock(), partitions=3, **options)
    loop.topics.create_marks(loop.cluster)
    for batch in batches:
        mark = Mark.of(batch.id, batch.unit, batch.name, "good", None)
        loop.cluster.send(Record("p.marks", batch.id.encode(), msgspec.json.encode(mark)))
    return loop, {batch.id: True for batch in batches}


def published(loop):
    events = loop.events("verdicts") + loop.events("alarms")
    assert len(loop.messages("verdicts")) == len({e["id"] for e in loop.events("verdicts")})
    assert loop.events("rejects") == []
    return {event["id"]: event for event in events}


def samples(loop, name, **labels):
    found = (s for family in metrics_for(loop.status).collect() for s in family.samples)
    return [s.value for s in found if s.name == name and labels.items() <= s.labels.items()]


@pytest.mark.parametrize("places", [(2, 2, 0, 0, 0, 0), (0, 0, 2, 2, 0, 0), (0, 1, 1, 2, 2, 2)])
@pytest.mark.parametrize("restarts", [False, True])
def test_its_marks_follow_it_and_its_next_alarm_shows(reference_file, places, restarts):
    batches = shifted()
    loop, is_good = marked(reference_file, batches[:1])
    for batch, partition in zip(batches, places, strict=True):
        if restarts:
            loop.restart()
        began = loop.clock.stamp()
        play(loop, batch, partition)
        assert len(samples(loop, LAST_ALARM, kind="alarm")) == 1
    assert published(loop) == expected_events(reference_file, batches, is_good)
    statuses = [verdict["status"] for verdict in loop.events("verdicts")]
    assert statuses == ["alarm", *["in_control"] * 4, "alarm"]
    assert samples(loop, LAST_ALARM, kind="alarm") > [began] < samples(loop, LAST_READING)


@pytest.mark.parametrize("failing_commit", range(8))
def test_two_units_swap_partitions_in_a_backlog(reference_file, monkeypatch, failing_commit):
    """Each waits for the other's last batch, whose grace period the watermark will never end."""
    units = shifted("R1"), shifted("R2")
    loop, is_good = marked(reference_file, [own[0] for own in units], grace=1000.0)
    for turn, pair in enumerate(zip(*units, strict=True)):
        for number, batch in enumerate(pair):
            send(loop, readings_of(batch, "values"), number if turn < 3 else 1 - number)
        if turn == 0:
            wait(loop, 1)
    commits, commit = iter(range(10**6)), InProcessMember.commit

    def unreliable(*arguments):
        if next(commits) == failing_commit:
            raise OutOfStep("fenced")
        commit(*arguments)

    monkeypatch.setattr(InProcessMember, "commit", unreliable)
    wait(loop, 10)
    assert len(loop.messages("verdicts")) == 6
    wait(loop, 2200, step=100)  # The last batches' grace, which a restore starts again.
    assert published(loop) == expected_events(reference_file, [*units[0], *units[1]], is_good)
    sent = (reading for own in units for batch in own for reading in readings_of(batch))
    assert loop.status.readings == sum(reading.count for reading in sent)


def test_what_a_gateway_sent_only_on_change_follows_it(gateway_reference, caplog):
    """The setpoint is sent 30 s before its batch, and the partitions change in between."""
    rows = gateway.rows_of(100) + gateway.rows_of(101, setpoint=95)
    rows += [rows[0]._replace(sent=at, time=at, tag="temp") for at in [gateway.start_of(101) - 5]]
    rows.sort(key=lambda row: row.sent)
    clock = HandClock(rows[0].sent)
    loop = InProcess(gateway_reference, clock, gateway.KEPWARE, 2, batches=gateway.RULE, grace=2.0)
    for row in rows:
        wait(loop, int(row.sent - clock.stamp()) // 2 * 2, step=2)
        partition = int(row.sent >= gateway.start_of(101))
        loop.cluster.send(Record("p.readings", b"", row.encoded(), partition, row.sent))
    wait(loop, 90, step=2)
    assert published(loop) == expected_events(gateway_reference, gateway.read(rows).batches)
    assert "was at 95 instead of 70" in loop.events("verdicts")[1]["summary"]
    assert "several partitions" not in caplog.text


def test_a_batch_that_it_left_running_still_alerts(reference_file):
    first, second = PLANT.batch(100, [Fault("noise", size=4)]), PLANT.batch(101)
    loop = InProcess(reference_file, HandClock(), partitions=2, idle_timeout=30)
    send(loop, list(readings_of(first, "values"))[:-1], 1)
    wait(loop, 2)
    play(loop, second, 0)
    assert samples(loop, "batchmon_unit_running") == [0]
    wait(loop, 30)
    assert [verdict["status"] for verdict in loop.events("verdicts")] == ["in_control", "alarm"]
    assert len(samples(loop, LAST_ALARM, kind="alarm")) == 1


def test_a_stalled_partition_is_not_waited_for_for_ever(reference_file, caplog):
    batches = shifted()[:2]
    loop, is_good = marked(reference_file, batches[:1])
    play(loop, batches[0], 0)
    loop.daemon._kafka.member.pause(("p.readings", 0), True)
    send(loop, readings_of(PLANT.batch(100, unit="R2")), 0)
    send(loop, readings_of(batches[1], "values"), 1)
    wait(loop, 100, step=1)
    assert len(loop.messages("verdicts")) == 1
    wait(loop, 30, step=1)
    assert published(loop) == expected_events(reference_file, batches, is_good)
    assert "the partition that a unit has left is stalled" in caplog.text


def test_keys_that_scatter_whole_batches_lose_none(reference_file):
    loop = InProcess(reference_file, HandClock(), partitions=3)
    play(loop, PLANT.batch(100), 0)
    for number in range(101, 121):
        send(loop, readings_of(PLANT.batch(number), "values"), number % 3)
    wait(loop, 5)
    assert len(published(loop)) >= len(loop.events("verdicts")) == 21
    assert "unscored" not in {verdict["status"] for verdict in loop.events("verdicts")}


def test_the_stored_records_of_a_unit_that_has_moved_open():
    stored = json.loads((Path(__file__).parents[1] / "fixtures/v2-moved/records.json").read_text())
    sighting = msgspec.msgpack.decode(bytes.fromhex(stored["sighting"]), type=Sighting)
    unit = msgspec.msgpack.decode(bytes.fromhex(stored["unit"]), type=UnitRecord)
    assert (sighting.arrived, sighting.heard, unit.arrived) == (1.8e9, 1.8e9 + 1, 1.8e9)


@both_clients
def test_partitions_are_added_between_batches_on_two_instances(rig):
    rig.topics = replace(rig.topics, partitions=1)
    batches = shifted()
    rig.mark_good(batches[:1])
    daemons = [rig.start().ready(), rig.start().ready()]
    for batch in batches[:2]:
        rig.send(readings_of(batch, "values"), 0)
    rig.events("verdicts", 2)
    first = until(lambda: sum(d.metric(LAST_ALARM, kind="alarm") for d in daemons))

    def send_to_the_new_partition(batches):
        with closing(rig.cluster.writer()) as writer:
            for reading in (r for batch in batches for r in readings_of(batch, "values")):
                writer.send(Record(rig.topics.readings[0], *encode(reading), 1))

    rig.cluster.ensure(rig.topics.readings[0], 2, {})
    until(lambda: [daemon.partitions() for daemon in daemons] == [1, 1])
    send_to_the_new_partition(batches[2:4])
    rig.events("verdicts", 4)
    new, old = sorted(daemons, key=lambda daemon: "a unit has moved" not in daemon.log)
    until(lambda: 'unit="R1"' not in get(f"{old.url}/metrics")[1], what="the unit to leave")
    assert new.metric(LAST_ALARM, kind="alarm") == first
    new.kill()
    send_to_the_new_partition(batches[4:])
    rig.assert_exactly(expected_events(rig.reference, batches, {batches[0].id: True}))
    until(lambda: first < old.metric(LAST_ALARM, kind="alarm") < 1.5 * first)
