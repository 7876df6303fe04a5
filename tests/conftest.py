import os
import subprocess
import threading
from contextlib import closing

import pytest
from hypothesis import HealthCheck, settings

import monitor
from deploy.broker import local
from monitor.stream.clients.in_process import InProcessReader
from tests.support import gateway
from tests.support.faults import PLANT
from tests.support.needs import lacking
from tests.support.rig import Rig
from tests.support.servers import shared_broker

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A test that uses one of these, even through another fixture, is left out of `make check`.
_SERVER_FIXTURES = {"bootstrap", "browser", "java", "stack"}
# These start first, or one of them would be left running alone at the end.
_LONGEST_FILES = {
    "test_age",
    "test_example",
    "test_faults",
    "test_learning",
    "test_pages",
    "test_pitfalls",
    "test_registry",
    "test_regroup",
    "test_security",
    "test_versions",
    "test_warp",
}


def _client_threads():
    return {
        thread
        for thread in threading.enumerate()
        if thread.name.startswith("kafka-io-") or thread.name.endswith("-network-thread")
    }


@pytest.fixture(autouse=True)
def no_client_left_running():
    """A kafka-python client that outlives its test goes on logging into the tests after it."""
    before = _client_threads()
    yield
    for thread in _client_threads() - before:
        thread.join(20)  # It may be closing.
        assert not thread.is_alive(), f"a Kafka client was left running: {thread.name}"


def _docker_answers():
    try:
        return subprocess.run(["docker", "info"], capture_output=True, timeout=10).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


@pytest.fixture(scope="session")
def java():
    if problem := local.missing_tool():
        lacking(problem)
    return local.java


@pytest.fixture(scope="session")
def bootstrap(tmp_path_factory):
    if given := os.environ.get("BATCHMON_TEST_BOOTSTRAP"):
        yield given
    elif _docker_answers():
        from testcontainers.kafka import KafkaContainer

        container = KafkaContainer("confluentinc/cp-kafka:7.9.0").with_kraft()
        container.with_env("KAFKA_GROUP_MIN_SESSION_TIMEOUT_MS", "1000")
        container.with_env("KAFKA_LOG_RETENTION_CHECK_INTERVAL_MS", "1000")
        container.with_env("KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR", "1")
        container.with_env("KAFKA_TRANSACTION_STATE_LOG_MIN_ISR", "1")
        with container:
            yield container.get_bootstrap_server()
    elif problem := local.missing_tool():
        lacking(f"set BATCHMON_TEST_BOOTSTRAP, start Docker, or {problem}")
    else:
        folder = tmp_path_factory.getbasetemp()
        with shared_broker(folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) as at:
            yield at


@pytest.fixture(scope="session")
def reference_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("reference") / "plant.json"
    monitor.save_reference(monitor.fit(map(PLANT.batch, range(60))).reference, path)
    return path


@pytest.fixture(scope="session")
def gateway_reference(tmp_path_factory):
    path = tmp_path_factory.mktemp("reference") / "gateway.json"
    history = gateway.read(row for number in range(60) for row in gateway.rows_of(number))
    monitor.save_reference(monitor.fit(history.batches).reference, path)
    return path


@pytest.fixture
def rig(request, bootstrap, tmp_path, reference_file):
    client = getattr(request, "param", "kafka-python")
    with closing(Rig(bootstrap, tmp_path, reference_file, client=client)) as made:
        yield made


@pytest.fixture
def no_waiting(monkeypatch):
    """For a daemon on a clock that the test moves: polls of the in-process log return at once."""
    poll = InProcessReader.poll
    monkeypatch.setattr(InProcessReader, "poll", lambda self, timeout: poll(self, 0))


@pytest.fixture
def no_wander_limit(monkeypatch):
    """For plants that are made to wander further than a baseline would otherwise follow."""
    monkeypatch.setattr("monitor.method.auto.tuning.WANDER_LIMIT", 1e9)


@pytest.hookimpl(tryfirst=True)  # Before `-m` chooses by the marker.
def pytest_collection_modifyitems(items):
    for item in items:
        if _SERVER_FIXTURES.intersection(item.fixturenames):
            item.add_marker("server")
    # Files that wait for Kafka take turns with those that compute, so both cores stay busy.
    files = list(dict.fromkeys(item.path for item in items))
    waiting = [path for path in files if path.parent.name == "stream"]
    kinds = waiting, [path for path in files if path not in waiting]
    places = {path: place / len(own) for own in kinds for place, path in enumerate(own)}
    items.sort(key=lambda item: (item.path.stem not in _LONGEST_FILES, places[item.path]))
