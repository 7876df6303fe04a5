import time

from prometheus_client import generate_latest

from monitor.observe.metrics import metrics_for
from monitor.observe.server import Access, Server
from monitor.status import DaemonStatus
from producers.plant import Fault
from producers.replay import readings_of
from tests.support.faults import PLANT
from tests.support.in_process import InProcess
from tests.support.rig import get


def test_labels_are_capped_without_hiding_an_alarm_and_go_with_their_partition(reference_file):
    loop = InProcess(reference_file)
    for number in range(5):
        loop.send(readings_of(PLANT.batch(100, [Fault("level", size=9)], unit=f'R"{number}\n')))
    loop.events("verdicts", 5)
    registry = metrics_for(loop.status, most_units=2)
    units = {s.labels["unit"] for m in registry.collect() for s in m.samples if "unit" in s.labels}
    assert len(units - {"(other units)"}) == 2 == len(units) - 1
    assert registry.get_sample_value("batchmon_hidden_units") == 3
    loop.daemon._kafka.member._change = set()
    loop.daemon.turn()
    assert b'unit="' not in generate_latest(registry)
    assert b'partition="' not in generate_latest(registry)


def test_a_stuck_loop_is_unhealthy():
    status = DaemonStatus(alive_until=time.monotonic() + 60)
    with Server(("127.0.0.1", 0), status, metrics_for(status), None, Access("127.0.0.1")) as server:
        assert get(f"{server.url}/healthz")[0] == 200
        status.alive_until = time.monotonic()
        assert get(f"{server.url}/healthz") == (503, "the loop is stuck\n")
        server.shutdown()
