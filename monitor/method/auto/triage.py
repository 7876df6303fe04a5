"""Sees to what may have gone wrong in the sending of a batch, before the panel judges it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from monitor.batch import Batch, Doubt
from monitor.events import EarlyWarning, Verdict
from monitor.method.auto import jumps, partial
from monitor.method.auto.jumps import Jump
from monitor.method.auto.layout import Features
from monitor.method.auto.panel import Outcome
from monitor.method.auto.plant_model import PlantModel
from monitor.method.auto.usual import Usual
from monitor.method.memory import Standing
from monitor.method.reference import Reference
from monitor.method.whole_seconds import cut_times


class Judged(NamedTuple):
    """A verdict. If the panel gave it, also its outcome there and the unit's new standing."""

    verdict: Verdict
    outcome: Outcome | None = None
    standing: Standing | None = None
    features: Features | None = None  # As they were measured.


@dataclass(frozen=True)
class Triage:
    """Chooses how one unit's next batch can fairly be judged."""

    reference: Reference
    plant: PlantModel
    good_batches: int
    usual: Usual
    on_panel: Callable[[Batch], Judged]
    first_warning: Callable[[Batch], EarlyWarning | None]

    def judge(self, batch: Batch) -> Judged:
        judged = self._judge(batch)
        self.reference.with_notes(judged.verdict, batch)
        return judged

    def _judge(self, batch: Batch) -> Judged:
        plant, doubts = self.plant, list[Doubt]()
        if batch.doubts and batch.start is not None:
            doubts = partial.confirmed_doubts(plant.on_clock(batch), plant, self.usual)
        if reason := cut_times(batch, plant.samplings) or plant.unusable(batch):
            verdict = self.reference.verdict(batch, reason=reason)
            verdict.partial = bool(doubts)
            return Judged(verdict)
        if doubts:
            return self._judge_part(batch, doubts)
        if jump := jumps.jump_in(batch, plant.period, self.usual):
            return self._judge_across(jump, batch)
        judged = self.on_panel(batch)
        if batch.doubts and not batch.phases and partial.is_blamed_for_shortness(judged.verdict):
            return self._judge_part(batch, list(batch.doubts))
        return judged

    def _judge_part(self, batch: Batch, doubts: list[Doubt]) -> Judged:
        plant, tests = self.plant, partial.tests_made(self.plant)
        departures = partial.departures(plant.on_clock(batch), doubts, plant, self.usual)
        found = [(own.chance(tests, self.good_batches - 1), own.cause) for own in departures]
        found = [(chance, cause) for chance, cause in found if chance < self.reference.alpha]
        # With its start seen, the early checks hold for it as for any running batch.
        if all(doubt.side == "end" for doubt in doubts) and (warning := self.first_warning(batch)):
            found += [(warning.p_value, cause) for cause in warning.causes]
        return Judged(self.reference.partial_verdict(batch, doubts, found))

    def _judge_across(self, jump: Jump, batch: Batch) -> Judged:
        judged, seconds = self.on_panel(jump.removed_from(batch)), jump.seconds
        if jumps.is_clock_step(jump, batch, self.plant.timeline.duration):
            judged.verdict.clock_jump = seconds
            judged.verdict.noting(f"the unit's clock stepped forward by about {seconds:.0f} s")
            return judged
        why = (
            f"all its times jump {seconds:.0f} s, so either the unit's clock stepped forward "
            "or the batch stood still with nothing logged"
        )
        if judged.verdict.status == "alarm":
            judged.verdict.noting(why)
            return judged
        return Judged(self.reference.verdict(batch, reason=f"{why}; the rest is normal"))


def is_misplaced(batch: Batch, part: Batch, point: float, plant: PlantModel, usual: Usual) -> bool:
    """Whether the `part` up to a point may look odd only for how the batch was sent."""
    start_doubts = {doubt.weight for doubt in batch.doubts if doubt.side == "start"}
    cut = (batch.start or 0.0) + point
    return bool(
        "certain" in start_doubts
        or (start_doubts and partial.looks_joined_late(part, plant, usual))
        or cut_times(batch, plant.samplings)
        or jumps.may_have_jumped(batch, plant.period, cut, plant.timeline.duration)
    )
