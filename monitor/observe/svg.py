"""A small plotting surface, with its axes."""

import math
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec
import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from monitor.core.batch import Floats
from monitor.core.clocks import FIRST_DATE, LAST_DATE

# What a chart's x-axis stands for, and where its ticks go.


_MOST_TICKS = 5
_MINUTE, _HOUR, _DAY = 60, 3600, 86400
# Steps in seconds that a clock makes round.
_ROUND_TIMES = (
    *(_MINUTE * n for n in (1, 2, 5, 10, 15, 30)),
    *(_HOUR * n for n in (1, 2, 3, 6, 12)),
    *(_DAY * n for n in (1, 2, 7, 14, 28)),
)


class Tick(NamedTuple):
    """`clock` says that it is a moment, which the viewer's browser rewrites for its own zone."""

    at: float
    label: str
    anchor: str = "middle"
    clock: str | None = None


class Axis(NamedTuple):
    """Each point's place along it."""

    places: Floats
    ticks: list[Tick]

    @classmethod
    def between(cls, count: int, first: str, last: str) -> "Axis":
        """Even steps, with only the ends named."""
        ticks = [Tick(0, first[:30], "start"), Tick(count - 1, last[:30], "end")]
        return cls(np.arange(count, dtype=np.float64), ticks[: min(count, 2)])

    @classmethod
    def elapsed(cls, times: ArrayLike, unit: str) -> "Axis":
        places = np.asarray(times, dtype=np.float64)
        step, size = round_step(float(np.ptp(places))), 1
        if unit == "s" and step >= 2 * _MINUTE:
            step = _round_time(float(np.ptp(places)))
            unit, size = ("min", _MINUTE) if step < _HOUR else ("h", _HOUR)
        name = "" if unit == "readings" else f" {unit}"
        ticks = [Tick(at, f"{at / size:.6g}{name}") for at in multiples(step, *_ends(places))]
        return cls(places, ticks)

    @classmethod
    def clock(cls, moments: Sequence[float]) -> "Axis":
        places = np.array(moments, dtype=np.float64)
        length = float(np.ptp(places))
        step = _round_time(length) if length > 2 * _MINUTE else max(round_step(length), 1)
        style, form = ("second", "%H:%M:%S") if step < _MINUTE else ("minute", "%H:%M")
        if length > _DAY:
            style, form = ("day", "%d %b") if step >= _DAY else ("hour", "%d %b %H:%M")
        ticks = [
            Tick(at, datetime.fromtimestamp(at, UTC).strftime(form), clock=style)
            for at in multiples(step, *_ends(places))
        ]
        return cls(places, ticks[:: 1 + (style == "hour" and len(ticks) > 3)])


def is_moment(seconds: float | None) -> bool:
    """Whether a time is on a calendar, and does not just count from a batch's start."""
    return seconds is not None and FIRST_DATE < seconds < LAST_DATE


def round_step(length: float) -> float:
    rough = length / _MOST_TICKS or 1.0
    power = 10.0 ** math.floor(math.log10(rough))
    return next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= rough)


def multiples(step: float, low: float, high: float) -> list[float]:
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _round_time(length: float) -> float:
    steps = (step for step in _ROUND_TIMES if step >= length / _MOST_TICKS)
    return next(steps, None) or _DAY * round_step(length / _DAY)


def _ends(places: Floats) -> tuple[float, float]:
    return float(places.min()), float(places.max())


# A small plotting surface. Marks differ by shape and dash, so no chart needs colour.


WIDTH, HEIGHT = 540, 200
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 24, 18, 26
_NARROWEST_STRETCH = 6  # Pixels, so that a single reading's mark can be seen.
_LABEL_ROWS, _LABEL_HEIGHT = 4, 19


class Plot:
    """y covers `values`, on a log scale if asked."""

    def __init__(
        self,
        title: str,
        axis: Axis,
        values: ArrayLike,
        *,
        log: bool = False,
        unit: str | None = None,
    ) -> None:
        self._title, self._places, self._log = title, axis.places, log
        self._first, self._last = float(axis.places.min()), float(axis.places.max())
        self._marks: list[Markup] = []
        self._tips, self._above = "", 0  # The second is room for further rows of names.
        known = self._scaled(values)
        known = known[np.isfinite(known)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        margin = 0.06 * (high - low) or 0.01 * abs(high) or 1.0
        self._low, self._high = low - margin, high + margin
        self._draw_axes(axis)
        if unit:
            self._text(_LEFT - 5, _TOP - 4, unit, "end", Markup(' class="unit"'))

    def line(self, values: ArrayLike, kind: str = "data", breaks: Sequence[int] = ()) -> None:
        """The points whose numbers are in `breaks` are not joined to those before."""
        x, y = self._x(self._places), self._y(values)
        runs = np.cumsum(np.isin(np.arange(x.size), breaks))
        if x.size > 2 * WIDTH:  # Only each pixel's highest and lowest can be seen.
            starts = np.union1d(np.unique(x.astype(int), return_index=True)[1], breaks).astype(int)
            x, runs = x[starts].repeat(2), runs[starts].repeat(2)
            y = np.ravel([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)], "F")
        path, pen = [], "M"
        is_new = np.diff(runs, prepend=0).tolist()
        for across, up, lifted in zip(x.tolist(), y.tolist(), is_new, strict=True):
            pen = "M" if lifted else pen
            if not math.isnan(up):
                path.append(f"{pen}{across:.1f} {up:.1f}" + "h0" * (pen == "M"))
            pen = "M" if math.isnan(up) else "L"
        self._add('<path class="{}" d="{}"/>', kind, "".join(path))

    def band(self, low: Sequence[float], high: Sequence[float]) -> None:
        x = self._x(self._places)
        outline = zip([*x, *x[::-1]], [*self._y(low), *self._y(high)[::-1]], strict=True)
        points = " ".join(f"{across:.1f},{up:.1f}" for across, up in outline)
        self._add('<polygon class="band" points="{}"/>', points)

    def stretch(self, since: float, until: float, title: str) -> None:
        left, right = self._x(np.clip([since, until], self._first, self._last)).tolist()
        width = max(right - left, _NARROWEST_STRETCH)
        box = (left + right - width) / 2, _TOP, width, HEIGHT - _TOP - _BOTTOM
        shape = '<rect class="stretch" x="{:.1f}" y="{}" width="{:.1f}" height="{}">'
        self._add(shape + "<title>{}</title></rect>", *box, title)

    def points(self, points: Sequence[tuple[int, float, str, str | None]], kind: str) -> None:
        """Each is (its number, value, what it is, where it leads)."""
        shape = "m0 -6l5.5 9.5h-11z" if kind == "alarm" else "m-2.2 0a2.2 2.2 0 1 0 0 -.01z"
        places, values = self._places[[p[0] for p in points]], [p[1] for p in points]
        cells = zip(self._x(places).tolist(), self._y(values).tolist(), points, strict=True)
        apart = {(x // 5, y // 8): (x, y, point) for x, y, point in cells if not math.isnan(y)}
        for x, y, (_, _, title, link) in apart.values():
            mark = Markup('<path class="{}" d="M{:.1f} {:.1f}{}"><title>{}</title></path>')
            mark = mark.format(kind, x, y, shape, title)
            self._marks.append(Markup('<a href="{}">{}</a>').format(link, mark) if link else mark)

    def tips(self, values: ArrayLike, texts: Sequence[str]) -> None:
        """What the page's script shows for the point that is nearest to the pointer."""
        cells = zip(self._x(self._places).tolist(), self._y(values).tolist(), texts, strict=True)
        known = [(round(x), round(y), text) for x, y, text in cells if not math.isnan(y)]
        self._tips = msgspec.json.encode(known).decode()

    def divide(self, starts: Sequence[tuple[int, str]]) -> None:
        """A line at each of these points, with its whole name in the lowest row that has room.

        Where no row has, the name shows only under the pointer.
        """
        lines = self._x(self._places[[number for number, _ in starts]]).tolist()
        ends = [-math.inf] * _LABEL_ROWS  # Of each row's last name.
        for (_, name), x in zip(starts, lines, strict=True):
            width = sum(_letter_width(letter) for letter in name)
            left = min(x + 3, WIDTH - width)
            row = next((row for row, end in enumerate(ends) if 0 <= left >= end + 6), None)
            top = _TOP if row is None else _TOP - _LABEL_HEIGHT * row - 12
            line = '<path class="phase" d="M{:.1f} {}V{}"><title>{}</title></path>'
            self._add(line, x, top, HEIGHT - _BOTTOM, name)
            if row is not None:
                ends[row], self._above = left + width, max(self._above, _LABEL_HEIGHT * row)
                self._text(
                    left, _TOP - 4 - _LABEL_HEIGHT * row, name, "start", Markup(' class="label"')
                )

    def figure(self) -> Markup:
        return Markup(
            '<figure><figcaption>{0}</figcaption><svg viewBox="0 {5} {1} {2}" role="img" '
            'aria-label="{0}" data-tips="{3}">{4}</svg></figure>'
        ).format(
            self._title,
            WIDTH,
            HEIGHT + self._above,
            self._tips,
            Markup().join(self._marks),
            -self._above,
        )

    def _draw_axes(self, axis: Axis) -> None:
        step, decades = round_step(self._high - self._low), (self._high - self._low) // 5 + 1
        for tick in multiples(decades if self._log else step, self._low, self._high):
            value = 10**tick if self._log else tick
            y = float(self._y(value))
            self._add('<path class="grid" d="M{} {:.1f}H{}"/>', _LEFT, y, WIDTH - _RIGHT)
            self._text(
                _LEFT - 5,
                y + 4,
                f"{value:.0e}" if value >= 1e7 and self._log else f"{value:.8g}",
                "end",
            )
        for at, label, anchor, clock in axis.ticks:
            x, y = float(self._x(at)), HEIGHT - _BOTTOM
            self._add('<path class="tick" d="M{:.1f} {}v5"/>', x, y)
            moment = Markup(' data-moment="{}" data-style="{}"').format(at, clock) if clock else ""
            self._text(x, HEIGHT - 6, label, anchor, moment)

    def _text(self, x: float, y: float, text: str, anchor: str, more: str = "") -> None:
        element = '<text x="{:.1f}" y="{:.1f}" text-anchor="{}"{}>{}</text>'
        self._add(element, x, y, anchor, more, text)

    def _add(self, template: str, *values: object) -> None:
        self._marks.append(Markup(template).format(*values))

    def _scaled(self, values: ArrayLike) -> Floats:
        numbers = np.clip(np.array(values, dtype=float), -1e300, 1e300)
        return np.asarray(np.log10(np.maximum(numbers, 0.1)) if self._log else numbers)

    def _x(self, places: ArrayLike) -> Floats:
        length, beyond = self._last - self._first, np.subtract(places, self._first)
        share = beyond / length if length else beyond + 0.5
        return np.asarray(_LEFT + (WIDTH - _LEFT - _RIGHT) * share)

    def _y(self, values: ArrayLike) -> Floats:
        share = (self._scaled(values) - self._low) / (self._high - self._low)
        return np.asarray(HEIGHT - _BOTTOM - (HEIGHT - _TOP - _BOTTOM) * share)


def _letter_width(letter: str) -> float:
    """At most, in a phone's larger type."""
    is_wide = letter in "mwMW@%" or unicodedata.east_asian_width(letter) in "WF"
    return 16.0 if is_wide else 5.5 if letter in "ijlt ().," else 12.0 if letter.isupper() else 10.0
