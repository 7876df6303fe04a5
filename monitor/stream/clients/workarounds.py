"""Where kafka-python needs mending past its public API. With `record_batches`, why it is pinned."""

import logging
from collections.abc import Callable
from typing import Any

from kafka.net.compat import KafkaNetClient
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport

from monitor.stream.clients.deadlines import quietly
from monitor.stream.clients.errors import LOGIN_ERRORS

_Receive = Callable[[Any], tuple[bytes, Exception | None]]


def abandon(producer: Any) -> None:
    """Close a producer that may be stuck. Its `close` flushes first, and stops if that fails."""
    producer._sender.force_close()
    quietly(lambda: producer.close(0))


def see_join_through(consumer: Any) -> None:
    """Call it between polls. If a join was for new partitions, and ended while no poll was waiting,
    the client sees no more reason to join. It would then hold nothing, for good."""
    if consumer._coordinator.rejoining:
        consumer._coordinator.request_rejoin()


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


class _RefusedLogins(logging.Filter):
    """Counts wrong passwords. The client reports one as a time-out; only its log has the cause."""

    count = 0

    def filter(self, record: logging.LogRecord) -> bool:
        self.count += any(isinstance(value, LOGIN_ERRORS) for value in record.args or ())
        return logging.getLogger("kafka").isEnabledFor(record.levelno)


def _data_before_error(receive: _Receive) -> _Receive:
    """A broker refuses a login and hangs up. If the client reads both at once, it drops the
    refusal, and a wrong password looks like an outage. The next read finds the hang-up again."""

    def mended(transport: Any) -> tuple[bytes, Exception | None]:
        data, error = receive(transport)
        return data, None if data else error

    return mended


KafkaTCPTransport._sock_recv = _data_before_error(KafkaTCPTransport._sock_recv)
KafkaSSLTransport._sock_recv = _data_before_error(KafkaSSLTransport._sock_recv)
refused_logins = _RefusedLogins()
logging.getLogger("kafka.net.manager").addFilter(refused_logins)
logging.getLogger("kafka.net.manager").setLevel(logging.WARNING)
