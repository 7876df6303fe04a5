"""The regrouper's loop. It runs beside the daemon's, on a thread and clients of its own.

One instance at a time copies all the input, since only so can it be merged by time. It is the
member of a second group that is given the one partition of the regroup topic. Copies and the new
position are committed together, fenced by that group's generation.
"""

import logging
import threading
from collections.abc import Mapping
from functools import cached_property

from monitor.clocks import Clock
from monitor.ingest.messages.decoder import Decoder
from monitor.ingest.messages.registry import RegistryAway
from monitor.status import DaemonStatus
from monitor.stream.interval import Interval
from monitor.stream.regroup.copying import Copying
from monitor.stream.rejects import report_rejects
from monitor.stream.topics import Topics
from monitor.stream.transport import Cluster, Member, OutOfStep, Reader, Unavailable

log = logging.getLogger(__name__)
_PAUSE_WHILE_AWAY = 0.5
_STANDBY_POLL = 0.2
_INPUT_CHECK_INTERVAL = 5.0


class Regrouper:
    """Owns its clients, and the `Copying` while this instance is the one that copies."""

    def __init__(
        self,
        cluster: Cluster,
        topics: Topics,
        decoders: Mapping[str, Decoder],
        clock: Clock,
        status: DaemonStatus,
        stall_timeout: float,
    ) -> None:
        assert topics.regroup
        self._cluster, self._topics, self._decoders = cluster, topics, decoders
        self._clock, self._status = clock, status
        self._stall_timeout, self._progressed = stall_timeout, clock.now()
        self._token = topics.regroup, 0
        self._has_token = False
        self._copying: Copying | None = None
        self._checking = Interval(_INPUT_CHECK_INTERVAL)
        self._made: list[Member | Reader] = []

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set. Raises `Denied` if Kafka refuses us; outages are waited out."""
        try:
            while not stop.is_set():
                try:
                    self.turn()
                except RegistryAway as error:
                    self._status.problems.report("registry", f"{error}; waiting for it")
                    self._copying = None
                    stop.wait(_PAUSE_WHILE_AWAY)
                except (OutOfStep, Unavailable) as error:
                    if self._copying:
                        about = {"cause": str(error)}
                        log.warning("regrouping again from the last commit", extra=about)
                    self._copying = None
                    stop.wait(_PAUSE_WHILE_AWAY)
                self._show_stall()
        finally:
            for client in self._made:
                client.close()
            self._cluster.close()

    def turn(self) -> None:
        member = self._member
        member.poll(0.0 if self._has_token else _STANDBY_POLL)
        if (owned := member.rebalanced()) is not None:
            self._has_token, self._copying = self._token in owned, None
            self._status.regroup_lag = {}
        if not self._has_token:
            self._status.problems.clear("registry")
            if member.joined:
                self._progressed = self._clock.now()
            return
        if self._copying is None:
            for decoder in self._decoders.values():
                decoder.context.frames.check_registry()
            self._status.problems.clear("registry")
            member.settle(self._topics.own)
            shared = self._topics, self._decoders, self._clock
            self._copying = Copying(self._cluster, self._reader, *shared)
            log.info("regrouping the input")
        copied = self._copying.step()
        if copied.records or self._checking.is_due(self._clock.now()):
            self._copying.check_inputs()
        if copied.records:
            # The offset means nothing. It is there for the broker to check the generation.
            member.commit(copied.records, {self._token: 0})
            report_rejects(copied.rejects, self._status, self._clock.now())
        lag = self._status.regroup_lag = self._copying.lag
        if copied.records or not any(lag.values()):
            self._progressed = self._clock.now()

    def _show_stall(self) -> None:
        """The daemon's own input then just looks quiet, so it could not tell."""
        is_stalled = self._clock.now() > self._progressed + self._stall_timeout
        self._status.regroup_stalled = is_stalled
        if is_stalled:
            why = "regrouping has stalled: look for an outage, or an open transaction on the input"
            self._status.problems.report("regroup", why)
        else:
            self._status.problems.clear("regroup")

    @cached_property
    def _member(self) -> Member:
        topic = self._token[0]
        if not self._cluster.partitions(topic):
            raise Unavailable(f"the daemon has not made {topic} yet")
        member = self._cluster.member([topic], f"{self._topics.group}.regroup")
        self._made.append(member)
        return member

    @cached_property
    def _reader(self) -> Reader:
        reader = self._cluster.reader(is_busy=True)
        self._made.append(reader)
        return reader
