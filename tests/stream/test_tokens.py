"""Tokens, certificates and passed settings, as far as they need no broker."""

import base64
import json
import os
import sys
import time
from urllib.parse import parse_qs, urlsplit

import pytest

from monitor.cli.settings import load_settings
from monitor.core.errors import InputError
from monitor.ingest.messages.registry import Registry, RegistryOptions
from monitor.stream.clients.cluster import KafkaCluster
from monitor.stream.clients.kafka_options import KafkaOptions
from monitor.stream.clients.tokens import tokens_for
from monitor.stream.transport import Denied, Unavailable
from tests.support.servers import http_server, make_certificates

MSK = KafkaOptions(
    security_protocol="SASL_SSL", sasl_mechanism="AWS_MSK_IAM", aws_region="eu-west-1"
)


def oauth(url, **more):
    login = {"oauth_token_url": url, "oauth_client_id": "a", "oauth_client_secret": "b"}
    return KafkaOptions(security_protocol="SASL_SSL", sasl_mechanism="OAUTHBEARER", **login, **more)


@pytest.mark.parametrize(
    ("failure", "error", "said"),
    [
        ((503, ""), Unavailable, "token server .* is away"),
        ((404, "no route"), Unavailable, "HTTP 404"),
        ((403, '{"error": "Forbidden"}'), Unavailable, "HTTP 403"),
        ((200, "<p>Back soon</p>"), Unavailable, "HTTP 200"),
        ((401, '{"error": "invalid_client"}'), Denied, "HTTP 401 invalid_client"),
    ],
)
def test_a_token_is_renewed_in_time_and_kept_while_it_is_good(monkeypatch, failure, error, said):
    now, issued, failing = [1e9], [], []
    monkeypatch.setattr(time, "time", lambda: now[0])

    def answer(path, headers, body):
        issued.append(body)
        token = json.dumps({"access_token": f"t{len(issued)}", "expires_in": "100"})
        return failing[0] if failing else (200, token)

    def token_after(seconds):
        now[0] += seconds
        return tokens.current().text

    with http_server(answer) as url:
        tokens = tokens_for(oauth(url, oauth_audience="k"))
        assert [token_after(seconds) for seconds in (0, 40, 20)] == ["t1", "t1", "t2"]
        failing.append(failure)
        assert token_after(60) == "t2"
        with pytest.raises(error, match=said):
            token_after(26)
        failing.clear()
        assert token_after(1) == "t5"
    assert issued[0] == "grant_type=client_credentials&audience=k"


def test_an_address_that_has_never_given_a_token_is_refused():
    with (
        http_server(lambda *_: (404, "no route")) as url,
        pytest.raises(Denied, match=r"HTTP 404\); check kafka.oauth_token_url"),
    ):
        tokens_for(oauth(url)).current()


def test_a_plain_authority_fails_strict_checks_with_the_cause_and_the_setting(tmp_path):
    make_certificates(tmp_path, is_plain=True)
    ca, answer = tmp_path / "ca.pem", '{"access_token": "t", "schema": "{}"}'
    with http_server(lambda *_: (200, answer), tmp_path) as url:

        def ask(table, **strictness):
            if table == "registry":
                return Registry(url, RegistryOptions(ca_file=ca, **strictness)).schema(1)
            return tokens_for(oauth(url, oauth_ca_file=ca, **strictness)).current()

        by_default = [{}] * (sys.version_info >= (3, 13))
        for table in ("registry", "kafka"):
            for strictness in [{"strict_certificates": True}, *by_default]:
                with pytest.raises(InputError, match=f"key usage.*3.13.*{table}.strict_cert"):
                    ask(table, **strictness)
            assert ask(table, strict_certificates=False)
        options = KafkaOptions(security_protocol="SSL", ca_file=ca, strict_certificates=True)
        assert "set kafka.strict_certificates = false" in options.tls_refusal(urlsplit(url).netloc)


@pytest.fixture
def no_aws(monkeypatch, tmp_path):
    """The library may look nowhere but in the variables that a test sets."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "none"))


def test_an_msk_token_is_a_signed_request_to_connect(no_aws, monkeypatch):
    with pytest.raises(Denied, match="no usable AWS credentials"):
        tokens_for(MSK).current()
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "made-up")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-too")
    token = tokens_for(MSK).current()
    query = parse_qs(urlsplit(base64.urlsafe_b64decode(token.text + "==").decode()).query)
    assert query["Action"] == ["kafka-cluster:Connect"]
    assert query["X-Amz-Credential"][0].endswith("/eu-west-1/kafka-cluster/aws4_request")
    assert 800 < token.expires - time.time() <= 900
    assert MSK.mechanism_on_the_wire == "OAUTHBEARER"


@pytest.mark.parametrize(
    ("config", "said"),
    [
        ("[kafka.confluent]\nisolation.level = 'horse'", "isolation.level cannot be passed"),
        ("[kafka.confluent]\n'topic.acks' = 1", "guarantees rest on it"),
        ("[kafka.kafka_python]\nenable_auto_commit = true", "enable.auto.commit cannot"),
        ("[kafka.kafka_python]\nsession_timeout_ms = 1", "set kafka.session_timeout in its place"),
        ("[kafka.kafka_python]\nlinger = 1", "did you mean linger_ms"),
        ("[kafka.kafka_python]\nlinger_ms = 'horse'", "give linger_ms a whole number"),
        ("[kafka.topic_settings]\ncleanup.policy = 'delete'", "cleanup.policy cannot be passed"),
        ("[kafka]\nsasl_mechanism = 'OAUTHBEARER'", "takes security_protocol SASL_SSL"),
        (
            "[kafka]\nsasl_mechanism = 'OAUTHBEARER'\nsecurity_protocol = 'SASL_SSL'",
            "oauth_token_url, oauth_client_id",
        ),
        (
            "[kafka]\nsasl_mechanism = 'AWS_MSK_IAM'\nsecurity_protocol = 'SASL_SSL'",
            "aws_region goes with",
        ),
        ("schema_registry = 'me:horse@registry:8081'", "starts with http"),
    ],
)
def test_a_setting_that_cannot_hold_is_refused(tmp_path, config, said):
    (tmp_path / "c.toml").write_text(config)
    with pytest.raises(InputError, match=said) as caught:
        KafkaCluster("127.0.0.1:1", load_settings({}, tmp_path / "c.toml").kafka)
    assert "horse" not in str(caught.value)
