"""`run --learn` on a real broker."""

import re

from monitor import fit, load_reference, save_reference
from producers.plant import Fault, Plant
from tests.support.faults import PLANT, LearningWorkload
from tests.support.rig import batchmon, both_clients, get, until


def command(rig, *words):
    done = batchmon(*words, "--bootstrap", rig.bootstrap, "--prefix", rig.prefix, cwd=rig.folder)
    assert done.returncode == 0, done.stderr
    return done.stdout


def judged(rig, batches):
    before = len(rig.events("verdicts"))
    rig.send_batches(batches := list(batches))
    return rig.events("verdicts", before + len(batches))[before:]


def in_use(instance, count=1):
    def hashes():
        found = re.findall(r'_reference_info{.*hash="(\w+)"', get(f"{instance.url}/metrics")[1])
        return len(found) == count and found

    return until(hashes, 120, "a reference")


def test_from_nothing_to_an_alarm_a_proposal_its_acceptance_and_a_rollback(rig):
    rig.reference = None
    done = batchmon("run", "--bootstrap", rig.bootstrap)
    assert done.returncode == 2 and "--reference" in done.stderr and "--learn" in done.stderr
    first = rig.start("--learn").ready()
    bad = PLANT.batch(5, [Fault("level", size=2)])
    verdicts = judged(rig, [bad if n == 5 else PLANT.batch(n) for n in range(12)])
    assert [v["reason"] for v in verdicts] == [f"learning: {n} of 30 batches" for n in range(1, 13)]
    assert {(v["status"], v["exempt"], v["reference"]) for v in verdicts} == {
        ("unscored", "learning", None)
    }
    assert first.metric("batchmon_last_alarm_timestamp_seconds") == 0
    command(rig, "mark", "R1", bad.name, "bad")
    until(lambda: "Learning the batches of R1: 11 of 30 batches" in get(first.url)[1])
    first.kill()

    daemon = rig.start("--learn").ready()
    assert (
        judged(rig, map(PLANT.batch, range(12, 31)))[-1]["reason"] == "learning: 30 of 30 batches"
    )
    (original,) = in_use(daemon)
    assert rig.events("alarms") == []
    faulty = [PLANT.batch(n, [Fault("level", "pressure", 6)]) for n in range(31, 39)]
    assert {(v["status"], v["reference"]) for v in judged(rig, faulty)} == {("alarm", original)}
    command(rig, "mark", "R1", faulty[0].name, "bad")

    judged(rig, map(PLANT.batch, range(39, 72)))
    until(lambda: daemon.metric("batchmon_reference_proposed"), 120, "a proposal")
    listed = command(rig, "references")
    candidate = re.search(r"(\w{16}) +proposed .* twice the history of unit R1", listed)[1]
    shown = command(rig, "references", "show")
    assert "Of 2 that are marked bad, the new one would miss 0." in shown
    assert re.search(r"the old reference alarms on (9|10) and the new on (9|10)\.", shown), shown
    assert re.search(r"temp (rose|fell) from [\d.]+ to [\d.]+, by 0\.\d deviations", shown)
    assert judged(rig, [PLANT.batch(72)])[0]["reference"] == original

    command(rig, "references", "use", candidate[:6], "--by", "Ada", "--note", "more history")
    daemon.kill()
    daemon = rig.start("--learn").ready()
    (verdict,) = judged(rig, [PLANT.batch(73, [Fault("level", "pressure", 6)])])
    assert (verdict["status"], verdict["reference"]) == ("alarm", candidate)
    assert re.search(rf"{candidate} +in use .* Ada, .*: more history", command(rig, "references"))
    assert "recent batches" in command(rig, "references", "show", original, candidate)

    command(rig, "references", "use", original)
    assert in_use(daemon) == [original]
    assert judged(rig, [PLANT.batch(74)])[0]["reference"] == original
    command(rig, "references", "export", candidate, "-o", "exported.json")
    exported = load_reference(rig.folder / "exported.json")
    assert exported.hash == candidate
    assert not any(map(exported.has_learned, [bad, *faulty])) and exported.has_learned(
        PLANT.batch(0)
    )


def test_beside_a_file_a_new_product_borrows_and_the_files_verdicts_keep_its_name(rig):
    rig.reference = rig.folder / "a.json"
    save_reference(fit(PLANT.batch(n, product=0) for n in range(40)).reference, rig.reference)
    daemon = rig.start("--learn").ready()
    verdicts = judged(rig, [PLANT.batch(n, product=int(n >= 52)) for n in range(40, 57)])
    assert [v["reason"] for v in verdicts[12:]] == [
        f"learning: {n} of 5 batches" for n in range(1, 6)
    ]
    of_file, added = in_use(daemon, 2)
    later = [PLANT.batch(60, product=0), PLANT.batch(61, product=1)]
    later.append(PLANT.batch(62, [Fault("level", size=6)], product=1))
    assert [(v["status"], v["reference"]) for v in judged(rig, later)] == [
        ("in_control", of_file),
        ("in_control", added),
        ("alarm", added),
    ]


def test_a_reference_and_batches_that_are_larger_than_a_message(rig):
    rig.reference, plant = None, Plant(sensors=100, length=1500)
    daemon = rig.start("--learn", "--learn-batches", "10").ready()
    rig.send_batches(map(plant.batch, range(10)), "samples")
    (learned,) = in_use(daemon)
    keys = [
        message.key.decode() for kind in ("references", "history") for message in rig.messages(kind)
    ]
    assert {f"part/{learned}/2", f"{plant.batch(0).id}/1"} <= set(keys)
    daemon.kill()
    assert in_use(rig.start("--learn").ready()) == [learned]


@both_clients
def test_kills_and_rebalances_while_it_learns_lose_nothing(rig):
    plant = LearningWorkload(rig, rounds=14)
    plant.kill_at_random()
    plant.advance(2)
    plant.join_and_leave()
    plant.kill_at_random()
    plant.start(), plant.start()
    assert plant.finish()["judged after learning"] > 4


def test_a_refit_by_hand_leaves_out_alarms_keeps_the_old_file_and_can_be_tried(rig):
    rig.reference = rig.folder / "reference.json"
    save_reference(old := fit(map(PLANT.batch, range(100, 140))).reference, rig.reference)
    daemon = rig.start().ready()
    made = [PLANT.batch(n, [Fault("level", size=5)] * (n >= 40)) for n in range(48)]
    assert [v["status"] for v in judged(rig, made)][40:] == ["alarm"] * 8
    daemon.stop()
    command(rig, "mark", "R1", "B0047", "bad")
    told = command(rig, "fit", "-o", "reference.json")
    assert "7 batches alarmed and are not marked good, so they are left out: B0040, B0041" in told
    assert "Learned from 40 good batches" in told and "the new one would miss 0" in told
    assert load_reference(rig.folder / f"reference.{old.hash}.json").hash == old.hash
    assert load_reference(rig.reference).score(made[45]).status == "alarm"

    told = command(rig, "fit", "-o", "reference.json", "--include-alarms", "--fixed")
    assert "Learned from 47 good batches" in told
    assert "the new one would miss 1" in told and "B0047 (marked bad): alarm to in control" in told
    published = len(rig.messages("verdicts")), len(rig.messages("alarms"))
    tried = command(rig, "score", "--reference", f"reference.{old.hash}.json")
    assert tried.endswith("0 of 0 good batches alarmed, and 1 of 1 bad batches were found.\n")
    assert (len(rig.messages("verdicts")), len(rig.messages("alarms"))) == published
