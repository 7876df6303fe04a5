"""Prometheus metrics, read off the daemon's status at each scrape."""

import platform
import time
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from typing import get_args

from msgspec.structs import replace
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from monitor.core.events import Exemption, Status
from monitor.status import DaemonStatus, Learning, UnitStatus

OTHER_UNITS = "(other units)"
_REASONS = ("malformed", "invalid", "time", "no_batch", "late", "limit", "internal")
_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.25, 1, 5, 30)
_EVENT_SECONDS = 6 * 3600  # The rules fire nothing for an older one.
_CHART_SERIES_PER_UNIT = 50


def metrics_for(status: DaemonStatus, most_units: int = 1000) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Collector(status, most_units))
    status.on_scored, status.on_checkpoint = (
        Histogram(f"batchmon_{name}_seconds", text, buckets=_BUCKETS, registry=registry).observe
        for name, text in (
            ("scoring", "Time taken to score a finished batch."),
            ("checkpoint", "Time taken to commit a checkpoint."),
        )
    )
    return registry


def _gauge(name: str, text: str, labels: str, rows: Iterable[tuple[object, ...]]) -> Metric:
    family = GaugeMetricFamily(f"batchmon_{name}", text, labels=labels.split())
    for *names, value in rows:
        if isinstance(value, int | float):
            family.add_metric(["" if name is None else str(name) for name in names], value)
    return family


def _counter(name: str, text: str, count: int) -> Metric:
    return CounterMetricFamily(f"batchmon_{name}", text, count)


def _counters(
    name: str, text: str, label: str, known: Iterable[str], counts: Mapping[str, int]
) -> Metric:
    """Known labels start at zero, so that `rate` sees their first step."""
    family = CounterMetricFamily(f"batchmon_{name}", text, labels=[label])
    for key, count in (dict.fromkeys(known, 0) | dict(counts)).items():
        family.add_metric([key], count)
    return family


class _Collector:
    def __init__(self, status: DaemonStatus, most_units: int) -> None:
        self._status, self._most_units = status, most_units
        self._build = version("batchmon"), platform.python_version(), 1

    def collect(self) -> Iterator[Metric]:
        yield from self._work()
        yield from self._service()
        units = list(self._status.units().items())
        shown, hidden = units[: self._most_units], units[self._most_units :]
        yield from self._units(shown, hidden)
        yield from self._charts(shown)

    def _work(self) -> Iterator[Metric]:
        s = self._status
        yield _counter("readings", "Readings taken into batches.", s.readings)
        yield _counter("idle_readings", "Readings that fell between batches.", s.idle_readings)
        yield _counter(
            "skipped_messages", "Messages gone before they were read.", s.skipped_messages
        )
        yield _counter(
            "checkpoint_failures", "Checkpoints that were redone.", s.checkpoint_failures
        )
        yield _counters("rejects", "Unusable messages.", "reason", _REASONS, s.rejects)
        ways = ("back", "forward")
        yield _counters("clock_steps", "Steps of units' clocks.", "direction", ways, s.clock_steps)
        states = *get_args(Status), *get_args(Exemption)
        yield _counters("verdicts", "Finished batches.", "status", states, s.verdicts)
        kinds = ("verdict", "early_warning", "drift")
        yield _counters("alarms", "Events on the alarms topic.", "kind", kinds, s.alarms)

    def _service(self) -> Iterator[Metric]:
        s = self._status
        partitions, learning = dict(s.partitions), s.learning or Learning()
        for name, text, value in (
            (
                "open_batches",
                "Batches without a verdict yet.",
                sum(p.open_batches for p in partitions.values()),
            ),
            (
                "buffered_bytes",
                "Size of open batches.",
                sum(p.buffered_bytes for p in partitions.values()),
            ),
            ("kafka_up", "1 if Kafka answers.", s.kafka_up),
            ("ready", "1 if in the group, restored and not stalled.", s.ready),
            ("split_units", "Units whose readings arrive on several partitions.", s.split_units),
            (
                "reference_proposed",
                "1 while a proposal waits for a person.",
                bool(learning.shelf.proposal),
            ),
            ("learning_problems", "Fits that gave nothing to use.", len(learning.problems)),
            ("reference_reload_success", "0 while a reference's file is bad.", s.reload_ok),
        ):
            yield _gauge(name, text, "", [(value,)])
        lags = [(t, n, lag) for n, p in partitions.items() for t, lag in p.lag.items()]
        lags += [(*partition, lag) for partition, lag in s.regroup_lag.items()]
        yield _gauge("lag_messages", "Input not yet read.", "topic partition", lags)
        stalls = [(number, p.stalled) for number, p in partitions.items()]
        yield _gauge("partition_stalled", "1 if behind and not moving.", "partition", stalls)
        known = {(r.name, r.hash): r.modified for r in s.references}
        yield _gauge("reference_info", "References in use.", "file hash", [(*r, 1) for r in known])
        yield _gauge(
            "reference_modified_timestamp_seconds",
            "When the file of a reference in use was written.",
            "file hash",
            [(*reference, modified) for reference, modified in known.items()],
        )
        yield _gauge("build_info", "Versions in use.", "version python", [self._build])

    def _units(
        self, shown: list[tuple[str, UnitStatus]], hidden: list[tuple[str, UnitStatus]]
    ) -> Iterator[Metric]:
        yield _gauge("hidden_units", "Units beyond the cap on labels.", "", [(len(hidden),)])
        # Units beyond the cap share one name, so that their alarms still alert.
        rest = sorted(
            (signal for _, unit in hidden for signal in unit.signals.items()),
            key=lambda pair: pair[1].time,
        )
        signals = [(name, *signal) for name, unit in shown for signal in unit.signals.items()]
        signals += [
            (OTHER_UNITS, kind, replace(signal, sensor=None, chart=None))
            for kind, signal in dict(rest).items()
        ]
        yield _gauge(
            "last_alarm_timestamp_seconds",
            "When the unit last had an alarm, early warning, drift or unscored batch.",
            "unit kind sensor chart",
            [(u, kind, s.sensor, s.chart, s.time) for u, kind, s in signals if " " not in kind],
        )
        since = time.time() - _EVENT_SECONDS
        events = {
            (
                u,
                kind.removeprefix("high "),
                s.severity,
                s.sensor,
                s.chart,
                s.recipe,
                s.batch,
                s.id,
                s.summary,
                s.time,
            ): None
            for u, kind, s in signals
            if s.batch is not None and s.time > since
        }
        yield _gauge(
            "event_timestamp_seconds",
            "A unit's latest event of each kind, and its latest of high severity, for six hours.",
            "unit kind severity sensor chart recipe batch id cause",
            events,
        )
        yield _gauge(
            "last_reading_timestamp_seconds",
            "When the unit's last message arrived.",
            "unit",
            [(name, unit.last_reading or None) for name, unit in shown],
        )
        running = [(name, unit.open_batch is not None) for name, unit in shown]
        yield _gauge("unit_running", "1 if the unit is in a batch.", "unit", running)
        idle = [(name, unit.idle_seconds) for name, unit in shown]
        yield _gauge(
            "idle_seconds", "For how long the unit has sent only idle readings.", "unit", idle
        )
        judged = [(name, unit.verdict) for name, unit in shown if unit.verdict]
        yield _gauge(
            "unit_status",
            "The unit's last verdict: 0 in control, 1 alarm, 2 unscored.",
            "unit",
            [(name, get_args(Status).index(verdict.status)) for name, verdict in judged],
        )
        p_values = [(name, verdict.p_value) for name, verdict in judged]
        yield _gauge("p_value", "The p-value of the unit's last batch.", "unit", p_values)

    def _charts(self, shown: list[tuple[str, UnitStatus]]) -> Iterator[Metric]:
        room, scores = _CHART_SERIES_PER_UNIT * self._most_units, []
        for name, unit in shown:
            for sensor, score in unit.verdict.sensors.items() if unit.verdict else ():
                room -= 3 + len(score.t)
                if room >= 0:
                    scores.append((name, sensor, score))
        for field, text in (
            ("t2", "T2 of the unit's last batch."),
            ("t2_limit", "The limit of T2."),
            ("t_limit", "The limit of t, either side of zero."),
        ):
            rows = [(unit, sensor, getattr(score, field)) for unit, sensor, score in scores]
            yield _gauge(field, text, "unit sensor", rows)
        t = [(u, s, name, value) for u, s, score in scores for name, value in score.t.items()]
        yield _gauge(
            "t", "A coefficient's t in the unit's last batch.", "unit sensor coefficient", t
        )
