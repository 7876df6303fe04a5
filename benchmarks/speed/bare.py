"""A client's own limit: consume, and do nothing. Prints messages a CPU-second.

Usage: bare.py CLIENT BOOTSTRAP TOPIC COUNT
"""

import gc
import sys
import time
from collections.abc import Callable


def poller(client: str, bootstrap: str, topic: str) -> Callable[[], int]:
    """With the daemon's settings for fetching, checksums and collection, and reading each value."""
    if client == "confluent":
        from confluent_kafka import Consumer

        settings = {"auto.offset.reset": "earliest", "fetch.queue.backoff.ms": 10}
        fast = Consumer({"bootstrap.servers": bootstrap, "group.id": f"{topic}.bare", **settings})
        fast.subscribe([topic])
        return lambda: len([message.value() for message in fast.consume(10_000, 0.05)])
    from kafka import KafkaConsumer

    plain = KafkaConsumer(
        topic,
        bootstrap_servers=bootstrap,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
        metrics_enabled=False,
        max_poll_records=4000,
    )
    return lambda: len([r.value for records in plain.poll(50).values() for r in records])


if __name__ == "__main__":
    poll, total = poller(*sys.argv[1:4]), int(sys.argv[4])
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
    began, seen = time.process_time(), 0
    while seen < total:
        seen += poll()
    print(total / (time.process_time() - began))
