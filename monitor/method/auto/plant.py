"""A reference for several recipes or kinds of unit: which of its models judges a batch."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace as replace_fields
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np
from msgspec.structs import replace
from pydantic import Field, PrivateAttr, model_validator

from monitor.core.batch import Batch, CheckPlan, Concerns, Floats, plain_name
from monitor.core.events import Cause, EarlyWarning, RunningBatch, Trace, Verdict
from monitor.method import wording
from monitor.method.auto.baseline import BaselineFilter, remarked
from monitor.method.auto.changeover import SharedBaselineFilter
from monitor.method.auto.explain import Explanation
from monitor.method.auto.model import AutoReference
from monitor.method.memory import NEW_UNIT, DriftState, UnitMemory
from monitor.method.reference import Checked, Learned, Origin, Reference, Step
from monitor.method.views import plain_view

_DRIFT_CHARTS = 20  # A unit keeps those of the recipes that it made last.
_ABSENT = 12.0  # The distance that a sensor adds if only the batch or only the model has it.
_MUCH_BETTER = 100.0  # Times the p-value.


class RecipeModel(AutoReference):
    """One recipe on one kind of unit. `number` names it in a unit's memory."""

    number: int
    units: list[str]  # The units that made its batches.
    borrows: bool = False

    @property
    def made_on(self) -> list[str]:
        return self.units

    def has_unit(self, unit: str) -> bool:
        return unit in self.units

    def failed_sensors(self, batch: Batch) -> tuple[float, list[Cause]]:
        """The p-value of a batch's sensors' health alone, and its causes if that alarms.

        Another recipe may leave a feed or a motor off, so a sensor that stays at 0 is not stuck.
        """
        batch = self.process.on_clock(self.respelled(batch))
        if self.process.why_unusable(batch):
            return 1.0, []
        observation = self.process.observe(batch)
        values, precision = self.layout.measure(observation)
        health = np.full(values.size, np.nan)
        for name, measured in observation.sensors.items():
            series = measured.series.as_sent
            is_off = series.count and not series.values[series.repeat_end]
            columns = [
                self.layout.column(name, k) for k in ("missing", "stuck")[: 2 - bool(is_off)]
            ]
            health[columns] = values[columns]
        scores = self.scorer.score(health, 0.0, precision)
        if (p_value := self.calibration.p_value(scores.total)) >= self.alpha:
            return p_value, []
        causes = Explanation(
            self.layout, observation, self.scorer, scores, np.zeros(values.size)
        ).causes()
        return p_value, [cause for cause in causes if cause.chart == "sensor_health"]

    @cached_property
    def baselines(self) -> BaselineFilter:
        return SharedBaselineFilter(self.number, self.wander, self.layout, self.scorer, self.limit)


class PlantReference(Reference):
    """If the history had only one recipe, it is not `by_recipe`, and judges any as that one."""

    takes_marks: ClassVar[bool] = True

    method: Literal["auto"]
    models: list[RecipeModel] = Field(min_length=1)
    by_recipe: bool
    # If other references share its baselines, their memory's key and all of their models.
    _kin: tuple[str, dict[int, RecipeModel]] | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _numbers_agree(self) -> Self:
        if len({model.number for model in self.models}) < len(self.models):
            raise ValueError("two of its models have one number")
        return self

    @cached_property
    def sensor_names(self) -> Collection[str]:
        return dict.fromkeys(name for model in self.models for name in model.sensor_names)

    @cached_property
    def phase_names(self) -> Collection[str]:
        return dict.fromkeys(name for model in self.models for name in model.phase_names)

    def watched(self, unit: str, recipe: str | None) -> Collection[str]:
        model = self._only(unit, recipe)
        return model.sensor_names if model else self.sensor_names

    def covers(self, unit: str, recipe: str | None) -> bool:
        return bool(self._candidates(unit, recipe))

    def was_made_on(self, unit: str, recipe: str | None) -> bool:
        named = self._by_recipe.get(self._spelling(recipe), []) if self.by_recipe else self.models
        return any(unit in model.units for model in named)

    def learned_from(self, unit: str, recipe: str | None) -> Learned | None:
        model = self._only(unit, recipe)
        return Learned(model.name, model.batches) if model else None

    def origins(self) -> list[Origin]:
        return super().origins() or [model.origin for model in self.models]

    @property
    def memory_key(self) -> str:
        return self._kin[0] if self._kin else self.hash

    def beside(self, key: str, models: dict[int, RecipeModel]) -> "PlantReference":
        """A copy whose units' memories are shared with other references."""
        copy = self.model_copy()
        copy._kin = key, models
        return copy

    def score(self, batch: Batch) -> Verdict:
        return self.follow(batch, NEW_UNIT).verdict

    def traces(self, batch: Batch) -> dict[str, Trace]:
        return self.follow(batch, NEW_UNIT).draw()

    def follow(self, batch: Batch, memory: UnitMemory) -> Step:
        if not (candidates := self._candidates(batch.unit, batch.recipe)):
            return Step(
                self._of_unknown(batch, memory), None, memory, lambda: plain_view(batch).traces
            )
        model = self._nearest(batch, candidates)
        step = self._follow(model, batch, memory)
        if self.by_recipe and batch.recipe is None and model.recipe is not None:
            step.verdict.noting(
                f"it names no recipe, and was judged as {model.recipe}, its nearest"
            )
        elif candidates[1:]:
            like = wording.listed(model.units)
            step.verdict.noting(f"the reference lacks its unit, so it was judged as on {like}")
        elif step.verdict.causes:
            step.verdict.noting(*self._likeness(batch, memory, model, step.verdict.p_value or 0.0))
        return step

    def with_marks(self, memory: UnitMemory, is_good: Mapping[str, bool]) -> UnitMemory:
        return remarked(memory, is_good, self._filter)

    def check_plan(
        self, *, ordinal: bool, unit: str = "", recipe: str | None = None
    ) -> CheckPlan | None:
        model = self._only(unit, recipe)
        return model.check_plan(ordinal=ordinal) if model else None

    def check(
        self,
        batch: Batch,
        points: range,
        memory: UnitMemory = NEW_UNIT,
        warned: Concerns = frozenset(),
        bookmark: object = None,
    ) -> Checked:
        model = self._only(batch.unit, batch.recipe)
        checked = model.check(batch, points, memory, warned, bookmark) if model else Checked([])
        for warning in checked.warnings:
            warning.reference = self.hash
        return checked

    def check_silence(
        self, batch: Batch, seconds: float, expects_end: bool, memory: UnitMemory
    ) -> EarlyWarning | None:
        model = self._only(batch.unit, batch.recipe)
        warning = model.check_silence(batch, seconds, expects_end, memory) if model else None
        return replace(warning, reference=self.hash) if warning else None

    def view(self, batch: Batch, memory: UnitMemory = NEW_UNIT) -> RunningBatch:
        model = self._only(batch.unit, batch.recipe)
        return model.view(batch, memory) if model else plain_view(batch)

    def _follow(self, model: RecipeModel, batch: Batch, memory: UnitMemory) -> Step:
        others = {
            number: drift for number, drift in memory.drifts.items() if number != model.number
        }
        model_memory = replace(memory, drift=memory.drifts.get(model.number, DriftState()))
        as_named = replace_fields(batch, recipe=model.recipe) if self.by_recipe else batch
        verdict, drift, after, draw = model.follow_as(
            model.number, self._filter, as_named, model_memory
        )
        if drift and all(_was_reported(c.sensor, after.drift, others) for c in drift.causes):
            drift = None
        for event in filter(None, (verdict, drift)):
            event.reference, event.recipe = self.hash, batch.recipe
        drifts = dict([*others.items(), (model.number, after.drift)][-_DRIFT_CHARTS:])
        return Step(verdict, drift, replace(after, drift=DriftState(), drifts=drifts), draw)

    def _filter(self, number: int) -> BaselineFilter:
        return (self._kin[1][number] if self._kin else self.models[self._places[number]]).baselines

    def _of_unknown(self, batch: Batch, memory: UnitMemory) -> Verdict:
        is_elsewhere = self._spelling(batch.recipe) in self._by_recipe
        what = "a batch with no recipe" if batch.recipe is None else f"recipe {batch.recipe}"
        unknown = (
            f"the reference has no model of {what}" + f" on a unit like {batch.unit}" * is_elsewhere
        )
        nearest = self._nearest(batch, self._on(batch.unit))
        p_value, causes = nearest.failed_sensors(batch)
        if causes:
            return self.verdict(batch, p_value=p_value, causes=causes).noting(
                f"only its sensors' health was checked, as {unknown}"
            )
        fix = "fit again with 3 or more good batches of it, or pass it over with --ignore-recipe"
        verdict = self.verdict(batch, reason=f"{unknown}; {fix}")
        return verdict.noting(*self._likeness(batch, memory, None, 0.0))

    def _likeness(
        self, batch: Batch, memory: UnitMemory, own_model: RecipeModel | None, p_value: float
    ) -> list[str]:
        """A note, if the batch would pass for another recipe, and fits that much better."""
        nearest = self._nearest(batch, self._on(batch.unit))
        if nearest.recipe in (None, own_model and own_model.recipe):
            return []
        other = self._follow(nearest, batch, memory).verdict.p_value or 0.0
        is_like = other > max(_MUCH_BETTER * p_value, self.alpha / 10)
        return [f"it looks like {nearest.recipe}"] * is_like

    def _only(self, unit: str, recipe: str | None) -> RecipeModel | None:
        """A running batch is checked only if its unit and recipe settle its model."""
        candidates = self._candidates(unit, recipe)
        return candidates[0] if len(candidates) == 1 else None

    def _candidates(self, unit: str, recipe: str | None) -> Sequence[RecipeModel]:
        """The models that may judge such a batch."""
        if not self.by_recipe:
            return self._on(unit)
        named = self._by_recipe.get(self._spelling(recipe), [])
        if of_unit := [model for model in named if unit in model.units]:
            return of_unit
        if unit in self._by_unit:
            named = [model for model in named if _suits(model, self._by_unit[unit])][:1]
        return named or (self._on(unit) if recipe is None else [])

    def _on(self, unit: str) -> Sequence[RecipeModel]:
        return self._by_unit.get(unit, self.models)

    def _spelling(self, recipe: str | None) -> str | None:
        """As the history had it, where only case or spacing differs."""
        if recipe is None or recipe in self._by_recipe:
            return recipe
        return self._spellings.get(plain_name(recipe), recipe)

    def _nearest(self, batch: Batch, candidates: Sequence[RecipeModel]) -> RecipeModel:
        """By its sensors' means and its duration, which is cheap however many there are."""
        if len(candidates) == 1:
            return candidates[0]
        sensors, observed = (
            self.respelled(batch).sensors,
            np.full(len(self.sensor_names) + 1, np.nan),
        )
        for column, name in enumerate(self.sensor_names):
            if name in sensors and np.isfinite(values := sensors[name].values).any():
                observed[column] = np.nanmean(values.clip(-1e100, 1e100))
        observed[-1] = math.log1p(batch.duration)
        means, sds = self._signatures[:, [self._places[model.number] for model in candidates]]
        terms = 2 * np.log1p(np.abs(observed - means) / sds)
        distances = np.nansum(terms, axis=1) + _ABSENT * (
            np.isnan(means) != np.isnan(observed)
        ).sum(1)
        return candidates[int(distances.argmin())]

    @cached_property
    def _signatures(self) -> Floats:
        """Means and standard deviations, by model, of each sensor and then of the log duration."""
        columns = {name: column for column, name in enumerate(self.sensor_names)}
        table = np.full((2, len(self.models), len(columns) + 1), np.nan)
        for place, model in enumerate(self.models):
            sds, process = model.scorer.sd, model.process
            for (name, sensor), level in zip(
                process.sensors.items(), model.layout.levels, strict=True
            ):
                least = sensor.usual_spread / 10
                table[:, place, columns[name]] = sensor.mean, max(sds[level], least)
            sd = max(sds[model.layout.column(None, "duration")], 0.01)
            table[:, place, -1] = math.log1p(process.timeline.duration), sd
        return table

    @cached_property
    def _places(self) -> dict[int, int]:
        return {model.number: place for place, model in enumerate(self.models)}

    @cached_property
    def _by_recipe(self) -> dict[str | None, list[RecipeModel]]:
        found: dict[str | None, list[RecipeModel]] = {}
        for model in self.models:
            found.setdefault(model.recipe, []).append(model)
        return found

    @cached_property
    def _by_unit(self) -> dict[str, list[RecipeModel]]:
        found: dict[str, list[RecipeModel]] = {}
        for model in self.models:
            for unit in model.units:
                found.setdefault(unit, []).append(model)
        return found

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {plain_name(name): name for name in self._by_recipe if name is not None}


def as_layer(reference: Reference, targets: Sequence[Batch], first: int) -> PlantReference | None:
    """A new fit, for use beside other references: it judges only the recipes that it learned.

    It keeps the models of the `targets`, if there are any, and numbers them from `first`.
    """
    if isinstance(reference, PlantReference):
        models, by_recipe = reference.models, reference.by_recipe
    else:
        assert isinstance(reference, AutoReference)
        fields = {name: getattr(reference, name) for name in AutoReference.model_fields}
        fields |= {"provenance": None, "number": 0, "units": reference.made_on}
        models, by_recipe = [RecipeModel(**fields)], False
    cells = {(b.unit, b.recipe) for b in targets} | {
        (b.unit, None) for b in targets if not by_recipe
    }
    kept = [m for m in models if not cells or any((unit, m.recipe) in cells for unit in m.units)]
    if not kept:
        return None
    return PlantReference(
        version=4,
        method="auto",
        alpha=reference.alpha,
        provenance=reference.provenance,
        models=[
            RecipeModel(
                **{name: getattr(model, name) for name in RecipeModel.model_fields}
                | {"number": number}
            )
            for number, model in enumerate(kept, first)
        ],
        by_recipe=by_recipe or kept[0].recipe is not None,
    )


def sharing_baselines(references: Sequence[Reference]) -> dict[str, Reference]:
    """By hash, copies of those that can keep one baseline for a unit, under the first one's key."""
    plants, models = [], dict[int, RecipeModel]()
    for reference in references:
        if isinstance(reference, PlantReference) and not any(
            m.number in models for m in reference.models
        ):
            plants.append(reference)
            models |= {model.number: model for model in reference.models}
    return {plant.hash: plant.beside(plants[0].hash, models) for plant in plants}


def _suits(model: RecipeModel, of_unit: Sequence[RecipeModel]) -> bool:
    """Whether a unit that has never made its recipe has its sensors, and phases like its own."""
    phases = set(model.phase_names)
    return any(
        set(model.sensor_names) <= set(other.sensor_names)
        and (phases.intersection(other.phase_names) or not (phases and other.phase_names))
        for other in of_unit
    )


def _was_reported(sensor: str | None, drift: DriftState, others: Mapping[int, DriftState]) -> bool:
    """Whether another recipe's drift chart has shown the same movement of the unit."""
    now = dict(drift.reported).get(sensor, 0.0)
    earlier = (dict(other.reported).get(sensor, 0.0) for other in others.values())
    return any(at >= 1 and at / 2 < now < 2 * at for at in earlier)
