"""A plant whose temperature wanders from batch to batch, in units of its noise."""

from functools import cache

import numpy as np

from producers.plant import Fault, Plant

STEP = 0.3  # Of the walk. A steady plant's level has a standard deviation of about 0.4.


@cache
def walk(seed):
    """A random walk and a slow cycle, so that every history of 60 shows its wander."""
    steps = np.random.default_rng([seed, 99]).normal(0, STEP, 2000)
    return np.cumsum(steps) + 2 * np.sin(np.arange(2000) / 15)


def wandering(numbers, extra=lambda number: 0.0, *, seed=0, unit="R1"):
    plant = Plant(sensors=2, length=80, seed=seed)
    levels = {n: walk(seed)[n] + extra(n) for n in numbers}
    return [plant.batch(n, [Fault("level", "temp", own)], unit=unit) for n, own in levels.items()]
