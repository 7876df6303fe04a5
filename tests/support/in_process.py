"""The real loop on the in-process transport, turned by hand."""

import json

from monitor.assembly.rules import Rules
from monitor.ingest.messages.choosing import decoder_for
from monitor.ingest.messages.decoder import DecodingContext
from monitor.judging.storage import ReferenceFile
from monitor.status import DaemonStatus
from monitor.stream.clients.in_process import InProcessCluster
from monitor.stream.loop.daemon import Daemon
from monitor.stream.loop.references_in_use import References
from monitor.stream.loop.setup import Pace, Setup
from monitor.stream.system_clock import SystemClock
from monitor.stream.topics import TopicOptions, Topics, partitions_of
from monitor.stream.transport import Record
from producers.replay import encode


class InProcess:
    def __init__(self, reference, clock=None, mapping=None, partitions=1, **rules):
        self.mapping = mapping
        self.clock = clock or SystemClock()
        self.cluster, self.topics = (
            InProcessCluster(),
            Topics.named("p", TopicOptions(partitions=partitions)),
        )
        self.topics.create(self.cluster)
        self.reference, self.rules = reference, Rules(**{"grace": 0.0, **rules})
        self.restart()

    def restart(self):
        self.status = DaemonStatus()
        self.references = References([ReferenceFile(path=self.reference)], self.status)
        context = DecodingContext(is_known=self.references.judge.knows)
        decoders = {"p.readings": decoder_for(self.mapping, self.rules.limits, context)}
        shared = self.topics, self.rules, decoders, self.references, self.clock
        self.daemon = Daemon(self.cluster, Setup(*shared, Pace(checkpoint_interval=0)), self.status)

    def send(self, readings, partition=None):
        for reading in readings:
            self.cluster.send(Record("p.readings", *encode(reading), partition))

    def turn_until(self, condition):
        for _ in range(600):
            self.daemon.turn()
            if condition():
                return
        raise AssertionError("the loop never got there")

    def catch_up(self):
        partitions = partitions_of(self.cluster, "p.readings")
        self.turn_until(lambda: self.cluster.committed == self.cluster.end_offsets(partitions))

    def messages(self, kind):
        return self.cluster._log((f"p.{kind}", 0))

    def events(self, kind, count=0):
        self.turn_until(lambda: len(self.messages(kind)) >= count)
        return [json.loads(message.value) for message in self.messages(kind)]

    def state(self):
        latest = {message.key: message.value for message in self.messages("state")}
        return {key: value for key, value in latest.items() if value is not None}


class HandClock:
    """Moves only when a test says so."""

    def __init__(self, first_stamp=1.8e9):
        self.seconds, self._first_stamp = 0.0, first_stamp

    def now(self):
        return self.seconds

    def stamp(self):
        return self._first_stamp + self.seconds
