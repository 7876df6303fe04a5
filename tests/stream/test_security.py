"""TLS, SASL and the least ACLs, on a broker that demands them."""

import base64
import json
import subprocess
import time
from contextlib import closing, suppress
from urllib.parse import parse_qs

import pytest
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport

from deploy.broker.local import Node, free_port, java
from monitor.stream.clients.cluster import KafkaCluster
from monitor.stream.clients.kafka_options import KafkaOptions
from monitor.stream.transport import Denied, Unavailable
from tests.support.faults import PLANT
from tests.support.rig import Rig, batchmon, expected_events, until
from tests.support.servers import http_server, make_certificates

PASSWORD = "correct-horse"
TOKEN_SECONDS = 15  # So that every client has to renew its token within a test.


def unsigned_token(scope, seconds):
    """Kafka's default validator checks the claims of a JSON web token that has no signature."""
    claims = {"sub": "admin", "scope": scope, "iat": time.time() - 1, "exp": time.time() + seconds}
    parts = [base64.urlsafe_b64encode(json.dumps(p).encode()) for p in ({"alg": "none"}, claims)]
    return ".".join(part.decode().rstrip("=") for part in parts) + "."


def answer_for_a_token(path, headers, body):
    form = parse_qs(body)
    login = "Basic " + base64.b64encode(f"batchmon:{PASSWORD}".encode()).decode()
    if headers["Authorization"] != login or form["grant_type"] != ["client_credentials"]:
        return 401, json.dumps({"error": "invalid_client"})
    token = unsigned_token(form["scope"][0], TOKEN_SECONDS)
    return 200, json.dumps({"access_token": token, "expires_in": TOKEN_SECONDS})


@pytest.fixture(scope="module")
def locked(java, tmp_path_factory):
    folder = tmp_path_factory.mktemp("locked")
    make_certificates(folder)
    (folder / "password").write_text(PASSWORD + "\n")
    ports = {"SSL": free_port(), "SASL_SSL": free_port(), "SASL_PLAINTEXT": free_port()}
    login = "org.apache.kafka.common.security.{} required {};"
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "keystore.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512,OAUTHBEARER",
        "connections.max.reauth.ms": 3_600_000,  # With any value, a session ends with its token.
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
        settings[f"listener.name.{listener}.oauthbearer.sasl.jaas.config"] = login.format(
            "oauthbearer.OAuthBearerLoginModule",
            'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka"',
        )
    scram = ["--add-scram", f"SCRAM-SHA-512=[name=least,password={PASSWORD}]"]
    node = Node(folder / "kafka", listeners=ports, settings=settings, format_options=scram)
    node.start()
    try:
        grant_least(node.address)
        with http_server(answer_for_a_token, folder) as token_url:
            addresses = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
            yield node, addresses | {"tokens": token_url}, folder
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


def settings_for(way, folder, addresses):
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
        "OAuth": {
            "security_protocol": "SASL_SSL",
            **tls,
            "sasl_mechanism": "OAUTHBEARER",
            "oauth_token_url": addresses["tokens"],
            "oauth_ca_file": folder / "ca.pem",
            "oauth_client_id": "batchmon",
            "oauth_client_secret_file": folder / "password",
            "oauth_scope": "kafka",
            "oauth_extensions__cluster": "one",
        },
    }[way]


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
@pytest.mark.parametrize("way", ["mutual TLS", "PLAIN", "SCRAM over TLS, least ACLs"])
def test_a_verdict_comes_through(locked, tmp_path, reference_file, way, client):
    node, addresses, folder = locked
    kafka = settings_for(way, folder, addresses)
    with closing(Rig(node.address, tmp_path, reference_file, client=client)) as rig:
        env = {f"kafka__{key}": value for key, value in kafka.items()}
        address = addresses[kafka["security_protocol"]]
        daemon = rig.start(bootstrap=address, log_level="debug", **env).ready()
        rig.send_batches([batch := PLANT.batch(100)])
        rig.assert_exactly(expected_events(reference_file, [batch]))
        assert PASSWORD not in daemon.log


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
def test_tokens_are_renewed_and_their_server_is_waited_for(
    locked, tmp_path, reference_file, client
):
    node, addresses, folder = locked
    batches, up = [PLANT.batch(100), PLANT.batch(101)], [True]
    with (
        http_server(
            lambda *asked: answer_for_a_token(*asked) if up[0] else (503, ""), folder
        ) as url,
        closing(Rig(node.address, tmp_path, reference_file, client=client)) as rig,
    ):
        kafka = settings_for("OAuth", folder, {"tokens": url})
        env = {f"kafka__{key}": value for key, value in kafka.items()}
        daemon = rig.start(bootstrap=addresses["SASL_SSL"], log_level="debug", **env).ready()
        time.sleep(TOKEN_SECONDS + 1)
        rig.send_batches(batches[:1])
        rig.events("verdicts", 1)
        assert "is away" not in daemon.log
        assert "invalid_token" not in daemon.log
        up[0] = False
        until(lambda: "Kafka is away" in daemon.log)
        rig.send_batches(batches[1:])
        time.sleep(TOKEN_SECONDS / 2)  # Until well after every token has expired.
        up[0] = True
        rig.assert_exactly(expected_events(reference_file, batches))
        assert "the token server at" in daemon.log
        assert PASSWORD not in daemon.log
        assert unsigned_token("", 0).partition(".")[0] not in daemon.log


@pytest.mark.parametrize(
    ("way", "change", "message"),
    [
        ("PLAIN", {"password": "wrong-horse"}, "refused the login; check kafka.username"),
        ("SCRAM over TLS, least ACLs", {"password_file": "ca.key"}, "refused the login"),
        ("PLAIN", {"username": "nobody"}, "grant the ACLs"),
        ("OAuth", {"oauth_client_secret_file": "ca.key"}, "no token (HTTP 401 invalid_client)"),
        ("OAuth", {"oauth_scope": "other"}, "trusts their issuer and scope"),
        ("OAuth", {"oauth_ca_file": "stranger.pem"}, "check kafka.oauth_ca_file"),
        ("mutual TLS", {"ca_file": "stranger.pem"}, "check kafka.ca_file"),
        ("mutual TLS", {"cert_file": "", "key_file": ""}, "check kafka.ca_file and cert_file"),
    ],
)
def test_a_refusal_is_one_clear_error(locked, reference_file, way, change, message):
    _, addresses, folder = locked
    kafka = settings_for(way, folder, addresses) | change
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


@pytest.mark.parametrize(
    ("protocol", "transport"),
    [("SASL_PLAINTEXT", KafkaTCPTransport), ("SASL_SSL", KafkaSSLTransport)],
)
def test_a_refusal_is_heard_though_the_broker_has_hung_up(locked, monkeypatch, protocol, transport):
    _, addresses, folder = locked
    receive = transport._sock_recv
    monkeypatch.setattr(transport, "_sock_recv", lambda own: (time.sleep(0.1), receive(own))[1])
    tls = {"ca_file": folder / "ca.pem"} if protocol == "SASL_SSL" else {}
    options = KafkaOptions(security_protocol=protocol, username="admin", password="wrong", **tls)

    def ask():
        with suppress(Unavailable):
            cluster.topic_names()

    with (
        closing(KafkaCluster(addresses[protocol], options)) as cluster,
        pytest.raises(Denied, match="refused the login"),
    ):
        until(ask, 20, "the refusal")
