"""Signs, in a unit's state, that its batch rule does not fit what it sends."""

from difflib import get_close_matches

from monitor.assembly.rules import TRAILING, Rules
from monitor.assembly.snapshot import UnitSnapshot

_MOST_NAMES = 12


def symptom_of(unit: UnitSnapshot, rules: Rules, *, is_final: bool = False) -> str | None:
    """What is wrong, and the fix. `is_final` says that no more input is to be waited for."""
    tag, seconds = rules.batches.deciding_tag, unit.idle_seconds
    if tag is None or unit.running or unit.tags.idle_since is None:
        return None
    if not unit.tags.runs.get("batch") and (is_final or seconds > TRAILING):
        return (
            f"unit {unit.name} has never sent the batch tag {tag!r}, so none of its readings is in "
            f"a batch; it has sent {_tags_sent(unit, tag)}; check --batch-tag"
        )
    has_no_batch = is_final and unit.sealed_ids.newest is None
    if has_no_batch or seconds > rules.idle_timeout:
        return (
            f"unit {unit.name} has sent only idle readings for {_spoken(seconds)}; if it is making "
            f"batches, check the values of {tag!r} against batches.idle"
        )
    return None


def _tags_sent(unit: UnitSnapshot, wanted: str) -> str:
    """Those most like the wanted one come first."""
    names = {*unit.recent.values, *(name for idle in unit.idle for name in idle.readings.sensors)}
    alike = get_close_matches(wanted, sorted(names))
    ordered = [*alike, *sorted(names - set(alike))]
    more = f" and {len(ordered) - _MOST_NAMES} more" if len(ordered) > _MOST_NAMES else ""
    return ", ".join(ordered[:_MOST_NAMES]) + more


def _spoken(seconds: float) -> str:
    return f"{seconds / 3600:.1f} hours" if seconds >= 3600 else f"{seconds:.0f} s"
