"""From settings to the parts that do the work."""

import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from zoneinfo import ZoneInfo

from monitor.batch import plain_name
from monitor.cli.settings import Settings
from monitor.cli.terminal import progress, tell
from monitor.errors import InputError
from monitor.ingest.messages.decoders import decoder_for
from monitor.ingest.messages.framing import Frames
from monitor.ingest.messages.message import Decoder, DecodingContext
from monitor.ingest.messages.registry import Registry
from monitor.ingest.moments import to_seconds
from monitor.reading import Reading
from monitor.status import DaemonStatus
from monitor.stream.clients.options import addresses
from monitor.stream.topics import Topics
from monitor.stream.transport import Cluster, Record

if TYPE_CHECKING:
    from monitor.ingest.intake import Intake
    from monitor.observe.server import Server
    from monitor.stream.loop.daemon import Daemon
    from monitor.stream.loop.references import References
    from monitor.stream.loop.setup import Setup

Knows = Callable[[str, str], bool]  # Whether a unit's references have a sensor of this name.
_AGO = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


class Running(NamedTuple):
    """The parts of a daemon that a command needs."""

    daemon: "Daemon"
    references: "References"
    server: "Server"
    setup: "Setup"


def topics_of(settings: Settings) -> Topics:
    return Topics.named(settings.prefix, settings.topics, settings.regroup)


def cluster_of(settings: Settings) -> Cluster:
    from monitor.stream.clients.cluster import KafkaCluster

    if not settings.bootstrap:
        raise InputError("say where Kafka is, as in --bootstrap 127.0.0.1:9092")
    return KafkaCluster(settings.bootstrap, settings.kafka, settings.client)


def decoding_context(settings: Settings, knows: Knows | None) -> DecodingContext:
    url = settings.schema_registry
    registry = Registry(url.get_secret_value(), settings.registry) if url else None
    named = {
        *settings.batches.roles,
        *map(plain_name, [*settings.rename.sensors, *settings.exclude]),
    }

    def is_known(unit: str, sensor: str) -> bool:
        return plain_name(sensor) in named or bool(knows and knows(unit, sensor))

    return DecodingContext(Frames(registry), is_known=is_known)


def decoders_of(settings: Settings, knows: Knows | None = None) -> dict[str, Decoder]:
    inputs = topics_of(settings).readings
    if stray := settings.mappings.keys() - set(inputs):
        raise InputError(f"there is a mapping for {stray.pop()}, but it is not in topics.readings")
    mappings = {topic: settings.mappings.get(topic, settings.mapping) for topic in inputs}
    shared = settings.limits, decoding_context(settings, knows)
    return {topic: decoder_for(mapping, *shared) for topic, mapping in mappings.items()}


def from_files(
    settings: Settings,
    files: Sequence[Path],
    needs_batches: bool = True,
    knows: Knows | None = None,
) -> "Intake":
    from monitor.ingest.files.reader import read_files

    with progress("Reading") as advance:
        intake = read_files(
            files,
            settings,
            settings.rules,
            settings.mapping,
            advance,
            needs_batches=needs_batches,
            context=decoding_context(settings, knows),
        )
    return _told(intake, settings)


def from_files_or_topic(
    settings: Settings, files: Sequence[Path] | None, last: int | None = None
) -> "Intake":
    """With `last`, it is only a look: at the topic's last messages, or at any table."""
    if files:
        return from_files(settings, files, needs_batches=last is None)
    return _from_topic(settings, last)


def _from_topic(settings: Settings, last: int | None) -> "Intake":
    from monitor.ingest.files.reader import read_batch_list
    from monitor.stream.readback.input_batches import Stretch, read_history

    if not settings.bootstrap:
        raise InputError("give files to read, or --bootstrap to read the topic")
    since, until = (_moment(text, settings.timezone) for text in (settings.since, settings.until))
    listed = read_batch_list(settings, notes := list[str]())
    with closing(cluster_of(settings)) as cluster, progress("Reading the topic") as advance:
        wanted = decoders_of(settings), settings.rules, Stretch(since, until, last)
        intake = read_history(
            cluster, *wanted, regroup=settings.regroup, batch_list=listed, progress=advance
        )
    intake.notes += notes
    return _told(intake, settings)


def refuse_overwriting(inputs: Iterable[Path], *outputs: Path | None) -> None:
    taken = {path.resolve() for path in inputs}
    for output in filter(None, outputs):
        if output.resolve() in taken:
            raise InputError(f"writing {output} would replace another file in use; rename it")
        taken.add(output.resolve())


def send(cluster: Cluster, topics: Topics, readings: Iterable[Reading]) -> int:
    from producers.replay import encode

    topics.create_inputs(cluster)
    count = 0
    with closing(cluster.writer()) as writer:
        for reading in readings:
            writer.send(Record(topics.readings[0], *encode(reading)))
            count += 1
    return count


@contextmanager
def serving(settings: Settings, cluster: Cluster, pages_cluster: Cluster) -> Iterator[Running]:
    """A daemon that is ready to run. The page has clients of its own, on its own threads."""
    from monitor.observe.access import Access
    from monitor.observe.metrics import metrics_for
    from monitor.observe.page import Page
    from monitor.observe.server import Server
    from monitor.stream.loop.daemon import Daemon
    from monitor.stream.loop.references import References
    from monitor.stream.loop.setup import Pace, Setup
    from monitor.stream.readback.recent_events import RecentEvents
    from monitor.stream.regroup.messages import RegroupedDecoder
    from monitor.stream.system_clock import SystemClock

    status, topics = DaemonStatus(), topics_of(settings)
    address = addresses(settings.http)[0]
    references = References(settings.reference_files, status)
    decoders = decoders_of(settings, lambda unit, sensor: references.judge.knows(unit, sensor))
    access = Access(address[0], settings.page_hosts, settings.token)
    archive = RecentEvents(pages_cluster, topics)
    page = Page(status, archive, access.allows_marks) if settings.page else None
    server = Server(address, status, metrics_for(status, settings.metric_units), page, access)
    pace = Pace(settings.checkpoint_interval, settings.stall_timeout)
    if topics.regrouped:
        # A copy may be somewhat longer than the message that it was made from.
        roomy = settings.limits.model_copy(update={"message_bytes": 1 << 30})
        decoders[topics.regrouped] = RegroupedDecoder(roomy)
    try:
        setup = Setup(topics, settings.rules, decoders, references, SystemClock(), pace)
        daemon = Daemon(cluster, setup, status)
        yield Running(daemon, references, server, setup)
    finally:
        server.shutdown()
        server.server_close()


@contextmanager
def regrouping(settings: Settings, running: Running, stop: threading.Event) -> Iterator[None]:
    """Runs the regrouper beside the daemon, if it is wanted. If either fails, both stop."""
    from monitor.stream.regroup.regrouper import Regrouper

    if not settings.regroup:
        yield
        return
    setup, status = running.setup, running.server.status
    shared = setup.topics, setup.decoders, setup.clock, status, settings.stall_timeout
    regrouper = Regrouper(cluster_of(settings), *shared)
    with ThreadPoolExecutor(1, "regroup") as pool:
        outcome = pool.submit(regrouper.run, stop)
        outcome.add_done_callback(lambda _: stop.set())
        try:
            yield
        finally:
            stop.set()
        outcome.result()


def _told(intake: "Intake", settings: Settings) -> "Intake":
    intake.batches = [settings.rename.applied_to(batch) for batch in intake.batches]
    sensors = {name for batch in intake.batches for name in batch.sensors}
    readings = sum(t.times.size for batch in intake.batches for t in batch.sensors.values())
    tell(f"Read {len(intake.batches)} batches, {len(sensors)} sensors, {readings} readings.")
    for note in intake.notes:
        tell(f"note: {note}")
    return intake


def _moment(text: str | None, zone: str | None) -> float | None:
    if text is None:
        return None
    if ago := re.fullmatch(r"(\d+(?:\.\d+)?)([smhdw])", text):
        return time.time() - float(ago[1]) * _AGO[ago[2]]
    try:
        if "-" not in text:
            return to_seconds(text)
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is no time; give one like 2026-01-31T08:00 or 30d") from None
    return moment.replace(tzinfo=moment.tzinfo or (ZoneInfo(zone) if zone else UTC)).timestamp()
