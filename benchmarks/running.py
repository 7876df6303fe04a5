"""Early warnings and marks: `python -m benchmarks.running`."""

import csv
from statistics import fmean

import numpy as np

from benchmarks import datasets, reactor
from benchmarks.datasets import DATA, header, row
from benchmarks.reactor import Reactor
from benchmarks.trials import SEED, fit_for_verdicts, on_all_cores, shown
from monitor import Batch, Reference, fit, score_run
from monitor.core.events import EarlyWarning, Verdict
from monitor.judging.judge import Judge, Route

REFERENCES = 10


def delays(
    reference: Reference, warnings: list[EarlyWarning], onsets: dict[str, float]
) -> list[float]:
    """For each batch with an onset, as a share of the usual duration; infinite with no warning."""
    plan = reference.check_plan(ordinal=False)
    assert plan and plan.usual_seconds
    first = {warning.batch: warning.progress for warning in reversed(warnings)}
    return [first.get(name, np.inf) - onset / plan.usual_seconds for name, onset in onsets.items()]


def reactor_trial(
    plant: Reactor, good: int = 200, faults: int = 20
) -> tuple[float, list[list[float]]]:
    """The share of good batches that are warned of, and the delays for each fault."""
    reference = fit(map(plant.batch, range(60))).reference
    warned = {
        w.batch for w in score_run(reference, map(plant.batch, range(60, 60 + good))).early_warnings
    }
    found = []
    for fault in reactor.FAULTS:
        faulty = {number: plant.batch(number, fault) for number in range(300, 300 + faults)}
        onsets = {batch.name: plant.onset(number, fault) for number, batch in faulty.items()}
        found.append(
            delays(reference, score_run(reference, faulty.values()).early_warnings, onsets)
        )
    return len(warned) / good, found


def show_delays() -> None:
    header("Median delay, and share within a tenth", "Reactor", "False warnings", *reactor.FAULTS)
    for name, uneven, tagged in (("no tag", 0.15, False), ("tag", 0.15, True), ("even", 0, False)):
        plants = [Reactor(uneven, tagged, SEED + n) for n in range(REFERENCES)]
        false, found = zip(*on_all_cores(reactor_trial, plants), strict=True)
        cells = [
            f"{np.median(of_fault):.2f} ({np.mean((of_fault >= 0) & (of_fault <= 0.1 + 1e-9)):.0%})"
            for of_fault in np.concatenate(found, axis=1)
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
        chosen = (
            label for label in labels if label["batch"] in names and kind in ("", label["fault"])
        )
        waits = np.array(
            delays(reference, run.early_warnings, {c["batch"]: float(c["onset"]) for c in chosen})
        )
        warned = waits[waits < np.inf]
        if warned.size:
            row(
                kind or "all",
                f"{warned.size} of {waits.size}",
                (warned < 0).sum(),
                f"{np.median(warned):.2f}",
            )
    row("good", f"{len({w.batch for w in run.early_warnings} - names)} of {len(good[80:])}", "", "")


def marked_rates(
    judge: Judge, good: list[Batch], bad: list[Batch], run: list[Batch], marks: bool
) -> list[float]:
    """False alarms and detection. With `marks`, each batch is marked right after its verdict."""
    is_good = {batch.id: batch in good for batch in run} if marks else {}
    events = [event for _, of_batch in judge.history(run, is_good) for event in of_batch]
    alarms = {event.id: event.status == "alarm" for event in events if isinstance(event, Verdict)}
    return [fmean(alarms[batch.id] for batch in group) for group in (good, bad)]


def show_marks() -> None:
    header("Marks", "Data", "I", "Faults", "No marks", "Each batch marked after its verdict")
    for name, (good, bad), size in (
        ("etch", datasets.etch(), 30),
        ("etch", datasets.etch(), 60),
        ("cobot", datasets.good_and_bad("cobot"), 60),
    ):
        judge, last = Judge([Route(fit_for_verdicts(good[:size], 0.05))]), good[size:] + bad
        for order, run in (("in their places", sorted(last, key=lambda b: b.name)), ("last", last)):
            cells = (marked_rates(judge, good[size:], bad, run, marks) for marks in (False, True))
            row(name, size, order, *map(shown, cells))


if __name__ == "__main__":
    datasets.show_parts(__doc__, {"delays": show_delays, "marks": show_marks})
