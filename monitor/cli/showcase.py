"""The demo's script: learn a reference, run the real loop, and feed it good and faulty batches."""

import secrets
import signal
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from monitor.cli import serving, terminal, wiring
from monitor.cli.settings import Settings
from monitor.core.batch import Batch
from monitor.core.events import Event, Verdict
from monitor.ingest.messages.message import Message
from monitor.judging.storage import save_reference, write_whole
from monitor.method.fitting import fit
from monitor.observe.logs import log_to_stderr
from monitor.observe.report import score_report
from monitor.stream.clients.in_process import InProcessCluster
from monitor.stream.topics import Topics, partitions_of
from monitor.stream.transport import Cluster, Reader, Record, Unavailable
from producers.plant import Fault, Plant
from producers.replay import encode, paced, readings_of

_GOOD_BATCHES = 100
_FAULTS = ("dynamics:temp", "level:ph", "noise:pressure", "shape:temp", "stuck:ph", "duration")
_ROUND = 4 * len(_FAULTS)
_SECONDS_BEFORE = 600 * (_GOOD_BATCHES + _ROUND)  # So that the first live batch starts about now.
# After one round, batches are sent slowly enough to be watched. The first has this fault.
_LIVE_FAULT, _LIVE_SPEED = "shape:temp:9", 25.0


def run_showcase(settings: Settings, keep_running: bool) -> None:
    plant = Plant(length=300, start=float(int(time.time()) - _SECONDS_BEFORE))
    terminal.say(f"Learning from {_GOOD_BATCHES} good batches of two simulated products.")
    history = [_batch(plant, number) for number in range(_GOOD_BATCHES)]
    with terminal.progress("Learning") as advance:
        reference = fit(history, progress=advance).reference
    log_to_stderr("error")
    memory, stop = InProcessCluster(retained=20_000), threading.Event()
    with TemporaryDirectory() as folder:
        save_reference(reference, path := Path(folder, "demo.json"))
        settings = _for_demo(settings, path)
        daemons_cluster, pages, ours = (
            wiring.cluster_of(settings) if settings.bootstrap else memory for _ in range(3)
        )
        topics = wiring.topics_of(settings)
        topics.create(ours)
        with (
            serving.started(settings, daemons_cluster, pages) as (daemon, references, server, _),
            ThreadPoolExecutor(1) as pool,
            closing(ours),
        ):
            terminal.say(f"The page is at {server.url}/ and the metrics at {server.url}/metrics")
            running = pool.submit(daemon.run, stop)
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            batches, events = list[Batch](), list[Event]()
            try:
                with suppress(KeyboardInterrupt):
                    stream = _stream(plant, ours, topics, running, keep_running, server.url)
                    for batch, own_events in stream:
                        if len(batches) < 1000:
                            batches.append(batch)
                            events += own_events
            finally:
                stop.set()
    report = settings.report or Path("demo-report.html")
    write_whole(report, score_report(events, batches, references.judge))
    terminal.say(f"Wrote {report}: open it for the control charts and trajectories.")


def _for_demo(settings: Settings, reference: Path) -> Settings:
    """Topics of its own, so that it never mixes with a plant's, and a port that is free."""
    changes = {"reference": (str(reference),), "references": (), "grace": 0.05}
    if "prefix" not in settings.model_fields_set:
        changes["prefix"] = f"batchmon-demo-{secrets.token_hex(3)}"
    if "http" not in settings.model_fields_set:
        try:
            socket.create_server(("127.0.0.1", 9464)).close()
        except OSError:
            changes["http"] = "127.0.0.1:0"
    kept = {"bootstrap", "kafka", "prefix", "http", "report", "client", "page_token", "page_hosts"}
    return Settings.model_validate({name: getattr(settings, name) for name in kept} | changes)


def _stream(
    plant: Plant, cluster: Cluster, topics: Topics, running: Future[None], endless: bool, url: str
) -> Iterator[tuple[Batch, list[Event]]]:
    with closing(cluster.reader()) as reader, closing(cluster.writer()) as writer:
        reader.seek(cluster.end_offsets(partitions_of(cluster, topics.verdicts, topics.alarms)))
        for index in count() if endless else range(_ROUND + 1):
            batch, events = _next_batch(plant, index), dict[str, Event]()
            readings = readings_of(batch, "values")
            if index >= _ROUND:
                terminal.say(f"-- {batch.name} is running now: watch it at {url}/", "dim")
                readings = paced([batch], "values", _LIVE_SPEED)
            for reading in readings:
                writer.send(Record(topics.readings[0], *encode(reading)))
                if index >= _ROUND:
                    _show_new(reader.poll(0), events)
            _await_verdict(reader, batch, running, events)
            yield batch, list(events.values())
            time.sleep(0.15)


def _batch(plant: Plant, number: int, faults: Sequence[Fault] = ()) -> Batch:
    """Two units take turns, and change over to the other product after a campaign."""
    return plant.batch(
        number, faults, unit=f"R{(number // 4 + 1) % 2 + 1}", product=number // 16 % 2
    )


def _next_batch(plant: Plant, index: int) -> Batch:
    faults = [_FAULTS[index // 4 % len(_FAULTS)]] if index % 4 == 3 else []
    parsed = [Fault.parse(text) for text in ([_LIVE_FAULT] if index == _ROUND else faults)]
    batch = _batch(plant, _GOOD_BATCHES + index, parsed)
    for fault in parsed:
        where = "" if fault.kind == "duration" else f" in {fault.sensor}"
        terminal.say(f"-- {batch.name} is given a {fault.kind} fault{where}", "dim")
    return batch


def _await_verdict(
    reader: Reader, batch: Batch, running: Future[None], events: dict[str, Event]
) -> None:
    deadline = time.monotonic() + 40
    while batch.id not in events:
        if running.done():
            running.result()
        if time.monotonic() > deadline:
            raise Unavailable(f"no verdict came for {batch.name}; try a --prefix not used before")
        _show_new(reader.poll(0.1), events)


def _show_new(messages: list[Message], events: dict[str, Event]) -> None:
    """An alarm comes on two topics, and is shown from that of the verdicts."""
    pairs = ((m.topic, msgspec.json.decode(m.value or b"", type=Event)) for m in messages)
    once = [e for topic, e in pairs if not isinstance(e, Verdict) or topic.endswith(".verdicts")]
    for event in sorted(once, key=lambda event: event.kind != "early_warning"):
        events[event.id] = event
        terminal.show_event(event)
