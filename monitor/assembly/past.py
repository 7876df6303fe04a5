"""What a unit remembers of its sealed batches."""

import math

from msgspec.structs import replace

from monitor.assembly.completeness import silences_of
from monitor.assembly.names import name_key
from monitor.assembly.readings import LastValues, latest_of
from monitor.assembly.snapshot import BatchSnapshot, Recent, SealedIds, Span
from monitor.assembly.tag_history import RUNS_KEPT
from monitor.limits import Limits
from monitor.reading import Reading, as_number

_VALUES_KEPT = 4  # Of each sensor, so that a batch that comes a little late finds its own.
_PROMPT_SECONDS = 15.0  # From a batch's last reading to the tag that ends it.
_LIVELY_READINGS = 8  # The sensor that varies most in so many last readings gives the sample.


class UnitPast:
    """Owns a unit's `SealedIds` and `Recent`. They are replaced, so snapshots can share them."""

    def __init__(self, limits: Limits, ids: SealedIds, recent: Recent) -> None:
        self._limits, self.ids, self.recent = limits, ids, recent

    def last_time_of_id(self, name: str) -> float | None:
        return self.ids.last_times.get(name_key(name))

    def last_time_of_sensor(self, sensor: str) -> float:
        own = self.recent.values.get(sensor)
        return own[-1][0] if own else -math.inf

    def spans_between(self, since: float, until: float) -> list[Span]:
        """Of the batches that began then."""
        return [span for span in self.recent.spans if since <= span.first < until]

    def values_before(self, time: float) -> LastValues:
        earlier = {s: [v for v in own if v[0] < time] for s, own in self.recent.values.items()}
        return {sensor: max(own) for sensor, own in earlier.items() if own}

    def remember_values(self, latest: LastValues) -> None:
        values = dict(self.recent.values)
        for sensor, last in latest.items():
            own = values.pop(sensor, ())  # So that sensors that are gone come first.
            values[sensor] = own if last in own else (*own, last)[-_VALUES_KEPT:]
        for sensor in list(values)[: -self._limits.sensors_per_batch]:
            del values[sensor]
        self.recent = replace(self.recent, values=values)

    def remember_reading(self, reading: Reading) -> None:
        named = reading.values or ({reading.sensor: reading.value} if reading.sensor else {})
        self.remember_values({s: (reading.time or 0.0, as_number(x)) for s, x in named.items()})

    def remember_batch(self, batch: BatchSnapshot, timed_out: bool) -> None:
        most, about = self._limits.remembered_batches, batch.circumstances
        last_times, key = dict(self.ids.last_times), name_key(batch.name)
        last_times.pop(key, None)  # So that it moves to the newest end.
        last_times[key] = batch.latest
        if len(last_times) > most:
            del last_times[next(iter(last_times))]
        self.ids = SealedIds(last_times, (batch.name, batch.start, batch.latest))

        last_values = batch.readings.last_values(math.inf)
        known = latest_of(about.carried, last_values)
        if any(doubt.side == "end" and doubt.weight != "possible" for doubt in about.doubts):
            # What changed during the batch may have changed again in the part that was not seen.
            known |= {sensor: (time, math.nan) for sensor, (time, _) in last_values.items()}
        self.remember_values(known)
        spans = (*self.recent.spans, *_span_of(batch, last_values))[-max(most, RUNS_KEPT) :]
        is_prompt = about.has_end_event or about.until - batch.latest < _PROMPT_SECONDS
        self.recent = replace(
            self.recent, spans=spans, timed_out=timed_out, ended_promptly=is_prompt
        )
        if last_values and about.until < math.inf:
            last_phase = about.phase_changes[-1][1] if about.phase_changes else None
            self.recent = replace(self.recent, silences=silences_of(batch), last_phase=last_phase)

    def note_gap(self, reason: str) -> None:
        """Input was lost, and with it perhaps a sensor's latest value."""
        self.recent = replace(self.recent, gap=reason, values={})

    def take_gap(self) -> str | None:
        gap = self.recent.gap
        if gap:
            self.recent = replace(self.recent, gap=None)
        return gap


def _span_of(batch: BatchSnapshot, last_values: LastValues) -> list[Span]:
    if batch.start == math.inf:
        since = batch.circumstances.since
        return [] if since is None else [Span(since, since)]
    if not last_values:
        return [Span(batch.start, max(batch.start, batch.latest))]
    newest = {name: batch.readings.newest_values(name, _LIVELY_READINGS) for name in last_values}
    variety = {name: len(set(own)) * math.isfinite(own[-1]) for name, own in newest.items()}
    liveliest = max(variety, key=variety.__getitem__)
    last = max(time for time, _ in last_values.values())
    return [Span(batch.start, last, (liveliest, *last_values[liveliest]))]
