"""A client's own limit: consume, and do nothing. It prints a line after every COUNT messages.

Usage: bare.py CLIENT BOOTSTRAP TOPIC COUNT
"""

import gc
import sys
import time
from collections.abc import Callable


def poller(client: str, bootstrap: str, topic: str) -> Callable[[], int]:
    """With the daemon's settings and pauses for fetching and collection, and reading each value."""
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
        max_poll_records=10_000,
    )

    def poll() -> int:
        count = len([r.value for records in plain.poll(50).values() for r in records])
        if 0 < count < 2000:
            time.sleep(0.025)
        return count

    return poll


if __name__ == "__main__":
    poll, count, seen = poller(*sys.argv[1:4]), int(sys.argv[4]), 0
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
    while True:
        seen += poll()
        if seen == count:
            print("done", flush=True)
            seen = 0
