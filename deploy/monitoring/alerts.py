"""The one source of the alert rules, for Prometheus and for Grafana."""

from dataclasses import dataclass
from typing import Any

DATA_SOURCE = "batchmon-prometheus"
# Both tools know `.Labels`. `$labels` could be taken for an environment variable.
_PAGE = '{{ or .Labels.page "http://127.0.0.1:9464" }}'
_UNIT = "{{ .Labels.unit }}"
_BATCH = (
    "Batch {{ .Labels.batch }}{{ if .Labels.recipe }} of {{ .Labels.recipe }}{{ end }} on " + _UNIT
)
_CAUSE = "{{ .Labels.cause }}"


@dataclass(frozen=True)
class Alert:
    name: str
    severity: str | None  # None if the query gives it.
    query: str
    summary: str
    path: str = "/"
    wait: str = "0s"

    @property
    def labels(self) -> dict[str, str]:
        return {"severity": self.severity} if self.severity else {}

    @property
    def annotations(self) -> dict[str, str]:
        return {
            "summary": self.summary,
            "page": _PAGE + self.path,
            "runbook": f"docs/alerts.md#{self.name.lower()}",
        }


def _event(name: str, kind: str, summary: str) -> Alert:
    """Fires for 15 minutes from when Prometheus first sees an event. Only `high` is critical.

    So it needs no earlier sample, outlasts a restart, and still fires if scrapes were missed.
    A unit may move to an instance with another `page`. That is no new event, so the page is left
    out of the comparison, and the alert stays with the page that showed the event first.
    """
    series = f'batchmon_event_timestamp_seconds{{kind="{kind}"}}'
    event = "job, unit, severity, sensor, chart, recipe, batch, id, cause"
    now = f"max by ({event}, page) (max_over_time({series}[15m]))"
    before = f"max by ({event}) (max_over_time({series}[6h] offset 15m))"
    is_new = f"({now} > time() - 6 * 3600) unless ({now} <= on ({event}) group_left () {before})"
    first_seen = f"min by ({event}, page) (min_over_time(timestamp({series})[15m:5s]))"
    just_seen = f"{now} * 0 + time()"  # A series that is younger than the subquery's step.
    query = f"bottomk by ({event}) (1, ({first_seen} or ({just_seen})) and ({is_new}))"
    for ours, theirs in (("high", "critical"), ("low", "warning")):
        query = f'label_replace({query}, "severity", "{theirs}", "severity", "{ours}")'
    return Alert(name, None, query, summary, "/batch?id={{ urlquery .Labels.id }}")


def _grew(counter: str, by: str) -> str:
    """Compares the last counts that were scraped, so a failed scrape changes nothing.

    `increase` alone misses a count that was there at the first scrape. The comparison alone misses
    one that a restart has brought back to what it was.
    """
    now, before = f"last_over_time({counter}[15m])", f"last_over_time({counter}[1d] offset 15m)"
    changed = f"({now} > 0) unless ({now} == {before})"
    return f"sum by ({by}) (({changed}) or (increase({counter}[15m]) > 0))"


ALERTS = [
    _event("BatchAlarm", "alarm", f"{_BATCH} is abnormal: {_CAUSE}"),
    _event("BatchEarlyWarning", "early_warning", f"{_BATCH} is running, and looks wrong: {_CAUSE}"),
    _event("BatchDrift", "drift", f"{_BATCH} shows a drift: {_CAUSE}"),
    _event("BatchUnscored", "unscored", f"{_BATCH} could not be scored: {_CAUSE}"),
    Alert(
        "UnitSilent",
        "warning",
        "time() - max by (job, page, unit) (batchmon_last_reading_timestamp_seconds) > "
        "86400 - 85800 * max by (job, page, unit) (batchmon_unit_running)",
        f"{_UNIT} has sent nothing for 10 minutes of a batch, or for a day",
        "/unit?name={{ urlquery .Labels.unit }}",
    ),
    Alert(
        "UnitOnlyIdle",
        "warning",
        "max by (job, page, unit) (batchmon_idle_seconds) > 86400",
        f"{_UNIT} has sent readings for a day, but none of them was in a batch",
        "/unit?name={{ urlquery .Labels.unit }}",
    ),
    Alert(
        "MessagesRejected",
        "warning",
        _grew("batchmon_rejects_total", "job, page, reason"),
        "Messages are being rejected: {{ .Labels.reason }}",
    ),
    Alert(
        "MessagesLost",
        "critical",
        _grew("batchmon_skipped_messages_total", "job, page"),
        "Readings were gone from Kafka before batchmon read them",
    ),
    Alert(
        "UnitSplit",
        "critical",
        "max by (job, page) (batchmon_split_units) > 0",
        "A unit's readings arrive on several partitions",
    ),
    Alert(
        "InputLagging",
        "warning",
        "max by (job, page, partition) "
        "(batchmon_lag_messages > 100000 or batchmon_partition_stalled == 1)",
        "Partition {{ .Labels.partition }} is far behind, or has stalled",
        wait="5m",
    ),
    Alert(
        "ReferenceReloadFailed",
        "warning",
        "batchmon_reference_reload_success == 0",
        "{{ .Labels.instance }} cannot load a changed reference, and keeps the old one",
        wait="1m",
    ),
    Alert(
        "ReferenceNeedsReview",
        "warning",
        "max by (job, page) (batchmon_reference_proposed + batchmon_learning_problems) > 0",
        "A new reference is proposed, or a fit gave nothing to use",
        "/references",
        wait="10m",
    ),
    Alert(
        "BatchmonDown",
        "critical",
        'up{job="batchmon"} == 0 or batchmon_ready == 0 or absent(up{job="batchmon"})',
        "batchmon {{ .Labels.instance }} is down, or is not getting its readings",
        wait="3m",
    ),
]


def prometheus_rules() -> dict[str, Any]:
    rules = [
        {
            "alert": alert.name,
            "expr": alert.query,
            "for": alert.wait,
            "labels": alert.labels,
            "annotations": alert.annotations,
        }
        for alert in ALERTS
    ]
    return {"groups": [{"name": "batchmon", "rules": rules}]}


def grafana_rules() -> dict[str, Any]:
    """In the provisioning file's shape, which is not the HTTP API's that the SDK builds."""
    rules = [
        {
            "uid": f"batchmon-{alert.name.lower()}",
            "title": alert.name,
            "condition": "B",
            "data": [
                _step("A", DATA_SOURCE, {"expr": alert.query, "instant": True, "range": False}),
                # As in Prometheus, any series that comes back is an alert, even one that is 0.
                _step("B", "__expr__", {"type": "math", "expression": "is_number($A)"}),
            ],
            "for": alert.wait,
            "noDataState": "OK",
            "execErrState": "Error",
            "labels": alert.labels,
            "annotations": alert.annotations,
            "notification_settings": {"receiver": "batchmon"},
        }
        for alert in ALERTS
    ]
    group = {"orgId": 1, "name": "batchmon", "folder": "batchmon", "interval": "30s"}
    return {"apiVersion": 1, "groups": [{**group, "rules": rules}]}


def _step(name: str, source: str, model: dict[str, Any]) -> dict[str, Any]:
    return {
        "refId": name,
        "datasourceUid": source,
        "relativeTimeRange": {"from": 600, "to": 0},
        "model": {"refId": name, **model},
    }
