"""Every patch of a client library, and so the reason that kafka-python is pinned.

No other module uses a client's insides. Each patch gives its cause, and has a test that fails
without it. Most are in `test_workarounds.py`; those that take a login or a certain broker to show
are in `test_security.py` and `test_versions.py`.
"""

import logging
from collections.abc import Callable, Iterator, Sequence, Sized
from functools import partial, wraps
from operator import methodcaller
from typing import Any

from kafka.consumer.fetcher import Fetcher
from kafka.net.compat import KafkaNetClient
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport
from kafka.protocol.admin import DescribeClusterResponse
from kafka.record.default_records import DefaultRecord, DefaultRecordBatch
from kafka.record.util import decode_varint

from monitor.stream.clients.failures import LOGIN_ERRORS, quietly

_Method = Callable[..., Any]
Headers = Sequence[tuple[str, bytes | None]]


def _patch(owner: type, name: str) -> Callable[[_Method], _Method]:
    """Replace a method. The patch is given the original first, which stays as `__wrapped__`."""

    def install(patch: _Method) -> _Method:
        original = getattr(owner, name)
        setattr(owner, name, wraps(original)(lambda *a, **k: patch(original, *a, **k)))
        return patch

    return install


# kafka-python: connections and logins.


@_patch(DescribeClusterResponse, "to_dict")
def _with_endpoint_type(to_dict: _Method, response: Any, **options: Any) -> dict[str, Any]:
    """`describe_cluster` removes this field from the answer, but Kafka 2.8 to 3.6 send none."""
    return {"endpoint_type": None, **to_dict(response, **options)}


def api_versions(admin: Any) -> dict[int, tuple[int, int]]:
    """The client's own method raises if the broker knows a request that it does not (Kafka 4.4)."""
    return dict(admin._manager.broker_version_data.api_versions)


@_patch(KafkaTCPTransport, "_sock_recv")
@_patch(KafkaSSLTransport, "_sock_recv")
def _data_before_error(receive: _Method, transport: Any) -> tuple[bytes, Exception | None]:
    """A broker refuses a login and hangs up. If the client reads both at once, it drops the
    refusal, and a wrong password looks like an outage. The next read finds the hang-up again."""
    data, error = receive(transport)
    return data, None if data else error


class _RefusedLogins(logging.Filter):
    """Counts wrong passwords. The client reports one as a time-out; only its log has the cause."""

    count = 0

    def filter(self, record: logging.LogRecord) -> bool:
        self.count += any(isinstance(value, LOGIN_ERRORS) for value in record.args or ())
        return logging.getLogger("kafka").isEnabledFor(record.levelno)


refused_logins = _RefusedLogins()
logging.getLogger("kafka.net.manager").addFilter(refused_logins)
logging.getLogger("kafka.net.manager").setLevel(logging.WARNING)


class NetworkThreads:
    """Notes the network thread of each new client: one that fails to start leaves it running."""

    def __init__(self) -> None:
        self._networks: list[Any] = []

    def start(self, **config: Any) -> Any:
        """To be given to a client as its `kafka_client`."""
        network = KafkaNetClient(**config)
        # The client drops this setting, and a broker would then make a deleted topic again with
        # its own defaults: one partition, and no compaction.
        network.cluster.config["allow_auto_create_topics"] = False
        self._networks.append(network)
        return network

    def forget(self) -> None:
        self._networks.clear()

    def close(self) -> None:
        for network in self._networks:
            quietly(network.close)


# kafka-python: groups and producers.


def see_join_through(consumer: Any) -> None:
    """Call it between polls. If a join was for new partitions, and ended while no poll was waiting,
    the client sees no more reason to join. It would then hold nothing, for good."""
    if consumer._coordinator.rejoining:
        consumer._coordinator.request_rejoin()


def abandon(producer: Any) -> None:
    """Close a producer that may be stuck. Its `close` flushes first, and stops if that fails."""
    producer._sender.force_close()
    quietly(lambda: producer.close(0))


# kafka-python: fetching.


@_patch(Fetcher.PartitionRecords, "_contains_abort_marker")
def _allow_empty_markers(contains_marker: _Method, records: Any, batch: Any) -> bool:
    """The log cleaner keeps a producer's last transaction marker as a control batch with no
    record (KAFKA-7467). The client raises on it, so the partition could never be read again."""
    return bool(batch.records_count and contains_marker(records, batch))


class _AnyText(bytearray):
    """Bytes whose slices decode, whatever they hold."""

    def __getitem__(self, place: Any) -> Any:
        part = super().__getitem__(place)
        return _AnyText(part) if isinstance(place, slice) else part

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


@_patch(DefaultRecordBatch, "_read_msg")
def _drop_unreadable_headers(read_record: _Method, batch: Any) -> Any:
    """Kafka accepts a header name that is not UTF-8, but the client takes the batch for corrupt
    and never gets past it. The record is read without headers, as with confluent-kafka."""
    try:
        return read_record(batch)
    except UnicodeDecodeError:
        buffer, start = batch._buffer, batch._pos
        size, body = decode_varint(buffer, start)
        batch._buffer, batch._pos = _AnyText(buffer[start : body + size]), 0
        try:
            record = read_record(batch)
        finally:
            batch._buffer, batch._pos = buffer, body + size
        record.headers.clear()
        return record


class WholeBatch(DefaultRecordBatch):  # type: ignore[misc]
    """To the client, it is a batch of one record: its last, with the batch in a list as value."""

    __slots__ = ()

    def __iter__(self) -> Iterator[Any]:
        yield DefaultRecord(0, self.last_offset, 0, 0, None, [self], [])

    def uncompressed(self) -> tuple[bytes, int]:
        """(Its bytes, where the records start in them)."""
        self._maybe_uncompress()
        return bytes(self._buffer), self._pos

    def headers_at(self, start: int) -> Headers:
        self._pos: int = start  # type: ignore[misc]
        return list(self._read_msg().headers)


class _WholeBatches:
    """Stands in for the client's `MemoryRecords`."""

    def __init__(self, records: Any) -> None:
        self._records = records

    def next_batch(self) -> Any:
        batch = self._records.next_batch()
        if isinstance(batch, DefaultRecordBatch):
            batch.__class__ = WholeBatch
        return batch


# Given a `WholeBatch`, or one record of an older format, and the first offset that is wanted.
Unpack = Callable[[Any, int], Sized]


class BatchwiseRecords(Fetcher.PartitionRecords):  # type: ignore[misc]
    """One partition's part of the answer to a fetch."""

    def __init__(
        self, unpack: Unpack, fetch_offset: int, partition: Any, records: Any, **options: Any
    ) -> None:
        super().__init__(fetch_offset, partition, _WholeBatches(records), **options)
        self._unpack = unpack

    def take(self, count: int) -> list[Any]:
        """Whole batches. Each stands once for each of its records, since the client counts them."""
        taken: list[Sized] = []
        while self and len(taken) < count:
            before = self.next_fetch_offset  # type: ignore[has-type]
            try:
                for record in super().take(1):
                    is_batch = isinstance(record.value, list)
                    batch = self._unpack(record.value[0] if is_batch else record, before)
                    taken += [batch] * len(batch)
            except Exception as error:
                # The position must not pass what was not handed over.
                self.next_fetch_offset, self._next_inline_exception = before, error
                if not taken:
                    self.drain()
                    raise
                break
        return taken


def poll_whole_batches(consumer: Any, unpack: Unpack) -> None:
    """The client's loop over a batch's records costs as much as all of our work, so `poll` is
    made to return what `unpack` gives. The client still fetches, checks the checksums, skips
    aborted transactions and keeps the position."""
    consumer._fetcher.PartitionRecords = partial(BatchwiseRecords, unpack)


# confluent-kafka.

_headers_of = methodcaller("headers")


def confluent_headers(message: Any) -> Headers:
    """If a name is not UTF-8, `headers` returns a broken list and leaves its error pending.

    Python's optimised method calls do not look for that, so the error would surface in some later
    call. `methodcaller` does look. The message keeps the broken list, so it is given another.
    """
    try:
        return _headers_of(message) or ()
    except (UnicodeError, SystemError):
        message.set_headers([])
        return ()
