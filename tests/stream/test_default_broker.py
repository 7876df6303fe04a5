"""A broker as it comes, and as a managed service restricts it. Nothing here is sped up."""

import json
import re
import subprocess
from contextlib import closing

import pytest

from deploy.broker.local import Node, java
from producers.plant import Fault
from tests.support.faults import PLANT
from tests.support.rig import Rig, expected_events, get

DEFAULTS = dict.fromkeys(
    [
        "transaction.state.log.replication.factor",
        "transaction.state.log.min.isr",
        "offsets.topic.replication.factor",
        "transaction.abort.timed.out.transaction.cleanup.interval.ms",
        "group.min.session.timeout.ms",
        "group.initial.rebalance.delay.ms",
    ]
)
# It allows what MSK Serverless does.
POLICY = """
import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

public class FewSettings implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        String allowed = "cleanup.policy|compression.type|max.message.*|message.time.*|retention.*";
        for (String name : request.configs().keySet())
            if (!request.topic().startsWith("__") && !name.matches(allowed))
                throw new PolicyViolationException(name + " cannot be set");
    }
    public void configure(Map<String, ?> settings) {}
    public void close() {}
}
"""


def only_error(instance):
    """The last line of a daemon that has stopped, having said nothing else of note."""
    assert instance.process.wait(60) == 2, instance.log
    *logged, error = instance.log.splitlines()
    warnings = [entry for entry in map(json.loads, logged) if entry["level"] != "info"]
    assert all("input topic" in entry["message"] for entry in warnings), warnings
    return error


@pytest.fixture(scope="module")
def first_run(java, tmp_path_factory, reference_file):
    """The broker, and what the daemon said before the broker's settings were mended as it asked."""
    folder = tmp_path_factory.mktemp("default")
    node = Node(folder / "kafka", settings=DEFAULTS)
    node.start()
    try:
        with closing(Rig(node.address, folder, reference_file, quick=False)) as rig:
            daemon = rig.start()
            compile_policy(folder)
            error = only_error(daemon)
        node.kill()
        node.configure(dict(word.strip(",").split("=") for word in error.split() if "=" in word))
        node.configure(
            {
                "create.topic.policy.class.name": "FewSettings",
                "log.message.timestamp.type": "LogAppendTime",
            }
        )
        node.start(classes=folder)
        yield node, error
    finally:
        node.kill()


def compile_policy(folder):
    (folder / "FewSettings.java").write_text(POLICY)
    command = java("com.sun.tools.javac.Main", "-proc:none", folder / "FewSettings.java")
    subprocess.run(command, check=True)


@pytest.fixture(params=["kafka-python", "confluent"])
def plain(request, first_run, tmp_path, reference_file):
    with closing(
        Rig(first_run[0].address, tmp_path, reference_file, client=request.param, quick=False)
    ) as rig:
        yield rig


def test_a_single_broker_with_defaults_gets_one_message_with_the_fix(first_run):
    assert "needs 3 brokers for its own topics, and has 1" in first_run[1]
    assert "transaction.state.log.replication.factor=1" in first_run[1]


def test_verdicts_and_their_trajectories_come_through(plain):
    tuning = {"kafka__kafka_python__linger_ms": 5, "kafka__confluent__linger_ms": 5}
    daemon = plain.start(kafka__topic_settings__compression_type="zstd", **tuning).ready()
    batches = [PLANT.batch(n, [Fault("shape", size=9)] * (n == 103)) for n in range(100, 120)]
    plain.send_batches(batches)
    plain.assert_exactly(expected_events(plain.reference, batches))

    state, verdicts = map(plain.cluster.settings, (plain.topics.state, plain.topics.verdicts))
    assert (state["cleanup.policy"], state["compression.type"]) == ("compact", "zstd")
    assert int(verdicts["retention.ms"]) == 30 * 86_400_000
    for batch in batches:
        page = get(f"{daemon.url}/batch?id={batch.id}")[1]
        assert set(re.findall(r"<figcaption>(\w+)</", page)) == set(batch.sensors), batch.name


def test_a_permanent_refusal_is_one_message_with_the_fix(plain):
    cases = [
        ({"kafka__transaction_timeout": 1000}, "transaction.max.timeout.ms"),
        ({"kafka__session_timeout": 5}, "group.min.session.timeout.ms"),
        ({"kafka__topic_settings__max_message_bytes": 200}, "set max.message.bytes"),
    ]
    if plain.client == "confluent":
        cases += [
            ({"kafka__session_timeout": 400}, "session_timeout of at most 300 s"),
            ({"kafka__confluent__lingers": 1}, 'No such configuration property: "lingers"'),
        ]
    else:
        cases += [
            ({"kafka__topic_settings__segment_ms": 60_000}, "segment.ms cannot be set"),
            ({"kafka__kafka_python__heartbeat_interval_ms": 30_000}, "[kafka.kafka_python]"),
        ]
    plain.send_batches([PLANT.batch(100)])
    shared = {"topics__readings": plain.topics.readings[0]}
    daemons = [
        plain.start(prefix=f"{plain.prefix}{n}", **shared, **env)
        for n, (env, _) in enumerate(cases)
    ]
    for daemon, (_, said) in zip(daemons, cases, strict=True):
        assert said in only_error(daemon)
