"""A small plotting surface. Marks differ by shape and dash, so no chart needs colour."""

import math
from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from monitor.batch import Floats

WIDTH, HEIGHT = 540, 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 14, 14, 24


class Plot:
    """x runs over `steps` even steps; y covers `values`, on a log scale if asked."""

    def __init__(self, title: str, steps: int, values: ArrayLike, *, log: bool = False) -> None:
        self._title, self._steps, self._log = title, steps, log
        self._marks: list[Markup] = []
        known = self._scaled(values)
        known = known[np.isfinite(known)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        margin = 0.06 * (high - low) or 0.01 * abs(high) or 1.0
        self._low, self._high = low - margin, high + margin
        for tick, label in self._ticks():
            y = float(self._y(10**tick if log else tick))
            self._add('<path class="grid" d="M{} {:.1f}H{}"/>', _LEFT, y, WIDTH - _RIGHT)
            self.text(_LEFT - 5, y + 4, label, "end")

    def line(self, values: ArrayLike, kind: str = "data") -> None:
        x, y = self._x(np.arange(self._steps)), self._y(values)
        if self._steps > 2 * WIDTH:  # Only each pixel's highest and lowest can be seen.
            starts = np.unique(x.astype(int), return_index=True)[1]
            x = x[starts].repeat(2)
            y = np.ravel([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)], "F")
        path, pen = [], "M"
        for across, up in zip(x.tolist(), y.tolist(), strict=True):
            if not math.isnan(up):
                path.append(f"{pen}{across:.1f} {up:.1f}" + "h0" * (pen == "M"))
            pen = "M" if math.isnan(up) else "L"
        self._add('<path class="{}" d="{}"/>', kind, "".join(path))

    def band(self, low: Sequence[float], high: Sequence[float]) -> None:
        x = self._x(np.arange(self._steps))
        outline = zip([*x, *x[::-1]], [*self._y(low), *self._y(high)[::-1]], strict=True)
        points = " ".join(f"{across:.1f},{up:.1f}" for across, up in outline)
        self._add('<polygon class="band" points="{}"/>', points)

    def points(self, points: Sequence[tuple[int, float, str, str | None]], kind: str) -> None:
        """Each is (step, value, what it says when pointed at, where it leads)."""
        shape = "m0 -6l5.5 9.5h-11z" if kind == "alarm" else "m-2.2 0a2.2 2.2 0 1 0 0 -.01z"
        steps, values = [p[0] for p in points], [p[1] for p in points]
        cells = zip(self._x(steps).tolist(), self._y(values).tolist(), points, strict=True)
        apart = {(x // 5, y // 8): (x, y, point) for x, y, point in cells if not math.isnan(y)}
        for x, y, (_, _, title, link) in apart.values():
            mark = Markup('<path class="{}" d="M{:.1f} {:.1f}{}"><title>{}</title></path>')
            mark = mark.format(kind, x, y, shape, title)
            self._marks.append(Markup('<a href="{}">{}</a>').format(link, mark) if link else mark)

    def divide(self, step: int, label: str) -> None:
        x = float(self._x(step))
        self._add('<path class="phase" d="M{:.1f} {}V{}"/>', x, _TOP, HEIGHT - _BOTTOM)
        self.text(x + 3, _TOP - 3, label[:16], "start")

    def ends(self, first: str, last: str) -> None:
        self.text(_LEFT, HEIGHT - 8, first[:30], "start")
        self.text(WIDTH - _RIGHT, HEIGHT - 8, last[:30], "end")

    def text(self, x: float, y: float, text: str, anchor: str) -> None:
        self._add('<text x="{:.1f}" y="{:.1f}" text-anchor="{}">{}</text>', x, y, anchor, text)

    def figure(self) -> Markup:
        return Markup(
            "<figure><figcaption>{0}</figcaption>"
            '<svg viewBox="0 0 {1} {2}" role="img" aria-label="{0}">{3}</svg></figure>'
        ).format(self._title, WIDTH, HEIGHT, Markup().join(self._marks))

    def _add(self, template: str, *values: object) -> None:
        self._marks.append(Markup(template).format(*values))

    def _scaled(self, values: ArrayLike) -> Floats:
        numbers = np.clip(np.array(values, dtype=float), -1e300, 1e300)
        return np.asarray(np.log10(np.maximum(numbers, 0.1)) if self._log else numbers)

    def _x(self, steps: ArrayLike) -> Floats:
        share = np.divide(steps, self._steps - 1) if self._steps > 1 else np.add(steps, 0.5)
        return np.asarray(_LEFT + (WIDTH - _LEFT - _RIGHT) * share)

    def _y(self, values: ArrayLike) -> Floats:
        share = (self._scaled(values) - self._low) / (self._high - self._low)
        return np.asarray(HEIGHT - _BOTTOM - (HEIGHT - _TOP - _BOTTOM) * share)

    def _ticks(self) -> list[tuple[float, str]]:
        rough = (self._high - self._low) / 5
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
        step = max(step, 1.0) if self._log else step
        numbers = range(math.ceil(self._low / step), math.floor(self._high / step) + 1)
        return [(n * step, f"{10 ** (n * step) if self._log else n * step:.8g}") for n in numbers]
