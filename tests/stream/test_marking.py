"""`batchmon mark`, the daemon and `fit`, on a real broker."""

from kafka import KafkaAdminClient

from monitor.stream.transport import Record
from producers.plant import Fault
from tests.support.faults import PLANT
from tests.support.rig import batchmon, both_clients, expected_events, until

SHIFTED = [PLANT.batch(100 + number, [Fault("level", size=8)]) for number in range(9)]


def mark(rig, *words):
    return batchmon("mark", *words, "--bootstrap", rig.bootstrap, "--prefix", rig.prefix)


@both_clients
def test_marks_take_effect_once_across_kills_and_can_be_corrected(rig):
    daemon = rig.start().ready()
    rig.send_batches(SHIFTED[:1])
    rig.events("verdicts", 1)
    for _ in range(2):
        done = mark(rig, "R1", "B0100", "good", "--note", "new probe")
        assert "Marked batch B0100 of R1 good. Its verdict was: alarm, temp:" in done.stdout
    rig.send_records([Record(rig.topics.marks, b"x", b"no mark", 0)])
    rig.send_batches(SHIFTED[1:3])
    rig.events("verdicts", 3)
    daemon.kill()
    daemon = rig.start()
    rig.send_batches(SHIFTED[3:6])
    expected = expected_events(rig.reference, SHIFTED[:6], {SHIFTED[0].id: True})
    rig.assert_exactly(expected)
    before = rig.events("verdicts")
    assert [verdict["status"] for verdict in before] == ["alarm"] + ["in_control"] * 5

    daemon.stop()
    assert mark(rig, "R1", SHIFTED[0].id, "BAD").returncode == 0
    rig.send_batches(SHIFTED[6:7])
    rig.start()
    *earlier, last = rig.events("verdicts", 7)
    assert earlier == before
    assert (
        last["p_value"] == expected_events(rig.reference, SHIFTED[:7])[last["id"]]["p_value"] < 0.01
    )


def test_only_a_judged_batch_can_be_marked_and_fit_leaves_out_the_bad(rig, tmp_path):
    assert "there is no topic" in mark(rig, "R1", "B0003", "bad").stderr
    rig.start().ready()
    rig.send_batches(map(PLANT.batch, range(14)))
    rig.events("verdicts", 14)
    for words, error in (
        (("R1", "B003", "bad"), "has no verdict in"),
        (("r1", "B0003", "bad"), "did you mean R1?"),
        (("R1", "B0003", "fine"), "'fine' is not one of"),
        (("R1", "B0003", "bad", "--note", "x" * 2000), "shorten it"),
    ):
        done = mark(rig, *words)
        assert (done.returncode, error in done.stderr) == (2, True), done.stderr
    assert rig.messages("marks") == []
    for words in (("B0003", "bad"), ("B0005", "bad"), ("B0005", "good")):
        assert mark(rig, "R1", *words).returncode == 0
    kafka = "--bootstrap", rig.bootstrap, "--prefix", rig.prefix
    said = batchmon("fit", "-o", tmp_path / "new.json", *kafka).stdout
    assert "Learned from 13 good batches" in said
    assert "Left out: batch B0003 (marked bad)" in said


def test_batches_are_still_judged_after_the_marks_topic_is_deleted(rig):
    rig.start().ready()
    admin = KafkaAdminClient(bootstrap_servers=rig.bootstrap)
    old = rig.cluster.topic_id(rig.topics.marks)
    admin.delete_topics([rig.topics.marks])
    admin.close()
    until(lambda: rig.cluster.topic_id(rig.topics.marks) not in (None, old), what="a new topic")
    rig.send_batches(SHIFTED[:1])
    rig.assert_exactly(expected_events(rig.reference, SHIFTED[:1]))
