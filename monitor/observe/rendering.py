"""The templates' environment. All that they print is escaped."""

from collections.abc import Iterable
from datetime import UTC, datetime

from jinja2 import Environment, PackageLoader, StrictUndefined

from monitor.events import Verdict
from monitor.observe import charts

_BADGES = {
    "in_control": "✓ in control",
    "alarm": "▲ alarm",
    "unscored": "? unscored",
    "early_warning": "△ early warning",
    "drift": "↗ drift",
}


def render(template: str, **values: object) -> str:
    return _environment.get_template(template).render(values)


def sensors_by_blame(verdicts: Iterable[Verdict]) -> dict[str, int]:
    """Each charted sensor, with the alarms that name it first; most blamed first."""
    blame: dict[str, int] = {}
    for verdict in verdicts:
        for name, score in verdict.sensors.items():
            if score.t2 is not None:
                first = bool(verdict.causes) and verdict.causes[0].sensor == name
                blame[name] = blame.get(name, 0) + first
    return dict(sorted(blame.items(), key=lambda entry: -entry[1]))


def _moment(seconds: float | None) -> str:
    if not seconds or not 1e8 < seconds < 1e11:
        return ""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")


_environment = Environment(
    loader=PackageLoader("monitor.observe"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_environment.globals.update(charts=charts, badges=_BADGES)
_environment.filters.update(
    moment=_moment,
    chance=lambda p: "" if p is None else "< 1e-09" if p < 1e-9 else f"{p:.2g}",
    share=lambda share: "" if share is None else f"{share:.0%}",
)
