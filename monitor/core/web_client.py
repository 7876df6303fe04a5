"""TLS settings, and requests for JSON: to a schema registry, or to a token server."""

import base64
import http.client
import json
import ssl
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from pydantic import SecretStr

from monitor.core.errors import InputError
from monitor.core.options import Options
from monitor.core.secret_files import read_secret

_ANSWER_SECONDS = 5.0  # A server that takes longer counts as away.
_MOST_BYTES = 16 << 20  # Far above any schema or token.
_ASK_AGAIN = (408, 429)  # Besides a server's own errors, which start at 500.
# OpenSSL's X509_V_ERR codes for the checks that only VERIFY_X509_STRICT makes.
_STRICT_CHECKS = {78, *range(80, 95)}


class TlsFiles(Options):
    """The certificates of one table of a config."""

    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: SecretStr | None = None
    key_password_file: Path | None = None
    strict_certificates: bool | None = None  # By default as Python has it, which is on from 3.13.

    def key_secret(self, table: str) -> str | None:
        return read_secret(f"{table}.key_password", self.key_password, self.key_password_file)

    def tls_context(self, table: str) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, self.key_secret(table) or "")
        except OSError as error:
            raise InputError(
                f"cannot load the TLS files ({error}); check {table}.ca_file, cert_file, key_file "
                "and key_password"
            ) from None
        if self.strict_certificates:
            context.verify_flags |= ssl.VERIFY_X509_STRICT
        elif self.strict_certificates is not None:
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        return context


class Answer(NamedTuple):
    status: int
    content: Any  # None if it is not JSON.


class TlsRefused(Exception):
    """The server answers, but one side does not accept the other's certificate."""

    def __init__(self, error: ssl.SSLError) -> None:
        super().__init__(getattr(error, "verify_message", None) or error.reason)
        self._is_for_strictness = getattr(error, "verify_code", None) in _STRICT_CHECKS

    def explained(self, server: str, table: str, files: str = "ca_file and cert_file") -> str:
        fix = f"check {table}.{files}"
        if self._is_for_strictness:
            fix = (
                "certificates are checked strictly, as Python does from 3.13 on. Issue them again "
                "by RFC 5280 (a CA needs keyUsage=critical,keyCertSign), or set "
                f"{table}.strict_certificates = false"
            )
        return f"TLS with {server} failed ({self}); {fix}"


def checked_url(url: str) -> str:
    """Raises a `ValueError` that does not quote it, since it may hold a password."""
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    if not (is_sound and url.isascii() and url.isprintable()) or " " in url:
        raise ValueError("give a URL that starts with http:// or https://")
    return url


def without_login(url: str) -> str:
    parts = urlsplit(url)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()


def ask(
    url: str, context: ssl.SSLContext, login: tuple[str, str] | None, form: bytes | None = None
) -> Answer:
    """Raises `ConnectionError` if it is worth asking again later."""
    request = urllib.request.Request(without_login(url), form)
    if login:  # It is not passed on to wherever a redirect points.
        encoded = base64.b64encode(":".join(login).encode()).decode()
        request.add_unredirected_header("Authorization", f"Basic {encoded}")
    try:
        try:
            response = urllib.request.urlopen(request, timeout=_ANSWER_SECONDS, context=context)
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            status, body = response.status, response.read(_MOST_BYTES)
            if response.length:
                raise ConnectionError("the answer was cut short")
    except (OSError, http.client.HTTPException) as error:
        cause = error.reason if isinstance(error, urllib.error.URLError) else error
        if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError):
            raise TlsRefused(cause) from None
        raise ConnectionError(str(cause)[:200]) from None
    if status >= 500 or status in _ASK_AGAIN:
        raise ConnectionError(f"HTTP {status}")
    try:
        return Answer(status, json.loads(body))
    except (ValueError, RecursionError):
        return Answer(status, None)
