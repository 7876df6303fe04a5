"""The settings that assembly goes by, and the limits that it keeps."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from monitor.core.batch import Batch, Trajectory, plain_name
from monitor.core.errors import Rejected
from monitor.core.options import Limits, Options

# Sensors and steps that have been renamed at the plant, mapped back to the reference's names.


class Renames(Options):
    """The `[rename]` table of a config. Each key is a name as sent, in any case or spacing."""

    sensors: dict[str, str] = {}
    phases: dict[str, str] = {}

    def sensor(self, name: str) -> str:
        return self._sensors.get(plain_name(name), name) if self.sensors else name

    def applied_to(self, batch: Batch) -> Batch:
        if not (self.sensors or self.phases):
            return batch
        sensors: dict[str, Trajectory] = {}
        for name, trajectory in batch.sensors.items():
            if earlier := sensors.get(self.sensor(name)):  # It was renamed in mid-batch.
                times, values = (
                    [earlier.times, trajectory.times],
                    [earlier.values, trajectory.values],
                )
                trajectory = Trajectory.ordered(np.concatenate(times), np.concatenate(values))
            sensors[self.sensor(name)] = trajectory
        # A value that came under a new name is the later one, so it is put in last.
        by_age = sorted(batch.carried, key=lambda name: self.sensor(name) != name)
        return replace(
            batch,
            sensors=dict(sorted(sensors.items())),
            phases=tuple((time, self._phase(name)) for time, name in batch.phases),
            carried={self.sensor(name): batch.carried[name] for name in by_age},
            facts={self.sensor(name): facts for name, facts in batch.facts.items()},
            whole_seconds=tuple(map(self.sensor, batch.whole_seconds)),
        )

    def _phase(self, name: str) -> str:
        if plain_name(name) in self._phases:
            return self._phases[plain_name(name)]
        stem, bracket, turn = name.rpartition(" (")  # As in "hold (2)".
        return self._phases.get(plain_name(stem), stem) + bracket + turn

    @cached_property
    def _sensors(self) -> dict[str, str]:
        return {plain_name(sent): name for sent, name in self.sensors.items()}

    @cached_property
    def _phases(self) -> dict[str, str]:
        return {plain_name(sent): name for sent, name in self.phases.items()}


# The rules.


# Seconds by which one of a unit's sources may trail the others, with no setting.
TRAILING = 60.0
JUMP = TRAILING  # Seconds. A reading further ahead than this may have a corrupt time.
# How far ahead a time may be. One wild time ends a window, so there the bound is tight. It also
# ends a batch if it is a tag's, but a clock that is set to the wrong zone or day must get through.
_SECONDS_AHEAD = {"reading": 366 * 86400.0, "window": 3600.0}
_SECONDS_AHEAD_BY_TAGS = 25 * 3600.0
# An id that is blank for under this many seconds, and then comes back, was only being rewritten.
_MOMENT = 2.5
# So was one that is blank for up to this long, if that is a small share of the batch so far.
_LONGEST_MOMENT, _MOMENT_SHARE = 10.0, 0.1


def longest_blank(seconds_run: float) -> float:
    """For how many seconds the id may be blank, and the batch still go on."""
    return max(_MOMENT, min(_MOMENT_SHARE * seconds_run, _LONGEST_MOMENT))


class BatchRule(Options):
    """How to tell a unit's batches apart.

    `tag` is the tag that decides: the id, the running flag, or the start and stop events.
    """

    by: Literal["reading", "tag", "events", "flag", "window"] = "reading"
    tag: str | None = None
    idle: tuple[str, ...] = ("", "0", "-1", "-", "idle", "none", "null", "n/a")
    window: float | None = Field(None, gt=0)
    name_tag: str | None = None
    phase_tag: str | None = None
    recipe_tag: str | None = None
    disorder: float = Field(2.0, ge=0)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.by in ("tag", "flag") and not self.tag:
            raise ValueError(f"batches by {self.by} need the tag's name (--batch-tag)")
        if self.by == "window" and not self.window:
            raise ValueError("batches by window need its length in seconds (--window)")
        if self.by == "reading" and (self.tag or self.window):
            raise ValueError("say what the tag or window is for: tag, flag, events or window")
        return self

    @property
    def deciding_tag(self) -> str | None:
        return self.tag or ("event" if self.by == "events" else None)

    @cached_property
    def roles(self) -> dict[str, str]:
        """What each tag stands for, by its plain name."""
        tags = {
            "name": self.name_tag,
            "recipe": self.recipe_tag,
            "batch": self.deciding_tag,
            "phase": self.phase_tag,
        }
        return {plain_name(tag): role for role, tag in tags.items() if tag}

    @cached_property
    def follows_tags(self) -> bool:
        """Whether a reading's batch, phase or recipe comes from anything but the reading."""
        return self.by != "reading" or bool(self.roles)

    def is_idle(self, text: str) -> bool:
        return text.strip().casefold() in {word.casefold() for word in self.idle}


@dataclass(frozen=True)
class Rules:
    """When batches begin and end, and how large they may grow."""

    grace: float = 2.0
    idle_timeout: float = 3600.0
    batches: BatchRule = BatchRule()  # noqa: RUF009 (frozen)
    limits: Limits = Limits()  # noqa: RUF009 (frozen)
    rename: Renames = Renames()  # noqa: RUF009 (frozen)

    @property
    def most_seconds_ahead(self) -> float:
        """How far a reading's time may be in the future."""
        usual = _SECONDS_AHEAD.get(self.batches.by, _SECONDS_AHEAD_BY_TAGS)
        return self.limits.future_seconds or usual

    def wait_after(self, since: float | None, until: float) -> float:
        """Seconds that a batch waits for stragglers, given the stretch that its tags give it."""
        if since is None:
            return self.grace
        wait = self.grace + self.batches.disorder
        return max(wait, longest_blank(until - since)) if self.batches.by == "tag" else wait


# The limits on units and open batches, which hold for a whole process.


class Quota:
    """Counts the units and open batches of all the assemblers that share it."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self.units = 0
        self.open_batches = 0

    def admit_unit(self) -> None:
        if self.units >= self._limits.units:
            raise Rejected("limit", f"there are {self.units} units already (limits.units)")
        self.units += 1

    def admit_batch(self) -> None:
        count = self.open_batches
        if count >= self._limits.open_batches:
            raise Rejected("limit", f"{count} batches are open already (limits.open_batches)")
        self.open_batches += 1

    def admit_restored(self, open_batches: int) -> None:
        """A restored unit comes in whatever the limits, or its batches would be lost."""
        self.units += 1
        self.open_batches += open_batches

    def release_unit(self, open_batches: int = 0) -> None:
        self.units -= 1
        self.open_batches -= open_batches

    def release_batch(self) -> None:
        self.open_batches -= 1
