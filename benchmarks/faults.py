"""The long fault run: `make faults`. It fails unless every event comes exactly once."""

import argparse
import tempfile
import time
from contextlib import closing
from itertools import cycle
from pathlib import Path
from typing import Any

from kafka import KafkaAdminClient

from deploy.broker.local import Node, free_port
from monitor import fit, save_reference
from tests.support import gateway
from tests.support.crashing import REGROUPING, STEPS
from tests.support.faults import PLANT, GatewayWorkload, Workload
from tests.support.rig import Rig


def disturb(address: str, folder: Path, client: str, kills: int, seed: int) -> None:
    with closing(Rig(address, folder, folder / "plant.json", client=client)) as rig:
        plant, steps = Workload(rig, rounds=kills + 10, seed=seed), cycle(STEPS)
        for kill in range(kills):
            if kill % 2:
                plant.kill_at(next(steps))
            else:
                plant.kill_at_random()
            if kill % 25 == 12:
                plant.join_and_leave()
                plant.freeze()
        rig.start()
        report(client, plant)


def disturb_a_gateway(address: str, folder: Path, client: str, kills: int, seed: int) -> None:
    with closing(Rig(address, folder, folder / "gateway.json", client=client)) as rig:
        plant, steps = (
            GatewayWorkload(rig, rounds=kills + 6, seed=seed),
            cycle([REGROUPING, *STEPS]),
        )
        plant.join_and_leave()
        for kill in range(kills):
            if kill % 2:
                plant.kill_at(next(steps))
            else:
                plant.kill_at_random()
        plant.start()
        report(f"{client}, a gateway", plant)


def lose_leaders(folder: Path, clients: list[str], seed: int) -> None:
    """Each of three nodes is killed in turn, so every leader and coordinator is lost once."""
    voters = {number: free_port() for number in (1, 2, 3)}
    nodes = [Node(folder / f"node{number}", number=number, voters=voters) for number in voters]
    address = ",".join(node.address for node in nodes)
    rigs = [Rig(address, folder, folder / "plant.json", client=client) for client in clients]
    try:
        for node in nodes:
            node.start(wait=False)
        for node in nodes:
            node.wait()
        wait_in_sync(address)
        plants = [Workload(rig, rounds=9, seed=seed) for rig in rigs]
        for rig in rigs:
            rig.start().ready()
        for node in nodes:
            for plant in plants:
                plant.advance(1.2)
            node.kill()
            for plant in plants:
                plant.advance(1.2)
                plant.counts["nodes of three killed"] += 1
            node.start()
            wait_in_sync(address)
        for client, plant in zip(clients, plants, strict=True):
            report(f"{client}, three nodes", plant)
    finally:
        for rig in rigs:
            rig.close()
        for node in nodes:
            node.kill()


def wait_in_sync(address: str) -> None:
    with closing(KafkaAdminClient(bootstrap_servers=address.split(","))) as admin:
        for _ in range(120):
            partitions = [p for topic in admin.describe_topics() for p in topic["partitions"]]
            if len(admin.describe_cluster()["brokers"]) == 3 and all(
                len(partition["isr_nodes"]) == 3 for partition in partitions
            ):
                return
            time.sleep(0.5)
    raise RuntimeError("the replicas did not catch up")


def report(name: str, plant: Any) -> None:
    events = plant.finish()
    plant.rig.quiet = True
    print(f"{name}: {dict(plant.counts)}; each exactly once: {dict(events)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50, help="for each client")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--client", action="append", choices=["kafka-python", "confluent"])
    chosen = parser.parse_args()
    clients = chosen.client or ["kafka-python", "confluent"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_reference(fit(map(PLANT.batch, range(60))).reference, folder / "plant.json")
        history = gateway.read(row for number in range(60) for row in gateway.rows_of(number))
        save_reference(fit(history.batches).reference, folder / "gateway.json")
        lose_leaders(folder, clients, chosen.seed)
        node = Node(folder / "single")
        node.start()
        try:
            for client in clients:
                disturb(node.address, folder, client, chosen.kills, chosen.seed)
                disturb_a_gateway(node.address, folder, client, chosen.kills // 4, chosen.seed)
        finally:
            node.kill()


if __name__ == "__main__":
    main()
