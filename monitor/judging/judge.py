"""Which reference judges a batch, and the events that follow. Shared by files and the daemon."""

from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from dataclasses import replace as replace_fields
from fnmatch import fnmatchcase
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from monitor.core.batch import Batch, CheckPlan, Concerns, SensorFacts, matches, plain_name
from monitor.core.events import (
    Drift,
    EarlyWarning,
    Event,
    Exemption,
    RunningBatch,
    SensorScore,
    Trace,
    Verdict,
)
from monitor.core.sensor_tables import SensorTables, facts_of, unknown_names
from monitor.method import episodes, wording
from monitor.method.memory import NEW_UNIT, UnitMemory
from monitor.method.reference import ALL_POINTS, Checked, Reference
from monitor.method.views import plain_view

# What is remembered of one unit, by the hash of the reference that each part belongs to.
Memories = dict[str, UnitMemory]
_Labelled = TypeVar("_Labelled", dict[str, Trace], dict[str, SensorScore])
_MOST_UNWATCHED = 1000  # A unit whose sensors' names never repeat must not grow its memory.


@dataclass(frozen=True)
class Route:
    """A reference and the batches it is for. Patterns are globs; None takes any recipe."""

    reference: Reference
    unit: str = "*"
    recipe: str | None = None


class Conclusion(NamedTuple):
    """A batch's events, and a way to draw it as it was judged."""

    events: list[Event]
    draw: Callable[[], dict[str, Trace]]


class Judge:
    """`ignored` has globs of the recipes to pass over.

    With `progress`, it is learning. A batch that no reference was learned for is then not judged,
    and that function says how far learning has come.
    """

    def __init__(
        self,
        routes: Sequence[Route],
        ignored: Sequence[str] = (),
        progress: "Callable[[Batch, Judge], str] | None" = None,
        sensors: SensorTables | None = None,
    ) -> None:
        self._tables, self._facts = (
            sensors or {},
            lru_cache(1 << 16)(partial(facts_of, sensors or {})),
        )
        self.routes, self._ignored, self._progress = tuple(routes), tuple(ignored), progress
        self._by_key = {route.reference.memory_key: route.reference for route in self.routes}
        self._routes_with: dict[str, list[Route]] = {}
        for route in self.routes:
            for name in route.reference.sensor_names:
                self._routes_with.setdefault(plain_name(name), []).append(route)

    def reference_for(
        self, unit: str, recipe: str | None, sensors: Collection[str] | None = None,
        memories: Container[str] = (),
    ) -> Reference | None:  # fmt: skip
        """Of the routes that match, the first that has a model for it, or else the last.

        While it is learning, a new unit with other `sensors` waits for a model of its own.
        """
        routes = self._routes_for(unit, recipe)
        if not routes or self.ignores(unit, recipe):
            return None
        found = [route.reference for route in routes]
        if not self._progress:
            return next(
                (reference for reference in found[:-1] if reference.covers(unit, recipe)), found[-1]
            )
        if reference := next(
            (reference for reference in found if reference.was_made_on(unit, recipe)), None
        ):
            return reference
        for route, reference in zip(routes, found, strict=True):
            if reference.covers(unit, recipe) and (route.recipe or reference.is_for(recipe)):
                is_known = sensors is None or reference.memory_key in memories
                if is_known or _has_most(sensors or (), reference.watched(unit, recipe)):
                    return reference
        return None

    def has_reference_like(self, sensors: Collection[str]) -> bool:
        """Whether any reference has most of these sensors."""
        return any(_has_most(route.reference.sensor_names, sensors) for route in self.routes)

    def ignores(self, unit: str, recipe: str | None) -> bool:
        return recipe is not None and (
            matches(recipe, self._ignored)
            or any(
                matches(recipe, route.reference.ignored) for route in self._routes_for(unit, recipe)
            )
        )

    def _routes_for(self, unit: str, recipe: str | None) -> list[Route]:
        return [
            route
            for route in self.routes
            if fnmatchcase(unit, route.unit)
            and (route.recipe is None or matches(recipe, [route.recipe]))
        ]

    def knows(self, unit: str, sensor: str) -> bool:
        """Whether a reference for this unit has a sensor of this name."""
        return any(
            fnmatchcase(unit, route.unit) for route in self._routes_with.get(plain_name(sensor), ())
        )

    def check_plan(self, unit: str, recipe: str | None, ordinal: bool) -> CheckPlan | None:
        reference = self.reference_for(unit, recipe)
        return (
            reference.check_plan(ordinal=ordinal, unit=unit, recipe=recipe) if reference else None
        )

    def check(
        self,
        batch: Batch,
        memories: Memories,
        points: range = ALL_POINTS,
        warned: Concerns = frozenset(),
        bookmark: object = None,
    ) -> Checked:
        """The first warning of each concern that it has not been `warned` of."""
        reference = self.reference_for(batch.unit, batch.recipe, batch.sensors, memories)
        if reference is None:
            return Checked([])
        return reference.check(
            self._informed(batch, reference), points, _memory(reference, memories), warned, bookmark
        )

    def check_silence(
        self, batch: Batch, memories: Memories, seconds: float, expects_end: bool
    ) -> EarlyWarning | None:
        reference = self.reference_for(batch.unit, batch.recipe, batch.sensors, memories)
        if reference is None:
            return None
        return reference.check_silence(batch, seconds, expects_end, _memory(reference, memories))

    def with_marks(self, memories: Memories, is_good: Mapping[str, bool]) -> Memories:
        """A unit's memories in the light of its marks, which go by verdict id."""
        return {
            key: reference.with_marks(reference.migrated(memory), is_good)
            if (reference := self._by_key.get(key))
            else memory
            for key, memory in memories.items()
        }

    def conclude(self, batch: Batch, memories: Memories) -> Conclusion:
        """The verdict, then a drift event if this batch shows one. It updates `memories`."""
        reference = self.reference_for(batch.unit, batch.recipe, batch.sensors, memories)
        if self.ignores(batch.unit, batch.recipe):
            return _exempt(batch, "ignored", f"recipe {batch.recipe} is ignored")
        if reference is None and self._progress:
            return _exempt(batch, "learning", self._progress(batch, self))
        if reference is None:
            recipe = "no recipe" if batch.recipe is None else f"recipe {batch.recipe!r}"
            reason = f"no reference is set for unit {batch.unit!r} with {recipe}"
            verdict = Verdict.of(batch, reason=f"{reason}; add one under [[references]]")
            return Conclusion([verdict], dict)
        for replaced in memories.keys() - self._by_key.keys():
            del memories[replaced]
        batch = self._informed(batch, reference)
        step = reference.follow(batch, _memory(reference, memories))
        _label(step.verdict.sensors, batch)
        streak = episodes.continued(step.memory.streak, step.verdict, reference.takes_marks)
        unwatched = _with_unwatched(step.memory.unwatched, batch, reference, step.verdict)
        memories[reference.memory_key] = replace(step.memory, streak=streak, unwatched=unwatched)
        return Conclusion(
            [step.verdict, step.drift] if step.drift else [step.verdict],
            lambda: _label(step.draw(), batch),
        )

    def view(self, batch: Batch, memories: Memories) -> RunningBatch:
        reference = self.reference_for(batch.unit, batch.recipe, batch.sensors, memories)
        batch = self._informed(batch, reference)
        view = (
            reference.view(batch, _memory(reference, memories)) if reference else plain_view(batch)
        )
        _label(view.traces, batch)
        return view

    def misnamed_sensors(self) -> list[str]:
        """What is wrong with `[sensors]`, given these references."""
        names = {name for route in self.routes for name in route.reference.sensor_names}
        problems = list(unknown_names(self._tables, names)) if names else []
        if any(not route.reference.takes_marks for route in self.routes) and any(
            table.sets_limits for table in self._tables.values()
        ):
            problems.append("tolerance and max_drift need a reference from --method auto")
        return problems

    def _informed(self, batch: Batch, reference: Reference | None) -> Batch:
        """With what is known of its sensors: by the config, its own source, or the reference."""
        learned = reference.provenance.units if reference and reference.provenance else {}
        if not (self._tables or learned or batch.facts):
            return batch
        given = {plain_name(name): unit for name, unit in (learned | batch.units).items()}
        facts = {}
        for name in reference.watched(batch.unit, batch.recipe) if reference else batch.sensors:
            configured = (
                self._facts(name, batch.unit, batch.recipe) if self._tables else SensorFacts()
            )
            facts[name] = (
                configured
                if configured.unit
                else configured._replace(unit=given.get(plain_name(name)))
            )
        return replace_fields(batch, facts=facts)

    def history(
        self, batches: Iterable[Batch], is_good: Mapping[str, bool] | None = None
    ) -> Iterator[tuple[Batch, list[Event]]]:
        return (
            (batch, conclusion.events) for batch, conclusion in self.conclusions(batches, is_good)
        )

    def conclusions(
        self, batches: Iterable[Batch], is_good: Mapping[str, bool] | None = None
    ) -> Iterator[tuple[Batch, Conclusion]]:
        """The events that the daemon would publish for these batches, taken in this order.

        `is_good` has marks, by batch `id`. Each is applied just after its batch's verdict.
        """
        units: dict[str, Memories] = {}
        for batch in batches:
            memories = units.setdefault(batch.unit, {})
            warnings = self.check(batch, memories).warnings
            events, draw = self.conclude(batch, memories)
            if is_good and batch.id in is_good:
                units[batch.unit] = self.with_marks(memories, {batch.id: is_good[batch.id]})
            yield batch, Conclusion([*warnings, *events], draw)


def _label(by_sensor: _Labelled, batch: Batch) -> _Labelled:
    """Give each cause and score its sensor's engineering unit."""
    for name, score in by_sensor.items() if batch.facts else ():
        score.measured_in = batch.unit_of(name)
    return by_sensor


def _exempt(batch: Batch, exemption: Exemption, reason: str) -> Conclusion:
    verdict = Verdict.of(batch, reason=reason)
    verdict.exempt, verdict.summary = exemption, reason
    return Conclusion([verdict], lambda: plain_view(batch).traces)


def _has_most(names: Collection[str], wanted: Collection[str]) -> bool:
    present = set(map(plain_name, names))
    return 2 * sum(plain_name(name) in present for name in wanted) > len(wanted)


def _with_unwatched(
    mentioned: list[str], batch: Batch, reference: Reference, verdict: Verdict
) -> list[str]:
    """Note each sensor that the reference lacks, in the unit's first verdict that has it."""
    watched = reference.watched(batch.unit, batch.recipe)
    new = [name for name in batch.sensors if name not in watched and name not in mentioned]
    if not new or verdict.status == "unscored" or len(mentioned) >= _MOST_UNWATCHED:
        return mentioned
    spellings = set(map(plain_name, watched))
    if unknown := [name for name in new if plain_name(name) not in spellings]:
        verdict.noting(
            f"the reference lacks {wording.listed(unknown)}; fit again to have that watched"
        )
    return mentioned + new


def _memory(reference: Reference, memories: Memories) -> UnitMemory:
    return reference.migrated(memories.get(reference.memory_key, NEW_UNIT))


@dataclass(frozen=True)
class Run:
    """What the daemon would publish for a run of batches. There is a verdict for each."""

    verdicts: list[Verdict]
    early_warnings: list[EarlyWarning]
    drifts: list[Drift]


def score_run(reference: Reference, batches: Iterable[Batch]) -> Run:
    """Judge batches in the order that they were made, following each unit as the daemon does."""
    events = [
        event
        for _, its_events in Judge([Route(reference)]).history(batches)
        for event in its_events
    ]
    return Run(
        verdicts=[event for event in events if isinstance(event, Verdict)],
        early_warnings=[event for event in events if isinstance(event, EarlyWarning)],
        drifts=[event for event in events if isinstance(event, Drift)],
    )
