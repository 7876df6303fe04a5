"""Early warnings and marks: `python -m benchmarks.running`."""

import argparse
import csv
import time
from collections.abc import Callable
from functools import partial
from statistics import fmean

import numpy as np

from benchmarks import datasets, reactor
from benchmarks.datasets import DATA, header, row, spread
from benchmarks.reactor import Reactor
from benchmarks.trials import SEED, on_all_cores, shown
from monitor import Batch, Reference, fit, score_run
from monitor.batch import Floats
from monitor.events import EarlyWarning, Verdict
from monitor.judge import Judge, Route
from monitor.method.auto.timeline import between, span
from producers.plant import Plant

REFERENCES = 10
_PAIRS = 5
_PANELS_ALONE: dict[str, object] = {"quick": None, "lengths": [], "reach": []}


def delays(
    reference: Reference, warnings: list[EarlyWarning], onsets: dict[str, float]
) -> list[float]:
    """For each batch with an onset, as a share of the usual duration; infinite with no warning."""
    plan = reference.check_plan(ordinal=False)
    assert plan and plan.usual_seconds
    first = {warning.batch: warning.progress for warning in reversed(warnings)}
    return [first.get(name, np.inf) - onset / plan.usual_seconds for name, onset in onsets.items()]


def reactor_trial(plant: Reactor) -> tuple[float, list[list[float]]]:
    """The share of good batches that are warned of, and the delays for each fault."""
    reference = fit(map(plant.batch, range(60))).reference
    warned = {
        w.batch for w in score_run(reference, map(plant.batch, range(60, 260))).early_warnings
    }
    found = []
    for fault in reactor.FAULTS:
        faulty = {number: plant.batch(number, fault) for number in range(300, 320)}
        onsets = {batch.name: plant.onset(number, fault) for number, batch in faulty.items()}
        found.append(
            delays(reference, score_run(reference, faulty.values()).early_warnings, onsets)
        )
    return len(warned) / 200, found


def show_delays() -> None:
    header("Median delay, and share within a tenth", "Reactor", "False warnings", *reactor.FAULTS)
    for name, uneven, tagged in (("no tag", 0.15, False), ("tag", 0.15, True), ("even", 0, False)):
        plants = [Reactor(uneven, tagged, SEED + n) for n in range(REFERENCES)]
        false, found = zip(*on_all_cores(reactor_trial, plants), strict=True)
        cells = [
            f"{np.median(own):.2f} ({np.mean((own >= 0) & (own <= 0.1 + 1e-9)):.0%})"
            for own in np.concatenate(found, axis=1)
        ]
        row(name, f"{np.mean(false):.3f}", *cells)

    good, bad = datasets.good_and_bad("cobot")
    with (DATA / "cobot_faults.csv").open() as file:
        labels = list(csv.DictReader(file))
    header("The cobot", "Fault", "Warned of", "Of those, before the onset", "Their median delay")
    reference = fit(good[:80], alpha=0.05).reference
    later = [batch for batch in bad if batch.name > good[79].name]
    run = score_run(reference, sorted(good[80:] + later, key=lambda batch: batch.name))
    names = {batch.name for batch in later}
    for kind in ["", *sorted({label["fault"] for label in labels})]:
        chosen = (own for own in labels if own["batch"] in names and kind in ("", own["fault"]))
        own = np.array(
            delays(reference, run.early_warnings, {c["batch"]: float(c["onset"]) for c in chosen})
        )
        warned = own[own < np.inf]
        if warned.size:
            row(
                kind or "all",
                f"{warned.size} of {own.size}",
                (warned < 0).sum(),
                f"{np.median(warned):.2f}",
            )
    row("good", f"{len({w.batch for w in run.early_warnings} - names)} of {len(good[80:])}", "", "")


def show_marks() -> None:
    header("Marks", "Data", "I", "Faults", "No marks", "Each batch marked after its verdict")
    for name, (good, bad), size in (
        ("etch", datasets.etch(), 30),
        ("etch", datasets.etch(), 60),
        ("cobot", datasets.good_and_bad("cobot"), 60),
    ):
        judge = Judge([Route(fit(good[:size], alpha=0.05).reference)])
        is_good = {batch.id: batch in good for batch in good + bad}
        last = good[size:] + bad
        for order, run in (("in their places", sorted(last, key=lambda b: b.name)), ("last", last)):
            cells = []
            for marks in ({}, is_good):
                events = [event for _, own in judge.history(run, marks) for event in own]
                alarms = {e.id: e.status == "alarm" for e in events if isinstance(e, Verdict)}
                cells.append(shown(fmean(alarms[b.id] for b in own) for own in (good[size:], bad)))
            row(name, size, order, *cells)


def _one_by_one(reference: Reference, parts: list[Batch]) -> None:
    bookmark = None
    for point, part in enumerate(parts):
        bookmark = reference.check(part, range(point, point + 1), bookmark=bookmark)[1]


def show_cost() -> None:
    """The peer is the verdict with the three panel checks alone, in the same run."""
    header("Cost of a batch with all checks", "Plant", "At its end", "Check by check")
    plants: dict[str, Reactor | Plant] = {
        "2 sensors by 500": Plant(2, 500),
        "20 sensors by 1,000": Plant(20, 1000),
        "the reactor, warped": Reactor(),
    }
    for name, plant in plants.items():
        full = fit(map(plant.batch, range(40))).reference
        content = full.model_dump()
        panels = type(full).model_validate(content | {"early": content["early"] | _PANELS_ALONE})
        batches = [plant.batch(number) for number in range(100, 110)]
        ratios = np.array(
            [_seconds(full, batches) / _seconds(panels, batches) for _ in range(_PAIRS + 1)]
        )
        row(name, *map(spread, ratios[1:].T))


def _seconds(reference: Reference, batches: list[Batch]) -> Floats:
    plan, spent = reference.check_plan(ordinal=False), np.zeros(2)
    assert plan
    for batch in batches:
        start, end = span(batch)
        parts = [between(batch, start, start + at + 1) for at in plan.points if start + at < end]
        ways: tuple[Callable[[], object], ...] = (
            partial(reference.check, batch, range(len(parts))),
            partial(_one_by_one, reference, parts),
        )
        for way, checks in enumerate(ways):
            began = time.process_time()
            checks()
            reference.score(batch)
            spent[way] += time.process_time() - began
    return spent


def main() -> None:
    parts = {"delays": show_delays, "marks": show_marks, "cost": show_cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for part in parser.parse_args().parts:
        parts[part]()


if __name__ == "__main__":
    main()
