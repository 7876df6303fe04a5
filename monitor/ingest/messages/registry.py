"""Schema registries that speak Confluent's API, and messages in their frame."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit

import msgspec
from pydantic import SecretStr

from monitor.core.errors import InputError, Rejected
from monitor.core.secret_files import read_secret
from monitor.core.web_client import Answer, TlsFiles, TlsRefused, ask, without_login
from monitor.ingest.messages.message import Message

# A schema registry that speaks Confluent's API.


_UNKNOWN_SECONDS = 10.0  # An id that it did not know is not asked for again before this.
_MOST_UNKNOWN = 10_000
_LARGEST_ID = 2**31 - 1  # Ids are signed. Registries answer a larger one each in their own way.
_NO_SUCH_ENTRY = (400, 404, 422)  # It is unknown, or is no id or name that the registry could have.


class RegistryOptions(TlsFiles):
    """The `[registry]` table of a config."""

    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None


class RegistryAway(ConnectionError):
    """It did not answer. The message is not at fault, and has to be read again later."""


class RegistryRefused(InputError):
    """It will not serve us until someone changes the settings."""


class Schema(NamedTuple):
    kind: str  # AVRO, JSON or PROTOBUF.
    texts: list[str]  # Of the Avro schemas that it refers to, and last its own.


class Registry:
    """Owns the knowledge of which ids are unknown, and of which one has had no answer."""

    def __init__(self, url: str, options: RegistryOptions) -> None:
        self._url, self._context = without_login(url).rstrip("/"), options.tls_context("registry")
        parts = urlsplit(url)
        password = read_secret("registry.password", options.password, options.password_file)
        user = options.username or unquote(parts.username or "")
        self._login = (user, password or unquote(parts.password or "")) if user else None
        self._unknown: dict[int, float] = {}
        self._unanswered: int | None = None
        self._has_served = False

    def schema(self, number: int) -> Schema | None:
        """None if it has no schema with this id."""
        if number > _LARGEST_ID or time.monotonic() < self._unknown.get(number, 0.0):
            return None
        self._unanswered = number
        schema = self._fetch(number)
        self._unanswered = None
        if schema is None:
            if len(self._unknown) > _MOST_UNKNOWN:
                self._unknown.clear()
            self._unknown[number] = time.monotonic() + _UNKNOWN_SECONDS
        return schema

    def check_is_back(self) -> None:
        """Raises `RegistryAway` until it answers for the id that it last failed on."""
        if self._unanswered is not None:
            self.schema(self._unanswered)

    def _fetch(self, number: int) -> Schema | None:
        if (found := self._entry(f"/schemas/ids/{number}")) is None:
            return None
        kind = str(found.get("schemaType") or "AVRO")
        return Schema(kind, self._texts(found, set()) if kind == "AVRO" else [])

    def _texts(self, entry: dict[str, Any], visited: set[str]) -> list[str]:
        texts = []
        for reference in entry.get("references") or ():
            subject = quote(str(reference.get("subject")), safe="")
            path = f"/subjects/{subject}/versions/{quote(str(reference.get('version')), safe='')}"
            if path not in visited:
                visited.add(path)
                referred = self._entry(f"{path}?deleted=true")
                texts += self._texts(referred, visited) if referred else []
        return [*texts, entry["schema"]]

    def _entry(self, path: str) -> dict[str, Any] | None:
        status, content = self._get(path)
        if status == 200 and isinstance(content, dict) and isinstance(content.get("schema"), str):
            self._has_served = True
            return content
        # A wrong URL gives these as well, and must not have every message rejected.
        if status in _NO_SUCH_ENTRY and isinstance(self._get("/schemas/types").content, list):
            return None
        if self._has_served:  # The address is right, so this is a proxy's page for an outage.
            raise RegistryAway(f"the schema registry at {self._url} is away: HTTP {status}")
        raise RegistryRefused(
            f"{self._url} does not answer as a schema registry (HTTP {status}); check "
            "--schema-registry. Apicurio's address ends in /apis/ccompat/v6 or v7"
        )

    def _get(self, path: str) -> Answer:
        try:
            answer = ask(self._url + path, self._context, self._login)
        except ConnectionError as error:
            raise RegistryAway(f"the schema registry at {self._url} is away: {error}") from None
        except TlsRefused as error:
            server = f"the schema registry at {self._url}"
            raise RegistryRefused(error.explained(server, "registry")) from None
        if answer.status in (401, 403):
            raise RegistryRefused(
                f"the schema registry at {self._url} refused the login (HTTP {answer.status}); "
                "check registry.username and registry.password"
            )
        return answer


# Messages in a schema registry's frame: a zero, the schema's id in four bytes, and the body.


BodyReader = Callable[[bytes], Any]  # From a message's body to what JSON would give.
_HEAD_BYTES = 5
_ID_HEADERS = {"__value_schema_id", "apicurio.value.globalId", "apicurio.value.contentId"}
_GLUE = re.compile(rb"\x03[\x00\x05].{16}", re.DOTALL)  # A version, a compression and a UUID.
_PROTOBUF = "it is Protobuf, which batchmon does not read; have it sent as Avro or JSON"


def is_framed(raw: bytes) -> bool:
    return len(raw) >= _HEAD_BYTES and not raw[0]


def foreign_frame(message: Message) -> str | None:
    """Why a message cannot be read, if it names its schema in a way that is not supported."""
    names = {name for name, _ in message.headers} & _ID_HEADERS
    if names:
        return (
            f"its schema's id is in the header {names.pop()}, which batchmon does not read; have "
            "the serializer put the id in the message, as Confluent's does by default"
        )
    if _GLUE.match(message.value or b""):
        return (
            "it is in the frame of AWS Glue's schema registry, which batchmon does not read; have "
            "it sent as plain JSON, or through a registry that has Confluent's API"
        )
    return None


class Frames:
    """Owns a reader for each schema that has been met. An id never changes its meaning."""

    def __init__(self, registry: Registry | None = None) -> None:
        self._registry = registry
        self._readers: dict[bytes, BodyReader | None] = {}  # By frame. JSON needs none.

    def as_json(self, raw: bytes) -> bytes:
        """Raises `Rejected`, or one of the registry's errors."""
        head, body = raw[:_HEAD_BYTES], raw[_HEAD_BYTES:]
        if head not in self._readers:
            self._readers[head] = self._reader_for(int.from_bytes(head))
        read = self._readers[head]
        return msgspec.json.encode(read(body)) if read else body

    def record(self, raw: bytes) -> dict[str, Any]:
        """The fields of a message whose schema has been met. Raises `Rejected` for any other."""
        head = raw[:_HEAD_BYTES]
        if head in self._readers:
            read = self._readers[head] or msgspec.json.decode
            if isinstance(content := read(raw[_HEAD_BYTES:]), dict):
                return content
        raise Rejected("invalid", "it is no record of a known schema")

    def check_registry(self) -> None:
        """Raises `RegistryAway` while an outage lasts."""
        if self._registry:
            self._registry.check_is_back()

    def _reader_for(self, number: int) -> BodyReader | None:
        if self._registry is None:
            raise Rejected(
                "malformed",
                f"it is Avro, JSON or Protobuf in a schema registry's frame (schema {number}); "
                "give --schema-registry",
            )
        schema = self._registry.schema(number)
        if schema is None:
            raise Rejected(
                "malformed",
                f"the schema registry has no schema {number}; check that --schema-registry is the "
                "producer's, and that the producer writes ids of four bytes",
            )
        if schema.kind == "JSON":
            return None
        if schema.kind != "AVRO":
            return _refusal(_PROTOBUF if schema.kind == "PROTOBUF" else f"it is {schema.kind:.20}")
        from monitor.ingest.messages.avro import AvroReader

        try:
            return AvroReader(schema.texts).read
        except Rejected as error:
            return _refusal(str(error))


def _refusal(why: str) -> BodyReader:
    def refuse(body: bytes) -> bytes:
        raise Rejected("malformed", why)

    return refuse
