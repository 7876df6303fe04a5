"""From a batch's end event to its committed verdict, beyond the grace period."""

import gc
import json
import time
from contextlib import closing
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from benchmarks.datasets import header, row, spread
from benchmarks.speed import forms
from benchmarks.speed.contenders import CLIENTS, Bench
from benchmarks.speed.load import Load
from benchmarks.speed.sending import Sender, Verdicts
from benchmarks.speed.throughput import LIVE_RATE
from monitor.assembly.rules import Rules
from monitor.core.batch import Floats

_RATES = LIVE_RATE, 2 * LIVE_RATE  # The second is near to all that one instance can take.
_LOAD, _SECONDS = Load(units=100), 10


def show_latency(bench: Bench) -> None:
    header("Milliseconds to a verdict", "Client", "Messages a second", "Median", "p99")
    for client, rate in product(CLIENTS, _RATES):
        runs = _runs(bench, client, rate)
        medians, highs = 1000 * np.array([np.quantile(delays, [0.5, 0.99]) for delays in runs]).T
        row(client, f"{rate:,}", spread(medians, ".0f"), spread(highs, ".0f"))


def _runs(bench: Bench, client: str, rate: int) -> list[Floats]:
    """The delays in each run. A first one, in which code is loaded, does not count."""
    load = replace(_LOAD, rounds=round(_SECONDS * rate * _LOAD.rounds / _LOAD.readings))
    with bench.rig(_LOAD.reference(bench.folder), client) as rig:
        rig.start().ready()
        with closing(Verdicts(bench.bootstrap, rig.topics.verdicts)) as verdicts:
            _delays(rig, verdicts, replace(load, rounds=1), 0, rate)
            return [_delays(rig, verdicts, load, turn, rate) for turn in range(1, bench.runs + 1)]


def _delays(rig: Any, verdicts: Verdicts, load: Load, turn: int, rate: int) -> Floats:
    messages, ended = list(forms.own(load.stream(turn, staggered=True))), {}
    total = len(verdicts.arrivals) + load.batches
    gc.disable()  # Or this process would pause over its million messages.
    for sent in Sender(rig.bootstrap, rig.topics.readings[0]).paced(messages, rate):
        for end in (json.loads(value) for _, value in sent if value.endswith(b'"end"}')):
            ended[end["unit"], end["batch"]] = time.monotonic()
        verdicts.read()
    verdicts.wait_for(total, step=0.005)
    gc.enable()
    return np.array([verdicts.arrivals[batch] - at for batch, at in ended.items()]) - Rules.grace
