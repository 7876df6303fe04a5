"""How to reach Kafka: TLS, SASL and time-outs."""

import re
import socket
import ssl
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, SecretStr, model_validator

from monitor.errors import InputError
from monitor.options import Options
from monitor.secret_files import read_secret


class KafkaOptions(Options):
    """The `[kafka]` table of a config."""

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: SecretStr | None = None
    key_password_file: Path | None = None
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    replication_factor: int | None = Field(None, ge=1)
    session_timeout: float = Field(20.0, ge=1)
    transaction_timeout: float = Field(30.0, ge=1)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.sasl != bool(self.username) or self.sasl != bool(
            self.password or self.password_file
        ):
            raise ValueError("a username and password go with a SASL security_protocol; give all")
        if not self.tls and (self.ca_file or self.cert_file or self.key_file):
            raise ValueError("certificates need security_protocol SSL or SASL_SSL")
        return self

    @property
    def sasl(self) -> bool:
        return self.security_protocol.startswith("SASL")

    @property
    def tls(self) -> bool:
        return self.security_protocol.endswith("SSL")

    def secret(self, name: Literal["password", "key_password"]) -> str | None:
        return read_secret(f"kafka.{name}", getattr(self, name), getattr(self, f"{name}_file"))

    def tls_context(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                context.load_cert_chain(
                    self.cert_file, self.key_file, self.secret("key_password") or ""
                )
        except OSError as error:
            raise InputError(
                f"cannot load the TLS files ({error}); check kafka.ca_file, cert_file, key_file "
                "and key_password"
            ) from None
        return context

    def tls_refusal(self, bootstrap: str) -> str | None:
        """Why a broker that answers will not do TLS with us. Clients report only a time-out."""
        for host, port in addresses(bootstrap) if self.tls else ():
            try:
                with (
                    socket.create_connection((host, port), timeout=2) as plain,
                    self.tls_context().wrap_socket(plain, server_hostname=host) as secure,
                ):
                    secure.settimeout(0.5)
                    secure.recv(1)  # TLS 1.3 refuses a client's certificate after the handshake.
            except ssl.SSLEOFError:
                continue
            except ssl.SSLError as error:
                cause = getattr(error, "verify_message", None) or error.reason
                return f"TLS with {host}:{port} failed ({cause}); check kafka.ca_file and cert_file"
            except OSError:
                continue
        return None


def addresses(bootstrap: str) -> list[tuple[str, int]]:
    found = [re.fullmatch(r"\s*\[?([\w.:%-]+?)\]?:(\d{1,5})\s*", a) for a in bootstrap.split(",")]
    pairs = [(match[1], int(match[2])) for match in found if match and int(match[2]) < 65536]
    if len(pairs) < len(found):
        raise InputError("give addresses as HOST:PORT, such as 127.0.0.1:9092")
    return pairs
