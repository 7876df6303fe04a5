"""Real Apache Kafka nodes (KRaft) on loopback, with Java and Maven and no Docker.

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
JARS = POM.parents[2] / ".cache" / "kafka"
_CLUSTER_ID = "YmF0Y2htb24tbG9jYWwtMQ"


def missing_tool() -> str | None:
    """What to install, if a broker cannot be started here."""
    if not shutil.which("java") or not (_has_jars() or shutil.which("mvn")):
        return "install Java 17 or later and Maven (Debian: default-jre-headless maven)"
    return None


def java(
    main: str, *arguments: object, options: Sequence[str] = (), classes: Path | None = None
) -> list[str]:
    """The command for a class of Kafka's, whose jars are fetched if need be."""
    with POM.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Test workers get here together.
        if not _has_jars():
            shutil.rmtree(JARS, ignore_errors=True)
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={JARS}"]
            subprocess.run(["mvn", "-q", "-B", "-f", str(POM), *goal], check=True)
            shutil.copy(POM, JARS)
    quick = ["-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
    path = os.pathsep.join(map(str, filter(None, [JARS / "*", classes])))
    return ["java", *quick, *options, "-cp", path, main, *map(str, arguments)]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def _has_jars() -> bool:
    return (JARS / POM.name).exists() and (JARS / POM.name).read_bytes() == POM.read_bytes()


class Node:
    """One broker and controller. `voters` gives the controller port of each node, by id."""

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        *,
        number: int = 1,
        voters: Mapping[int, int] | None = None,
        listeners: Mapping[str, int] | None = None,
        settings: Mapping[str, object] | None = None,
        format_options: Sequence[str] = (),
    ) -> None:
        self.port = port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self._folder = folder
        self._running: subprocess.Popen[bytes] | None = None
        voters = voters or {number: free_port()}
        ports = {"PLAINTEXT": self.port, **(listeners or {})}
        public = ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items())
        properties = {
            "process.roles": "broker,controller",
            "node.id": number,
            "controller.quorum.voters": ",".join(f"{n}@127.0.0.1:{p}" for n, p in voters.items()),
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{public},CONTROLLER://127.0.0.1:{voters[number]}",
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
        options = ["format", "-t", _CLUSTER_ID, "-c", self._config, *format_options]
        subprocess.run(java("kafka.tools.StorageTool", *options), check=True, capture_output=True)

    def configure(self, settings: Mapping[str, object]) -> None:
        """From the next start on. None stands for Kafka's own default."""
        self._properties |= settings
        lines = [f"{key}={own}\n" for key, own in self._properties.items() if own is not None]
        self._config.write_text("".join(lines))

    def start(self, wait: bool = True, classes: Path | None = None) -> None:
        with (self._folder / "server.log").open("ab") as log:
            command = java("kafka.Kafka", self._config, classes=classes)
            self._running = subprocess.Popen(command, stdout=log, stderr=log)
        if wait:
            self.wait()

    def wait(self) -> None:
        deadline = time.monotonic() + 90
        while self._running and self._running.poll() is None and time.monotonic() < deadline:
            try:
                with socket.create_connection(("127.0.0.1", self.port), timeout=60) as connection:
                    connection.sendall(bytes.fromhex("0000000a00120000000000010000"))  # ApiVersions
                    if connection.recv(4):
                        return
            except OSError:
                time.sleep(0.1)
        self.kill()
        raise RuntimeError(f"Kafka did not start:\n{(self._folder / 'server.log').read_text()}")

    def signal(self, number: int) -> None:
        assert self._running
        os.kill(self._running.pid, number)

    def kill(self) -> None:
        if self._running:
            self._running.kill()
            self._running.wait()
            self._running = None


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
