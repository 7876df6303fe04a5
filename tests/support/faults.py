"""Ways to disturb a daemon while a plant runs. The tests use a few; `make faults` many."""

import random
import signal
import time
from collections import Counter
from contextlib import closing
from itertools import groupby, zip_longest

from monitor.learning.history import unpacked
from monitor.stream.library import Library
from monitor.stream.transport import Record
from producers.plant import FAULTS, Fault, Plant
from producers.replay import readings_of
from tests.support import crashing, gateway
from tests.support.rig import expected_events, until
from tests.support.wandering import walk

HISTORY = 60  # Batches that the references are learned from.
PLANT = Plant(sensors=2, length=80)
UNITS = ("R1", "R2", "R3", "R4")
_SLOT = 2 * gateway.REACTOR.length  # Seconds from one batch to the next.


class Workload:
    """Four units side by side, with faults, a lasting shift, duplicates and disorder."""

    flags = ()

    def __init__(self, rig, rounds, seed=0, wanders=False):
        self.rig, self.random, self.counts = rig, random.Random(seed), Counter()
        self._wanders, self._is_good = wanders, {}
        self._plan(rounds)

    def _plan(self, rounds):
        self.batches, streams = [], []
        for u, unit in enumerate(UNITS):
            own = [
                PLANT.batch(1000 + 4 * n + u, self._faults(u, n), unit=unit) for n in range(rounds)
            ]
            self.batches += own
            streams.append([None] * 17 * u + [r for batch in own for r in self._messy(batch)])
        self.unsent = [r for row in zip_longest(*streams) for r in row if r]
        self.round_size = len(self.unsent) // rounds

    def _faults(self, unit, turn):
        """A wandering plant's first unit is rebuilt now and then, which changes its noise."""
        faults = [Fault("level", "temp", walk(0)[HISTORY + turn])] if self._wanders else []
        if unit > 0:
            return faults + [Fault(self.random.choice(list(FAULTS)))] * (self.random.random() < 0.4)
        if self._wanders:
            return [*faults, Fault("noise", "pressure", 1 + 2 * (turn // 8 % 2))]
        return [Fault("level", "temp", 0.7)]

    def mark(self):
        """The first unit's batches are good. Marks that come early count once their batch has."""
        self._is_good = {batch.id: True for batch in self.batches if batch.unit.endswith(UNITS[0])}
        self.rig.mark_good(batch for batch in self.batches if batch.id in self._is_good)

    def _messy(self, batch):
        readings = list(readings_of(batch, "values"))
        for _ in range(4):
            at = self.random.randrange(2, len(readings) - 3)
            readings.insert(at, readings[at])
        # Disorder stays clear of the early checks, since a pause could make it late for one.
        readings[-2], readings[-3] = readings[-3], readings[-2]
        readings[2], readings[3] = readings[3], readings[2]
        return readings

    def advance(self, rounds):
        count = int(rounds * self.round_size)
        sent, self.unsent = self.unsent[:count], self.unsent[count:]
        self._send(sent)

    def trickle(self):
        """Send a little, so that the daemon makes a checkpoint."""
        self.advance(0.01)

    def start(self, **options):
        return self.rig.start(*self.flags, **options)

    def _send(self, messages):
        self.rig.send(messages)

    def finish(self, seconds=120):
        self._send(self.unsent)
        expected = expected_events(self.rig.reference, self.batches, self._is_good)
        self.rig.assert_exactly(expected, seconds)
        assert self.rig.events("rejects") == []
        events = Counter(event["kind"] for event in expected.values())
        if self._is_good:
            unmarked = expected_events(self.rig.reference, self.batches)
            verdicts = [event for event in expected.values() if event["kind"] == "verdict"]
            events["changed by marks"] = sum(
                event["status"] != unmarked[event["id"]]["status"] for event in verdicts
            )
        return events

    def kill_at_random(self):
        instance = self.start().ready()
        self.advance(0.45)
        time.sleep(self.random.uniform(0, 0.5))
        instance.kill()
        self.counts["kills at random moments"] += 1

    def kill_at(self, step):
        instance = self.start(program=(crashing.__file__, step))
        self.advance(0.6)
        while instance.process.poll() is None:
            instance.wait_ready_or_dead()
            time.sleep(1.5)
            if instance.process.poll() is None:
                assert self.unsent, "the workload ran out before the daemon died"
                self.advance(0.3)
        assert instance.process.returncode == -signal.SIGKILL, instance.log
        self.counts["kills inside a checkpoint"] += 1

    def join_and_leave(self):
        instances = []
        for _ in range(3):
            instances.append(self.start().ready())
            self.advance(0.3)
        self.random.shuffle(instances)
        for instance in instances:
            instance.stop()
            self.advance(0.3)
        self.counts["instances that joined and left"] += 3

    def freeze(self):
        """One instance sleeps through its session with work in hand, and wakes as a zombie."""
        frozen = self.start(checkpoint_interval=2).ready()
        other = self.start().ready()
        until(lambda: frozen.partitions() and other.partitions(), what="shared partitions")
        self.advance(0.9)
        time.sleep(0.15)
        frozen.process.send_signal(signal.SIGSTOP)
        until(lambda: other.partitions() == self.rig.topics.partitions, what="the take-over")
        self.advance(0.6)
        time.sleep(1)
        frozen.process.send_signal(signal.SIGCONT)
        until(lambda: other.partitions() < self.rig.topics.partitions, what="the zombie's return")
        self.advance(0.3)
        frozen.ready().stop()
        other.stop()
        self.counts["instances frozen past their session"] += 1


class GatewayWorkload(Workload):
    """Four units behind a gateway with the id as a tag, regrouped, and each trouble in turn."""

    flags = (*gateway.FLAGS, "--regroup")

    def _plan(self, rounds):
        rows = []
        for u, unit in enumerate(UNITS):
            numbers = range(1000, 1000 + rounds)
            own = [
                r
                for n in numbers
                for r in gateway.rows_of(n, self._faults(u, n - 1000), unit=f"L.{unit}")
            ]
            # Clock steps go last, since the other troubles are made by the true time.
            for turn, number in sorted(enumerate(numbers[1:], u), key=lambda pair: pair[0] % 4):
                own = self._troubled(own, turn, gateway.start_of(number))
            rows += own
        rows.sort(key=lambda row: row.sent)
        self.batches = gateway.read(rows).batches
        # Between sends the plant stands still, late in a batch or before the next. A pause amid
        # a trouble would make it another trouble.
        scenes = groupby(rows, lambda row: (row.sent - gateway.start_of(0) + 25) // (_SLOT / 2))
        self.unsent = [list(scene) for _, scene in scenes]
        self.round_size = 2

    def advance(self, rounds):
        super().advance(max(rounds, 0.5))

    def trickle(self):
        """From units that never make a batch, since the others cannot pause just anywhere."""
        now, idle = time.time(), {"Lot": "", "temp": 20.0}
        self._send(
            [gateway.Row(now, now, *tag, f"spare.{unit}") for tag in idle.items()] for unit in UNITS
        )

    def _troubled(self, rows, turn, start):
        match turn % 4:
            case 0:
                return gateway.blank_for_a_moment(rows, start + 40.2)
            case 1:
                return gateway.stored_and_forwarded(rows, start + 20, start + 60, start + 70)
            case 2:
                inside = [row for row in rows if start <= row.sent < start + 130]
                rest = [row for row in rows if not start <= row.sent < start + 130]
                return sorted(rest + gateway.tags_in_bundles(inside, 10), key=lambda row: row.sent)
        # To before all else. A smaller step is told from back-fill by its pace, which is lost here.
        return gateway.clock_moved(rows, start + 50, -2 * 86400)

    def _send(self, scenes):
        topic = self.rig.topics.readings[0]
        self.rig.send_records(
            Record(topic, row.unit.encode(), row.encoded()) for scene in scenes for row in scene
        )


class LearningWorkload(Workload):
    """From no reference. When the first is taken up is a matter of timing, so its verdicts are
    checked against the reference that they name."""

    flags = ("--learn", "--learn-batches", "12")
    _LAST_ROUNDS = 2  # They wait for the fit.

    def _faults(self, unit, turn):
        return super()._faults(unit, turn) if turn > 4 else []

    def start(self, **options):
        return super().start(reference=None, learning__kept_batches=10**6, **options)

    def finish(self, seconds=120):
        rig, held = self.rig, self._LAST_ROUNDS * self.round_size
        self._send(self.unsent[:-held])
        with closing(Library(rig.cluster, rig.topics)) as library:
            until(lambda: rig.cluster.partitions(rig.topics.references), seconds)
            until(lambda: library.catch_up() or library.shelf.additions, seconds, "the first fit")
            time.sleep(3)  # For every instance to take it up.
            self._send(self.unsent[-held:])
            rig.events("verdicts", len(self.batches), seconds)
            time.sleep(1)  # A duplicate would come after.
            kept = until(
                lambda: library.catch_up() or library.read_batches(library.entries.values())
            )
        (learned,), verdicts = library.shelf.additions, rig.events("verdicts")
        assert sorted(v["id"] for v in verdicts) == sorted(batch.id for batch in self.batches)
        good = {v["id"] for v in verdicts if v["status"] != "alarm"}
        assert good <= kept.keys() and all(unpacked(own).id == key for key, own in kept.items())
        (path := rig.folder / f"{rig.prefix}.json").write_text(library.shelf.text_of(learned))
        found = {v["id"]: v for v in verdicts if v["exempt"] != "learning"}
        for unit in UNITS:
            is_judged = [batch.id in found for batch in self.batches if batch.unit == unit]
            assert is_judged == sorted(is_judged), "a unit went back to learning"
        expected = expected_events(path, [b for b in self.batches if b.id in found], self._is_good)
        assert found == {key: own for key, own in expected.items() if own["kind"] == "verdict"}
        return Counter({"verdict": len(verdicts), "judged after learning": len(found)})
