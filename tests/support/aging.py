"""Makes months pass in minutes: Kafka cleans, deletes and forgets within seconds."""

import threading
import time
from contextlib import closing, suppress
from unittest.mock import patch

from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import ConfigResource, ConfigResourceType
from kafka.consumer.fetcher import Fetcher
from kafka.errors import IncompatibleBrokerVersion

from monitor.stream.regrouped import read_position
from monitor.stream.topics import TopicOptions, Topics, partitions_of
from monitor.stream.transport import scan
from tests.support.rig import get, until

_EXPIRY_SECONDS = 8  # Of an idle producer. Kafka's own are a day for its id, and a week.
_TRICKLES = 12
BROKER_SETTINGS = {
    "log.initial.task.delay.ms": 0,
    "log.cleaner.backoff.ms": 500,
    "log.retention.check.interval.ms": 500,
    "log.segment.delete.delay.ms": 1000,
    "transactional.id.expiration.ms": _EXPIRY_SECONDS * 1000,
    "transaction.remove.expired.transaction.cleanup.interval.ms": 500,
    "producer.id.expiration.ms": _EXPIRY_SECONDS * 1000,
    "producer.id.expiration.check.interval.ms": 500,
    "offsets.retention.minutes": 1,  # The least that it can be.
    "offsets.retention.check.interval.ms": 1000,
}
_CLEANED_SOON = {"segment.ms": 500, "delete.retention.ms": 1000, "min.cleanable.dirty.ratio": 0.01}
_CONTAINS_MARKER, _PATCHING = Fetcher.PartitionRecords._contains_abort_marker, threading.Lock()


def clean_soon(rig, regroup=False):
    """Makes the topics, and has the cleaner go over the compacted ones every few seconds."""
    topics = Topics.named(rig.prefix, TopicOptions(partitions=rig.topics.partitions), regroup)
    topics.create(rig.cluster)
    topics.create_live(rig.cluster)
    topics.create_marks(rig.cluster)
    _configure(rig, [*topics.compacted, topics.live, topics.marks], _CLEANED_SOON)
    return topics


def emptied_markers(rig):
    """How many transaction markers of the state topic the cleaner has left with no record."""
    partitions = partitions_of(rig.cluster, rig.topics.state)
    offsets = set()

    def counting(records, batch):
        if batch.is_control_batch and not batch.records_count:
            offsets.add((records.topic_partition, batch.base_offset))
            return False
        return _CONTAINS_MARKER(records, batch)

    with (
        _PATCHING,
        patch.object(Fetcher.PartitionRecords, "_contains_abort_marker", counting),
        closing(rig.cluster.reader()) as reader,
    ):
        list(scan(reader, dict.fromkeys(partitions, 0), rig.cluster.end_offsets(partitions)))
    return sum(partition.topic == rig.topics.state for partition, _ in offsets)


class AgingPlant:
    """Owns a plant's one lasting instance. It counts what Kafka did in the plant's `counts`."""

    def __init__(self, plant):
        self._plant, self._rig, self._counts = plant, plant.rig, plant.counts
        self._topics = clean_soon(plant.rig, "--regroup" in plant.flags)
        compacted = *self._topics.compacted, self._topics.live, self._topics.marks
        self._expiring = sorted({*self._topics.readings, *self._topics.own} - set(compacted))
        self.daemon = self._start()

    def month(self, step):
        """Another instance joins and dies at this step of a checkpoint, and a quiet spell follows.

        Returns the size of the topics at the end of that.
        """
        self._plant.kill_at(step)
        self.catch_up()
        # The cleaner takes only closed segments, and only a new record closes one.
        for _ in range(_TRICKLES):
            self._plant.trickle()
            time.sleep(0.3)
        self._plant.advance(0.5)
        self.catch_up()
        self._counts["emptied markers read"] += emptied_markers(self._rig)
        self._counts["state records removed by the cleaner"] = self._cleaned_records()
        # Behind a gateway, an early check may be waiting for tags, and is saved every few seconds.
        self._wait_until_forgotten(is_idle=not self._plant.flags)
        until(lambda: get(self.daemon.url)[0] == 200, what="the page")
        size = self._kept_bytes()
        self._plant.advance(0.5)
        return size

    def shutdown(self):
        """The instance is killed in mid-batch, and stays away until its group has no offsets."""
        self.catch_up()
        assert self._rig.cluster.group_offsets(self._rig.prefix)
        self.daemon.kill()
        self._wait_until_forgotten()
        self._plant.advance(1)
        until(lambda: not self._rig.cluster.group_offsets(self._rig.prefix), 180, "no offsets")
        self._counts["expiries of the group's offsets"] += 1
        self._rig.reconnect()
        self.daemon = self._start()

    def _kept_bytes(self):
        """Of all its topics, on the broker's disk."""
        with _admin(self._rig) as admin:
            folders = [own for broker in admin.describe_log_dirs() for own in broker["log_dirs"]]
        return sum(
            partition["partition_size"]
            for topic in (topic for folder in folders for topic in folder["topics"])
            for partition in topic["partitions"]
            if topic["name"].startswith(self._rig.prefix)
        )

    def _cleaned_records(self):
        """At least so many: markers have offsets too, but there is at most one to a record."""
        cluster, partitions = (
            self._rig.cluster,
            partitions_of(self._rig.cluster, self._topics.state),
        )
        ends = cluster.end_offsets(partitions)
        with closing(cluster.reader(committed=False)) as reader:
            kept = len(list(scan(reader, dict.fromkeys(partitions, 0), ends)))
        return max(sum(ends.values()) // 2 - kept, 0)

    def _start(self):
        # What a unit remembers is bounded, and so it reaches its bound within the run.
        return self._plant.start(is_fresh=True, limits__remembered_batches=10).ready()

    def catch_up(self):
        """Until the lasting instance has all the partitions, and has committed all the input."""
        cluster, topics = self._rig.cluster, self._topics
        consumed = partitions_of(cluster, *topics.consumed)

        def is_there():
            assert self.daemon.process.poll() is None, self.daemon.log
            if topics.regroup:
                with closing(cluster.reader()) as reader:
                    position = read_position(cluster, reader, topics.regroup)
                inputs = cluster.end_offsets(partitions_of(cluster, *topics.readings))
                if not position or position.offsets != inputs:
                    return False
            is_alone = self.daemon.partitions() == len(consumed)
            return is_alone and cluster.group_offsets(topics.group) == cluster.end_offsets(consumed)

        until(is_there, 120, "the input to be read")

    def _wait_until_forgotten(self, is_idle=True):
        """Until retention has deleted all that it may, and an idle daemon's producers expire."""
        rig, cluster = self._rig, self._rig.cluster
        time.sleep(_EXPIRY_SECONDS + 1)
        partitions = partitions_of(cluster, *self._expiring)
        firsts, ends = cluster.first_offsets(partitions), cluster.end_offsets(partitions)

        def is_deleted():
            for kind in ("verdicts", "alarms", "rejects"):
                rig.messages(kind)  # The rig keeps what it has read.
            return all(first >= ends[p] for p, first in cluster.first_offsets(partitions).items())

        is_deleted()
        _configure(rig, self._expiring, {"retention.ms": 5000})
        until(is_deleted, what="retention")
        _configure(rig, self._expiring, {"retention.ms": -1})
        self._counts["records deleted by retention"] += sum(ends.values()) - sum(firsts.values())
        state = [TopicPartition(*own) for own in partitions_of(cluster, self._topics.state)]

        def have_expired():
            producers = admin.describe_producers(state).values()
            has_ids = rig.prefix in str(admin.list_transactions())
            return not (has_ids or any(own.active_producers for own in producers))

        with _admin(rig) as admin, suppress(IncompatibleBrokerVersion):  # It takes Kafka 3.0.
            expired = until(have_expired, what="expiry") if is_idle else have_expired()
            self._counts["expiries of all transactional and producer ids"] += expired
        rig.reconnect()


def _admin(rig):
    return closing(KafkaAdminClient(bootstrap_servers=rig.bootstrap.split(",")))


def _configure(rig, topics, settings):
    settings = {name: str(value) for name, value in settings.items()}
    with _admin(rig) as admin:
        admin.alter_configs([ConfigResource(ConfigResourceType.TOPIC, t, settings) for t in topics])
    for topic in topics:
        until(lambda own=topic: settings.items() <= rig.cluster.settings(own).items())
