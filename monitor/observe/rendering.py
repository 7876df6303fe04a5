"""The templates' environment. All that they print is escaped."""

from base64 import b64encode
from collections.abc import Iterable
from datetime import UTC, datetime
from hashlib import sha256
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from monitor.core.events import LONGEST_NOTE, Cause, Verdict
from monitor.method import wording
from monitor.observe import plots
from monitor.observe.svg import is_moment

_BADGES = {
    "in_control": "✓ in control",
    "alarm": "▲ alarm",
    "unscored": "? unscored",
    "early_warning": "△ early warning",
    "drift": "↗ drift",
    "running": "▸ running",
    "ignored": "· ignored",
    "learning": "… learning",
}


def render(template: str, **values: object) -> str:
    return _environment.get_template(template).render(values)


def sensors_by_blame(verdicts: Iterable[Verdict]) -> dict[str, int]:
    """Each charted sensor, with the alarms that name it first; most blamed first."""
    blame: dict[str, int] = {}
    for verdict in verdicts:
        for name, score in verdict.sensors.items():
            if score.t2 is not None or score.level:
                first = bool(verdict.causes) and verdict.causes[0].sensor == name
                blame[name] = blame.get(name, 0) + first
    return dict(sorted(blame.items(), key=lambda entry: -entry[1]))


def _moment(seconds: float | None) -> Markup:
    """The page's script rewrites it for the viewer's own time zone."""
    if seconds is None or not is_moment(seconds):
        return Markup()
    moment = datetime.fromtimestamp(seconds, UTC)
    element = Markup('<time datetime="{}" data-moment="{}">{:%Y-%m-%d %H:%M:%S} UTC</time>')
    return element.format(moment.isoformat(), seconds, moment)


def _blamed_first(traces: Iterable[str], causes: Iterable[Cause]) -> list[str]:
    names = dict.fromkeys(traces)
    blamed = [cause.sensor for cause in causes if cause.sensor and cause.sensor in names]
    return list(dict.fromkeys([*blamed, *names]))


_FILES = files("monitor.observe") / "templates"
_SCRIPT = (_FILES / "page.js").read_text(encoding="utf-8")
_environment = Environment(
    loader=PackageLoader("monitor.observe"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_environment.globals.update(
    plots=plots,
    badges=_BADGES,
    longest_note=LONGEST_NOTE,
    script=Markup(_SCRIPT),
    # The browser runs no script but the one with this hash.
    script_hash=b64encode(sha256(_SCRIPT.encode()).digest()).decode(),
)
_environment.filters.update(
    moment=_moment,
    span=wording.span,
    amount=wording.amount,
    change=wording.change,
    blamed_first=_blamed_first,
    chance=lambda p: "" if p is None else "< 1e-09" if p < 1e-9 else f"{p:.2g}",
    share=lambda share: "" if share is None else f"{share:.0%}",
)
