"""Gets messages into Kafka, at once or at a steady rate, and watches for the verdicts."""

import json
import time
from collections.abc import Iterable, Iterator, Sequence

from confluent_kafka import Consumer, Producer, TopicPartition

from benchmarks.speed.forms import Keyed

_LINGER_MS = 5  # As the Java and librdkafka producers have it by default.
_MOST_UNSENT = 50_000  # The producer's queue holds twice as many.
_PATIENCE = 300.0  # Seconds without a verdict, after which a run has failed.


class Sender:
    def __init__(self, bootstrap: str, topic: str) -> None:
        settings = {"enable.idempotence": True, "linger.ms": _LINGER_MS}
        self._producer = Producer({"bootstrap.servers": bootstrap, **settings})
        self._topic = topic

    def at_once(self, messages: Iterable[Keyed]) -> None:
        for count, (key, value) in enumerate(messages, 1):
            self._producer.produce(self._topic, value, key)
            if not count % _MOST_UNSENT:
                self._producer.flush()
        self._producer.flush()

    def paced(self, messages: Sequence[Keyed], rate: float) -> Iterator[Sequence[Keyed]]:
        """Yields what it has just sent, every few milliseconds."""
        began, sent = time.monotonic(), 0
        while sent < len(messages):
            due = messages[sent : min(int((time.monotonic() - began) * rate), sent + _MOST_UNSENT)]
            for key, value in due:
                self._producer.produce(self._topic, value, key)
            sent += len(due)
            self._producer.poll(0)
            yield due
            time.sleep(_LINGER_MS / 1000)
        self._producer.flush()


class Verdicts:
    """Reads them from their topic, since asking the daemon would add to its CPU time."""

    def __init__(self, bootstrap: str, topic: str) -> None:
        settings = {"group.id": f"{topic}.watch", "fetch.wait.max.ms": 10}
        self._consumer = Consumer({"bootstrap.servers": bootstrap, **settings})
        self._consumer.assign([TopicPartition(topic, 0, 0)])
        self.arrivals: dict[tuple[str, str], float] = {}  # By unit and batch.

    def read(self, seconds: float = 0.0) -> int:
        """Returns how many have come."""
        messages = self._consumer.consume(1000, seconds)
        for message in messages:
            verdict = json.loads(message.value() or b"")
            assert verdict["status"] != "unscored", verdict["summary"]
            self.arrivals[verdict["unit"], verdict["batch"]] = time.monotonic()
        return len(messages)

    def wait_for(self, total: int, step: float = 0.05) -> None:
        deadline = time.monotonic() + _PATIENCE
        while len(self.arrivals) < total:
            if self.read(step):
                deadline = time.monotonic() + _PATIENCE
            assert time.monotonic() < deadline, f"only {len(self.arrivals)} of {total} verdicts"

    def close(self) -> None:
        self._consumer.close()
