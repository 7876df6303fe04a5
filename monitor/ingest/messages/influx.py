"""Influx line protocol, read into the shape of Telegraf's JSON."""

import re
from typing import Any

from monitor.errors import Rejected

# No group is possessive, since Python 3.11.2 gets those wrong.
_NAME = r"(?:[^\\ ,=\n]|\\.)+"
_VALUE = r'"(?:[^"\\]|\\.)*"|[^ ,"\r\n]++'
_LINE = re.compile(
    rf"((?:[^\\ ,\n]|\\.)+)((?:,{_NAME}=(?:[^\\ ,\n]|\\.)+)*) ++"
    rf"({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*)(?: ++(-?\d{{1,20}}))?[ \r]*+(?:\n|\Z)",
    re.DOTALL,
)
_BETWEEN = re.compile(r"(?:\s|#[^\n]*+)*")
_TAG = re.compile(rf",({_NAME})=((?:[^\\ ,\n]|\\.)+)", re.DOTALL)
_FIELD = re.compile(rf"({_NAME})=({_VALUE})", re.DOTALL)
_ESCAPED = re.compile(r"\\([ ,=])")
_ESCAPED_IN_TEXT = re.compile(r'\\(["\\])')


def parse_lines(value: bytes) -> list[dict[str, Any] | Rejected]:
    """A point for each line, or why it has none."""
    try:
        text = value.decode()
    except UnicodeError:
        raise Rejected("malformed", "not UTF-8") from None
    points: list[dict[str, Any] | Rejected] = []
    at = 0
    while (skipped := _BETWEEN.match(text, at)) and (at := skipped.end()) < len(text):
        if line := _LINE.match(text, at):
            points.append(_point(*line.groups()))
            at = line.end()
        else:
            points.append(Rejected("malformed", f"not line protocol: {text[at : at + 60]!r}"))
            at = text.find("\n", at) + 1 or len(text)
    return points


def _point(name: str, tags: str, fields: str, time: str | None) -> dict[str, Any] | Rejected:
    try:
        return {
            "name": _plain(name),
            "tags": {_plain(k): _plain(v) for k, v in _TAG.findall(tags)},
            "fields": {_plain(k): _field(v) for k, v in _FIELD.findall(fields)},
            "timestamp": int(time) if time else None,
        }
    except Rejected as error:
        return error


def _plain(text: str) -> str:
    return _ESCAPED.sub(r"\1", text) if "\\" in text else text


def _field(text: str) -> str | bool | int | float:
    if text[0] == '"':
        return _ESCAPED_IN_TEXT.sub(r"\1", text[1:-1])
    if text.lower() in ("t", "true", "f", "false"):
        return text[0] in "tT"
    try:
        return int(text[:-1]) if text[-1] in "iu" else float(text)
    except ValueError:
        raise Rejected("malformed", f"not a line protocol value: {text[:60]!r}") from None
