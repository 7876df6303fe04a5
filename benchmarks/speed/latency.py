"""From a batch's end event to its committed verdict, beyond the grace period."""

import gc
import json
import time
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.datasets import header, row, spread
from benchmarks.speed import forms
from benchmarks.speed.contenders import CLIENTS, Bench
from benchmarks.speed.load import Load
from benchmarks.speed.sending import Sender, Verdicts
from monitor.assembly.rules import Rules
from monitor.batch import Floats

RATE = 30_000  # Messages a second: about half of what one instance can take.
_LOAD = Load(units=100, rounds=3)


def show_latency(bench: Bench) -> None:
    header(f"Milliseconds to a verdict, at {RATE:,} messages a second", "Client", "Median", "p99")
    for client in CLIENTS:
        medians, highs = np.array([np.quantile(own, [0.5, 0.99]) for own in runs(bench, client)]).T
        row(client, spread(1000 * medians, ".0f"), spread(1000 * highs, ".0f"))


def runs(bench: Bench, client: str) -> list[Floats]:
    """The delays in each run. A first one, in which code is loaded, does not count."""
    with bench.rig(_LOAD.reference(bench.folder), client) as rig:
        rig.start().ready()
        with closing(Verdicts(bench.bootstrap, rig.topics.verdicts)) as verdicts:
            _delays(rig, verdicts, replace(_LOAD, rounds=1), 0)
            return [_delays(rig, verdicts, _LOAD, turn) for turn in range(1, bench.runs + 1)]


def _delays(rig: Any, verdicts: Verdicts, load: Load, turn: int) -> Floats:
    messages, ended = list(forms.own(load.stream(turn, staggered=True))), {}
    total = len(verdicts.arrivals) + load.batches
    gc.disable()  # Or this process would pause over its million messages.
    for sent in Sender(rig.bootstrap, rig.topics.readings[0]).paced(messages, RATE):
        for end in (json.loads(value) for _, value in sent if value.endswith(b'"end"}')):
            ended[end["unit"], end["batch"]] = time.monotonic()
        verdicts.read()
    verdicts.wait_for(total, step=0.005)
    gc.enable()
    return np.array([verdicts.arrivals[batch] - at for batch, at in ended.items()]) - Rules.grace
