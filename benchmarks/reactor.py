"""A simulated reactor whose four steps take a different time in every batch.

Its faults are ones that a batch's means and ARMA coefficients hardly show.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from monitor.core.batch import Batch, Floats, Trajectory

STEPS = {"heat": 60, "feed": 140, "hold": 40, "cool": 60}  # Usual lengths, in seconds.
FAULTS = {
    "bump": "temp is 2.5 too high for the middle third of feed",
    "starved": "flow is 1 too low for the middle third of feed",
    "spike": "one reading of pressure is 0.25 too high",
    "hunting": "flow swings by 0.3 every 12 s for the middle third of feed",
    "unlinked": "jacket no longer answers temp, though each looks normal alone",
}
_SETTLING = 50


@dataclass(frozen=True)
class Reactor:
    """`spread` is the relative standard deviation of each step's length."""

    spread: float = 0.15
    tagged: bool = False
    seed: int = 0
    scale: float = 1  # Readings a second.

    def onset(self, number: int, fault: str) -> float:
        """How many seconds into this batch the fault begins."""
        (start, _), (feed, _), (hold, _), _ = replace(self, tagged=True).batch(number).phases
        if fault == "unlinked":
            return 0.0
        return feed - start + (hold - feed) // (2 if fault == "spike" else 3)

    def batch(self, number: int, fault: str | None = None, feed_factor: float = 1.0) -> Batch:
        rng = np.random.default_rng([self.seed, number])
        usual = self.scale * np.array(list(STEPS.values())) * [1, feed_factor, 1, 1]
        lengths = (usual * rng.lognormal(0, self.spread, len(STEPS))).astype(int)
        heat, feed, hold, cool = lengths
        step = np.repeat(list(STEPS), lengths)
        target = np.concatenate(
            [np.linspace(25, 70, heat), [70] * feed, [85] * hold, np.linspace(85, 30, cool)]
        )

        def noise(sd: float, memory: float = 0.0) -> Floats:
            shocks = rng.normal(0, sd, step.size + _SETTLING)
            return np.asarray(lfilter([1], [1, -memory], shocks)[_SETTLING:])

        load, other_load = noise(0.2, 0.9), noise(0.2, 0.9)
        values = {
            "flow": 12 * (step == "feed") + noise(0.1, 0.3),
            "jacket": target - 5 - 2 * (other_load if fault == "unlinked" else load) + noise(0.2),
            "pressure": 1 + target / 50 + noise(0.02, 0.5),
            "temp": target + load + noise(0.1),
        }
        times = 1_790_000_000 + 1000 * number + np.arange(step.size) / self.scale
        middle = slice(heat + feed // 3, heat + 2 * feed // 3)
        if fault == "bump":
            values["temp"][middle] += 2.5
        elif fault == "starved":
            values["flow"][middle] -= 1.0
        elif fault == "hunting":
            values["flow"][middle] += 0.3 * np.sin(2 * np.pi * times[middle] / 12)
        elif fault == "spike":
            values["pressure"][heat + feed // 2] += 0.25
        phases = tuple(zip(times[np.cumsum(lengths) - lengths].tolist(), STEPS, strict=True))
        sensors = {name: Trajectory(times, x.round(4)) for name, x in values.items()}
        return Batch("R1", f"B{number:04d}", sensors, phases if self.tagged else ())
