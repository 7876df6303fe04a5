"""Many open batches, and a long steady run."""

import json
import time
from collections import deque
from datetime import datetime
from itertools import chain, count, islice
from typing import Any

from benchmarks.datasets import header, row
from benchmarks.speed import forms
from benchmarks.speed.contenders import CLIENTS, Bench
from benchmarks.speed.load import Load
from benchmarks.speed.processes import resident_bytes
from benchmarks.speed.sending import Sender
from tests.support.rig import until

_SOAK_RATE, _SOAK_MINUTES = 3000, 5


def show_open_batches(bench: Bench) -> None:
    header("10,000 open batches of 2,000 readings", "Client", "Bytes a reading", "Restore, seconds")
    load = Load(units=10_000, length=1000, rounds=1, run=100)
    for client in CLIENTS:
        # The reference's batches are much longer, so no check falls due.
        with bench.rig(Load(length=5000).reference(bench.folder), client) as rig:
            daemon = rig.start().ready()
            idle = resident_bytes(daemon.process.pid)
            unended = (reading for reading in load.stream() if not reading.event)
            Sender(bench.bootstrap, rig.topics.readings[0]).at_once(forms.own(unended))
            wait_for_readings(daemon, load.readings)
            each = (resident_bytes(daemon.process.pid) - idle) / load.readings
            daemon.stop()
            row(client, f"{each:.0f}", f"{restore_seconds(rig.start().ready()):.1f}")


def show_soak(bench: Bench) -> None:
    load = Load(units=20, length=100, rounds=1)
    messages = forms.own(chain.from_iterable(map(load.stream, count())))
    with bench.rig(load.reference(bench.folder), CLIENTS[0]) as rig:
        daemon = rig.start().ready()
        sender, sizes = Sender(bench.bootstrap, rig.topics.readings[0]), []
        for _ in range(_SOAK_MINUTES):
            deque(sender.paced(list(islice(messages, 60 * _SOAK_RATE)), _SOAK_RATE), 0)
            sizes.append(resident_bytes(daemon.process.pid) >> 20)
        verdicts = daemon.metric("batchmon_verdicts_total")
    header(f"A steady run at {_SOAK_RATE:,} messages a second", "Verdicts", "Megabytes by minute")
    row(f"{verdicts:.0f}", ", ".join(map(str, sizes)))


def wait_for_readings(daemon: Any, total: int) -> None:
    def has_all() -> bool:
        time.sleep(0.4)  # With many units, an answer takes much of the daemon's time.
        return bool(daemon.metric("batchmon_readings_total") >= total)

    until(has_all, 600, f"{total} readings")


def restore_seconds(daemon: Any) -> float:
    """From when it began to listen until all its tasks were running."""
    lines = map(json.loads, daemon.log.splitlines())
    times = {line["message"]: datetime.fromisoformat(line["time"]) for line in lines}
    return (times["running"] - times["listening"]).total_seconds()
