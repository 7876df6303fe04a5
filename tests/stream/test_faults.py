"""Each disturbed run has to publish exactly what `batchmon score` gives for the same batches."""

import json
import signal
import time
from contextlib import closing

from kafka import KafkaAdminClient

from deploy.broker.local import Node
from tests.support.crashing import STEPS
from tests.support.faults import GatewayWorkload, Workload
from tests.support.rig import Rig, both_clients, get, until


@both_clients
def test_kills_at_each_step_of_a_checkpoint_and_at_random(rig):
    plant = Workload(rig, rounds=12)
    for step in STEPS:
        plant.kill_at(step)
    plant.kill_at_random()
    rig.start()
    assert plant.finish().keys() == {"verdict", "early_warning", "drift"}


@both_clients
def test_instances_join_leave_and_freeze_in_mid_batch(rig):
    plant = Workload(rig, rounds=5, seed=1)
    plant.join_and_leave()
    plant.freeze()
    rig.start()
    plant.finish()


@both_clients
def test_kills_amid_a_gateways_troubles_with_regrouping(rig, gateway_reference):
    rig.reference = gateway_reference
    plant = GatewayWorkload(rig, rounds=6)
    plant.kill_at_random()
    plant.kill_at("offsets-sent")
    plant.kill_at("regrouping")
    plant.start()
    assert plant.finish()["verdict"] == 24


def kill_outside_a_commit(node, daemons):
    """A lone broker that dies while it writes a commit's markers may never write the rest."""
    with closing(KafkaAdminClient(bootstrap_servers=node.address)) as admin:
        for daemon in daemons:
            daemon.process.send_signal(signal.SIGSTOP)
        time.sleep(0.2)  # For a request that is on its way.
        preparing = ["PrepareCommit", "PrepareAbort"]
        until(lambda: not any(admin.list_transactions(state_filters=preparing).values()))
        node.kill()
    for daemon in daemons:
        daemon.process.send_signal(signal.SIGCONT)


def test_the_broker_is_absent_at_first_and_later_restarts(java, tmp_path, reference_file):
    node = Node(tmp_path / "kafka")
    rigs = [
        Rig(node.address, tmp_path, reference_file, client=c) for c in ("kafka-python", "confluent")
    ]
    try:
        daemons = [rig.start(idle_timeout=6) for rig in rigs]
        for daemon in daemons:
            until(lambda d=daemon: "Kafka is away" in d.log)
            assert get(f"{daemon.url}/healthz")[0] == 200
            assert get(f"{daemon.url}/readyz")[0] == 503
        time.sleep(4)
        for daemon in daemons:
            assert [json.loads(line)["level"] for line in daemon.log.splitlines()] == [
                "info",
                "warning",
            ]
        node.start()
        for daemon in daemons:
            daemon.ready()
        plants = [Workload(rig, rounds=3, seed=2) for rig in rigs]
        for plant in plants:
            plant.advance(1.5)
        time.sleep(0.3)
        kill_outside_a_commit(node, daemons)
        for daemon in daemons:
            until(lambda d=daemon: get(f"{d.url}/readyz") == (503, "Kafka is away\n"))
        time.sleep(4)  # With the restart, longer than the idle timeout.
        node.start()
        for plant in plants:
            plant.advance(9)
        for plant in plants:
            plant.finish()
    finally:
        for rig in rigs:
            rig.close()
        node.kill()
