"""A small plotting surface. Marks differ by shape and dash, so no chart needs colour."""

import math
import unicodedata
from collections.abc import Sequence

import msgspec
import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from monitor.batch import Floats
from monitor.observe.axes import Axis, multiples, round_step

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
