"""Names of units, batches and sensors: checking them, making them up, and remembering them."""

import hashlib
from datetime import UTC, datetime

from msgspec.structs import replace

from monitor.core.clocks import FIRST_DATE, LAST_DATE
from monitor.core.errors import Rejected
from monitor.core.options import NAME_LENGTH
from monitor.core.reading import Reading


def check_name(what: str, name: str) -> str:
    if not name or len(name) > NAME_LENGTH or "\0" in name:
        raise Rejected("invalid", f"a {what}'s name has 1 to {NAME_LENGTH} characters and no NUL")
    return name


def unpadded(text: str) -> str:
    """A PLC's string ends at its first NUL. What follows is padding, or left from a longer one."""
    return text.partition("\0")[0]


def without_padding(reading: Reading) -> Reading:
    labels = reading.batch, reading.phase, reading.recipe
    if "\0" not in reading.unit and not any(label and "\0" in label for label in labels):
        return reading
    batch, phase, recipe = ((label and unpadded(label)) or None for label in labels)
    return replace(reading, unit=unpadded(reading.unit), batch=batch, phase=phase, recipe=recipe)


def clock_name(time: float) -> str:
    """A name for a batch that has none: when it began."""
    if not FIRST_DATE < time < LAST_DATE:
        return f"t{time:.15g}"
    moment = datetime.fromtimestamp(time, UTC).replace(tzinfo=None)
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds") + "Z"


def name_key(name: str) -> int:
    """Eight bytes that stand for a batch's name, where hundreds are stored for each unit."""
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), signed=True)
