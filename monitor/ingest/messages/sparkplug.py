"""Decodes Sparkplug B, as version 3.0 of its specification has a host application do.

An edge node, and each device under it, sends a birth with the name, alias and type of every metric.
Data then has only what changed, often by alias alone. A node counts its messages in `seq`, and a
death says that its values can no longer be trusted.

So a message means nothing by itself, and a node's messages must be read in order, though a bridge
spreads them over partitions. `open` gives a message's place in that order, and `finish` reads it.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from monitor.core.errors import Rejected
from monitor.core.options import Limits
from monitor.core.reading import Reading, Value
from monitor.ingest.messages.births import Birth, Births, Declared, Session
from monitor.ingest.messages.collisions import Series
from monitor.ingest.messages.decoder import Decoded, Decoder, DecodingContext, Opened
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message, parse_json
from monitor.ingest.messages.paths import Item, Tag, TagReader
from monitor.ingest.messages.sparkplug_payload import DATATYPES, from_json, from_protobuf

_NAMESPACE = "spBv1.0/"
# Within one millisecond, a node is born before its devices, and those before their data.
_LEADS = {
    "NBIRTH": 4e-4,
    "DBIRTH": 2e-4,
    "NDATA": 0.0,
    "DDATA": 0.0,
    "DDEATH": -2e-4,
    "NDEATH": 0.0,
}
_BIRTHS = ("NBIRTH", "DBIRTH")
_PASSED_OVER = ("NCMD", "DCMD", "STATE")
_HOUSEKEEPING = ("Node Control/", "Device Control/", "Properties/")
_SIGN_BITS = {DATATYPES.index(f"int{bits}"): 1 << (bits - 1) for bits in (8, 16, 32, 64)}
_TEXTS = {DATATYPES.index(name) for name in ("string", "text", "uuid")}
_TEMPLATE = DATATYPES.index("template")
_READINGS = {*range(DATATYPES.index("boolean") + 1), *_TEXTS}
_SURELY_POSITIVE = 1 << 7  # A larger integer may be a negative one, until its type is known.
_GOOD = 192
_UNIT_KEYS = ("engunit", "engunits", "unit", "units")
_EXACT = 1 << 53  # A larger whole number, such as a long lot number, would be rounded as a float.
_SEQ_COUNT = 256
_DISORDER = 1.0  # Seconds for which a message may be overtaken, before it counts as lost.
_BETWEEN_NOTES = (
    30.0  # Seconds. A bridge that passes on only some devices leaves gaps all the time.
)
_BIRTH_SECONDS = 5.0  # A device's birth may be stamped a little before its node's.
_MOST_MEANINGS, _MOST_SOURCES = 50_000, 100_000
_REBIRTH = "have the node send its births again, with the command Node Control/Rebirth"


class Address(NamedTuple):
    """What an MQTT topic says."""

    kind: str
    node: str  # group/node
    source: str  # The same, or group/node/device.


class Parsed(msgspec.Struct, gc=False):
    """The content of an opened message."""

    address: Address
    payload: Any
    time: float
    message: Message


class _Meaning(NamedTuple):
    """Whose readings a metric has. The unit is empty for one that is passed over."""

    unit: str = ""
    sensor: str = ""
    datatype: int = 0
    series: Series = ()


@dataclass(slots=True)
class _Source:
    """A birth, and the meanings that have been worked out under it, by name and by alias."""

    birth: Birth | None
    declared: dict[str | int, Declared]
    meanings: dict[str | int, _Meaning] = field(default_factory=dict)


class SparkplugDecoder(Decoder):
    """Owns the meanings that follow from the births. Those are shared by all the input topics."""

    needs_births = True

    def __init__(
        self, mapping: Mapping, limits: Limits, context: DecodingContext | None = None
    ) -> None:
        super().__init__(limits, context)
        self._mapping, self._tags, self._births = mapping, TagReader(mapping), self.context.births
        self._sources: dict[str, _Source] = {}

    def read(self, message: Message) -> Decoded:
        return self.finish(self.open(message))

    def open(self, message: Message) -> Opened:
        try:
            parsed = self._parse(message)
        except Rejected as error:
            return Opened(None, None, Decoded((), error))
        if parsed is None:
            return Opened(None, None, Decoded((), None))
        kind, node, _ = parsed.address
        # A node's death is written when it connects, so only Kafka's timestamp gives its place.
        return Opened(node, None if kind == "NDEATH" else parsed.time, parsed, _LEADS[kind])

    def finish(self, opened: Opened) -> Decoded:
        if isinstance(opened.content, Decoded):
            return opened.content
        return self.guarded(self._decode, opened.content)

    def _parse(self, message: Message) -> Parsed | None:
        raw, most, content = message.value or b"", self.limits.message_bytes, None
        address = _address_in_key(message.key) if message.key else None
        if address and address.kind in _PASSED_OVER:
            return None
        if raw[:1] in b"{\0" or len(raw) > most:
            self.check_nesting(raw := self.unframed(raw))
            content = parse_json(raw)
        address = address or self._address_of(message, content)
        if address.kind in _PASSED_OVER:
            return None
        payload = from_protobuf(raw, most) if content is None else from_json(content, most)
        millis = payload.timestamp or max(
            (metric.timestamp for metric in payload.metrics), default=0
        )
        return Parsed(address, payload, millis / 1000 or message.stamp, message)

    def _address_of(self, message: Message, content: Any) -> Address:
        item = Item(message, content, content, self.context.frames.as_json, outer=content)
        topics = [item.text(self._mapping.tag), *item.mqtt_topics()]
        if isinstance(parts := item.at("topic"), dict):  # As Eclipse Tahu writes it.
            levels = (parts.get(name) for name in ("groupId", "type", "edgeNodeId", "deviceId"))
            topics.append(_NAMESPACE + "/".join(str(level) for level in levels if level))
        if address := next(filter(None, map(_address_in, filter(None, topics))), None):
            return address
        raise Rejected(
            "invalid",
            f"it has no MQTT topic such as {_NAMESPACE}GROUP/DDATA/NODE/DEVICE; have the bridge "
            "put that in the key or a header, or say where it is with mapping.tag",
        )

    def _decode(self, parsed: Any, faults: list[Rejected]) -> Sequence[Reading]:
        address, time = parsed.address, parsed.time
        session = self._births.session(address.node, time)
        if address.kind == "NDEATH":
            return self._node_death(parsed, session)
        if address.kind == "NBIRTH":
            self._void(self._births.within(address.node), time - _BIRTH_SECONDS, time)
            session.next_seq, session.has_died = None, False
        readings = self._count(parsed, session)
        session.latest = time
        if address.kind == "DDEATH":
            return [*readings, *self._offline([address.source], parsed, session)]
        stale_until = 0.0
        if address.kind in _BIRTHS:
            is_rebirth = address.source in self._births.current
            stale_until = session.measured.get(address.source, math.inf if is_rebirth else 0.0)
            self._births.add(address.source, _birth_in(parsed))
        self._read_metrics(
            parsed, self._source(address.source, time), stale_until, readings, faults
        )
        if readings and (last := readings[-1].time) and not readings[-1].is_historical:
            session.measured[address.source] = last
        return readings

    # Births and deaths.

    def _void(self, sources: Iterable[str], born_before: float, time: float) -> None:
        for source in sources:
            if (birth := self._births.current[source]).metrics and birth.last < born_before:
                self._births.add(source, Birth(time, time))

    def _node_death(self, parsed: Parsed, session: Session) -> list[Reading]:
        node, number = parsed.address.node, _bd_seq(parsed.payload)
        birth = self._births.current.get(node)
        if birth and None not in (number, birth.session) and number != birth.session:
            return []  # It is of a connection that a later birth has replaced.
        session.has_died = True
        return self._offline(self._births.within(node), parsed, session)

    def _offline(self, sources: list[str], parsed: Parsed, session: Session) -> list[Reading]:
        """A missing value for each sensor just after the last reading, so that none holds on."""
        note = f"its Sparkplug source {parsed.address.source} went offline"
        times = (session.measured[source] for source in sources if source in session.measured)
        at = self.check_time(max(times, default=parsed.message.stamp) + 0.001)
        session.measured |= dict.fromkeys(sources, at)
        return [
            reading
            for unit, sensors in self._sensors_of(sources, parsed).items()
            for reading in (Reading(unit, note=note), Reading(unit, None, at, values=sensors))
        ]

    def _sensors_of(self, sources: list[str], parsed: Parsed) -> dict[str, dict[str, Value]]:
        """By unit, with no values."""
        found: dict[str, dict[str, Value]] = {}
        for name in sources:
            source = self._source(name, parsed.time)
            for declared in source.birth.metrics if source.birth else ():
                try:
                    meaning = self._meaning(name, source, declared.name, 0, parsed.message)
                except Rejected:
                    continue  # That was said when it was born.
                if meaning.unit and meaning.datatype not in _TEXTS:
                    found.setdefault(meaning.unit, {})[meaning.sensor] = None
        return found

    # The count of a node's messages.

    def _count(self, parsed: Parsed, session: Session) -> list[Reading]:
        """Returns a note for each of the node's units, if some of its messages are lost."""
        address, payload, time = parsed.address, parsed.payload, parsed.time
        seq, expected = payload.seq, session.next_seq
        if not seq and not payload.HasField("seq"):
            return []
        if seq == expected or expected is None:
            session.next_seq, session.has_died = (seq + 1) % _SEQ_COUNT, False
        elif session.awaited.pop(seq, None) is None:
            skipped = (seq - expected) % _SEQ_COUNT
            if skipped < _SEQ_COUNT // 2 or time > session.latest:  # Otherwise it is a repeat.
                session.awaited |= {(expected + n) % _SEQ_COUNT: time for n in range(skipped)}
                session.next_seq = (seq + 1) % _SEQ_COUNT
            if session.has_died:  # It has a new connection, whose births may give other aliases.
                self._void(self._births.within(address.node), time, time)
                session.has_died = False
        if not session.awaited or time < next(iter(session.awaited.values())) + _DISORDER:
            return []
        session.awaited = {
            n: since for n, since in session.awaited.items() if time < since + _DISORDER
        }
        if abs(time - session.noted) < _BETWEEN_NOTES:
            return []
        session.noted = time
        note = (
            f"messages of the Sparkplug node {address.node} were lost, so a change may be missing"
        )
        self.context.tell(f"{note}; check that the bridge passes on all of the node's topics")
        units = self._sensors_of(self._births.within(address.node), parsed)
        return [Reading(unit, note=note) for unit in units]

    # Metrics.

    def _source(self, name: str, time: float) -> _Source:
        source, birth = self._sources.get(name), self._births.of(name, time)
        if source is None or source.birth is not birth:
            metrics = birth.metrics if birth else ()
            declared: dict[str | int, Declared] = {metric.name: metric for metric in metrics}
            declared |= {metric.alias: metric for metric in metrics if metric.alias is not None}
            if len(self._sources) >= _MOST_SOURCES:
                self._sources.clear()
            source = self._sources[name] = _Source(birth, declared)
        return source

    def _read_metrics(
        self,
        parsed: Parsed,
        source: _Source,
        stale_until: float,
        readings: list[Reading],
        faults: list[Rejected],
        within: tuple[str, Any, int] | None = None,
    ) -> None:
        """A rebirth says that values hold now, so those stamped up to `stale_until` get its time.

        `within` has the name, the members and the timestamp of a template's instance.
        """
        prefix, metrics, millis = within or ("", parsed.payload.metrics, 0)
        meanings, collisions = source.meanings, self.context.collisions
        for metric in metrics:
            try:
                if type(name := metric.name) is bytes:
                    raise Rejected("invalid", f"the metric {name!r:.100} is not named in UTF-8")
                key = prefix + name if name else metric.alias
                if not key and not metric.HasField("alias"):
                    raise Rejected("invalid", "a metric has neither a name nor an alias")
                own_millis, kind = metric.timestamp or millis, metric.WhichOneof("value")
                if kind == "template_value":
                    if not metric.template_value.is_definition:
                        name = key if name else _declared(parsed.address.source, source, key).name
                        members = f"{name}/", metric.template_value.metrics, own_millis
                        self._read_metrics(parsed, source, stale_until, readings, faults, members)
                    continue
                unit, sensor, datatype, series = meanings.get(key) or self._meaning(
                    parsed.address.source, source, key, metric.datatype, parsed.message
                )
                if not unit:
                    continue
                value, is_old = _value_of(metric, kind, datatype, sensor), metric.is_historical
                is_own_time = own_millis / 1000 > (0.0 if is_old else stale_until)
                time = self.check_time(own_millis / 1000 if is_own_time else parsed.time)
                if not collisions.goes_on(unit, sensor, series, time):
                    collisions.see(unit, sensor, series, time)
            except Rejected as error:
                faults.append(error)
                continue
            if type(value) is float:
                readings.append(Reading(unit, None, time, sensor, value, is_historical=is_old))
            else:  # It may be the tag that says whose batch the others are, so it goes first.
                readings.insert(
                    0, Reading(unit, None, time, values={sensor: value}, is_historical=is_old)
                )

    def _meaning(
        self, source_name: str, source: _Source, key: str | int, datatype: int, message: Message
    ) -> _Meaning:
        if meaning := source.meanings.get(key):
            return meaning
        if isinstance(key, str) and key not in source.declared:
            declared = Declared(key, None, datatype)
        else:
            declared = _declared(source_name, source, key)
        meaning, name, tags = _Meaning(), declared.name, self._tags
        if (
            name == "bdSeq"
            or name.startswith(_HOUSEKEEPING)
            or tags.is_ignored(name)
            or declared.datatype == _TEMPLATE
        ):
            pass
        elif declared.datatype not in _READINGS:
            kind = [*DATATYPES, "array"][min(declared.datatype, len(DATATYPES))]
            self.context.tell(f"the metric {name!r:.100} is passed over, since it is a {kind}")
        elif not (
            self._mapping.pattern and (tags.is_dropped(name) or tags.has_ignored_sensor(name))
        ):
            levels = dict(zip(("group", "node", "device"), source_name.split("/"), strict=False))
            item = Item(message, levels, levels, self.context.frames.as_json)
            tag = tags.parts(name) if self._mapping.pattern else Tag()
            if not (unit := tag.unit or item.text(self._mapping.unit)):
                raise Rejected("invalid", f"{source_name} gives no unit; set mapping.unit")
            prefixes = filter(None, (item.text((path,)) for path in self._mapping.prefix))
            sensor = ".".join([*prefixes, tag.sensor or name])
            series = ("source", source_name), ("metric", name)
            meaning = _Meaning(unit, sensor, declared.datatype, series)
            if declared.measured_in:
                self.context.note_units(unit, {sensor: declared.measured_in})
        if len(source.meanings) >= _MOST_MEANINGS:
            source.meanings.clear()
        source.meanings[key] = meaning
        return meaning


class BirthSearch:
    """Owns the search for the births that were in force when a stretch of messages began."""

    def __init__(self, stretch: Iterable[Opened]) -> None:
        in_order = sorted(_parsed_among(stretch), key=lambda parsed: -parsed.time)
        firsts = {parsed.address.source: parsed.address.kind for parsed in in_order}
        self.wanted = {source for source, kind in firsts.items() if kind in ("NDATA", "DDATA")}
        self._found: dict[str, Parsed] = {}

    def look_in(self, earlier: Iterable[Opened]) -> None:
        for parsed in _parsed_among(earlier):
            source = parsed.address.source
            if parsed.address.kind in _BIRTHS and source in self.wanted:
                self._found[source] = max(
                    self._found.get(source, parsed), parsed, key=lambda birth: birth.time
                )
        self.wanted -= self._found.keys()

    def conclude(self, births: Births) -> None:
        for source, parsed in self._found.items():
            births.add(source, _birth_in(parsed))


def _parsed_among(opened: Iterable[Opened]) -> Iterator[Parsed]:
    return (message.content for message in opened if isinstance(message.content, Parsed))


def _birth_in(parsed: Parsed) -> Birth:
    declared = []
    for name, metric in _members(parsed.payload.metrics):
        properties = _properties(metric)
        given = next((str(properties[key]) for key in _UNIT_KEYS if properties.get(key)), None)
        alias = metric.alias if metric.HasField("alias") else None
        datatype = _TEMPLATE if metric.HasField("template_value") else metric.datatype
        declared.append(Declared(name, alias, datatype, given))
    return Birth(parsed.time, parsed.time, tuple(declared), _bd_seq(parsed.payload))


def _declared(name: str, source: _Source, key: str | int) -> Declared:
    if declared := source.declared.get(key):
        return declared
    raise Rejected(
        "invalid",
        f"no known birth of {name:.200} gives the alias {key}; see that the bridge passes on "
        f"NBIRTH and DBIRTH, and {_REBIRTH}",
    )


def _value_of(metric: Any, kind: str | None, datatype: int, sensor: str) -> Value:
    if kind is None or metric.is_null:
        return None
    if metric.HasField("properties") and _properties(metric).get("quality", _GOOD) != _GOOD:
        return None
    value: Value = getattr(metric, kind)
    if type(value) is float and datatype not in _SIGN_BITS:
        return value
    if type(value) is int and not datatype and value >= _SURELY_POSITIVE:
        raise Rejected("invalid", f"{sensor!r:.100} has no type to tell its sign; {_REBIRTH}")
    if isinstance(value, bytes):
        raise Rejected("invalid", f"{sensor!r:.100} is no number or text; add it to mapping.ignore")
    # Signed integers are sent in two's complement, in fields that have no sign.
    if (sign := _SIGN_BITS.get(datatype)) and isinstance(value, int | float) and value >= sign:
        value = (int(value) + sign) % (2 * sign) - sign
    if type(value) is int:
        return float(value) if abs(value) < _EXACT else str(value)
    return value


def _properties(metric: Any) -> dict[str, Any]:
    pairs = zip(metric.properties.keys, metric.properties.values, strict=False)
    return {
        str(key).lower(): getattr(value, kind)
        for key, value in pairs
        if (kind := value.WhichOneof("value"))
    }


def _members(metrics: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each named metric, and those within the instances of templates, by their full names."""
    for metric in metrics:
        if metric.name and isinstance(metric.name, str) and not metric.template_value.is_definition:
            yield prefix + metric.name, metric
            yield from _members(metric.template_value.metrics, f"{prefix}{metric.name}/")


def _bd_seq(payload: Any) -> int | None:
    for metric in payload.metrics:
        if metric.name == "bdSeq":
            return int(metric.long_value or metric.int_value or metric.double_value)
    return None


def _address_in(topic: str) -> Address | None:
    """A bridge may put levels of its own in front."""
    levels = topic.partition(_NAMESPACE)[2].split("/")
    if levels[0] == "STATE" or topic.startswith("STATE/"):
        return Address("STATE", "", "")
    if len(levels) not in (3, 4) or levels[1] not in (*_LEADS, *_PASSED_OVER):
        return None
    group, kind, *rest = levels
    return Address(kind, f"{group}/{rest[0]}", "/".join([group, *rest]))


@lru_cache(maxsize=1 << 16)
def _address_in_key(key: bytes) -> Address | None:
    return None if key[:1] in b'{"\0' else _address_in(key.decode(errors="replace"))
