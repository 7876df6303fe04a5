"""One time, as a message or a flag gives it."""

import math
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

from monitor.core.errors import Rejected

TimeUnit = Literal["auto", "s", "ms", "us", "ns"]
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def epoch_unit(size: float) -> str:
    """The unit that puts an epoch number of this size between the years 1973 and 5138."""
    return "s" if size < 1e11 else "ms" if size < 1e14 else "us" if size < 1e17 else "ns"


def to_seconds(
    time: object, unit: TimeUnit = "auto", zone: ZoneInfo | None = None, near: float = 0.0
) -> float:
    """Epoch seconds, from RFC 3339, a local time in the `zone`, or an epoch number.

    Of a local time that comes twice, it is the one that is nearer to `near`.
    """
    try:
        if isinstance(time, bool) or not isinstance(time, int | float | str):
            raise ValueError
        if isinstance(time, str) and ":" in time:
            moment = datetime.fromisoformat(time.upper())
            if moment.tzinfo:
                return moment.timestamp()
            if zone is None:
                fix = "give --timezone, or end it with Z or an offset"
                raise Rejected("time", f"the time {time!r} has no zone; {fix}")
            both = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
            return min(both, key=lambda seconds: abs(seconds - near))
        number = float(time)
        if not math.isfinite(number):
            raise ValueError
    except Rejected:
        raise
    except (ValueError, OverflowError):
        raise Rejected(
            "time", f"the time {time!r:.60} is not RFC 3339 or an epoch number"
        ) from None
    per_second = int(PER_SECOND[epoch_unit(abs(number)) if unit == "auto" else unit])
    return (time if isinstance(time, int) else number) / per_second
