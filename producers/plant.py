"""A simulated plant: a three-phase recipe with ARMA(1,1) noise on each sensor, and its faults."""

from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Literal, Self

import numpy as np
import scipy

from monitor.core.batch import Batch, Floats, Trajectory
from monitor.core.errors import InputError

PHASES = {"heat": 0.3, "react": 0.45, "cool": 0.25}
START = 1_767_225_600.0  # 2026-01-01, UTC.

# Each sensor's noise, and its value at the start of each phase and at the end.
_SENSORS = {
    "temp": (0.4, (25.0, 72.0, 74.0, 35.0)),
    "pressure": (0.02, (1.0, 2.4, 2.9, 1.2)),
    "ph": (0.015, (7.2, 7.0, 6.4, 6.4)),
    "torque": (0.8, (40.0, 44.0, 68.0, 75.0)),
    "flow": (0.25, (12.0, 12.0, 12.0, 12.0)),
}

# Each kind of fault, with a size that makes it clear, and what the size means.
FAULTS = {
    "dynamics": (0.5, "added to phi1"),
    "noise": (2.0, "times the noise"),
    "level": (4.0, "noise standard deviations, throughout"),
    "shape": (5.0, "noise standard deviations, from 35% to 55% of the batch"),
    "duration": (1.6, "times the react phase"),
    "stuck": (0.3, "of the batch"),
    "missing": (0.3, "of the batch"),
}


@dataclass(frozen=True)
class Fault:
    kind: str
    sensor: str = "temp"
    size: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in FAULTS:
            raise InputError(f"there is no fault {self.kind!r}: use one of {', '.join(FAULTS)}")
        low, high = {"dynamics": (-1.2, 0.8), "duration": (0.1, 100)}.get(self.kind, (-1e9, 1e9))
        if self.size is not None and not low <= self.size <= high:
            raise InputError(f"the size of a {self.kind} fault is from {low:g} to {high:g}")

    @classmethod
    def parse(cls, text: str) -> Self:
        """From KIND[:SENSOR[:SIZE]]."""
        kind, sensor, size = [*text.split(":", 2), "", ""][:3]
        try:
            number = float(size) if size else None
        except ValueError:
            raise InputError(f"the size of a fault is a number, not {size!r}") from None
        return cls(kind, sensor or "temp", number)


@dataclass(frozen=True)
class Plant:
    """Batch `number` of a given seed is always the same, whatever else was drawn."""

    sensors: int = 3
    length: int = 200
    period: float = 1.0
    noise: Literal["gaussian", "heavy"] = "gaussian"
    seed: int = 0
    start: float = START

    @property
    def sensor_names(self) -> list[str]:
        kinds = list(_SENSORS)
        rounds = (divmod(i, len(kinds)) for i in range(self.sensors))
        return [kinds[kind] + (f"_{turn + 1}" if turn else "") for turn, kind in rounds]

    def batch(
        self,
        number: int,
        faults: Sequence[Fault] = (),
        *,
        unit: str = "R1",
        product: int | None = None,
    ) -> Batch:
        """With a `product`, it names its recipe: A for 0, B for 1, and so on."""
        names, (stretch, swing) = self.sensor_names, _differences(product or 0)
        if unknown := {fault.sensor for fault in faults} - set(names):
            raise InputError(f"the plant has no sensor {unknown.pop()!r}, only {', '.join(names)}")
        sizes = {
            (f.kind, None if f.kind == "duration" else f.sensor): (
                FAULTS[f.kind][0] if f.size is None else f.size
            )
            for f in faults
        }
        rng = np.random.default_rng([self.seed, number])
        lengths = self.length * np.array(list(PHASES.values())) * rng.lognormal(0, 0.04, 3)
        lengths[1] *= stretch * sizes.get(("duration", None), 1.0)
        knots = np.concatenate(([0], np.cumsum(np.maximum(lengths.round(), 1)))).astype(int)
        times = self.start + self.period * (2 * self.length * number + np.arange(knots[-1] + 1))
        shared = rng.normal()  # Such as the charge, which moves every sensor a little.
        sensors = {}
        for name in names:
            of_sensor = {kind: size for (kind, sensor), size in sizes.items() if sensor == name}
            sensors[name] = Trajectory(
                times, self._values(name, knots, swing, shared, of_sensor, rng)
            )
        phases = tuple(zip(times[knots[:-1]].tolist(), PHASES, strict=True))
        recipe = None if product is None else ascii_uppercase[product]
        return Batch(unit, f"B{number:04d}", dict(sorted(sensors.items())), phases, recipe)

    def _values(
        self,
        name: str,
        knots: Floats,
        swing: float,
        shared: float,
        faults: dict[str, float],
        rng: np.random.Generator,
    ) -> Floats:
        sd, course = _SENSORS[name.partition("_")[0]]
        n, settling = int(knots[-1]) + 1, 50
        heavy = self.noise == "heavy"
        errors = (
            rng.standard_t(3, n + settling) / 3**0.5 if heavy else rng.normal(size=n + settling)
        )
        feedback = [1, -0.2 - faults.get("dynamics", 0.0)]
        noise = scipy.signal.lfilter([1, 0.5], feedback, errors)[settling:]
        level = 0.3 * shared + 0.2 * rng.normal() + faults.get("level", 0.0)
        share = np.arange(n) / n
        bump = faults.get("shape", 0.0) * ((share >= 0.35) & (share < 0.55))
        values = np.interp(np.arange(n), knots, [x + (swing - 1) * (x - course[0]) for x in course])
        values += sd * (noise * faults.get("noise", 1.0) + level + bump)
        first = int(0.4 * n)
        values[first : first + int(faults.get("stuck", 0.0) * n)] = values[first]
        values[first : first + int(faults.get("missing", 0.0) * n)] = np.nan
        return np.asarray(values.round(5))


def _differences(product: int) -> tuple[float, float]:
    """Times the first product's reaction time, and times its sensors' swings from their starts."""
    return 1 + 0.2 * (product % 4), 1 + 0.15 * ((product + 2) % 5 - 2) + 0.01 * (product // 5)
