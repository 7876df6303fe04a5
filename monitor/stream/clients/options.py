"""How to reach Kafka: TLS, SASL and time-outs."""

import re
import socket
import ssl
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from monitor.errors import InputError
from monitor.secret_files import read_secret
from monitor.stream.clients.passed_settings import Passed, for_clients, for_topics
from monitor.web_client import TlsFiles, TlsRefused, checked_url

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
