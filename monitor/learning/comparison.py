"""What would change if one reference replaced another."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import median

from monitor.core.batch import Batch
from monitor.core.events import Verdict
from monitor.core.shelf import Change, Comparison, Moved
from monitor.judging.judge import Judge, Route
from monitor.method import wording
from monitor.method.auto import tuning
from monitor.method.reference import Origin, Reference

_RECENT = 100  # Batches. Any that are marked bad are added.
_LATEST = 10  # Good batches, whose median is where a sensor is now.
_LISTED, _MOVES_LISTED = 100, 20


def descended(new: Reference, old: Sequence[Reference]) -> Reference:
    """The new reference, with the first levels that the old ones knew of in place of its own."""
    if not new.provenance:
        return new
    origins: list[Origin] = []
    for origin in (origin for reference in (*old, new) for origin in reference.origins()):
        if not _origin_of(origins, origin.recipe, origin.units, origin.levels):
            origins.append(origin)
    provenance = new.provenance.model_copy(update={"origins": origins})
    return new.model_copy(update={"provenance": provenance})


def compare(
    old: Judge, new: Reference, batches: Sequence[Batch], is_good: Mapping[str, bool],
    held_out: Sequence[Verdict] = (),
) -> Comparison:  # fmt: skip
    """`batches` are in order. `held_out` judges some of them as if `new` had not learned them."""
    references = [route.reference for route in old.routes]
    new_verdicts = {verdict.id: verdict for verdict in held_out}
    fair = [
        batch
        for batch in batches
        if not old.ignores(batch.unit, batch.recipe)
        and not any(reference.has_learned(batch) for reference in references)
        and (batch.id in new_verdicts or not new.has_learned(batch))
    ]
    recent = {batch.id for batch in fair[-_RECENT:]}
    shown = [batch for batch in fair if batch.id in recent or is_good.get(batch.id) is False]
    old_verdicts = _verdicts(old, fair, is_good)
    if held_out:
        new_verdicts |= {b.id: new.score(b) for b in shown if b.id not in new_verdicts}
    else:
        new_verdicts = _verdicts(Judge([Route(new)]), fair, is_good)
    pairs = [_change(old_verdicts[b.id], new_verdicts[b.id], is_good.get(b.id)) for b in shown]
    good = [v for v in new_verdicts.values() if is_good.get(v.id, v.status == "in_control")]
    moved = _moves([origin for reference in references for origin in reference.origins()], good)
    warnings = []
    if far := [move for move in moved if move.distance > tuning.WANDER_LIMIT]:
        warnings.append(
            f"since the first reference, {wording.listed([*dict.fromkeys(m.sensor for m in far)])} "
            "has moved further than a baseline may follow. Unless that was planned it is a slow "
            "fault, and this reference would take it for normal"
        )
    if any(not reference.provenance for reference in references):
        warnings.append("the old reference does not say what it learned from, which may flatter it")
    return Comparison(
        old=[reference.hash for reference in references],
        batches=len(pairs),
        old_alarms=sum(pair.old == "alarm" for pair in pairs),
        new_alarms=sum(pair.new == "alarm" for pair in pairs),
        changes=[pair for pair in pairs if pair.old != pair.new][-_LISTED:],
        marked_bad=sum(pair.mark == "bad" for pair in pairs),
        missed=[pair for pair in pairs if pair.mark == "bad" and pair.new != "alarm"][-_LISTED:],
        moved=moved[:_MOVES_LISTED],
        warnings=warnings,
    )


def lines_of(comparison: Comparison) -> Iterator[str]:
    """The comparison as lines for a terminal."""
    c = comparison
    if c.batches:
        yield (
            f"On {c.batches} recent batches, each judged by models that did not learn from it, "
            f"the old reference alarms on {c.old_alarms} and the new on {c.new_alarms}."
        )
        yield f"Verdicts that would change: {len(c.changes) or 'none'}."
        yield from (f"  {_line(change)}" for change in c.changes)
        yield f"Of {c.marked_bad} that are marked bad, the new one would miss {len(c.missed)}."
        yield from (f"  {_line(change)}" for change in c.missed)
    else:
        yield "There are no batches to compare them on that neither has learned from."
    yield from ["Since the first reference, the levels have moved:"] * bool(c.moved)
    for move in c.moved:
        name = move.sensor + f" in {move.recipe}" * bool(move.recipe)
        yield f"  {name} {wording.change(move.first, move.now)}, by {move.distance:.1f} deviations"
    yield from (f"Warning: {warning}." for warning in c.warnings)


def _line(change: Change) -> str:
    about = ", ".join(filter(None, [change.recipe, change.mark and f"marked {change.mark}"]))
    states = " to ".join(state.replace("_", " ") for state in (change.old, change.new))
    name = f"{change.unit} {change.batch}" + f" ({about})" * bool(about)
    return f"{name}: {states}" + f"; {change.why}" * bool(change.why)


def _verdicts(
    judge: Judge, batches: Sequence[Batch], is_good: Mapping[str, bool]
) -> dict[str, Verdict]:
    events = (event for _, its_events in judge.history(batches, is_good) for event in its_events)
    return {event.id: event for event in events if isinstance(event, Verdict)}


def _change(old: Verdict, new: Verdict, is_good: bool | None) -> Change:
    return Change(
        id=old.id,
        unit=old.unit,
        batch=old.batch,
        recipe=old.recipe,
        old=old.status,
        new=new.status,
        why=next((verdict.causes[0].summary for verdict in (new, old) if verdict.causes), ""),
        mark=None if is_good is None else "good" if is_good else "bad",
    )


def _moves(origins: Sequence[Origin], good: Sequence[Verdict]) -> list[Moved]:
    """For each recipe and sensor, on the unit where it has moved furthest."""
    by_cell: dict[tuple[str, str | None], list[Verdict]] = {}
    named = {origin.recipe for origin in origins}
    for verdict in good:
        recipe = verdict.recipe if verdict.recipe in named else None
        by_cell.setdefault((verdict.unit, recipe), []).append(verdict)
    moved = []
    for (unit, recipe), verdicts in by_cell.items():
        origin = _origin_of(origins, recipe, [unit], verdicts[-1].sensors)
        for sensor, (first, sd) in origin.levels.items() if origin else ():
            scores = (verdict.sensors.get(sensor) for verdict in verdicts[-_LATEST:])
            if levels := [score.level.value for score in scores if score and score.level]:
                now = median(levels)
                distance = abs(now - first) / sd
                moved.append(
                    Moved(recipe=recipe, sensor=sensor, first=first, now=now, distance=distance)
                )
    furthest: dict[tuple[str | None, str], Moved] = {}
    for move in sorted(moved, key=lambda move: -move.distance):
        furthest.setdefault((move.recipe, move.sensor), move)
    return list(furthest.values())


def _origin_of(
    origins: Sequence[Origin],
    recipe: str | None,
    units: Sequence[str],
    sensors: Mapping[str, object],
) -> Origin | None:
    """The recipe's on these units or, failing that, on any with the same sensors."""
    named = [origin for origin in origins if origin.recipe == recipe]
    here = (origin for origin in named if set(origin.units) & set(units))
    return next(here, None) or next((o for o in named if o.levels.keys() == sensors.keys()), None)
