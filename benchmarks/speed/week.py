"""One week-long batch of 50 sensors at 1 Hz, through the daemon, with a restart in the middle."""

import time
from collections.abc import Iterator
from contextlib import closing

import numpy as np
from scipy.signal import lfilter

from benchmarks.datasets import header, row
from benchmarks.speed import forms
from benchmarks.speed.contenders import CLIENTS, Bench
from benchmarks.speed.load import START
from benchmarks.speed.memory import restore_seconds, wait_for_readings
from benchmarks.speed.processes import peak_bytes, resident_bytes
from benchmarks.speed.sending import Sender, Verdicts
from monitor import Batch, fit, save_reference
from monitor.assembly.rules import Rules
from monitor.core.batch import Floats
from monitor.core.clocks import ReadingTime
from monitor.core.reading import Reading

_SECONDS, _SENSORS = 7 * 86400, 50
_HISTORY = 10  # The fewest batches that a reference is learned from.
_TIMES = np.arange(_SECONDS, dtype=float)


def show_week(bench: Bench) -> None:
    header("A week-long batch of 50 sensors at 1 Hz", "Measure", "Result")
    reference = bench.folder / "week.json"
    history = (
        Batch.from_arrays(f"W{number}", _sensors(number), times=_start(number) + _TIMES)
        for number in range(_HISTORY)
    )
    save_reference(fit(history).reference, reference)
    sensors, half = _sensors(_HISTORY), _SECONDS // 2
    with bench.rig(reference, CLIENTS[0]) as rig:
        daemon = rig.start().ready()
        sender = Sender(bench.bootstrap, rig.topics.readings[0])
        sender.at_once(forms.own(_scans(sensors, range(half))))
        wait_for_readings(daemon, half * _SENSORS)
        daemon.stop()
        daemon = rig.start().ready()
        row("Seconds to restore the first half", f"{restore_seconds(daemon):.1f}")
        sender.at_once(forms.own(_scans(sensors, range(half, _SECONDS))))
        wait_for_readings(daemon, half * _SENSORS)
        row("Megabytes with all of it open", resident_bytes(daemon.process.pid) >> 20)
        with closing(Verdicts(bench.bootstrap, rig.topics.verdicts)) as verdicts:
            sender.at_once(forms.own([Reading("R1", "W", event="end")]))
            ended = time.monotonic()
            verdicts.wait_for(1)
        seconds = verdicts.arrivals["R1", "W"] - ended - Rules.grace
        row("Seconds from its end to its verdict, beyond the grace period", f"{seconds:.1f}")
        row("Peak megabytes", peak_bytes(daemon.process.pid) >> 20)
        (verdict,) = rig.events("verdicts")
        assert verdict["duration"]["value"] == _SECONDS - 1, verdict["summary"]
        row("Its verdict", verdict["summary"])


def _start(number: int) -> float:
    return START + number * (_SECONDS + 3600)


def _sensors(number: int) -> dict[str, Floats]:
    """Each follows a slow course of its own, with ARMA(1,1) noise."""
    rng, sensors = np.random.default_rng(number), {}
    for sensor in range(_SENSORS):
        course = 70 + 5 * np.sin(_TIMES / _SECONDS * (1 + sensor / 10))
        noise = lfilter([1, 0.5], [1, -0.2], rng.normal(size=_SECONDS))
        sensors[f"s{sensor}"] = (course + noise).round(3)
    return sensors


def _scans(sensors: dict[str, Floats], seconds: range) -> Iterator[Reading]:
    """A message each second, with a value of every sensor."""
    table = np.column_stack(list(sensors.values()))
    for second in seconds:
        values = dict(zip(sensors, table[second].tolist(), strict=True))
        yield Reading("R1", "W", ReadingTime(_start(_HISTORY) + second), values=values)
