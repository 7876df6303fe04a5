"""Names of units, batches and sensors: checking them, making them up, and remembering them."""

import hashlib
from datetime import UTC, datetime

from monitor.errors import Rejected
from monitor.limits import NAME_LENGTH

# Seconds in this range are dates, from 1973 to 5138. Others count from some other zero.
FIRST_DATE, LAST_DATE = 1e8, 1e11


def check_name(what: str, name: str) -> str:
    if not name or len(name) > NAME_LENGTH or "\0" in name:
        raise Rejected("invalid", f"a {what}'s name has 1 to {NAME_LENGTH} characters and no NUL")
    return name


def clock_name(time: float) -> str:
    """A name for a batch that has none: when it began."""
    if not FIRST_DATE < time < LAST_DATE:
        return f"t{time:.15g}"
    moment = datetime.fromtimestamp(time, UTC).replace(tzinfo=None)
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds") + "Z"


def name_key(name: str) -> int:
    """Eight bytes that stand for a batch's name, where hundreds are stored for each unit."""
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), signed=True)
