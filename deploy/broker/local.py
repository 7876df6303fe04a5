"""Real Apache Kafka nodes on loopback, with Java and Maven and no Docker.

`make broker` runs this file. The tests and benchmarks import it.
"""

import fcntl
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

POM = Path(__file__).with_name("pom.xml")
CACHE = POM.parents[2] / ".cache"
NEWEST = "4.4.0"
_FIRST_WITHOUT_ZOOKEEPER = 3, 3
_CLUSTER_ID = "YmF0Y2htb24tbG9jYWwtMQ"
_QUICK_START = ("-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")


def missing_tool() -> str | None:
    """What to install, if a broker cannot be started here."""
    if not shutil.which("java") or not (_has_jars(NEWEST) or shutil.which("mvn")):
        return "install Java 17 or later and Maven (Debian: default-jre-headless maven)"
    return None


def java(
    main: str, *arguments: object, classes: Path | None = None, version: str = NEWEST
) -> list[str]:
    """The command for a class of Kafka's, whose jars are fetched if need be."""
    jars = _jars(version)
    with POM.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Test workers get here together.
        if not _has_jars(version):
            shutil.rmtree(jars, ignore_errors=True)
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={jars}"]
            maven = ["mvn", "-q", "-B", "-f", str(POM), f"-Dkafka.version={version}", *goal]
            environment = {"MAVEN_OPTS": " ".join(_QUICK_START), **os.environ}
            subprocess.run(maven, check=True, env=environment)
            shutil.copy(POM, jars)
    path = os.pathsep.join(map(str, filter(None, [jars / "*", classes])))
    return ["java", *_QUICK_START, "-cp", path, main, *map(str, arguments)]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def _jars(version: str) -> Path:
    return CACHE / f"kafka-{version}"


def _has_jars(version: str) -> bool:
    fetched_with = _jars(version) / POM.name
    return fetched_with.exists() and fetched_with.read_bytes() == POM.read_bytes()


def _write_properties(path: Path, properties: Mapping[str, object]) -> None:
    path.write_text("".join(f"{k}={v}\n" for k, v in properties.items() if v is not None))


class Node:
    """One broker and controller. `voters` gives the controller port of each node, by id.

    A version from before KRaft runs alone, with a ZooKeeper of its own.
    """

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        *,
        version: str = NEWEST,
        number: int = 1,
        voters: Mapping[int, int] | None = None,
        listeners: Mapping[str, int] | None = None,
        settings: Mapping[str, object] | None = None,
        format_options: Sequence[str] = (),
    ) -> None:
        self.port = port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self._folder, self._version = folder, version
        self._running: list[subprocess.Popen[bytes]] = []  # The broker comes last.
        voters = voters or {number: free_port()}
        ports = {"PLAINTEXT": self.port, **(listeners or {})}
        public = ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items())
        self._has_zookeeper = tuple(map(int, version.split("."))) < _FIRST_WITHOUT_ZOOKEEPER
        with_zookeeper = {
            "zookeeper.connect": f"127.0.0.1:{voters[number]}",
            "zookeeper.connection.timeout.ms": 90_000,  # They are started together.
            "listeners": public,
        }
        with_kraft = {
            "process.roles": "broker,controller",
            "node.id": number,
            "controller.quorum.voters": ",".join(f"{n}@127.0.0.1:{p}" for n, p in voters.items()),
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{public},CONTROLLER://127.0.0.1:{voters[number]}",
        }
        properties = {
            **(with_zookeeper if self._has_zookeeper else with_kraft),
            "advertised.listeners": public,
            "listener.security.protocol.map": ",".join(
                ["CONTROLLER:PLAINTEXT", *(f"{name}:{name}" for name in ports)]
            ),
            "log.dirs": folder / "data",
            "offsets.topic.replication.factor": len(voters),
            "offsets.topic.num.partitions": 3,
            "transaction.state.log.replication.factor": len(voters),
            "transaction.state.log.min.isr": min(len(voters), 2),
            "transaction.state.log.num.partitions": 3,
            # So that a killed daemon's work is taken over in seconds.
            "transaction.abort.timed.out.transaction.cleanup.interval.ms": 500,
            "group.min.session.timeout.ms": 1000,
            "group.initial.rebalance.delay.ms": 0,
            **(settings or {}),
        }
        folder.mkdir(parents=True, exist_ok=True)
        self._config = folder / "server.properties"
        self._properties: dict[str, object] = {}
        self.configure(properties)
        if self._has_zookeeper:
            zookeeper = {
                "dataDir": folder / "zookeeper",
                "clientPortAddress": "127.0.0.1",
                "clientPort": voters[number],
                "admin.enableServer": "false",
                "forceSync": "no",
            }
            _write_properties(folder / "zookeeper.properties", zookeeper)
        else:
            options = ["format", "-t", _CLUSTER_ID, "-c", self._config, *format_options]
            command = java("kafka.tools.StorageTool", *options, version=version)
            subprocess.run(command, check=True, capture_output=True)

    def configure(self, settings: Mapping[str, object]) -> None:
        """From the next start on. None stands for Kafka's own default."""
        self._properties |= settings
        _write_properties(self._config, self._properties)

    def start(self, wait: bool = True, classes: Path | None = None) -> None:
        programs = [("kafka.Kafka", self._config)]
        if self._has_zookeeper:
            zookeeper = "org.apache.zookeeper.server.ZooKeeperServerMain"
            programs.insert(0, (zookeeper, self._folder / "zookeeper.properties"))
        with (self._folder / "server.log").open("ab") as log:
            for program, config in programs:
                command = java(program, config, classes=classes, version=self._version)
                self._running.append(subprocess.Popen(command, stdout=log, stderr=log))
        if wait:
            self.wait()

    def wait(self) -> None:
        deadline = time.monotonic() + 90
        while self._running and self._running[-1].poll() is None and time.monotonic() < deadline:
            try:
                with socket.create_connection(("127.0.0.1", self.port), timeout=60) as connection:
                    connection.sendall(bytes.fromhex("0000000a00120000000000010000"))  # ApiVersions
                    if connection.recv(4):
                        return
            except OSError:
                time.sleep(0.1)
        self.kill()
        raise RuntimeError(f"Kafka did not start:\n{(self._folder / 'server.log').read_text()}")

    @property
    def pid(self) -> int:
        return self._running[-1].pid

    def signal(self, number: int) -> None:
        os.kill(self.pid, number)

    def kill(self) -> None:
        while self._running:
            process = self._running.pop()
            process.kill()
            process.wait()


def main() -> None:
    if problem := missing_tool():
        sys.exit(f"cannot start Kafka: {problem}")
    try:
        socket.create_server(("127.0.0.1", 9092)).close()
    except OSError:
        sys.exit("127.0.0.1:9092 is in use: is a broker running already?")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="batchmon-kafka-") as folder:
        node = Node(Path(folder), 9092)
        try:
            node.start()
            print(f"Kafka is at {node.address}. Ctrl-C stops it and deletes its data.", flush=True)
            signal.pause()
        except KeyboardInterrupt:
            pass
        finally:
            node.kill()


if __name__ == "__main__":
    main()
