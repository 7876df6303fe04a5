"""Sensors and steps that have been renamed at the plant, mapped back to the reference's names."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from monitor.batch import Batch, Trajectory, plain_name
from monitor.options import Options


class Renames(Options):
    """The `[rename]` table of a config. Each key is a name as sent, in any case or spacing."""

    sensors: dict[str, str] = {}
    phases: dict[str, str] = {}

    def sensor(self, name: str) -> str:
        return self._sensors.get(plain_name(name), name) if self.sensors else name

    def applied_to(self, batch: Batch) -> Batch:
        if not (self.sensors or self.phases):
            return batch
        sensors: dict[str, Trajectory] = {}
        for name, own in batch.sensors.items():
            if earlier := sensors.get(self.sensor(name)):  # It was renamed in mid-batch.
                times, values = [earlier.times, own.times], [earlier.values, own.values]
                own = Trajectory.ordered(np.concatenate(times), np.concatenate(values))
            sensors[self.sensor(name)] = own
        # A value that came under a new name is the later one, so it is put in last.
        by_age = sorted(batch.carried, key=lambda name: self.sensor(name) != name)
        return replace(
            batch,
            sensors=dict(sorted(sensors.items())),
            phases=tuple((time, self._phase(name)) for time, name in batch.phases),
            carried={self.sensor(name): batch.carried[name] for name in by_age},
            facts={self.sensor(name): own for name, own in batch.facts.items()},
            whole_seconds=tuple(map(self.sensor, batch.whole_seconds)),
        )

    def _phase(self, name: str) -> str:
        if plain_name(name) in self._phases:
            return self._phases[plain_name(name)]
        stem, bracket, turn = name.rpartition(" (")  # As in "hold (2)".
        return self._phases.get(plain_name(stem), stem) + bracket + turn

    @cached_property
    def _sensors(self) -> dict[str, str]:
        return {plain_name(sent): name for sent, name in self.sensors.items()}

    @cached_property
    def _phases(self) -> dict[str, str]:
        return {plain_name(sent): name for sent, name in self.phases.items()}
