"""The settings that assembly goes by."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

from pydantic import Field, model_validator

from monitor.batch import plain_name
from monitor.limits import Limits
from monitor.options import Options

# What a tag can stand for. Changes that come at one time take effect in this order.
ROLES = ("name", "recipe", "batch", "phase")
_HOUR, _YEAR = 3600.0, 366 * 86400.0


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

    @property
    def most_seconds_ahead(self) -> float:
        """How far a reading's time may be in the future."""
        # One wild time can end a batch that goes by tags or windows, so there the bound is tight.
        return self.limits.future_seconds or (_YEAR if self.batches.by == "reading" else _HOUR)
