"""batchmon's own four message forms."""

from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from monitor.core.clocks import LAST_DATE
from monitor.core.errors import Rejected
from monitor.core.options import Limits
from monitor.core.reading import Plain, Reading, Skimmed, as_number, as_text
from monitor.ingest.messages.decoder import Decoded, Decoder, DecodingContext, Opened, no_number
from monitor.ingest.messages.message import Message, parse_json
from monitor.ingest.messages.registry import is_framed
from monitor.ingest.timestamps import to_seconds

_OR = "; if it is a gateway's, `batchmon inspect --bootstrap` finds the config that reads it"
_TRIES = 16  # A failure takes longer than three messages that decode.


class NativeDecoder(Decoder):
    def __init__(self, limits: Limits, context: DecodingContext | None = None) -> None:
        super().__init__(limits, context)
        self._strict = msgspec.json.Decoder(Reading).decode
        self._plain: Any = msgspec.json.Decoder(Plain).decode

    def skim(self, values: Sequence[bytes | None]) -> Iterable[Skimmed]:
        return enumerate(self._plain_among(values))

    def open(self, message: Message) -> Opened:
        """The fast path for the commonest message."""
        value = message.value or b""
        try:
            plain: Plain = self._plain(value)
        except (msgspec.MsgspecError, UnicodeError):
            return super().open(message)
        if len(value) > self.limits.message_bytes or not 0 < plain.time < self.latest:
            return super().open(message)
        reading = Reading(
            plain.unit, plain.batch, plain.time, plain.sensor, plain.value, phase=plain.phase
        )
        return Opened(plain.unit, plain.time, Decoded((reading,), None))

    def _plain_among(self, values: Sequence[bytes | None]) -> list[Plain | None]:
        if max(map(len, filter(None, values)), default=0) > self.limits.message_bytes:
            return [None] * len(values)
        readings: list[Plain | None] = []
        rest = map(self._framed if values and is_framed(values[0] or b"") else self._plain, values)
        while len(readings) < len(values):
            try:
                readings.extend(rest)
            except (msgspec.MsgspecError, UnicodeError, TypeError, Rejected):
                readings.append(None)
                if len(readings) == _TRIES and not any(readings):  # This plant sends other forms.
                    return [None] * len(values)
        return readings

    def _framed(self, value: bytes | None) -> Plain:
        """An Avro record has all of its schema's fields, and null in those that it does not use."""
        content = self.context.frames.record(value or b"")
        return msgspec.convert({name: x for name, x in content.items() if x is not None}, Plain)

    def _decode(self, message: Message, faults: list[Rejected]) -> Sequence[Reading]:
        value = self.unframed(message.value)
        self.check_nesting(value)
        try:
            reading = self._strict(value)
        except (msgspec.MsgspecError, UnicodeError):
            content = parse_json(value)
            if isinstance(content, dict) and content.get("time") is not None:
                content["time"] = self.seconds_of(content["time"], message.stamp)
            reading = _lenient(content, faults)
        if reading.time is not None and not -LAST_DATE < reading.time < self.latest:
            reading.time = self.check_time(to_seconds(reading.time))
        self._check_form(reading, value)
        if reading.units:
            self.context.note_units(reading.unit, reading.units)
        return (reading,)

    def _check_form(self, reading: Reading, message: bytes) -> None:
        forms = (reading.value is not None) + bool(reading.values) + (reading.samples is not None)
        if forms > 1 or (reading.values and reading.sensor is not None):
            raise Rejected("invalid", "give one of value, values and samples, not several")
        if reading.sensor is None and not reading.values:
            if forms or not (reading.event or reading.note):
                raise Rejected("invalid", f"it needs a sensor and value, values, or an event{_OR}")
            return
        if reading.time is None:
            raise Rejected("time", "it has no time; give RFC 3339 or an epoch number")
        if reading.samples is not None:
            if not reading.samples or not 0 < (reading.period or 0) < 1e9:
                raise Rejected("invalid", "samples need at least one value and a period above 0")
            self.check_time(reading.time + (reading.period or 0) * (len(reading.samples) - 1))
        elif not forms and "value" not in parse_json(message):
            raise Rejected("invalid", "it names a sensor but has no value; send null if missing")


def _lenient(content: Any, faults: list[Rejected]) -> Reading:
    """Takes what the strict decoder will not: times as text, numeric ids, null samples."""
    if not isinstance(content, dict):
        raise Rejected("invalid", f"a reading is a JSON object{_OR}")
    for field in ("unit", "batch", "sensor", "phase", "recipe"):
        if type(content.get(field)) in (int, float):
            content[field] = as_text(content[field])
    value = content.get("value")
    if isinstance(value, str | bool) and isinstance(content.get("sensor"), str):
        if content.get("values") or content.get("samples"):
            raise Rejected("invalid", "give one of value, values and samples, not several")
        content["values"] = {content.pop("sensor"): content.pop("value")}
    if isinstance(values := content.get("values"), dict):
        nested = {name: value for name, value in values.items() if isinstance(value, dict | list)}
        faults += [no_number(name, value, "send one number") for name, value in nested.items()]
        content["values"] = {name: value for name, value in values.items() if name not in nested}
        if faults and not content["values"]:
            raise faults[0]
    if isinstance(samples := content.get("samples"), list):
        content["samples"] = [as_number(x) if x is None else x for x in samples]
    try:
        return msgspec.convert(content, Reading)
    except msgspec.ValidationError as error:
        raise Rejected("invalid", str(error)[:300] + _OR * ("unit" not in content)) from None
