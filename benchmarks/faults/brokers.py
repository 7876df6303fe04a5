"""A cluster of three nodes, which are killed in turn."""

import time
from contextlib import closing, suppress
from itertools import cycle
from pathlib import Path

from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from deploy.broker.local import Node, free_port

_DOWN_SECONDS = 12  # Long enough for the others to take over all that it led.
_PATIENCE = 300.0


class Brokers:
    def __init__(self, folder: Path) -> None:
        voters = {number: free_port() for number in (1, 2, 3)}
        self._nodes = [Node(folder / f"node{n}", number=n, voters=voters) for n in voters]
        self._victims = cycle(self._nodes)
        self.address = ",".join(node.address for node in self._nodes)

    def start(self) -> None:
        for node in self._nodes:
            node.start(wait=False)
        for node in self._nodes:
            node.wait()
        self._wait_in_sync()

    def lose_one(self) -> None:
        node = next(self._victims)
        node.kill()
        time.sleep(_DOWN_SECONDS)
        node.start()
        self._wait_in_sync()

    def close(self) -> None:
        for node in self._nodes:
            node.kill()

    def _wait_in_sync(self) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not self._is_in_sync():
            assert time.monotonic() < deadline, "the replicas did not catch up"
            time.sleep(1)

    def _is_in_sync(self) -> bool:
        servers = self.address.split(",")
        with suppress(KafkaError), closing(KafkaAdminClient(bootstrap_servers=servers)) as admin:
            partitions = [p for topic in admin.describe_topics() for p in topic["partitions"]]
            has_all = len(admin.describe_cluster()["brokers"]) == len(self._nodes)
            return has_all and all(len(p["isr_nodes"]) == len(self._nodes) for p in partitions)
        return False
