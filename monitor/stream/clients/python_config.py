"""The settings that each of kafka-python's clients is made with."""

from difflib import get_close_matches
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.errors import KafkaConnectionError
from kafka.net.sasl.oauth import AbstractTokenProvider

from monitor.errors import InputError
from monitor.stream.clients.options import KafkaOptions
from monitor.stream.clients.tokens import Tokens
from monitor.stream.clients.workarounds import NetworkThreads
from monitor.stream.transport import Denied, Unavailable

ANSWER_MS = 3000  # A broker that takes longer counts as away, and is asked again.
_LEAN = {"metrics_enabled": False, "allow_auto_create_topics": False}
_KNOWN = (
    KafkaAdminClient.DEFAULT_CONFIG | KafkaConsumer.DEFAULT_CONFIG | KafkaProducer.DEFAULT_CONFIG
)


class PythonClients:
    """Makes clients. What the config passes through wins over batchmon's own tuning."""

    def __init__(
        self, bootstrap: str, options: KafkaOptions, tokens: Tokens | None, networks: NetworkThreads
    ) -> None:
        self._passed = dict(_typed(*own) for own in options.kafka_python.items())
        self._common: dict[str, Any] = {
            "bootstrap_servers": [address.strip() for address in bootstrap.split(",")],
            "client_id": "batchmon",
            "security_protocol": options.security_protocol,
            "ssl_context": options.tls_context("kafka") if options.tls else None,
            "sasl_mechanism": options.mechanism_on_the_wire,
            "sasl_plain_username": options.username,
            "sasl_plain_password": options.password_secret(),
            "sasl_oauth_token_provider": tokens and _Provider(tokens, options.oauth_extensions),
            "bootstrap_timeout_ms": ANSWER_MS,
            "reconnect_backoff_max_ms": 1000,
            "kafka_client": networks.start,
        }

    def admin(self, **config: Any) -> Any:
        return self._make(KafkaAdminClient, config)

    def consumer(self, **config: Any) -> Any:
        return self._make(KafkaConsumer, {**_LEAN, **config})

    def producer(self, **config: Any) -> Any:
        return self._make(KafkaProducer, {**_LEAN, **config})

    def _make(self, kind: Any, config: dict[str, Any]) -> Any:
        passed = {name: own for name, own in self._passed.items() if name in kind.DEFAULT_CONFIG}
        try:
            return kind(**self._common | config | passed)
        except (AssertionError, TypeError, ValueError) as error:
            if not passed:
                raise
            raise Denied(f"kafka-python cannot use [kafka.kafka_python]: {error}") from None


class _Provider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, tokens: Tokens, extensions: dict[str, str]) -> None:
        self._tokens, self._extensions = tokens, extensions

    def token(self) -> str:
        try:
            return self._tokens.current().text
        except (InputError, Unavailable) as error:
            # Any other kind of error ends the client's heartbeats for good.
            raise KafkaConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._extensions


def _typed(given: str, value: object) -> tuple[str, object]:
    """As the client wants it. From a variable, every value is text."""
    name = given.replace(".", "_")
    if name not in _KNOWN:
        near = "".join(f"; did you mean {own}?" for own in get_close_matches(name, _KNOWN, 1))
        raise InputError(f"kafka.kafka_python: that client has no setting {name}{near}")
    default = _KNOWN[name]
    if isinstance(value, str) and isinstance(default, bool):
        return name, value.lower() == "true"
    if isinstance(value, str) and isinstance(default, int | float):
        if not value.removeprefix("-").isdecimal():
            raise InputError(f"kafka.kafka_python: give {name} a whole number")
        return name, int(value)
    return name, value
