"""How the verdicts on some batches compare with what people found them to be."""

from collections.abc import Iterator, Mapping, Sequence

from monitor.core.events import EarlyWarning, Event, Verdict
from monitor.method import wording

_NAMED = 10


def trial_lines(events: Sequence[Event], is_good: Mapping[str, bool]) -> Iterator[str]:
    """`is_good` goes by verdict id. The last line has the two counts that matter."""
    verdicts = [event for event in events if isinstance(event, Verdict) and not event.exempt]
    good = [verdict for verdict in verdicts if is_good.get(verdict.id) is True]
    bad = [verdict for verdict in verdicts if is_good.get(verdict.id) is False]
    if unmarked := [verdict for verdict in verdicts if verdict.id not in is_good]:
        yield f"Not marked: {len(unmarked)} batches, of which {_alarms(unmarked)} alarmed."
    if unscored := [verdict.batch for verdict in good + bad if verdict.status == "unscored"]:
        yield f"Marked but not scored: {wording.listed(unscored, _NAMED)}."
    if missed := [verdict.batch for verdict in bad if verdict.status != "alarm"]:
        yield f"Bad batches that were not found: {wording.listed(missed, _NAMED)}."
    excused = [v for v in verdicts if v.tolerated and v.status == "in_control"]
    if excused:
        spared, lost = (
            [v.batch for v in excused if is_good.get(v.id) is wanted] for wanted in (True, False)
        )
        names = f" ({wording.listed(lost, _NAMED)})" * bool(lost)
        yield (
            f"Tolerances spared {len(spared)} good batches an alarm, "
            f"and let {len(lost)} bad ones pass{names}."
        )
    if grave := [verdict for verdict in good + bad if verdict.severity == "high"]:
        true = sum(not is_good[verdict.id] for verdict in grave)
        yield f"Of {len(grave)} alarms of high severity, {true} were on bad batches."
    warned = {event.batch_id for event in events if isinstance(event, EarlyWarning)}
    if warned:
        counts = (sum(verdict.id in warned for verdict in group) for group in (good, bad))
        yield "Early warnings came for {} of the good batches and {} of the bad.".format(*counts)
    yield (
        f"{_alarms(good)} of {len(good)} good batches alarmed, "
        f"and {_alarms(bad)} of {len(bad)} bad batches were found."
    )


def _alarms(verdicts: Sequence[Verdict]) -> int:
    return sum(verdict.status == "alarm" for verdict in verdicts)
