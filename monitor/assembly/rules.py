"""The settings that assembly goes by."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

from pydantic import Field, model_validator

from monitor.assembly.renames import Renames
from monitor.batch import plain_name
from monitor.limits import Limits
from monitor.options import Options

# Seconds by which one of a unit's sources may trail the others, with no setting.
TRAILING = 60.0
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
