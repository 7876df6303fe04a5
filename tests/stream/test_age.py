"""Topics and producers that are months old. `make faults` has the long form."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from deploy.broker.local import Node
from tests.support.aging import BROKER_SETTINGS, AgingPlant, clean_soon, emptied_markers
from tests.support.faults import GatewayWorkload, Workload
from tests.support.rig import Rig, both_clients, until


@both_clients
def test_it_starts_after_the_cleaner_has_emptied_a_dead_instances_marker(rig):
    clean_soon(rig)
    plant = Workload(rig, rounds=8)
    plant.kill_at("records-written")
    daemon = rig.start().ready()
    until(lambda: plant.trickle() or emptied_markers(rig), 120, "the cleaner")
    daemon.stop()
    rig.start().ready()
    plant.finish()


def test_months_and_a_long_shutdown_lose_nothing(java, tmp_path, reference_file, gateway_reference):
    node = Node(tmp_path / "kafka", settings=BROKER_SETTINGS)

    def age(workload, reference, client):
        with closing(Rig(node.address, tmp_path, reference, client=client)) as rig:
            plant = workload(rig, rounds=10)
            aging = AgingPlant(plant)
            plant.mark()
            aging.month("offsets-sent")
            aging.shutdown()
            plant.finish()
            assert plant.counts["records deleted by retention"]
            assert plant.counts["expiries of all transactional and producer ids"]

    plants = (
        (Workload, reference_file, "kafka-python"),
        (Workload, reference_file, "confluent"),
        (GatewayWorkload, gateway_reference, "kafka-python"),
    )
    node.start()
    try:
        with ThreadPoolExecutor(len(plants)) as pool:
            for outcome in [pool.submit(age, *plant) for plant in plants]:
                outcome.result()
    finally:
        node.kill()
