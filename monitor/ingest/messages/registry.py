"""A schema registry that speaks Confluent's API."""

import time
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from pydantic import SecretStr

from monitor.errors import InputError
from monitor.secret_files import read_secret
from monitor.web_client import Answer, TlsFiles, TlsRefused, ask, without_login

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

    def _texts(self, entry: dict[str, Any], seen: set[str]) -> list[str]:
        texts = []
        for reference in entry.get("references") or ():
            subject = quote(str(reference.get("subject")), safe="")
            path = f"/subjects/{subject}/versions/{quote(str(reference.get('version')), safe='')}"
            if path not in seen:
                seen.add(path)
                referred = self._entry(f"{path}?deleted=true")
                texts += self._texts(referred, seen) if referred else []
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
