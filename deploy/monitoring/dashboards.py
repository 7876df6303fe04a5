"""The process and service dashboards."""

from typing import Any

from grafana_foundation_sdk.builders import dashboard, prometheus, statetimeline, table, timeseries
from grafana_foundation_sdk.models import common
from grafana_foundation_sdk.models import dashboard as model

from deploy.monitoring.alerts import DATA_SOURCE

_SOURCE = common.DataSourceRef(type_val="prometheus", uid=DATA_SOURCE)
_UNIT = '{unit=~"$unit"}'
_SENSOR = '{unit=~"$unit", sensor=~"$sensor"}'


def process() -> Any:
    states = {
        str(code): model.ValueMappingResult(text=text, color=colour)
        for code, (text, colour) in enumerate(
            [("in control", "green"), ("ALARM", "red"), ("unscored", "orange")]
        )
    }
    status = _panel(
        statetimeline,
        "Status by unit",
        (f"max by (unit) (batchmon_unit_status{_UNIT})", "{{unit}}"),
    )
    labels = "unit, batch, recipe, kind, severity, cause"
    alarms = f"max by ({labels}) (batchmon_event_timestamp_seconds{_UNIT})"
    return (
        _dashboard(
            "process", "Each point is a unit's last batch. The daemon's page has every batch."
        )
        .with_variable(_variable("unit", "label_values(batchmon_unit_running, unit)"))
        .with_variable(_variable("sensor", f"label_values(batchmon_t2{_UNIT}, sensor)"))
        .with_panel(status.mappings([model.ValueMap(options=states)]))
        .with_panel(
            _table("Latest alarms", f"{alarms} * 1000").override_by_name(
                "Value", [model.DynamicConfigValue("unit", "dateTimeAsIso")]
            )
        )
        .with_panel(
            _chart(
                "T² with its limit",
                "short",
                (f"batchmon_t2{_SENSOR}", "{{unit}} {{sensor}}"),
                (f"batchmon_t2_limit{_SENSOR}", "limit {{unit}} {{sensor}}"),
            )
        )
        .with_panel(
            _chart(
                "t of each coefficient, with limits",
                "short",
                (f"batchmon_t{_SENSOR}", "{{unit}} {{sensor}} {{coefficient}}"),
                (f"max(batchmon_t_limit{_SENSOR})", "limit, upper"),
                (f"-max(batchmon_t_limit{_SENSOR})", "limit, lower"),
            )
        )
        .with_panel(_chart("p-value", "none", (f"batchmon_p_value{_UNIT}", "{{unit}}")))
        .with_panel(_rate("Alarms an hour", "short", "alarms", "kind", "3600 * "))
    )


def service() -> Any:
    def slowest(name: str) -> tuple[str, str]:
        buckets = f"sum by (le) (rate(batchmon_{name}_seconds_bucket[$__rate_interval]))"
        return f"histogram_quantile(0.99, {buckets})", name

    age = "time() - max by (file, hash) (batchmon_reference_modified_timestamp_seconds)"
    board = _dashboard("service", "Whether batchmon keeps up.")
    for panel in (
        _chart(
            "Health",
            "bool",
            ("batchmon_ready", "{{instance}} ready"),
            ("batchmon_kafka_up", "{{instance}} Kafka"),
            ("batchmon_reference_reload_success", "{{instance}} references"),
        ),
        _chart("Lag", "short", ("batchmon_lag_messages", "{{topic}} {{partition}}")),
        _rate("Readings a second", "short", "readings", "instance"),
        _rate("Rejects a second", "short", "rejects", "reason"),
        _rate("Verdicts an hour", "short", "verdicts", "status", "3600 * "),
        _chart("Open batches", "short", ("batchmon_open_batches", "{{instance}}")),
        _chart(
            "Memory",
            "bytes",
            ("batchmon_buffered_bytes", "{{instance}} open batches"),
            ('process_resident_memory_bytes{job="batchmon"}', "{{instance}} process"),
        ),
        _chart("Latency, 99th percentile", "s", slowest("scoring"), slowest("checkpoint")),
        _table("Age of references", age).unit("dtdurations"),
        _table("Versions", "batchmon_build_info"),
    ):
        board.with_panel(panel)
    return board


def _dashboard(name: str, description: str) -> Any:
    board = (
        dashboard.Dashboard(f"batchmon: {name}").uid(f"batchmon-{name}").description(description)
    )
    return board.tags(["batchmon"]).refresh("30s").time("now-6h", "now")


def _variable(name: str, query: str) -> Any:
    variable = dashboard.QueryVariable(name).datasource(_SOURCE).query(query)
    return (
        variable.multi(True).include_all(True).refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    )


def _panel(kind: Any, title: str, *queries: tuple[str, str]) -> Any:
    panel = kind.Panel().title(title).datasource(_SOURCE).span(12).height(8)
    for letter, (query, legend) in zip("ABC", queries, strict=False):
        panel.with_target(prometheus.Dataquery().expr(query).legend_format(legend).ref_id(letter))
    return panel


def _chart(title: str, unit: str, *queries: tuple[str, str]) -> Any:
    panel = _panel(timeseries, title, *queries).unit(unit)
    dashed = model.DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [10, 10]})
    panel.line_interpolation(common.LineInterpolation.STEP_AFTER)
    return panel.override_by_regexp("/^limit.*/", [dashed])


def _rate(title: str, unit: str, counter: str, by: str, scale: str = "") -> Any:
    query = f"{scale}sum by ({by}) (rate(batchmon_{counter}_total[$__rate_interval]))"
    return _chart(title, unit, (query, f"{{{{{by}}}}}"))


def _table(title: str, query: str) -> Any:
    target = prometheus.Dataquery().expr(query).instant().ref_id("A")
    return _panel(table, title).with_target(target.format("table"))  # type: ignore[arg-type]
