"""What a column of bare numbers counts, and from when."""

from typing import NamedTuple

import numpy as np

from monitor.batch import Floats
from monitor.clocks import FIRST_DATE
from monitor.ingest.files.timing.dates import DAY


class Scale(NamedTuple):
    """`zero` is its number for the start of 1970. Local ones give the time on the wall."""

    name: str
    seconds: float
    per: float = 1.0  # Dividing by a whole number is exact, where multiplying by 0.001 is not.
    zero: float = 0.0
    is_local: bool = False

    def applied_to(self, numbers: Floats) -> Floats:
        if self == SCALES["s"]:
            return numbers
        seconds = (numbers - self.zero) * self.seconds / self.per
        return seconds.round(3) if self.is_local else seconds


_EXCEL_1970, _EXCEL_2100 = 25569, 73051
SCALES = {
    "s": Scale("s", 1),
    "ms": Scale("ms", 1, 1e3),
    "us": Scale("us", 1, 1e6),
    "ns": Scale("ns", 1, 1e9),
    "min": Scale("min", 60),
    "h": Scale("h", 3600),
    "d": Scale("days", DAY),
    "excel": Scale("Excel dates", DAY, 1, _EXCEL_1970, is_local=True),
}
_CALENDARS = [
    *(SCALES[unit] for unit in ("s", "ms", "us", "ns")),
    Scale("Excel dates times a million, as WinCC has them", DAY, 1e6, _EXCEL_1970 * 1e6, True),
    Scale("seconds since 1904, as LabVIEW has them", 1, 1, 2_082_844_800),
    Scale(".NET ticks", 1, 1e7, 621_355_968e9, is_local=True),
    Scale("Windows file times", 1, 1e7, 116_444_736e9),
]
# Counts of days may also be seconds that have elapsed, so their steps have to show it.
_IN_DAYS = [
    SCALES["excel"],
    Scale("Julian days", DAY, 1, 2_440_587.5, is_local=True),
    Scale("MATLAB dates", DAY, 1, 719_529, is_local=True),
]
_LIKELY = 7.9e8, 2.85e9  # 1995 to 2060.
_LOOKED_AT = 100_000


def possible_scales(numbers: Floats, hint: str | None, is_named_date: bool) -> list[Scale]:
    """One if it is clear. None if the dates would be absurd however they are read."""
    numbers = numbers[:_LOOKED_AT]
    size = float(np.median(abs(numbers)))
    if hint and (
        _is_likely(SCALES[hint], size)
        or size * SCALES[hint].seconds / SCALES[hint].per < FIRST_DATE
    ):
        dated = calendar_of(numbers) if size > 100 * FIRST_DATE else None
        is_in_days = hint == "d" and _is_likely(SCALES["excel"], size)
        return [SCALES["excel"] if is_in_days else dated or SCALES[hint]]
    if size >= FIRST_DATE:
        return [*filter(None, [calendar_of(numbers)])]
    steps = np.diff(np.unique(numbers))
    step = float(np.median(steps)) if steps.size else 1.0
    is_round = abs(step - round(step, 3)) <= 1e-7  # No one samples every 0.0000115741 s.
    if numbers.min() > _EXCEL_1970 and numbers.max() < _EXCEL_2100:
        if is_named_date or (step < 0.5 and not is_round):
            return [SCALES["excel"]]
        return [SCALES["s"]] if step > 0.49 else [SCALES["excel"], SCALES["s"]]
    if not is_round and abs(step * DAY - round(step * DAY)) < 0.01 and 0.5 < step * DAY < 3600:
        is_fraction = numbers.max() < 1 and abs(step - round(step, 6)) > 1e-9
        days = [scale for scale in _IN_DAYS if _is_likely(scale, size)]
        return days or [SCALES["d"], SCALES["s"]][not is_fraction :]
    return [SCALES["s"]]


def calendar_of(numbers: Floats) -> Scale | None:
    size = float(np.median(numbers))
    return next((scale for scale in _CALENDARS if _is_likely(scale, size)), None)


def _is_likely(scale: Scale, number: float) -> bool:
    return _LIKELY[0] < (number - scale.zero) * scale.seconds / scale.per < _LIKELY[1]
