"""From settings to the parts that several commands need."""

import getpass
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from zoneinfo import ZoneInfo

from monitor.cli.settings import Settings
from monitor.core.batch import plain_name
from monitor.core.errors import InputError
from monitor.core.reading import Reading
from monitor.ingest.messages.choosing import decoder_for
from monitor.ingest.messages.decoder import Decoder, DecodingContext
from monitor.ingest.messages.registry import Frames, Registry
from monitor.stream.topics import Topics
from monitor.stream.transport import Cluster, Record

Knows = Callable[[str, str], bool]  # Whether a unit's references have a sensor of this name.


def topics_of(settings: Settings) -> Topics:
    return Topics.named(settings.prefix, settings.topics, settings.regroups, settings.learn)


def cluster_of(settings: Settings) -> Cluster:
    from monitor.stream.clients.cluster import KafkaCluster

    if not settings.bootstrap:
        raise InputError("say where Kafka is, as in --bootstrap 127.0.0.1:9092")
    return KafkaCluster(settings.bootstrap, settings.kafka, settings.client)


def decoding_context(settings: Settings, knows: Knows | None) -> DecodingContext:
    url = settings.schema_registry
    registry = Registry(url.get_secret_value(), settings.registry) if url else None
    zone = ZoneInfo(settings.timezone) if settings.timezone else None
    named = {
        *settings.batches.roles,
        *map(plain_name, [*settings.rename.sensors, *settings.exclude]),
    }

    def is_known(unit: str, sensor: str) -> bool:
        return plain_name(sensor) in named or bool(knows and knows(unit, sensor))

    return DecodingContext(Frames(registry), is_known=is_known, zone=zone)


def decoders_of(settings: Settings, knows: Knows | None = None) -> dict[str, Decoder]:
    inputs = topics_of(settings).readings
    if stray := settings.mappings.keys() - set(inputs):
        raise InputError(f"there is a mapping for {stray.pop()}, but it is not in topics.readings")
    mappings = {topic: settings.mappings.get(topic, settings.mapping) for topic in inputs}
    shared = settings.limits, decoding_context(settings, knows)
    return {topic: decoder_for(mapping, *shared) for topic, mapping in mappings.items()}


def refuse_overwriting(inputs: Iterable[Path], *outputs: Path | None) -> None:
    taken = {path.resolve() for path in inputs}
    for output in filter(None, outputs):
        if output.resolve() in taken:
            raise InputError(f"writing {output} would replace another file in use; rename it")
        taken.add(output.resolve())


def user() -> str:
    """Who is running the command. A container's user may have no name."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "unknown"


def send(cluster: Cluster, topics: Topics, readings: Iterable[Reading]) -> int:
    from producers.replay import encode

    topics.create_inputs(cluster)
    count = 0
    with closing(cluster.writer()) as writer:
        for reading in readings:
            writer.send(Record(topics.readings[0], *encode(reading)))
            count += 1
    return count
