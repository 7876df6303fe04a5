"""One reference's worth of batches, and the rates that batchmon reaches on them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing import get_context
from typing import NamedTuple, TypeVar

import numpy as np

from benchmarks.datasets import Labelled
from monitor import Batch, Reference, fit, score_run
from monitor.core.events import Event
from monitor.method.auto import tuning

T = TypeVar("T")
R = TypeVar("R")
SEED = 1000  # The defaults were chosen on seeds below this.
SAMPLE = 500


class Trial(NamedTuple):
    """`groups` has the good batches, then each kind of faulty ones.

    A `run` has them all in the order to judge them. With none, each group is a run of its own.
    """

    history: list[Batch]
    groups: list[list[Batch]]
    run: list[Batch] | None = None


class Rates(NamedTuple):
    """Shares of each of a trial's groups."""

    alarms: list[float]
    early_warnings: list[float]
    drifts: list[float]


def shuffled(data: Labelled, size: int, count: int, hidden_faults: int = 0) -> list[Trial]:
    (good, bad), trials = data, []
    for seed in range(SEED, SEED + count):
        rng = np.random.default_rng(seed)
        calm, faulty = ([group[i] for i in rng.permutation(len(group))] for group in (good, bad))
        history = calm[:size]
        for place in rng.permutation(size)[:hidden_faults]:
            history[place] = faulty.pop()
        trials.append(Trial(history, [calm[size:][:SAMPLE], faulty[:SAMPLE]]))
    return trials


def in_order(data: Labelled, size: int) -> Trial:
    """Learn from the first good batches. The other good ones follow, and then the faulty."""
    good, bad = data
    return Trial(good[:size], [good[size:], bad], good[size:] + bad)


def as_made(data: Labelled, size: int) -> Trial:
    """Likewise, but each later fault comes in its own place. Names must sort in that order."""
    good, bad = data
    later = [batch for batch in bad if batch.name > good[size - 1].name]
    run = sorted(good[size:] + later, key=lambda batch: batch.name)
    return Trial(good[:size], [good[size:], later], run)


@contextmanager
def tuned(**constants: object) -> Iterator[None]:
    """With other values for some of the default method's constants."""
    usual = {name: getattr(tuning, name) for name in constants}
    vars(tuning).update(constants)
    try:
        yield
    finally:
        vars(tuning).update(usual)


def fit_for_verdicts(history: Iterable[Batch], alpha: float = 0.01) -> Reference:
    """A reference with no early checks. It gives the same verdicts, and sooner."""
    with tuned(PREFIX_SHARES=()):
        return fit(history, alpha=alpha).reference


def rates(trial: Trial, alpha: float, warns: bool = False) -> Rates:
    """Early warnings are counted only if it `warns`."""
    reference = (
        fit(trial.history, alpha=alpha).reference
        if warns
        else fit_for_verdicts(trial.history, alpha)
    )
    if trial.run:
        runs = [score_run(reference, trial.run)] * len(trial.groups)
    else:
        runs = [score_run(reference, group) for group in trial.groups]
    found = Rates([], [], [])
    for group, run in zip(trial.groups, runs, strict=True):
        names = {batch.name for batch in group}
        alarms = [verdict for verdict in run.verdicts if verdict.status == "alarm"]
        kinds: list[Sequence[Event]] = [alarms, run.early_warnings, run.drifts]
        for shares, events in zip(found, kinds, strict=True):
            count = len(names & {event.batch for event in events})
            shares.append(count / len(group) if group else np.nan)
    return found


def on_all_cores(function: Callable[[T], R], inputs: Iterable[T]) -> list[R]:
    """The workers are forked, so they have any constants that are `tuned`."""
    with get_context("fork").Pool() as pool:
        return pool.map(function, inputs, chunksize=1)


def shown(shares: Iterable[float]) -> str:
    return " / ".join(f"{share:.3f}" for share in shares).replace("nan", "-")
