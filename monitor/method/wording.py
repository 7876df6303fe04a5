"""Numbers and changes as an engineer would say them."""

import math
from collections.abc import Iterable

from monitor.core.batch import Doubt

_LONGEST_IN_SECONDS, _LONGEST_IN_MINUTES = 600.0, 7200.0


def change(before: float, after: float, unit: str | None = None) -> str:
    """Such as "rose from 0.20 to 0.58", with digits enough to show the difference."""
    step = abs(after - before)
    decimals = max(0, 1 - math.floor(math.log10(step))) if 0 < step < math.inf else 2
    plain = decimals <= 8 and max(abs(before), abs(after)) < 1e12
    form = f".{decimals}f" if plain else ".9g"
    way = "rose" if after > before else "fell"
    return f"{way} from {before:{form}} to {after:{form}}{suffix(unit)}"


def amount(value: float, unit: str | None = None) -> str:
    return f"{abs(value):{'.0f' if 1000 <= abs(value) < 1e12 else '.3g'}}{suffix(unit)}"


def suffix(unit: str | None) -> str:
    """An engineering unit, to follow a number."""
    return f" {unit}" if unit else ""


def span(time: float, unit: str = "s") -> str:
    """Such as "0.64 s", "47 s", "12 min 30 s" or "3 h 20 min". Any other unit is counted."""
    if unit != "s" or time < _LONGEST_IN_SECONDS:
        decimals = 0 if time >= 10 or not time else 1 - math.floor(math.log10(time))
        return f"{time:.{decimals}f} {unit}"
    if time < _LONGEST_IN_MINUTES:
        minutes, seconds = divmod(round(time), 60)
        return f"{minutes} min" + f" {seconds} s" * bool(seconds)
    hours, minutes = divmod(round(time / 60), 60)
    return f"{hours} h" + f" {minutes} min" * bool(minutes)


def some(phrases: list[str], most: int = 3) -> str:
    rest = f"; and {len(phrases) - most} more" if len(phrases) > most else ""
    return "; ".join(phrases[:most]) + rest


def listed(names: list[str], most: int = 3) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def partly_seen(doubts: Iterable[Doubt]) -> str:
    reasons = " and ".join(dict.fromkeys(doubt.reason for doubt in doubts))
    return f"a partial batch: {reasons}"


def model_name(recipe: str | None, units: list[str]) -> str:
    if recipe is None:
        return f"unit {listed(units)}" if units else "all batches"
    return f"recipe {recipe} on {listed(units)}"
