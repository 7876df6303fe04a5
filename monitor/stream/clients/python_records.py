"""kafka-python's records as ours, and ours as its."""

from collections.abc import Collection
from typing import Any

from kafka import TopicPartition

from monitor.clocks import KafkaTime
from monitor.ingest.messages.message import Message
from monitor.stream.clients.errors import translated
from monitor.stream.transport import Partition, Record


def send(producer: Any, record: Record) -> Any:
    stamp = None if record.stamp is None else int(record.stamp * 1000)
    return producer.send(record.topic, record.value, record.key, None, record.partition, stamp)


def as_message(r: Any) -> Message:
    stamp = KafkaTime((r.timestamp or 0) / 1000)  # The oldest format of messages has none.
    return Message(r.topic, r.partition, r.offset, stamp, r.key, r.value, r.headers)


def named(partitions: Collection[Partition]) -> list[Any]:
    return [TopicPartition(*partition) for partition in partitions]


def position_of(consumer: Any, partition: Partition) -> int:
    with translated():
        position = consumer.position(TopicPartition(*partition), 0)
    return -1 if position is None else int(position)
