"""What a unit's tags say that it is making, and how each change of a tag alters that."""

import math

import msgspec
from msgspec.structs import replace

from monitor.assembly.names import clock_name
from monitor.assembly.rules import BatchRule
from monitor.reading import Value, as_number, as_text

_START_WORDS = {"start", "started", "begin", "run", "running"}
_STOP_WORDS = {"end", "ended", "stop", "stopped", "finish", "finished", "complete", "completed"}
# A unit's first window would pass for a short batch if more than this share of it went unseen.
_MOST_UNSEEN_SHARE = 0.05


class TagState(msgspec.Struct, frozen=True, omit_defaults=True):
    """A unit's tags as they last stood. The state topic stores these fields by name."""

    batch: str | None = None
    since: float = -math.inf
    previous: str | None = None
    previous_since: float = -math.inf
    name: str | None = None
    phase: str | None = None
    recipe: str | None = None

    def after_tag(self, rule: BatchRule, role: str, value: Value, time: float) -> "TagState":
        """A value of bad quality, or one from before this batch, changes nothing."""
        if value is None or time < self.since:
            return self
        text = as_text(value).strip()
        if role == "name":
            return replace(self, name=None if rule.is_idle(text) else text)
        if role != "batch":
            return replace(self, **{role: text or None})
        if rule.by == "tag":
            return self._making(None if rule.is_idle(text) else text, time)
        if _says_stop(rule, text):
            return self._making(None, time)
        if self._says_start(rule, text, time):
            return self._making(self.name or clock_name(time), time)
        return self

    def in_window_of(self, window: float, time: float) -> "TagState":
        start = time // window * window
        if start <= self.since:
            return self
        is_whole = self.since > -math.inf or time - start <= _MOST_UNSEEN_SHARE * window
        return replace(self._making(clock_name(start) if is_whole else None, start), since=start)

    def _says_start(self, rule: BatchRule, text: str, time: float) -> bool:
        is_start_word = text.casefold() in _START_WORDS
        if rule.by == "flag":
            return self.batch is None and (is_start_word or not math.isnan(as_number(text)))
        return is_start_word and (self.batch is None or time > self.since)

    def _making(self, batch: str | None, time: float) -> "TagState":
        if batch == self.batch:
            return self
        return replace(
            self, batch=batch, since=time, previous=self.batch, previous_since=self.since
        )


def _says_stop(rule: BatchRule, text: str) -> bool:
    is_off = rule.by == "flag" and (as_number(text) == 0 or rule.is_idle(text))
    return is_off or text.casefold() in _STOP_WORDS
