"""The real loop on the in-process transport, turned by hand."""

import json

from monitor.assembly.rules import Rules
from monitor.ingest.messages.native import NativeDecoder
from monitor.status import DaemonStatus
from monitor.storage import ReferenceFile
from monitor.stream.loop import Daemon, Pace
from monitor.stream.memory import MemoryCluster
from monitor.stream.references import References
from monitor.stream.topics import TopicOptions, Topics
from monitor.stream.transport import Record
from producers.replay import encode


class InProcess:
    def __init__(self, reference, **rules):
        self.cluster, self.topics = MemoryCluster(), Topics.named("p", TopicOptions(partitions=1))
        self.topics.create(self.cluster)
        self.reference, self.rules = reference, Rules(**{"grace": 0.0, **rules})
        self.restart()

    def restart(self):
        self.status = DaemonStatus()
        self.references = References([ReferenceFile(path=self.reference)], self.status)
        decoders = {"p.readings": NativeDecoder(self.rules.limits)}
        shared = self.topics, self.rules, decoders, self.references, self.status
        self.daemon = Daemon(self.cluster, *shared, Pace(checkpoint_interval=0))

    def send(self, readings):
        for reading in readings:
            self.cluster.send(Record("p.readings", *encode(reading)))

    def turn_until(self, condition):
        for _ in range(600):
            self.daemon.turn()
            if condition():
                return
        raise AssertionError("the loop never got there")

    def catch_up(self):
        slots = [("p.readings", 0)]
        self.turn_until(lambda: self.cluster.group_offsets == self.cluster.end_offsets(slots))

    def messages(self, kind):
        return self.cluster._log((f"p.{kind}", 0))

    def events(self, kind, count=0):
        self.turn_until(lambda: len(self.messages(kind)) >= count)
        return [json.loads(message.value) for message in self.messages(kind)]

    def state(self):
        latest = {message.key: message.value for message in self.messages("state")}
        return {key: value for key, value in latest.items() if value is not None}
