"""False alarms, detection, diagnosis and drift: `python -m benchmarks.detection [--ucr FOLDER]`."""

import argparse
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from benchmarks import datasets, paper
from benchmarks.datasets import DATA, Labelled, header, row
from benchmarks.trials import (
    SEED,
    Rates,
    Trial,
    fit_for_verdicts,
    on_all_cores,
    rates,
    shown,
    shuffled,
    tuned,
)
from monitor import Batch, Reference, fit, score_run
from producers.plant import FAULTS, Fault, Plant

REFERENCES = 30
# Sets of the UCR archive, with the label taken as good.
CONSULTED = {
    "FordB_TRAIN": "1",
    "FreezerRegularTrain_TEST": "1",
    "ECGFiveDays_TEST": "1",
    "Earthquakes_TRAIN": "0",
    "EthanolLevel_TRAIN": "1",
    "ElectricDevices_TRAIN": "2",
    "FacesUCR_TEST": "3",
    "CinCECGTorso_TEST": "1",
    "Chinatown_TEST": "2",
    "Computers_TRAIN": "1",
    "ElectricDevices_TEST": "4",
}
# No default was chosen on these. One that is consulted for that moves to the table above.
UNSEEN = {"DistalPhalanxOutlineAgeGroup_TRAIN": "3"}
# Model-labelled, from the faults' names: the sensors that report what was changed.
ETCH_SENSORS = {
    "TCP": "TCP",
    "RF": "RF",
    "Pr": "Pressure",
    "BCl3": "BCl3",
    "Cl2": "Cl2",
    "He": "He",
}


def real(name: str, data: Labelled, size: int, references: int = REFERENCES) -> None:
    trials = shuffled(data, size, references)
    (alarms, warnings, drifts), (strict, _, _) = (
        np.mean(on_all_cores(partial(rates, alpha=alpha, warns=alpha == 0.05), trials), axis=0)
        for alpha in (0.05, 0.01)
    )
    lost = np.mean(on_all_cores(_loses_a_batch, [trial.history for trial in trials]))
    row(name, size, *map(shown, (alarms, strict, warnings)), f"{drifts[0]:.4f}", f"{lost:.2f}")


def _loses_a_batch(history: list[Batch]) -> bool:
    with tuned(PREFIX_SHARES=()):
        return bool(fit(history).set_aside)


def simulated(sensors: int, noise: Literal["gaussian", "heavy"], references: int) -> None:
    plants = [Plant(sensors=sensors, noise=noise, seed=SEED + n) for n in range(references)]
    alarms, warnings, drifts = np.mean(on_all_cores(_simulated_rates, plants), axis=0)
    shares = (f"{rate[0]:.4f}" for rate in (alarms, warnings, drifts))
    row(sensors, noise, *shares, f"{alarms[1]:.2f}")


def _simulated_rates(plant: Plant) -> Rates:
    good = list(map(plant.batch, range(130)))
    faulty = [plant.batch(200 + n, [Fault(kind)]) for n, kind in enumerate(FAULTS)]
    return rates(Trial(good[:30], [good[30:], faulty]), 0.01, warns=True)


def diagnosis() -> None:
    header("First cause right: 10 sensors, I = 50, alpha 0.01", *FAULTS)
    right: dict[str, list[bool]] = {kind: [] for kind in FAULTS}
    for seed in range(SEED, SEED + 20):
        plant = Plant(sensors=10, seed=seed)
        reference = fit_for_verdicts(map(plant.batch, range(50)))
        for kind in FAULTS:
            chart = "sensor_health" if kind in ("stuck", "missing") else kind
            for n, sensor in enumerate(plant.sensor_names):
                causes = reference.score(plant.batch(100 + n, [Fault(kind, sensor)])).causes
                wanted = None if kind == "duration" else sensor, chart
                right[kind].append([(c.sensor, c.chart) for c in causes[:1]] == [wanted])
    row(*(f"{np.mean(hits):.3f}" for hits in right.values()))

    (good, bad), faults, found = datasets.etch(), datasets.etch_faults(), []
    for seed in range(SEED, SEED + 10):
        chosen = np.random.default_rng(seed).permutation(len(good))[:80]
        reference = fit_for_verdicts([good[i] for i in chosen], 0.05)
        for batch in bad:
            group = ETCH_SENSORS[faults[batch.name].split()[0]]
            named = [(c.sensor or "").startswith(group) for c in reference.score(batch).causes]
            found += [[named[0], any(named)]] if named else []
    print(
        "\nEtch alarms that name the changed group first, and at all:", np.mean(found, 0).round(2)
    )


def drift() -> None:
    header("Batches to a drift signal: T = 200, I = 100", "phi1", "Mean", "Standard error")
    rng, model = np.random.default_rng(SEED), dict(paper.MODELS["ARMA(1,1)"])

    def batches(phi1: float, count: int) -> list[Batch]:
        made = paper.simulate(tuple((model | {"phi1": phi1}).items()), 200, count, rng)
        return [Batch.from_arrays(str(n + 1), {"x": x}) for n, x in enumerate(made)]

    def signals(reference: Reference, run: list[Batch]) -> list[int]:
        return [int(event.batch) for event in score_run(reference, run).drifts]

    references = [fit_for_verdicts(batches(0.2, 100)) for _ in range(80)]
    for phi1, count, name in ((0.2, 1000, "0.2"), (0.3, 60, "0.3"), (0.3, 60, "0.3, mean held")):
        model["phi0"] = 1.25 * (1 - phi1) if "held" in name else 1.0
        runs = [signals(reference, batches(phi1, count)) for reference in references]
        if phi1 == 0.2:  # Pooled over references, which is the harsher.
            counts = [len(signals) for signals in runs]
            mean = count / np.mean(counts)
            spread = np.std(counts) / np.mean(counts) * mean
        else:
            waits = [signals[0] if signals else count for signals in runs]
            mean, spread = np.mean(waits), np.std(waits)
        row(name, f"{mean:.1f}", f"{spread / np.sqrt(len(runs)):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["real", "simulated", "diagnosis", "drift"])
    parser.add_argument("--ucr", type=Path, help="a folder of the UCR archive's .tsv files")
    chosen = parser.parse_args()
    columns = (
        "Data",
        "I",
        "Alpha 0.05",
        "Alpha 0.01",
        "Early warnings at 0.05",
        "False drift",
        "Histories that lose a batch",
    )
    if "real" in chosen.parts:
        header("False alarms / detection", *columns)
        real("FordA", datasets.ford_a(), 100)
        real("Wafer", datasets.ucr(DATA / "Wafer_TRAIN.tsv"), 100)
        real("etch", datasets.etch(), 80)
        real("etch, with phases", datasets.etch(phase_column="Step Number"), 80)
        real("nylon", datasets.nylon(), 40)
    for title, sets in (("More data", CONSULTED), ("Data that no default was chosen on", UNSEEN)):
        if chosen.ucr:
            header(title, *columns)
            for name, label in sets.items():
                real(name, datasets.ucr(chosen.ucr / f"{name}.tsv", label), 100, 20)
    if "simulated" in chosen.parts:
        names = "Sensors", "Noise", "False alarms", "False warnings", "False drift", "Detection"
        header("Simulated plants: I = 30, alpha 0.01", *names)
        for sensors, references in ((1, 100), (20, 40)):
            simulated(sensors, "gaussian", references)
            simulated(sensors, "heavy", references)
    if "diagnosis" in chosen.parts:
        diagnosis()
    if "drift" in chosen.parts:
        drift()


if __name__ == "__main__":
    main()
