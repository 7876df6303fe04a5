"""An assembler with a caller that does all that it asks, and keeps what it handed back."""

from monitor.assembly.assembler import Assembler
from monitor.assembly.finishing import to_batch
from monitor.assembly.ready import VerdictDue
from monitor.assembly.rules import Rules
from monitor.core.clocks import Instant


class Driven:
    def __init__(self, readings=(), planner=None, **rules):
        self.rules, self.planner, self.now = Rules(**rules), planner, 1.0
        self.assembler = Assembler(self.rules, self.now, planner)
        self.sealed, self.checks, self.refusals, self.steps = [], [], [], []
        self.readings = self.idle_readings = self.refused_readings = 0
        for reading in readings:
            self.add(reading)

    def add(self, reading, stamp=0.0):
        self.assembler.add(reading, Instant(stamp, self.now))
        return self.drain()

    def wait_until(self, now):
        """The watermark follows the clock in small steps, as it does while caught up."""
        while self.now < now:
            self.jump_to(min(self.now + 1, now))
        return self

    def jump_to(self, now):
        self.now = now
        self.assembler.advance(now, now)
        return self.drain()

    def flush(self):
        """Wait out every grace period."""
        return self.wait_until(self.now + 100)

    def restart(self):
        old, self.assembler = self.assembler, Assembler(self.rules, self.now, self.planner)
        for unit in old.unit_names():
            self.assembler.restore(old.snapshot(unit), self.now)
        return self.drain()

    def drain(self):
        while True:
            ready = self.assembler.ready()
            self.refusals += [refusal.error for refusal in ready.refusals]
            self.refused_readings += sum(refusal.readings for refusal in ready.refusals)
            self.steps += [step.seconds for step in ready.clock_steps]
            self.readings += ready.readings
            self.idle_readings += ready.idle_readings
            if not ready.jobs:
                return self
            for job in ready.jobs:
                is_check = not isinstance(job, VerdictDue)
                (self.checks if is_check else self.sealed).append(job if is_check else job.batch)
                self.assembler.done(job)

    def times(self, sensor="x"):
        """(Name, the sensor's times) for each batch that was judged."""
        return [(b.name, to_batch(b).sensors[sensor].times.tolist()) for b in self.sealed]
