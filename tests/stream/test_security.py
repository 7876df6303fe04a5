"""TLS, SASL and the least ACLs, on a broker that demands them."""

import json
import subprocess
from contextlib import closing

import pytest

from deploy.broker.local import Node, free_port, java
from tests.support.faults import PLANT
from tests.support.needs import tool
from tests.support.rig import Rig, batchmon, expected_events

PASSWORD = "correct-horse"


def make_certificates(folder):
    def openssl(command):
        subprocess.run(
            [tool("openssl"), *command.split()], cwd=folder, check=True, capture_output=True
        )

    key = "req -x509 -days 2 -newkey rsa:2048 -nodes"
    signing = "-addext keyUsage=critical,keyCertSign"
    for name in ("ca", "stranger"):
        openssl(f"{key} -subj /CN={name} {signing} -keyout {name}.key -out {name}.pem")
    for name in ("broker", "client"):
        openssl(
            f"{key} -subj /CN={name} -keyout {name}.key -out {name}.pem -CA ca.pem -CAkey ca.key "
            "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        )
    both = (folder / "broker.key").read_text() + (folder / "broker.pem").read_text()
    (folder / "keystore.pem").write_text(both)
    (folder / "password").write_text(PASSWORD + "\n")


@pytest.fixture(scope="module")
def locked(java, tmp_path_factory):
    folder = tmp_path_factory.mktemp("locked")
    make_certificates(folder)
    ports = {"SSL": free_port(), "SASL_SSL": free_port(), "SASL_PLAINTEXT": free_port()}
    login = "org.apache.kafka.common.security.{} required {};"
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "keystore.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:CN=client;User:admin",
    }
    for listener in ("sasl_ssl", "sasl_plaintext"):
        users = f'user_admin="{PASSWORD}" user_nobody="{PASSWORD}"'
        settings[f"listener.name.{listener}.plain.sasl.jaas.config"] = login.format(
            "plain.PlainLoginModule", users
        )
        settings[f"listener.name.{listener}.scram-sha-512.sasl.jaas.config"] = login.format(
            "scram.ScramLoginModule", ""
        )
    scram = ["--add-scram", f"SCRAM-SHA-512=[name=least,password={PASSWORD}]"]
    node = Node(folder / "kafka", listeners=ports, settings=settings, format_options=scram)
    node.start()
    try:
        grant_least(node.address)
        yield node, {name: f"127.0.0.1:{port}" for name, port in ports.items()}, folder
    finally:
        node.kill()


def grant_least(address):
    """The ACLs of docs/operations.md."""
    for grant in (
        "--topic t --operation Read --operation Write --operation Create",
        "--group t --operation Read",
        "--transactional-id t --operation Write",
    ):
        flags = f"--add --allow-principal User:least --resource-pattern-type prefixed {grant}"
        command = java(
            "org.apache.kafka.tools.AclCommand", "--bootstrap-server", address, *flags.split()
        )
        subprocess.run(command, check=True, capture_output=True)


def settings_for(way, folder):
    tls = {"ca_file": folder / "ca.pem"}
    return {
        "mutual TLS": {
            "security_protocol": "SSL",
            **tls,
            "cert_file": folder / "client.pem",
            "key_file": folder / "client.key",
        },
        "PLAIN": {"security_protocol": "SASL_PLAINTEXT", "username": "admin", "password": PASSWORD},
        "SCRAM over TLS, least ACLs": {
            "security_protocol": "SASL_SSL",
            **tls,
            "sasl_mechanism": "SCRAM-SHA-512",
            "username": "least",
            "password_file": folder / "password",
        },
    }[way]


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
@pytest.mark.parametrize("way", ["mutual TLS", "PLAIN", "SCRAM over TLS, least ACLs"])
def test_a_verdict_comes_through(locked, tmp_path, reference_file, way, client):
    node, addresses, folder = locked
    kafka = settings_for(way, folder)
    with closing(Rig(node.address, tmp_path, reference_file, client=client)) as rig:
        env = {f"kafka__{key}": value for key, value in kafka.items()}
        address = addresses[kafka["security_protocol"]]
        daemon = rig.start(bootstrap=address, log_level="debug", **env).ready()
        rig.send_batches([batch := PLANT.batch(100)])
        rig.assert_exactly(expected_events(reference_file, [batch]))
        assert PASSWORD not in daemon.log


@pytest.mark.parametrize(
    ("way", "change", "message"),
    [
        ("PLAIN", {"password": "wrong-horse"}, "refused the login; check kafka.username"),
        ("SCRAM over TLS, least ACLs", {"password_file": "ca.key"}, "refused the login"),
        ("PLAIN", {"username": "nobody"}, "grant the ACLs"),
        ("mutual TLS", {"ca_file": "stranger.pem"}, "check kafka.ca_file"),
        ("mutual TLS", {"cert_file": "", "key_file": ""}, "check kafka.ca_file and cert_file"),
    ],
)
def test_a_refusal_is_one_clear_error(locked, reference_file, way, change, message):
    _, addresses, folder = locked
    kafka = settings_for(way, folder) | change
    env = {f"BATCHMON_KAFKA__{key.upper()}": str(value) for key, value in kafka.items()}
    flags = ["--bootstrap", addresses[kafka["security_protocol"]], "--http", "127.0.0.1:0"]
    done = batchmon("run", "--reference", reference_file, *flags, env=env, cwd=folder, timeout=40)
    assert done.returncode == 2
    *logged, error = done.stderr.splitlines()
    # On a busy machine the first attempt can time out before the refusal comes.
    away = "Kafka is away; waiting for it"
    assert [json.loads(line)["message"] for line in logged] in (["listening"], ["listening", away])
    assert message in error
    assert "horse" not in done.stderr
