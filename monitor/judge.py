"""Which reference judges a batch, and the events that follow. Shared by files and the daemon."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from monitor.batch import Batch, CheckPlan
from monitor.events import EarlyWarning, Event, Trace, Verdict
from monitor.method.reference import Reference

# A unit's drift charts, by the hash of the reference that each belongs to.
DriftMemory = dict[str, list[float]]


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

    def check(self, batch: Batch, first: int, stop: int | None = None) -> EarlyWarning | None:
        """The earliest warning among the plan's points from `first` up to `stop`."""
        reference = self.reference_for(batch.unit, batch.recipe)
        plan = reference.check_plan(ordinal=batch.ordinal) if reference else None
        if reference and plan:
            for point in range(len(plan.points))[first:stop]:
                if warning := reference.check(batch, point):
                    return warning
        return None

    def finish(self, batch: Batch, drift: DriftMemory) -> list[Event]:
        """The verdict, then a drift event if this batch shows one."""
        reference = self.reference_for(batch.unit, batch.recipe)
        if reference is None:
            recipe = "no recipe" if batch.recipe is None else f"recipe {batch.recipe!r}"
            reason = f"no reference is set for unit {batch.unit!r} with {recipe}"
            return [Verdict.of(batch, reason=f"{reason}; add one under [[references]]")]
        for replaced in drift.keys() - {route.reference.hash for route in self.routes}:
            del drift[replaced]
        verdict, shift = reference.follow(batch, drift.setdefault(reference.hash, []))
        return [verdict, shift] if shift else [verdict]

    def traces(self, batch: Batch) -> dict[str, Trace]:
        reference = self.reference_for(batch.unit, batch.recipe)
        return reference.traces(batch) if reference else {}

    def history(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, list[Event]]]:
        """The events that the daemon would publish for these batches, taken in this order."""
        drift: dict[str, DriftMemory] = {}
        for batch in batches:
            warning = self.check(batch, 0)
            events = self.finish(batch, drift.setdefault(batch.unit, {}))
            yield batch, [warning, *events] if warning else events
