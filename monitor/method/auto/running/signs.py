"""The sentence for each sign that a quick check can find."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause, Chart
from monitor.method import wording
from monitor.method.auto.charts.kind import strongest_stretch
from monitor.method.auto.charts.oscillation import WAVES, WINDOW, swing_text
from monitor.method.auto.plant_model import PlantModel
from monitor.method.auto.running import window
from monitor.method.auto.running.window import Habits, Window

_SELDOM = 0.01  # The chance that noise is taken for a cycle.
_FEWEST_FOR_A_CYCLE = 16  # Readings. Some wave fits almost any fewer.
_ECHOES = 2  # Readings after a jump that it still surprises.
_CALM = 2.5  # The mean square of a few usual surprises is seldom higher.
_FAINT = 0.03  # Of the largest square. Noise that is six times smaller does not account for it.
_NEIGHBOURS = 5  # Readings before a spike, which show what the sensor read until then.


@dataclass(frozen=True)
class Evidence:
    """One sensor at the check that warned. `times` and `values` are of its batch so far."""

    plant: PlantModel
    sensor: str
    partner: str
    usual: Habits
    level: float
    began: float
    times: Floats
    values: Floats
    seen: Window

    def explain(self, sign: int) -> Cause:
        explainers: dict[int, Callable[[], Cause]] = {
            window.OFFSET: self._offset,
            window.STEP: self._step,
            window.SPIKE: self._spike,
            window.NOISE: self._noise,
            window.SWING: self._swing,
            window.LINK: self._link,
            window.STUCK: self._stuck,
            window.MISSING: self._missing,
        }
        return explainers[sign]()

    def is_one_jump(self) -> bool:
        """Whether the readings are calm, apart from the largest surprise and those beside it."""
        squares = self.seen.surprises[self.seen.first :] ** 2
        largest = int(np.nanargmax(squares))
        others = np.delete(squares, slice(max(largest - 1, 0), largest + _ECHOES + 1))
        others = others[np.isfinite(others)]
        return not others.size or bool(others.mean() < max(_CALM, _FAINT * squares[largest]))

    def is_one_cycle(self) -> bool:
        """By Fisher's test of the strongest cycle's share of the energy."""
        readings = self.seen.off.size - self.seen.first
        if readings < _FEWEST_FOR_A_CYCLE:
            return False
        cycles = min(readings, WINDOW) // 2
        by_chance = 1 - (_SELDOM / cycles) ** (1 / (cycles - 1))
        return bool(window.swing_in(self.seen, WAVES)[2] > by_chance)

    def _lasts(self) -> bool:
        """Whether the largest jump has stayed, so that it is a step and no spike."""
        at, before = self._largest_jump()
        after = self.seen.off[at + 1 :] - before
        jump = self.seen.off[at] - before
        return bool(np.isfinite(after).any() and np.nanmedian(after) * jump > 0.5 * jump**2)

    def _offset(self) -> Cause:
        return self._departure(self.level, self.seen.first)

    def _step(self) -> Cause:
        before = window.mean_offset(self.seen, self.seen.first, self.seen.split)[0]
        return self._departure(before, self.seen.split)

    def _departure(self, base: float, earliest: int) -> Cause:
        off = np.nan_to_num(self.seen.off[earliest:] - base)
        z = off / self.seen.spread[earliest:]
        # The stretch runs up to now, so only its start is sought.
        tails = np.cumsum(z[::-1])[::-1] / np.sqrt(np.arange(z.size, 0, -1))
        first = int(abs(tails).argmax())
        return self._ran(float(off[first:].mean()), earliest + first)

    def _ran(self, gap: float, first: int) -> Cause:
        values = self.values[self.seen.start + first : self.seen.start + self.seen.off.size]
        now = float(np.nanmean(values))
        text = (
            f"is running {wording.amount(gap)} {'above' if gap > 0 else 'below'} its usual course"
        )
        is_from_the_start = self.seen.start + first <= _NEIGHBOURS
        chart: Chart = "level" if is_from_the_start else "shape"
        return self._cause(chart, now - gap, now, text, first, self.seen.off.size - 1)

    def _spike(self) -> Cause:
        at, before = self._largest_jump()
        if self._lasts():
            return self._ran(float(np.nanmean(self.seen.off[at:]) - before), at)
        jump, now = float(self.seen.off[at] - before), float(self.values[self.seen.start + at])
        text = f"jumped {'up' if jump > 0 else 'down'} by {wording.amount(jump)}"
        return self._cause("shape", now - jump, now, text, at, at)

    def _largest_jump(self) -> tuple[int, float]:
        """The reading, and the offset just before it."""
        seen = self.seen
        at = seen.split + int(np.nanargmax(abs(seen.surprises[seen.split :])))
        earlier = seen.off[max(at - _NEIGHBOURS, 0) : at]
        before = float(np.nanmedian(earlier)) if np.isfinite(earlier).any() else self.level
        # The largest surprise may be the return from a spike.
        is_return = at and abs(seen.off[at - 1] - before) > abs(seen.off[at] - before)
        return at - bool(is_return), before

    def _noise(self) -> Cause:
        seen = self.seen
        squares = np.nan_to_num(seen.surprises[seen.first :] ** 2, nan=1.0)
        blocks = np.array_split(np.arange(squares.size), min(squares.size, WINDOW))
        # Squares vary so much that the stretch would be the one loudest reading.
        loudness = np.array([np.log1p(squares[own].mean()) - np.log(2) for own in blocks])
        first, stop = strongest_stretch(loudness)
        loud = np.concatenate(blocks[first:stop])
        rows = seen.first + loud
        errors = np.interp(
            seen.positions[rows], np.linspace(0, 1, self.usual.errors.size), self.usual.errors
        )
        usual = float(np.median(seen.spread[rows] * errors))
        now = usual * float(np.sqrt(squares[loud].mean()))
        text = f"noise (standard deviation) {wording.change(usual, now)}"
        return self._cause("noise", usual, now, text, rows[0], rows[-1])

    def _swing(self) -> Cause:
        seen, period = self.seen, window.swing_in(self.seen, WAVES)[1]
        off = seen.off[seen.split :]
        turned = np.nan_to_num(off - np.nanmean(off)) * np.exp(
            2j * np.pi * np.arange(off.size) / period
        )
        size = 2 * float(abs(turned.mean()))
        text = swing_text(size, self.plant.say(period * self.usual.period))
        return self._cause("dynamics", 0.0, size, text, seen.first, seen.off.size - 1)

    def _link(self) -> Cause:
        text = f"is moving less with {self.partner} than usual"
        cause = self._cause("dynamics", 1, 0, text, self.seen.first, self.seen.off.size - 1)
        cause.expected = cause.observed = None
        return cause

    def _stuck(self) -> Cause:
        seen = self.seen
        run, last = window.longest_run(
            self.values, seen.start + seen.split, seen.start + seen.off.size
        )
        text = f"stuck at {self.values[last]:.6g} for {run} readings"
        return self._cause(
            "sensor_health", 1, run, text, last - run + 1 - seen.start, last - seen.start
        )

    def _missing(self) -> Cause:
        stop = self.seen.start + self.seen.off.size
        heard = self.times[:stop][np.isfinite(self.values[:stop])]
        cause = Cause(sensor=self.sensor, chart="sensor_health", direction="up")
        cause.summary = f"{self.sensor}: sent no usable readings"
        if heard.size:
            cause.since = float(heard[-1] - self.began)
            last = f"its last came {self.plant.say(cause.since)} into the batch"
            cause.summary = f"{self.sensor}: its readings are missing; {last}"
        return cause

    def _cause(
        self, chart: Chart, expected: float, observed: float, text: str, first: int, last: int
    ) -> Cause:
        """`first` and `last` count in the window, and the first may lie before it."""
        cause = Cause(
            sensor=self.sensor,
            chart=chart,
            direction="up" if observed > expected else "down",
            expected=float(expected),
            observed=float(observed),
        )
        since, until = self.times[[self.seen.start + first, self.seen.start + last]] - self.began
        positions = self.seen.positions[max(first, 0)], self.seen.positions[last]
        where = self.plant.locate(cause, (since, until), positions)
        cause.summary = f"{self.sensor}: {text}, {where}"
        return cause
