"""Many rows of a table at once. A file's million readings would be slow to add one by one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.assembly.snapshot import PhaseChanges, TagChange
from monitor.core.batch import Floats


@dataclass(frozen=True)
class Block:
    """Rows of one unit that name one batch, or none. All its times are in rising order."""

    unit: str
    batch: str | None
    times: Floats  # Of every row.
    sensors: Mapping[str, tuple[Floats, Floats]]  # Each one's times and values.
    phases: Mapping[str, Floats] = field(default_factory=dict)  # The times seen in each.
    recipes: Mapping[str, Floats] = field(default_factory=dict)
    tags: Sequence[TagChange] = ()
    ordinal: bool = False

    @property
    def readings(self) -> int:
        return sum(times.size for times, _ in self.sensors.values())

    @property
    def recipe(self) -> str | None:
        """The one that its rows name last."""
        return max(self.recipes, key=lambda name: self.recipes[name][-1], default=None)

    def between(self, first: float, stop: float) -> "Block":
        """The rows from `first` up to `stop`, less the tags."""

        def span(times: Floats) -> slice:
            return slice(*times.searchsorted([first, stop]))

        def cut(labels: Mapping[str, Floats]) -> dict[str, Floats]:
            parts = {name: times[span(times)] for name, times in labels.items()}
            return {name: times for name, times in parts.items() if times.size}

        sensors = {}
        for name, (times, values) in self.sensors.items():
            rows = span(times)
            if rows.stop > rows.start:
                sensors[name] = times[rows], values[rows]
        times, phases, recipes = self.times[span(self.times)], cut(self.phases), cut(self.recipes)
        return replace(self, times=times, sensors=sensors, phases=phases, recipes=recipes, tags=())

    def in_phases(self, changes: PhaseChanges) -> "Block":
        """With the phases that a tag gives its rows."""
        if not self.sensors:
            return self
        measured = np.unique(np.concatenate([times for times, _ in self.sensors.values()]))
        parts: dict[str, list[Floats]] = {}
        firsts = measured.searchsorted([time for time, _ in changes])
        for (_, phase), times in zip(changes, np.split(measured, firsts)[1:], strict=True):
            if phase and times.size:
                parts.setdefault(phase, []).append(times)
        return replace(
            self, phases={phase: np.concatenate(spans) for phase, spans in parts.items()}
        )
