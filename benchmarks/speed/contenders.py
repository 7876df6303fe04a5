"""The daemon and its peers, as long-lived processes that take turns at the same work."""

import os
import signal
import subprocess
import sys
import uuid
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed import forms
from benchmarks.speed.load import Load
from benchmarks.speed.processes import cpu_seconds
from benchmarks.speed.sending import Sender, Verdicts
from monitor.core.batch import Floats
from monitor.stream.clients.cluster import KafkaCluster
from monitor.stream.clients.kafka_options import KafkaOptions
from tests.support.rig import Rig, until

CLIENTS = ("kafka-python", "confluent")
PARTITIONS = 6


@dataclass(frozen=True)
class Bench:
    """What all the benchmarks share."""

    bootstrap: str
    folder: Path
    runs: int
    peer_python: str | None  # One that has Quix Streams and statsmodels.

    @contextmanager
    def rig(self, reference: Path, client: str) -> Iterator[Any]:
        made = Rig(self.bootstrap, self.folder, reference, PARTITIONS, client, quick=False)
        with closing(made) as rig:
            yield rig
            rig.quiet = True


class Contender(ABC):
    """Consumes a topic of its own."""

    def __init__(self, load: Load, form: forms.Form = forms.own) -> None:
        self.load, self._form = load, form
        self._pids: list[int] = []

    def start(self, bench: Bench, stack: ExitStack) -> None:
        self._sender = Sender(bench.bootstrap, self._start(bench, stack))

    def rate(self, turn: int, live_rate: float | None) -> float:
        """Readings a second of its own CPU time. For a backlog, it sleeps while the topic fills."""
        messages = list(self._form(self.load.stream(turn)))
        before = sum(map(cpu_seconds, self._pids))
        if live_rate:
            deque(self._sender.paced(messages, live_rate), 0)
        else:
            self._signal(signal.SIGSTOP)
            self._sender.at_once(messages)
            self._signal(signal.SIGCONT)
        self._wait(turn)
        return self.load.readings / (sum(map(cpu_seconds, self._pids)) - before)

    def _signal(self, number: int) -> None:
        for pid in self._pids:
            os.kill(pid, number)

    @abstractmethod
    def _start(self, bench: Bench, stack: ExitStack) -> str:
        """Returns its topic."""

    @abstractmethod
    def _wait(self, turn: int) -> None:
        """Until it has done all of this turn's work."""


class Daemon(Contender):
    def __init__(
        self,
        load: Load,
        client: str,
        form: forms.Form = forms.own,
        *flags: str,
        method: str = "auto",
        instances: int = 1,
    ) -> None:
        super().__init__(load, form)
        self._client, self._flags, self._method, self._count = client, flags, method, instances

    def _start(self, bench: Bench, stack: ExitStack) -> str:
        reference = self.load.reference(bench.folder, self._method)
        rig = stack.enter_context(bench.rig(reference, self._client))
        daemons = [rig.start(*self._flags).ready() for _ in range(self._count)]
        until(lambda: all(daemon.partitions() == PARTITIONS // self._count for daemon in daemons))
        self._pids = [daemon.process.pid for daemon in daemons]
        self._verdicts = stack.enter_context(
            closing(Verdicts(bench.bootstrap, rig.topics.verdicts))
        )
        return str(rig.topics.readings[0])

    def _wait(self, turn: int) -> None:
        self._verdicts.wait_for((turn + 1) * self.load.batches)


class Peer(Contender):
    """A script that prints a line each time it has consumed one turn's messages."""

    def __init__(
        self, load: Load, script: str, *arguments: object, python: str = sys.executable
    ) -> None:
        super().__init__(load)
        self._command = [python, Path(__file__).with_name(script), *arguments]

    def _start(self, bench: Bench, stack: ExitStack) -> str:
        topic, messages = f"p{uuid.uuid4().hex[:10]}", self.load.readings + self.load.batches
        with closing(KafkaCluster(bench.bootstrap, KafkaOptions())) as cluster:
            cluster.ensure(topic, PARTITIONS, {})
        command = [*map(str, self._command), bench.bootstrap, topic, str(messages)]
        self._process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(self._process.kill)
        self._pids = [self._process.pid]
        return topic

    def _wait(self, turn: int) -> None:
        assert self._process.stdout
        assert self._process.stdout.readline(), "the peer has stopped"


def alternate(
    bench: Bench, contenders: Mapping[str, Contender], live_rate: float | None = None
) -> dict[str, Floats]:
    """Each one's rate in each run. They take turns, so that a slow spell of the machine falls on
    all of them. A first turn, in which code is loaded and topics are found, does not count."""
    with ExitStack() as stack:
        for contender in contenders.values():
            contender.start(bench, stack)
        turns = [
            [contender.rate(turn, live_rate) for contender in contenders.values()]
            for turn in range(bench.runs + 1)
        ]
    return dict(zip(contenders, np.array(turns[1:]).T, strict=True))
