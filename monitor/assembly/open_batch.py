"""The readings of a batch that has not ended. Files and streams both gather through it."""

from array import array

import numpy as np

from monitor.batch import Batch, Floats, Trajectory

READING_BYTES = 16


class OpenBatch:
    __slots__ = ("name", "ordinal", "phases", "recipe", "series", "unit")

    def __init__(self, unit: str, name: str) -> None:
        self.unit = unit
        self.name = name
        self.recipe: str | None = None
        self.ordinal = False
        self.phases: dict[str, float] = {}
        # Time, value, time, value... in order of arrival.
        self.series: dict[str, array[float]] = {}

    def extend(self, sensor: str, times: Floats, values: Floats) -> None:
        pairs = np.empty((len(times), 2))
        pairs[:, 0], pairs[:, 1] = times, values
        self.series.setdefault(sensor, array("d")).frombytes(pairs.tobytes())

    def mark_phase(self, phase: str, time: float) -> bool:
        """Note a reading in `phase`, and say if that is news. A phase starts at its earliest."""
        if time < self.phases.get(phase, np.inf):
            self.phases[phase] = time
            return True
        return False

    def finish(self) -> Batch:
        """The batch so far, in time order and without duplicates."""
        sensors = {}
        for sensor in sorted(self.series):
            pairs = np.frombuffer(self.series[sensor])
            sensors[sensor] = Trajectory.ordered(pairs[0::2], pairs[1::2])
        phases = tuple(sorted((time, phase) for phase, time in self.phases.items()))
        return Batch(self.unit, self.name, sensors, phases, self.recipe, self.ordinal)
