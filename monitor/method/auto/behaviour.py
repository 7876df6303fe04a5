"""What a change in a sensor's ARMA coefficients means, in words that say what to check."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from monitor.core.batch import Floats

_FREQUENCIES = 2048  # Round the whole circle. It is also the longest memory that can be told.
_PEAK = 2.0  # Times the troughs on either side, from which a hump in the spectrum is a cycle.
_STRONGER = 2.0  # Times the other model's power at that period.
_OTHER_PERIOD = 1.15  # The ratio from which two periods are different ones.
_LONGER, _LEAST_READINGS = 1.3, 0.3  # The ratio and the difference that make a change of memory.
_ROUGHER = 1.05
_CANCELS = 0.2  # An MA term this close to the opposite of the AR term undoes it.

Span = Callable[[float], str]  # Turns a number of readings into a duration in words.


class _Cycle(NamedTuple):
    frequency: int  # Its place in the spectrum.
    height: float  # The peak's power over that of the troughs beside it.

    @property
    def period(self) -> float:
        return _FREQUENCIES / self.frequency


class Behaviour:
    """How a series with these coefficients moves. Times are in readings."""

    def __init__(self, phi: Floats, theta: Floats) -> None:
        self._phi, self._theta = phi, theta
        feedback = np.fft.rfft(np.append(1, -phi), _FREQUENCIES)
        feedback[abs(feedback) < 1e-6] = 1e-6  # A unit root would divide by zero.
        self._response = np.fft.rfft(np.append(1, theta), _FREQUENCIES) / feedback
        power = abs(self._response) ** 2 + 1e-12
        self.spectrum = power / power.mean()

    @cached_property
    def memory(self) -> float:
        """The time in which a disturbance falls to 1/e of its size. Infinite if it never does.

        Beyond one AR term, it is the time in which the energy that is left falls to 1/e^2.
        """
        phi, theta = self._phi, self._theta
        if phi.size and abs(np.roots(np.append(1, -phi))).max(initial=0.0) >= 1:
            return math.inf
        if phi.size == 1 and not (theta.size and abs(phi[0] + theta[0]) < _CANCELS):
            return -1 / math.log(phi[0]) if phi[0] > 0 else 0.0
        energy = np.fft.irfft(self._response) ** 2
        left = np.cumsum(energy[::-1])[::-1] / energy.sum()
        return float(np.interp(2.0, -np.log(left.clip(1e-30)), np.arange(left.size)))

    @cached_property
    def roughness(self) -> float:
        """The usual step from one reading to the next, in standard deviations of the readings."""
        covariances = np.fft.irfft(self.spectrum)
        return math.sqrt(max(2 * (1 - covariances[1] / covariances[0]), 1e-12))

    @cached_property
    def cycles(self) -> list[_Cycle]:
        """The clearest first."""
        power = self.spectrum
        tops = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])) + 1
        found = [
            _Cycle(top, float(power[top] / max(power[:top].min(), power[top:].min())))
            for top in tops.tolist()
        ]
        return sorted(
            (cycle for cycle in found if cycle.height > _PEAK), key=lambda cycle: -cycle.height
        )


def describe_change(usual: Behaviour, now: Behaviour, span: Span) -> str:
    return (
        _of_cycles(usual, now, span)
        or _of_memory(usual, now, span)
        or _of_roughness(usual, now)
        or _of_spectrum(usual, now, span)
    )


def _of_cycles(usual: Behaviour, now: Behaviour, span: Span) -> str | None:
    gained, lost = _stronger_cycle(now, usual), _stronger_cycle(usual, now)
    if gained and any(_is_same(gained, cycle) for cycle in usual.cycles):
        return f"its oscillation with a period of {span(gained.period)} is stronger than usual"
    if gained and lost:
        return (
            f"it now oscillates with a period of {span(gained.period)} against {span(lost.period)}"
        )
    if gained:
        return f"a new oscillation with a period of {span(gained.period)}"
    if lost:
        how = "weaker" if any(_is_same(lost, cycle) for cycle in now.cycles) else "gone"
        return f"its usual oscillation, with a period of {span(lost.period)}, is {how}"
    return None


def _stronger_cycle(one: Behaviour, other: Behaviour) -> _Cycle | None:
    """A cycle that has gained power. Only one above the spectrum's mean could be seen on a plot."""
    least = np.maximum(_STRONGER * other.spectrum, 1.0)
    is_stronger = one.spectrum > least
    return next((cycle for cycle in one.cycles if is_stronger[cycle.frequency]), None)


def _is_same(one: _Cycle, other: _Cycle) -> bool:
    return 1 / _OTHER_PERIOD < one.period / other.period < _OTHER_PERIOD


def _of_memory(usual: Behaviour, now: Behaviour, span: Span) -> str | None:
    shorter, longer = sorted((usual.memory, now.memory))
    if usual.memory == math.inf or not now.memory or (not shorter and longer < 1):
        return None
    if not shorter and longer < math.inf:
        return f"disturbances now take {span(longer)} to die out, where they did not linger at all"
    if now.memory == math.inf:
        return f"disturbances no longer die out, where they took {span(usual.memory)}"
    if longer < max(_LONGER * shorter, shorter + _LEAST_READINGS):
        return None
    return f"disturbances now take {span(now.memory)} to die out against {span(usual.memory)}"


def _of_roughness(usual: Behaviour, now: Behaviour) -> str | None:
    ratio = now.roughness / usual.roughness
    if 1 / _ROUGHER < ratio < _ROUGHER:
        return None
    how, size = ("rougher", "larger") if ratio > 1 else ("smoother", "smaller")
    steps = f"its steps are {abs(ratio - 1):.0%} {size} for its spread"
    return f"{how} from one reading to the next: {steps}"


def _of_spectrum(usual: Behaviour, now: Behaviour, span: Span) -> str:
    """The period at which the most has changed, for its share of the power."""
    change = (now.spectrum - usual.spectrum) * np.log(now.spectrum / usual.spectrum)
    index = int(change.argmax())
    how = "more" if now.spectrum[index] > usual.spectrum[index] else "less"
    if not index:
        return f"it wanders {how} than usual over long stretches"
    return f"it swings {how} than usual at a period of about {span(_FREQUENCIES / index)}"
