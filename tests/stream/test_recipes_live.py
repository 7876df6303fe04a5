"""Several recipes through a real broker."""

import csv

from monitor import fit, save_reference
from producers.plant import Fault
from tests.support.faults import PLANT
from tests.support.rig import batchmon, expected_events, get


def test_a_mark_carries_to_the_next_recipe_through_a_restart_and_cleaning_raises_nothing(rig):
    history = [PLANT.batch(n, product=int(n // 6 == 5)) for n in range(60)]
    rig.reference = rig.folder / "recipes.json"
    save_reference(fit(history, ignore_recipes=["C"]).reference, rig.reference)
    shifted = [Fault("level", "pressure", 5)]
    run = [PLANT.batch(n, shifted, product=own) for n, own in enumerate([0, 0, 2, 1, 1, 0], 100)]
    rig.mark_good(run[:1])
    first = rig.start().ready()
    rig.send_batches(run[:3])
    rig.events("verdicts", 3)
    assert first.metric("batchmon_verdicts_total", status="ignored") == 1
    assert first.metric("batchmon_last_alarm_timestamp_seconds", kind="unscored") == 0
    assert first.metric("batchmon_event_timestamp_seconds", kind="alarm", recipe="A") > 0
    first.kill()
    second = rig.start().ready()
    rig.send_batches(run[3:])
    rig.assert_exactly(expected_events(rig.reference, run, {run[0].id: True}))
    rows = csv.DictReader(get(f"{second.url}/verdicts.csv")[1].splitlines())
    found = [(row["recipe"], row["status"]) for row in rows]
    assert found == list(
        zip("AACBBA", ["alarm", "in_control", "ignored", *["in_control"] * 3], strict=True)
    )

    kafka = "--bootstrap", rig.bootstrap, "--prefix", rig.prefix
    done = batchmon("fit", *kafka, "--recipe", "B", "-o", rig.folder / "b.json")
    assert "2 of them have the recipe B" in done.stderr
