"""How to reach Kafka: TLS, SASL, time-outs, and settings that are passed through."""

import re
import socket
import ssl
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from monitor.core.errors import InputError
from monitor.core.secret_files import read_secret
from monitor.core.web_client import TlsFiles, TlsRefused, checked_url

# Settings that a config passes through to a client or a topic, and those that it may not.


Passed = dict[str, bool | int | float | str]

_GUARANTEE = "batchmon's guarantees rest on it, so remove it"
_KEPT_FOR_CLIENTS = {
    **dict.fromkeys(
        """
        acks request.required.acks enable.idempotence retries message.send.max.retries
        transactional.id isolation.level enable.auto.commit auto.commit.enable
        enable.auto.offset.store auto.offset.reset enable.partition.eof check.crcs
        group.id group.instance.id group.protocol partition.assignment.strategy partitioner
        allow.auto.create.topics key.serializer value.serializer key.deserializer
        value.deserializer kafka.client default.topic.config delivery.report.only.error
        """.split(),
        _GUARANTEE,
    ),
    "bootstrap.servers": "set bootstrap in its place",
    "metadata.broker.list": "set bootstrap in its place",
    "session.timeout.ms": "set kafka.session_timeout in its place",
    "transaction.timeout.ms": "set kafka.transaction_timeout in its place",
}
_KEPT_FOR_TOPICS = dict.fromkeys(
    ["cleanup.policy", "delete.retention.ms", "unclean.leader.election.enable"], _GUARANTEE
)


def for_clients(given: object) -> object:
    return _checked(given, _KEPT_FOR_CLIENTS)


def for_topics(given: object) -> object:
    return _checked(given, _KEPT_FOR_TOPICS)


def as_property(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _checked(given: object, kept: Mapping[str, str]) -> object:
    """With the names as Kafka spells them, whether they came with dots or underscores."""
    if not isinstance(given, dict):
        return given
    settings = dict(_flat(given, ""))
    for name in settings:
        # librdkafka takes some settings with this before them too.
        if why := kept.get(name.removeprefix("topic.")):
            raise ValueError(f"{name} cannot be passed through: {why}")
    return settings


def _flat(table: Mapping[str, Any], start: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        name = start + key.lower().replace("_", ".")
        if isinstance(value, dict):  # In TOML, a dot outside quotes makes a table.
            yield from _flat(value, f"{name}.")
        else:
            yield name, value


# The table `[kafka]`.


_MECHANISMS_WITH_TOKENS = ("OAUTHBEARER", "AWS_MSK_IAM")


class KafkaOptions(TlsFiles):
    """The `[kafka]` table of a config."""

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal[
        "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"
    ] = "PLAIN"
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    oauth_token_url: Annotated[str, AfterValidator(checked_url)] | None = None
    oauth_client_id: str | None = None
    oauth_client_secret: SecretStr | None = None
    oauth_client_secret_file: Path | None = None
    oauth_scope: str | None = None
    oauth_audience: str | None = None
    oauth_ca_file: Path | None = None
    oauth_extensions: dict[str, str] = {}
    aws_region: str | None = None
    replication_factor: int | None = Field(None, ge=1)
    session_timeout: float = Field(20.0, ge=1)
    transaction_timeout: float = Field(30.0, ge=1)
    kafka_python: Annotated[Passed, BeforeValidator(for_clients)] = Field({}, repr=False)
    confluent: Annotated[Passed, BeforeValidator(for_clients)] = Field({}, repr=False)
    topic_settings: Annotated[Passed, BeforeValidator(for_topics)] = {}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        has_tokens = self.sasl_mechanism in _MECHANISMS_WITH_TOKENS
        login = [self.username, self.password or self.password_file]
        client_secret = self.oauth_client_secret or self.oauth_client_secret_file
        oauth = [self.oauth_token_url, self.oauth_client_id, client_secret]
        if has_tokens and (any(login) or not self.sasl):
            raise ValueError(
                f"{self.sasl_mechanism} takes security_protocol SASL_SSL, and no password"
            )
        if not has_tokens and not (all(login) if self.sasl else not any(login)):
            raise ValueError("a username and password go with a SASL security_protocol; give all")
        if not (all(oauth) if self.sasl_mechanism == "OAUTHBEARER" else not any(oauth)):
            raise ValueError(
                "oauth_token_url, oauth_client_id and oauth_client_secret go with sasl_mechanism "
                "OAUTHBEARER; give all"
            )
        if (self.sasl_mechanism == "AWS_MSK_IAM") != bool(self.aws_region):
            raise ValueError("aws_region goes with sasl_mechanism AWS_MSK_IAM; give both")
        if not self.tls and (self.ca_file or self.cert_file or self.key_file):
            raise ValueError("certificates need security_protocol SSL or SASL_SSL")
        return self

    @property
    def sasl(self) -> bool:
        return self.security_protocol.startswith("SASL")

    @property
    def tls(self) -> bool:
        return self.security_protocol.endswith("SSL")

    @property
    def mechanism_on_the_wire(self) -> str | None:
        if self.sasl_mechanism in _MECHANISMS_WITH_TOKENS:
            return "OAUTHBEARER"
        return self.sasl_mechanism if self.sasl else None

    def password_secret(self) -> str | None:
        return read_secret("kafka.password", self.password, self.password_file)

    def tls_refusal(self, bootstrap: str) -> str | None:
        """Why a broker that answers will not do TLS with us. Clients report only a time-out."""
        for host, port in addresses(bootstrap) if self.tls else ():
            try:
                with (
                    socket.create_connection((host, port), timeout=2) as plain,
                    self.tls_context("kafka").wrap_socket(plain, server_hostname=host) as secure,
                ):
                    secure.settimeout(0.5)
                    secure.recv(1)  # TLS 1.3 refuses a client's certificate after the handshake.
            except ssl.SSLEOFError:
                continue
            except ssl.SSLError as error:
                return TlsRefused(error).explained(f"{host}:{port}", "kafka")
            except OSError:
                continue
        return None


def addresses(bootstrap: str) -> list[tuple[str, int]]:
    found = [re.fullmatch(r"\s*\[?([\w.:%-]+?)\]?:(\d{1,5})\s*", a) for a in bootstrap.split(",")]
    pairs = [(match[1], int(match[2])) for match in found if match and int(match[2]) < 65536]
    if len(pairs) < len(found):
        raise InputError("give addresses as HOST:PORT, such as 127.0.0.1:9092")
    return pairs
