"""Finds the config that reads a topic, by trying the likely ones on some of its messages."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from monitor.core.errors import Rejected
from monitor.core.options import Limits
from monitor.core.reading import Reading, as_number
from monitor.ingest.messages.choosing import decoder_for
from monitor.ingest.messages.decoder import DecodingContext
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message
from monitor.ingest.messages.registry import is_framed

_HOME_ASSISTANT = {
    "tag": "entity_id",
    "pattern": r"\w+?\.(?P<unit>[^_]+)_(?P<sensor>.+)",
    "value": "state",
    "time": ["last_updated", "last_changed"],
    "measured_in": "attributes.unit_of_measurement",
}
# The stricter come first, since the last two make something of nearly any JSON. Each has a sign
# that its key, headers or content must show.
_CANDIDATES: list[tuple[dict[str, Any], bytes]] = [
    ({"preset": "sparkplug"}, rb"spBv1\.0"),
    ({"preset": "debezium"}, rb'"(__)?op"\s*:|"__deleted"'),
    ({"preset": "opcua"}, rb'"Payload"'),
    ({"preset": "kepware"}, rb'"values"'),
    ({"preset": "umh"}, rb"umh\.v1"),
    (_HOME_ASSISTANT, rb'"entity_id"'),
    ({"preset": "mqtt"}, rb'\A[^\n]*/|"topic"\s*:\s*"[^"]*/'),
    ({"preset": "telegraf"}, rb'"fields"'),
    ({"preset": "influx"}, rb"="),
    ({"preset": "connect"}, rb""),
    ({"preset": "mqtt"}, rb""),
]
_READ_SHARE = 0.9  # Of the messages. A topic may hold a few of another kind.
_OF_AN_ID = re.compile(r"(?i)(batch|(?<![a-z])(charge|lot))[\W_]*(id|no|nr|number|name)?$")


class Recognised(NamedTuple):
    """Settings that read the messages, and what a person must still see to, by setting."""

    settings: dict[str, Any]
    remarks: dict[str, str]

    def as_toml(self) -> str:
        lines = [f"# {self.remarks[key]}" for key in self.remarks.keys() - self.settings.keys()]
        for key, value in self.settings.items():
            pairs = value.items() if isinstance(value, dict) else [("", value)]
            for name, setting in pairs:
                remark = f"  # {self.remarks[key]}" if key in self.remarks else ""
                place = f"{key}.{name}" if name else key
                lines.append(f"{place} = {json.dumps(setting, ensure_ascii=False)}{remark}")
        return "\n".join(lines)


class _Attempt(NamedTuple):
    """What a decoder made of the messages."""

    readings: list[Reading]
    rejects: list[Rejected]
    is_read: bool


def recognise(
    messages: Sequence[Message], limits: Limits, context: Callable[[str | None], DecodingContext]
) -> Recognised | None:
    """None if they are batchmon's own, or nothing reads them. `context` is given a zone to try."""
    if not messages or _tried(None, messages, limits, context("UTC")).is_read:
        return None
    shown = [_as_shown(message, context(None)) for message in messages[-200:]]
    for mapping, sign in _CANDIDATES:
        if 2 * sum(bool(re.search(sign, head)) for head in shown) < len(shown):
            continue
        settings: dict[str, Any] = {"mapping": mapping}
        remarks = {}
        trial = _tried(mapping, messages, limits, context(None))
        if not trial.is_read and any("--timezone" in str(reject) for reject in trial.rejects):
            settings["timezone"] = "UTC"
            remarks["timezone"] = (
                "The times name no zone. Put the plant's here, as in Europe/Berlin."
            )
            trial = _tried(mapping, messages, limits, context("UTC"))
        # Sparkplug's births may lie further back, but its topics leave no doubt.
        if not (trial.is_read or mapping.get("preset") == "sparkplug"):
            continue
        return Recognised(settings, remarks)
    return None


def batch_tag(names: Iterable[str]) -> str | None:
    """The tag that is named as a batch's id, if there is one."""
    return min(filter(_OF_AN_ID.search, names), key=len, default=None)


def _tried(
    mapping: dict[str, Any] | None,
    messages: Sequence[Message],
    limits: Limits,
    context: DecodingContext,
) -> _Attempt:
    decoder = decoder_for(Mapping(**mapping) if mapping else None, limits, context)
    trial, unread = _Attempt([], [], False), 0
    for message in messages:
        readings, reject = decoder.read(message)
        trial.readings.extend(readings)
        trial.rejects.extend(filter(None, [reject]))
        unread += bool(reject and not readings)
    has_numbers = any(
        reading.samples
        or any(
            (x := as_number(value)) == x
            for value in (reading.values or {"": reading.value}).values()
        )
        for reading in trial.readings
    )
    return trial._replace(is_read=has_numbers and unread <= (1 - _READ_SHARE) * len(messages))


def _as_shown(message: Message, context: DecodingContext) -> bytes:
    """Its key and headers on the first line, and then its content."""
    value = message.value or b""
    with suppress(Rejected):
        value = context.frames.as_json(value) if is_framed(value) else value
    topics = (header or b"" for name, header in message.headers if "topic" in name.lower())
    return b" ".join([message.key or b"", *topics]) + b"\n" + value
