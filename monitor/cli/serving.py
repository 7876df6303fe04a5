"""Puts a daemon together, with its page and its regrouper."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

from monitor.cli.settings import Settings
from monitor.cli.wiring import cluster_of, decoders_of, topics_of
from monitor.observe.access import Access
from monitor.observe.metrics import metrics_for
from monitor.observe.page import Page
from monitor.observe.server import Server
from monitor.status import DaemonStatus
from monitor.stream.clients.options import addresses
from monitor.stream.loop.daemon import Daemon
from monitor.stream.loop.references import References
from monitor.stream.loop.setup import Pace, Setup
from monitor.stream.readback.recent_events import RecentEvents
from monitor.stream.regroup.messages import RegroupedDecoder
from monitor.stream.regroup.regrouper import Regrouper
from monitor.stream.system_clock import SystemClock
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
    references = References(settings.reference_files, status, settings.ignore_recipe)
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
