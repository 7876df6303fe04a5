"""The tests' broker, small HTTP servers, certificates for them, and a real schema registry."""

import fcntl
import json
import os
import shutil
import signal
import ssl
import subprocess
import tarfile
import tempfile
import threading
import urllib.request
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from deploy.broker.local import CACHE, Node, free_port
from tests.support.needs import tool
from tests.support.rig import get, until

APICURIO = "2.3.1.Final"
# So that a test whose records are old enough to be deleted fails every time, and not now and then.
_DILIGENT = {
    "log.initial.task.delay.ms": 0,
    "log.retention.check.interval.ms": 1000,
    "log.cleaner.backoff.ms": 1000,
}


@contextmanager
def shared_broker(folder):
    """Gives its address. The first of the tests' workers starts it, and the last one stops it."""
    note = folder / "broker"
    with (folder / "turn.lock").open("w") as turn, (folder / "users.lock").open("w") as users:
        fcntl.flock(turn, fcntl.LOCK_EX)
        if not note.exists():
            node = Node(Path(tempfile.mkdtemp(prefix="kafka", dir=folder)), settings=_DILIGENT)
            node.start()
            note.write_text(f"{node.address} {node.pid}")
        address, pid = note.read_text().split()
        fcntl.flock(users, fcntl.LOCK_SH)
        fcntl.flock(turn, fcntl.LOCK_UN)
        try:
            yield address
        finally:
            fcntl.flock(turn, fcntl.LOCK_EX)
            with suppress(BlockingIOError):
                fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
                note.unlink()
                os.kill(int(pid), signal.SIGKILL)


def make_certificates(folder, is_plain=False):
    """An authority `ca` with a `broker` and a `client`, and a `stranger` that signed neither.

    A plain authority is one as `openssl req -x509` makes it, which does not say what it may sign.
    """

    def openssl(command):
        subprocess.run(
            [tool("openssl"), *command.split()], cwd=folder, check=True, capture_output=True
        )

    key = "req -x509 -days 2 -newkey rsa:2048 -nodes"
    signing = "" if is_plain else "-addext keyUsage=critical,keyCertSign"
    for name in ("ca", "stranger"):
        openssl(f"{key} -subj /CN={name} {signing} -keyout {name}.key -out {name}.pem")
    for name in ("broker", "client"):
        openssl(
            f"{key} -subj /CN={name} -keyout {name}.key -out {name}.pem -CA ca.pem -CAkey ca.key "
            "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        )
    both = (folder / "broker.key").read_text() + (folder / "broker.pem").read_text()
    (folder / "keystore.pem").write_text(both)


@contextmanager
def http_server(answer, certificates=None):
    """Gives its URL. `answer(path, headers, body)` returns a status and a text."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
            status, text = answer(self.path, self.headers, body)
            self.send_response(status)
            self.send_header("Content-Length", str(len(text.encode())))
            self.end_headers()
            self.wfile.write(text.encode())

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if certificates:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificates / "keystore.pem")
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"{'https' if certificates else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def apicurio(folder):
    """Gives the URL of its Confluent API."""
    port = free_port()
    options = ["-Xmx400m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
    options += ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    with (folder / "registry.log").open("wb") as log:
        command = [tool("java"), *options, "-jar", _apicurio_jar()]
        process = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)
    try:
        url = f"http://127.0.0.1:{port}/apis/ccompat/v6"
        until(lambda: get(f"{url}/subjects")[0] == 200, 120, "the schema registry")
        yield url
    finally:
        process.kill()
        process.wait()


def register(url, subject, schema, kind="AVRO", references=()):
    """Returns the five bytes that frame a message of this schema."""
    text = schema if isinstance(schema, str) else json.dumps(schema)
    body = json.dumps({"schema": text, "schemaType": kind, "references": references}).encode()
    headers = {"Content-Type": "application/vnd.schemaregistry.v1+json"}
    request = urllib.request.Request(f"{url}/subjects/{subject}/versions", body, headers)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        return json.load(response)["id"].to_bytes(5)


def _apicurio_jar():
    home = CACHE / f"apicurio-{APICURIO}"
    if not home.exists():
        partial = home.with_name("apicurio-partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{APICURIO}:tar.gz:all"
        goal = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy"
        command = [tool("mvn"), "-q", "-B", goal, artifact, f"-DoutputDirectory={partial}"]
        subprocess.run(command, check=True, cwd=partial)
        (archive,) = partial.glob("*.tar.gz")
        with tarfile.open(archive) as packed:
            packed.extractall(partial)
        archive.unlink()
        partial.rename(home)
    return next(home.glob("*-runner.jar"))
