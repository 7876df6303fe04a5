"""Which reference judges a batch, and the events that follow. Shared by files and the daemon."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from monitor.batch import Batch, CheckPlan
from monitor.events import Drift, EarlyWarning, Event, Trace, Verdict
from monitor.method.memory import NEW_UNIT, UnitMemory
from monitor.method.reference import Reference

# What is remembered of one unit, by the hash of the reference that each part belongs to.
Memories = dict[str, UnitMemory]


@dataclass(frozen=True)
class Route:
    """A reference and the batches it is for. Patterns are globs; None takes any recipe."""

    reference: Reference
    unit: str = "*"
    recipe: str | None = None


class Judge:
    def __init__(self, routes: Sequence[Route]) -> None:
        self.routes = tuple(routes)

    def reference_for(self, unit: str, recipe: str | None) -> Reference | None:
        """The first route that matches."""
        for route in self.routes:
            if fnmatchcase(unit, route.unit) and (
                route.recipe is None or (recipe is not None and fnmatchcase(recipe, route.recipe))
            ):
                return route.reference
        return None

    def check_plan(self, unit: str, recipe: str | None, ordinal: bool) -> CheckPlan | None:
        reference = self.reference_for(unit, recipe)
        return reference.check_plan(ordinal=ordinal) if reference else None

    def check(
        self, batch: Batch, memories: Memories, first: int, stop: int | None = None
    ) -> EarlyWarning | None:
        """The earliest warning among the plan's points from `first` up to `stop`."""
        reference = self.reference_for(batch.unit, batch.recipe)
        plan = reference.check_plan(ordinal=batch.ordinal) if reference else None
        if reference and plan:
            memory = memories.get(reference.hash, NEW_UNIT)
            for point in range(len(plan.points))[first:stop]:
                if warning := reference.check(batch, point, memory):
                    return warning
        return None

    def finish(self, batch: Batch, memories: Memories) -> list[Event]:
        """The verdict, then a drift event if this batch shows one. It updates `memories`."""
        reference = self.reference_for(batch.unit, batch.recipe)
        if reference is None:
            recipe = "no recipe" if batch.recipe is None else f"recipe {batch.recipe!r}"
            reason = f"no reference is set for unit {batch.unit!r} with {recipe}"
            return [Verdict.of(batch, reason=f"{reason}; add one under [[references]]")]
        for replaced in memories.keys() - {route.reference.hash for route in self.routes}:
            del memories[replaced]
        step = reference.follow(batch, memories.get(reference.hash, NEW_UNIT))
        memories[reference.hash] = step.memory
        return [step.verdict, step.drift] if step.drift else [step.verdict]

    def traces(self, batch: Batch) -> dict[str, Trace]:
        reference = self.reference_for(batch.unit, batch.recipe)
        return reference.traces(batch) if reference else {}

    def history(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, list[Event]]]:
        """The events that the daemon would publish for these batches, taken in this order."""
        units: dict[str, Memories] = {}
        for batch in batches:
            memories = units.setdefault(batch.unit, {})
            warning = self.check(batch, memories, 0)
            events = self.finish(batch, memories)
            yield batch, [warning, *events] if warning else events


@dataclass(frozen=True)
class Run:
    """What the daemon would publish for a run of batches. There is a verdict for each."""

    verdicts: list[Verdict]
    early_warnings: list[EarlyWarning]
    drifts: list[Drift]


def score_run(reference: Reference, batches: Iterable[Batch]) -> Run:
    """Judge batches in the order that they were made, following each unit as the daemon does."""
    events = [event for _, own in Judge([Route(reference)]).history(batches) for event in own]
    return Run(
        verdicts=[event for event in events if isinstance(event, Verdict)],
        early_warnings=[event for event in events if isinstance(event, EarlyWarning)],
        drifts=[event for event in events if isinstance(event, Drift)],
    )
