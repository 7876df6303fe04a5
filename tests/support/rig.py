"""Daemons as real processes on a real broker, and the means to feed and watch them."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
import uuid
from contextlib import closing, suppress
from http.client import HTTPException
from pathlib import Path

import msgspec
import pytest
from kafka import KafkaProducer
from prometheus_client.parser import text_string_to_metric_families

from deploy.broker.local import free_port
from monitor.core.events import Mark
from monitor.judging.judge import Judge, Route
from monitor.judging.storage import load_reference
from monitor.stream.clients.cluster import KafkaCluster
from monitor.stream.clients.kafka_options import KafkaOptions
from monitor.stream.topics import TopicOptions, Topics, partitions_of
from monitor.stream.transport import Record, Unavailable, scan
from producers.replay import encode, readings_of
from tests.support.processes import Forked

QUICK = {
    "BATCHMON_GRACE": "0.3",
    "BATCHMON_CHECKPOINT_INTERVAL": "0.1",
    "BATCHMON_KAFKA__SESSION_TIMEOUT": "3",
    "BATCHMON_KAFKA__TRANSACTION_TIMEOUT": "4",
}


both_clients = pytest.mark.parametrize("rig", ["kafka-python", "confluent"], indirect=True)


def until(condition, seconds=60, what=""):
    """It is also tried again if Kafka is away, since some runs lose brokers on purpose."""
    deadline = time.monotonic() + seconds
    while True:
        with suppress(Unavailable):
            if result := condition():
                return result
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        time.sleep(0.1)


def get(url):
    """(Status, body), or (0, "") if nothing listens or the server dies in mid-answer."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        try:
            with opener.open(url, timeout=20) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
    except (OSError, HTTPException):
        return 0, ""


def batchmon(*arguments, env=None, cwd=None, timeout=None):
    """Run a command to its end."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        process = Forked(["-m", "monitor", *arguments], os.environ | (env or {}), *outputs, cwd)
        try:
            code = process.wait(timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(process.args, code, *(o.read_text() for o in outputs))


def expected_events(reference, batches, is_good=None):
    """What `batchmon score` gives, by id."""
    history = Judge([Route(load_reference(reference))]).history(batches, is_good)
    return {e.id: json.loads(msgspec.json.encode(e)) for _, events in history for e in events}


def open_transaction(rig, topic, records):
    producer = KafkaProducer(bootstrap_servers=rig.bootstrap, transactional_id=f"x{rig.prefix}")
    producer.init_transactions()
    producer.begin_transaction()
    for key, value in records:
        producer.send(topic, value, key, partition=0)
    producer.flush()
    return producer


def joined_member(cluster, rig):
    member = cluster.member(rig.topics.readings, rig.prefix)
    until(lambda: (member.poll(0.01), member.joined)[1], what="a join between short polls")
    member.settle()
    return member


class Instance:
    def __init__(self, command, env, log, port, is_forked):
        self.url, self._log, self.port = f"http://127.0.0.1:{port}", log, port
        with log.open("ab") as file:
            self.process = (
                Forked(command, env, log, log)
                if is_forked
                else subprocess.Popen([sys.executable, *command], env=env, stdout=file, stderr=file)
            )

    @property
    def log(self):
        return self._log.read_text()

    def ready(self):
        def answers():
            assert self.process.poll() is None, self.log
            return get(f"{self.url}/readyz")[0] == 200

        until(answers, 60, "readiness")
        return self

    def wait_ready_or_dead(self):
        until(lambda: self.process.poll() is not None or get(f"{self.url}/readyz")[0] == 200, 90)

    def partitions(self):
        """How many it owns and has restored."""
        lags = re.findall(r"^batchmon_lag_messages{.*", get(f"{self.url}/metrics")[1], re.MULTILINE)
        is_regrouping = {"--regroup", "sparkplug"} & {*self.process.args}  # The input has lags too.
        return sum('.regrouped"' in line or not is_regrouping for line in lags)

    def metric(self, name, **labels):
        families = text_string_to_metric_families(get(f"{self.url}/metrics")[1])
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self.log


class Rig:
    """Unless it is `quick`, daemons have their usual pace, and start as users start them."""

    def __init__(
        self, bootstrap, folder, reference, partitions=2, client="kafka-python", quick=True
    ):
        self.bootstrap, self.folder, self.reference = bootstrap, folder, reference
        self.prefix, self.client = f"t{uuid.uuid4().hex[:10]}", client
        self.topics = Topics.named(self.prefix, TopicOptions(partitions=partitions))
        self.cluster = KafkaCluster(bootstrap, KafkaOptions())
        self.instances, self.quiet, self._env = [], False, QUICK if quick else {}
        self._is_quick = quick
        self._writer = self._reader = None
        self._read = {}

    def start(self, *flags, program=("-m", "monitor"), port=None, is_fresh=False, **env):
        port = port or free_port()
        command = [*program, "run", "--http", f"127.0.0.1:{port}", *map(str, flags)]
        settings = {
            "bootstrap": self.bootstrap,
            "prefix": self.prefix,
            "reference": self.reference,
            "client": self.client,
            "topics__partitions": self.topics.partitions,
            **env,
        }
        settings = {key: value for key, value in settings.items() if value is not None}
        env = (
            os.environ | self._env | {f"BATCHMON_{k.upper()}": str(v) for k, v in settings.items()}
        )
        log = self.folder / f"{self.prefix}-{len(self.instances)}.log"
        self.instances.append(Instance(command, env, log, port, self._is_quick and not is_fresh))
        return self.instances[-1]

    def send(self, readings, partition=None, stamp=None):
        topic = self.topics.readings[0]
        self.send_records(Record(topic, *encode(r), partition, stamp) for r in readings)

    def send_batches(self, batches, form="values"):
        self.send(reading for batch in batches for reading in readings_of(batch, form))

    def send_records(self, records):
        if self._writer is None:
            self.topics.create_inputs(self.cluster)
            self._writer = self.cluster.writer()
        for record in records:
            self._writer.send(record)
        self._writer.flush()

    def mark_good(self, batches):
        self.topics.create_marks(self.cluster)
        marks = [Mark.of(b.id, b.unit, b.name, "good", None) for b in batches]
        self.send_records(
            Record(self.topics.marks, mark.id.encode(), msgspec.json.encode(mark), 0)
            for mark in marks
        )

    def reconnect(self):
        """Clients remember a deleted topic, and a producer its sequence numbers."""
        for client in (self._writer, self.cluster):
            if client:
                client.close()
        self._writer = None

    def messages(self, kind):
        """All that a read_committed consumer sees of a topic."""
        topic = getattr(self.topics, kind)
        starts, seen = self._read.setdefault(topic, ({}, []))
        try:
            self._reader = self._reader or self.cluster.reader()
            partitions = partitions_of(self.cluster, topic)
            ends = self.cluster.end_offsets(partitions)
            with closing(
                scan(self._reader, dict.fromkeys(partitions, 0) | starts, ends, 10)
            ) as found:
                for message in found:
                    seen.append(message)
                    starts[topic, message.partition] = message.offset + 1
            starts.update(ends)
        except Unavailable:
            pass
        return seen

    def events(self, kind, count=0, seconds=60):
        if count:
            until(lambda: len(self.messages(kind)) >= count, seconds, f"{count} {kind}")
        return [json.loads(message.value) for message in self.messages(kind)]

    def state(self):
        """The keys that compaction would keep, with their values."""
        latest = {(m.partition, m.key): m.value for m in self.messages("state")}
        return {key: value for key, value in latest.items() if value is not None}

    def assert_exactly(self, expected, seconds=60):
        """Each expected event is published once, unchanged, and nothing else is."""
        verdicts = [e for e in expected.values() if e["kind"] == "verdict"]
        alarms = [e for e in expected.values() if e.get("status", "alarm") == "alarm"]
        self.events("verdicts", len(verdicts), seconds)
        time.sleep(1)  # A duplicate would come after.
        for kind, wanted in (("verdicts", verdicts), ("alarms", alarms)):
            found = sorted(self.events(kind), key=lambda event: event["id"])
            odd = [event for event in self.events(kind) if event != expected.get(event["id"])]
            told = [
                (event["summary"], expected.get(event["id"], {}).get("summary"))
                for event in odd[:5]
            ]
            assert found == sorted(wanted, key=lambda event: event["id"]), (kind, len(odd), told)

    def close(self):
        for instance in self.instances:
            instance.kill()
            if not self.quiet:
                print(instance.log[-2000:])
        for client in (self._reader, self._writer, self.cluster):
            if client:
                client.close()
