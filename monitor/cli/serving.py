"""Puts a daemon together, with its page and its other threads."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

from monitor.cli.settings import Settings
from monitor.cli.wiring import cluster_of, decoders_of, topics_of
from monitor.core.errors import InputError
from monitor.method.fitting import check_options
from monitor.observe.metrics import metrics_for
from monitor.observe.page import Page
from monitor.observe.server import Access, Server
from monitor.status import DaemonStatus
from monitor.stream.clients.kafka_options import addresses
from monitor.stream.loop.daemon import Daemon
from monitor.stream.loop.librarian import Lessons, Librarian
from monitor.stream.loop.references_in_use import References
from monitor.stream.loop.setup import Pace, Setup
from monitor.stream.readback.recent_events import RecentEvents
from monitor.stream.regrouped import RegroupedDecoder
from monitor.stream.regrouper import Regrouper
from monitor.stream.system_clock import SystemClock
from monitor.stream.topics import Topics
from monitor.stream.transport import Cluster


class Running(NamedTuple):
    """The parts of a daemon that a command needs."""

    daemon: Daemon
    references: References
    server: Server
    setup: Setup


@contextmanager
def started(settings: Settings, cluster: Cluster, pages_cluster: Cluster) -> Iterator[Running]:
    """A daemon that is ready to run. The page has clients of its own, on its own threads."""

    status, topics = DaemonStatus(), topics_of(settings)
    address = addresses(settings.http)[0]
    if not (settings.reference_files or settings.learn):
        raise InputError(
            "give a reference with --reference, which `batchmon fit` makes, or --learn to learn one"
        )
    librarian = _librarian(settings, topics, status) if settings.learn else None
    references = References(
        settings.reference_files, status, settings.ignore_recipe, librarian, settings.sensors
    )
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


def _librarian(settings: Settings, topics: Topics, status: DaemonStatus) -> Librarian:
    if settings.method != "auto":
        raise InputError("--learn uses the method auto; fit a paper reference by hand")
    check_options(settings.method, settings.alpha)
    lessons = Lessons(settings.learning, settings.fit_options)
    return Librarian(cluster_of(settings), topics, lessons, status, SystemClock())


@contextmanager
def in_background(settings: Settings, running: Running, stop: threading.Event) -> Iterator[None]:
    """Runs the regrouper and the librarian beside the daemon, if wanted. If any fails, all stop."""
    setup, status, librarian = running.setup, running.server.status, running.references.librarian
    runs = [librarian.run] if librarian else []
    if settings.regroups:
        shared = setup.topics, setup.decoders, setup.clock, status, settings.stall_timeout
        runs.append(Regrouper(cluster_of(settings), *shared).run)
    with ThreadPoolExecutor(2, "background") as pool:
        outcomes = [pool.submit(run, stop) for run in runs]
        for outcome in outcomes:
            outcome.add_done_callback(lambda _: stop.set())
        try:
            yield
        finally:
            stop.set()
        for outcome in outcomes:
            outcome.result()
