"""Measures the daemon on a real broker. CPU time and memory come from /proc, so Linux only."""

import gc
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from benchmarks.speed.load import Load, fill, producer
from monitor.assembly.rules import Rules
from monitor.batch import Floats
from tests.support.rig import Rig, until


def cpu(daemon: Any) -> float:
    fields = Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident(daemon: Any) -> int:
    pages = Path(f"/proc/{daemon.process.pid}/statm").read_text().split()[1]
    return int(pages) * os.sysconf("SC_PAGE_SIZE")


def wait_for(daemons: list[Any], metric: str, count: int) -> None:
    """Asks seldom, since the answer is paid for in the daemon's CPU time."""
    for _ in range(600):
        if sum(daemon.metric(metric) for daemon in daemons) >= count:
            return
        time.sleep(0.5)
    raise RuntimeError(f"{metric} never reached {count}")


@dataclass(frozen=True)
class Run:
    rate: float  # Readings a CPU-second.
    shares: list[float]  # Of the CPU time, by instance.
    topic: str
    messages: int


@dataclass(frozen=True)
class Bench:
    bootstrap: str
    folder: Path
    program: tuple[str, ...] = ("-m", "monitor")  # Whose throughput is measured.
    reference: Path | None = None  # By default, one is fitted for each load.

    @contextmanager
    def rig(self, load: Load, client: str, method: str = "auto") -> Iterator[Any]:
        reference = self.reference or load.reference(self.folder, method)
        with closing(Rig(self.bootstrap, self.folder, reference, 6, client, quick=False)) as rig:
            yield rig
            rig.quiet = True

    def throughput(self, load: Load, client: str, method: str = "auto", instances: int = 1) -> Run:
        """The daemon sleeps while the topic fills, and then meets a backlog, as its peers do."""
        with self.rig(load, client, method) as rig:
            daemons = [
                rig.start(program=self.program, kafka__session_timeout=120).ready()
                for _ in range(instances)
            ]
            until(lambda: all(daemon.partitions() == 6 // instances for daemon in daemons))
            for daemon in daemons:
                daemon.process.send_signal(signal.SIGSTOP)
            messages = fill(self.bootstrap, rig.topics.readings[0], load.messages())
            before = np.array([cpu(daemon) for daemon in daemons])
            for daemon in daemons:
                daemon.process.send_signal(signal.SIGCONT)
            wait_for(daemons, "batchmon_verdicts_total", load.units * load.rounds)
            spent = np.array([cpu(daemon) for daemon in daemons]) - before
            assert sum(d.metric("batchmon_readings_total") for d in daemons) == load.readings
            shares = (spent / spent.sum()).round(2).tolist()
            return Run(load.readings / spent.sum(), shares, rig.topics.readings[0], messages)

    def peer(self, script: str, *arguments: object, python: str = sys.executable) -> float:
        command = [python, str(Path(__file__).with_name(script)), *map(str, arguments)]
        return float(subprocess.check_output(command, timeout=600).split()[-1])

    def latency(self, client: str, rate: float, seconds: float = 25) -> Floats:
        """From each end event to its committed verdict, less the grace period."""
        load = Load(units=100, staggered=True)
        load = replace(load, rounds=int(rate * seconds * load.rounds / load.readings) + 1)
        messages, ended, delays = list(load.messages()), {}, list[float]()
        gc.collect()
        gc.freeze()  # Or this process would pause over its millions of messages.
        os.sync()
        with self.rig(load, client) as rig:
            rig.start().ready()
            sender, topic = producer(self.bootstrap), rig.topics.readings[0]
            reader = Consumer({"bootstrap.servers": self.bootstrap, "group.id": f"{topic}.watch"})
            reader.assign([TopicPartition(rig.topics.verdicts, 0, 0)])
            began, sent = time.monotonic(), 0
            while len(delays) < load.units * load.rounds and time.monotonic() < began + 4 * seconds:
                due = int((time.monotonic() - began) * rate)
                for key, value in messages[sent:due]:
                    sender.produce(topic, value, key)
                    if value.endswith(b'"end"}'):
                        ended[key.decode(), json.loads(value)["batch"]] = time.monotonic()
                sent = due
                sender.poll(0)
                for message in reader.consume(1000, 0.005):
                    verdict = json.loads(message.value() or b"")
                    delays.append(time.monotonic() - ended[verdict["unit"], verdict["batch"]])
            reader.close()
        assert len(delays) == load.units * load.rounds
        return np.array(delays) - Rules.grace

    def memory_and_restore(self, client: str) -> tuple[float, float]:
        """With 10,000 open batches of 2,000 readings: (bytes a reading, seconds to restore)."""
        load = Load(units=10_000, length=1000, rounds=1, run=100)
        with self.rig(replace(load, length=5000), client) as rig:
            daemon = rig.start().ready()
            idle = resident(daemon)
            fill(self.bootstrap, rig.topics.readings[0], load.messages(ended=False))
            wait_for([daemon], "batchmon_readings_total", load.readings)
            each = (resident(daemon) - idle) / load.readings
            daemon.stop()
            lines = map(json.loads, rig.start().ready().log.splitlines())
            times = {line["message"]: datetime.fromisoformat(line["time"]) for line in lines}
            return each, (times["running"] - times["listening"]).total_seconds()

    def soak(self, client: str, minutes: float, rate: int = 3000) -> list[int]:
        """Resident megabytes at each tenth of a steady run."""
        load = Load(
            units=20, length=100, rounds=int(minutes * 60 * rate / 4000) + 1, staggered=True
        )
        with self.rig(load, client) as rig:
            daemon, sender, messages = (
                rig.start().ready(),
                producer(self.bootstrap),
                load.messages(),
            )
            began, sizes, steps = time.monotonic(), [], int(minutes * 600)
            for step in range(1, steps + 1):
                for key, value in islice(messages, rate // 10):
                    sender.produce(rig.topics.readings[0], value, key)
                sender.poll(0)
                time.sleep(max(began + step / 10 - time.monotonic(), 0))
                if step % (steps // 10) == 0:
                    sizes.append(resident(daemon) >> 20)
            sender.flush()
            assert daemon.metric("batchmon_verdicts_total") > 0.9 * load.units * load.rounds
            return sizes
