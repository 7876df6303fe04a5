"""What a unit has learned is a part of its state."""

import json

import pytest

from monitor import fit, save_reference
from producers.replay import readings_of
from tests.support.in_process import InProcess
from tests.support.rig import Rig, expected_events, until
from tests.support.wandering import wandering


@pytest.fixture(scope="module")
def following(tmp_path_factory):
    path = tmp_path_factory.mktemp("following") / "reference.json"
    save_reference(fit(wandering(range(60))).reference, path)
    return path


def run_of(unit):
    """A ramp that is reported, then a step that is held, then its repair."""
    return wandering(range(60, 84), lambda n: min(n - 60, 12) / 2 + 15 * (74 <= n < 80), unit=unit)


def test_the_baseline_survives_a_restart_after_every_batch(following):
    loop, batches = InProcess(following), run_of("R1")
    for done, batch in enumerate(batches, 1):
        loop.send(readings_of(batch, "values"))
        loop.events("verdicts", done)
        loop.restart()
    expected = expected_events(following, batches)
    assert {e["id"]: e for e in loop.events("verdicts") + loop.events("alarms")} == expected
    statuses = [expected[batch.id]["status"] for batch in batches]
    assert statuses == ["in_control"] * 14 + ["alarm"] * 6 + ["in_control"] * 4
    assert "since the reference was fitted" in json.dumps(expected)


def test_baselines_move_with_their_partitions(bootstrap, tmp_path, following):
    rounds = list(zip(*map(run_of, ("R1", "R2", "R3", "R4")), strict=True))
    rig = Rig(bootstrap, tmp_path, following)

    def play(first, stop):
        rig.send([r for own in rounds[first:stop] for b in own for r in readings_of(b, "values")])
        until(lambda: len(rig.events("verdicts")) == 4 * stop, what="the verdicts")

    try:
        first = rig.start().ready()
        play(0, 10)
        second = rig.start().ready()
        until(lambda: first.partitions() and second.partitions(), what="shared partitions")
        play(10, 17)
        first.kill()
        play(17, 24)
        rig.assert_exactly(expected_events(following, [b for own in rounds for b in own]), 60)
    finally:
        rig.close()
