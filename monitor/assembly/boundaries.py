"""Which batch a unit is making, when its readings do not say."""

import math
from datetime import UTC, datetime
from functools import cached_property
from typing import Literal, Self

import msgspec
from pydantic import Field, model_validator

from monitor.batch import plain_name
from monitor.options import Options
from monitor.reading import Value, as_number, as_text

# What a tag can stand for. Changes that come at one time take effect in this order.
ROLES = ("name", "recipe", "batch", "phase")
_STARTS = {"start", "started", "begin", "run", "running"}
_STOPS = {"end", "ended", "stop", "stopped", "finish", "finished", "complete", "completed"}


class BatchRule(Options):
    """`tag` is the tag that decides: the id, the running flag, or the start and stop events."""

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

    @cached_property
    def roles(self) -> dict[str, str]:
        """What each tag stands for, by its plain name."""
        deciding = self.tag or ("event" if self.by == "events" else None)
        tags = {
            "name": self.name_tag,
            "recipe": self.recipe_tag,
            "batch": deciding,
            "phase": self.phase_tag,
        }
        return {plain_name(tag): role for role, tag in tags.items() if tag}

    @property
    def tracks(self) -> bool:
        return self.by != "reading" or bool(self.roles)

    def is_idle(self, text: str) -> bool:
        return text.strip().casefold() in {word.casefold() for word in self.idle}


class Tracker(msgspec.Struct, omit_defaults=True):
    """A unit's tags as they last stood. Give it their changes in time order."""

    batch: str | None = None
    since: float = -math.inf
    previous: str | None = None
    previous_since: float = -math.inf
    name: str | None = None
    phase: str | None = None
    recipe: str | None = None

    def mark(self, rule: BatchRule, role: str, value: Value, time: float) -> None:
        if value is None or time < self.since:  # Bad quality or old news: the last value stands.
            return
        text = as_text(value).strip()
        if role == "name":
            self.name = None if rule.is_idle(text) else text
        elif role != "batch":
            setattr(self, role, text or None)
        elif rule.by == "tag":
            self._move(None if rule.is_idle(text) else text, time)
        elif text.casefold() in _STOPS or (rule.by == "flag" and _is_off(rule, value, text)):
            self._move(None, time)
        elif rule.by == "flag":
            if self.batch is None and (
                text.casefold() in _STARTS or not math.isnan(as_number(value))
            ):
                self._move(self.name or clock_name(time), time)
        elif text.casefold() in _STARTS and (self.batch is None or time > self.since):
            self._move(self.name or clock_name(time), time)

    def enter_window(self, rule: BatchRule, time: float) -> None:
        assert rule.window
        start = time // rule.window * rule.window
        if start > self.since:
            # A window first seen part-way through would pass for a short batch.
            whole = self.since > -math.inf or time - start <= 0.05 * rule.window
            self._move(clock_name(start) if whole else None, start)
            self.since = start

    def _move(self, batch: str | None, time: float) -> None:
        if batch != self.batch:
            self.previous, self.previous_since = self.batch, self.since
            self.batch, self.since = batch, time


def _is_off(rule: BatchRule, value: Value, text: str) -> bool:
    return as_number(value) == 0 or rule.is_idle(text)


def clock_name(time: float) -> str:
    """A name for a batch that has none: when it began."""
    if not 1e8 < time < 1e11:
        return f"t{time:.15g}"
    moment = datetime.fromtimestamp(time, UTC).replace(tzinfo=None)
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds") + "Z"
