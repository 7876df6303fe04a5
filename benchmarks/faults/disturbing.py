"""Keeps a few instances running on one plant, and does one bad thing to them after another."""

import signal
import time
from itertools import cycle
from typing import Any

from tests.support import crashing
from tests.support.rig import get

_MOST_INSTANCES = 3
_OVERLAPPING = 0.25  # The share of faults that come while the last is still being recovered from.
# Seconds. A plant that stood still for a minute would rightly be warned of as overrunning.
_LONGEST_STANDSTILL = 20.0
_PATIENCE = 300.0  # Seconds for a group to recover, on a machine that is far overloaded.
ROUNDS_A_FAULT = 1.0  # More than it will need.


class Disturber:
    """Owns the instances. It counts each fault in the plant's `counts`."""

    def __init__(self, plant: Any) -> None:
        self._plant, self._random = plant, plant.random
        self._instances: list[Any] = []
        regrouping = [crashing.REGROUPING] * ("--regroup" in plant.flags)
        self._steps = cycle([*regrouping, *crashing.STEPS])
        self._advanced = time.monotonic()

    def run(self, faults: int) -> None:
        """It leaves one sound instance running."""
        while self._plant.counts.total() < faults:
            self._top_up()
            if self._random.random() > _OVERLAPPING:
                self._wait_until_shared()
            self._advance()
            time.sleep(self._random.uniform(0, 0.6))
            self._count_the_dead()
            if self._instances:
                self._random.choice([self._kill, self._freeze, self._join_or_leave])()
        for instance in self._instances:
            instance.kill()
        self._plant.start()

    def _kill(self) -> None:
        self._take_one().kill()
        self._plant.counts["Kills at random"] += 1

    def _freeze(self) -> None:
        """It sleeps until others have its partitions, and wakes with its work still in hand."""
        frozen = self._random.choice(self._instances)
        if not frozen.partitions():
            return
        frozen.process.send_signal(signal.SIGSTOP)
        self._instances.remove(frozen)
        self._top_up(1)
        self._wait_until_shared()
        self._advance()
        time.sleep(self._random.uniform(0, 1))
        frozen.process.send_signal(signal.SIGCONT)
        self._instances.append(frozen)
        self._plant.counts["Freezes"] += 1

    def _join_or_leave(self) -> None:
        if len(self._instances) < _MOST_INSTANCES:
            self._instances.append(self._plant.start())
            self._plant.counts["Joins"] += 1
            self._wait_until_shared()
            self._advance()
        if self._instances and get(f"{self._instances[0].url}/healthz")[0]:
            leaving = self._instances.pop(0)
            leaving.process.terminate()
            code = leaving.process.wait(_PATIENCE)
            assert code in (0, -signal.SIGKILL), leaving.log
            self._plant.counts["Kills in a checkpoint" if code else "Leaves"] += 1

    def _top_up(self, least: int = 2) -> None:
        """Half of the new instances will die by themselves, at some step of a checkpoint."""
        while len(self._instances) < least:
            is_doomed = self._random.random() < 0.5
            options = {"program": (crashing.__file__, next(self._steps))} if is_doomed else {}
            self._instances.append(self._plant.start(**options))

    def _take_one(self) -> Any:
        return self._instances.pop(self._random.randrange(len(self._instances)))

    def _count_the_dead(self) -> None:
        for instance in [each for each in self._instances if each.process.poll() is not None]:
            assert instance.process.returncode == -signal.SIGKILL, instance.log
            self._instances.remove(instance)
            self._plant.counts["Kills in a checkpoint"] += 1

    def _wait_until_shared(self) -> None:
        deadline, total = time.monotonic() + _PATIENCE, self._plant.rig.topics.partitions
        while True:
            self._count_the_dead()
            self._top_up(1)
            is_ready = all(get(f"{each.url}/readyz")[0] == 200 for each in self._instances)
            if is_ready and sum(each.partitions() for each in self._instances) == total:
                return
            assert time.monotonic() < deadline, [each.log[-3000:] for each in self._instances]
            if time.monotonic() > self._advanced + _LONGEST_STANDSTILL:
                self._advance()
            time.sleep(0.4)

    def _advance(self) -> None:
        assert self._plant.unsent, "the plant has run out of batches"
        self._plant.advance(self._random.uniform(0.2, 0.5))
        self._advanced = time.monotonic()
