"""Reading and writing outside any group or transaction, on kafka-python."""

from collections.abc import Mapping
from typing import Any

from kafka import TopicPartition

from monitor.ingest.messages.message import Message
from monitor.stream.clients.deadlines import quietly
from monitor.stream.clients.errors import translated
from monitor.stream.clients.python_records import as_message, named, position_of, send
from monitor.stream.clients.workarounds import abandon
from monitor.stream.transport import Partition, Record

DELIVERY_SECONDS = 60
_FLUSH_SECONDS = DELIVERY_SECONDS + 10  # Long enough to hear why a record failed.
_MOST_UNSENT_BYTES = 8 << 20  # The client's own buffer has no bound.
_RECORD_BYTES = 200  # What the client keeps for a record, beside its value.


class KafkaReader:
    """A `Reader`."""

    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer

    def seek(self, offsets: Mapping[Partition, int]) -> None:
        with translated():
            self._consumer.assign(named(offsets))
            for partition, offset in offsets.items():
                self._consumer.seek(TopicPartition(*partition), offset)

    def poll(self, timeout: float) -> list[Message]:
        with translated():
            fetched = self._consumer.poll(timeout * 1000)
        return [as_message(record) for records in fetched.values() for record in records]

    def position(self, partition: Partition) -> int:
        return position_of(self._consumer, partition)

    def close(self) -> None:
        quietly(self._consumer.close)


class KafkaWriter:
    """A `Writer`."""

    def __init__(self, producer: Any) -> None:
        self._producer = producer
        self._failures: list[Exception] = []
        self._unsent = 0

    def send(self, record: Record) -> None:
        with translated():
            send(self._producer, record).add_errback(self._failures.append)
            self._unsent += len(record.value or b"") + _RECORD_BYTES
            if self._unsent > _MOST_UNSENT_BYTES:
                self.flush()

    def close(self) -> None:
        try:
            with translated():
                self.flush()
        finally:
            abandon(self._producer)

    def flush(self) -> None:
        self._producer.flush(_FLUSH_SECONDS)
        self._unsent = 0
        if self._failures:
            raise self._failures[0]
