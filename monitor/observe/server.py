"""Serves /metrics, /healthz, /readyz and the page."""

import hmac
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterable
from email.message import Message as Headers
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address
from socketserver import TCPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from prometheus_client import CollectorRegistry, generate_latest

from monitor.core.errors import InputError
from monitor.observe.page import FORMS, Page, Reply
from monitor.status import DaemonStatus

log = logging.getLogger(__name__)
_TEXT = "text/plain"
_OK, _PAGE_OFF = Reply(200, "ok\n", _TEXT), Reply(404, "the page is turned off\n", _TEXT)
_LONGEST_FORM = 64_000  # Bytes.


# Who may see the page, and who may mark a batch on it.


class Access:
    """`hosts` are further names by which the page is reached, as through a proxy."""

    def __init__(
        self, listens_on: str, hosts: Iterable[str] = (), token: str | None = None
    ) -> None:
        self._given = {_name_of(host) for host in hosts}
        self._own = {*self._given, "localhost", listens_on.lower(), socket.gethostname().lower()}
        self._token = token

    @property
    def allows_marks(self) -> bool:
        return bool(self._token)

    def is_own_host(self, headers: Headers) -> bool:
        """Another site can point a name of its own at loopback, and would then read the page."""
        name = _name_of(headers.get("Host", "localhost"))
        return name in self._own or name.endswith(".localhost") or is_loopback(name)

    def refusal_to_mark(self, headers: Headers, token: str) -> str | None:
        """A browser never sends the token by itself, so no other site can borrow it."""
        if not self._token:
            return "This page is read-only. Set page_token to mark batches on it."
        if self._is_from_another_site(headers):
            return "This request came from another site, and was refused."
        if not hmac.compare_digest(token.encode(errors="replace"), self._token.encode()):
            return "That is not the token. Go back and enter it again."
        return None

    def _is_from_another_site(self, headers: Headers) -> bool:
        if site := headers.get("Sec-Fetch-Site"):
            return site != "same-origin"
        if (origin := headers.get("Origin")) is None:  # Browsers send one or the other.
            return False
        place = origin.partition("://")[2].lower()
        return place != headers.get("Host", "").lower() and _name_of(place) not in self._given


def is_loopback(address: str) -> bool:
    try:
        return ip_address(address).is_loopback
    except ValueError:
        return False


def _name_of(host: str) -> str:
    """Without its port."""
    try:
        return (urlsplit(f"//{host}").hostname or "").rstrip(".")
    except ValueError:
        return ""


# The server.


class Server(ThreadingHTTPServer):
    def __init__(
        self,
        address: tuple[str, int],
        status: DaemonStatus,
        registry: CollectorRegistry,
        page: Page | None,
        access: Access,
    ) -> None:
        self.status, self.registry, self.page = status, registry, page
        self.access = access
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        try:
            super().__init__(address, _Handler)
        except OSError as error:
            raise InputError(
                f"cannot listen on {address[0]}:{address[1]}: {error.strerror}; "
                "choose another address with --http"
            ) from None
        host = f"[{address[0]}]" if ":" in address[0] else address[0]
        self.url = f"http://{host}:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, name="http", daemon=True).start()

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # Without the look-up of our own name, which can hang.

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a request was cut short", exc_info=True)

    def answer(self, target: str, headers: Headers) -> Reply:
        path, _, query = target.partition("?")
        if path == "/metrics":
            return Reply(200, generate_latest(self.registry).decode(), "text/plain; version=0.0.4")
        if path == "/healthz":
            alive = time.monotonic() < self.status.alive_until
            return _OK if alive else Reply(503, "the loop is stuck\n", _TEXT)
        if path == "/readyz":
            why = "joining, restoring or stalled\n" if self.status.kafka_up else "Kafka is away\n"
            return _OK if self.status.ready else Reply(503, why, _TEXT)
        if self.page is None:
            return _PAGE_OFF
        return self._for_another_host(headers) or self.page.get(path, dict(parse_qsl(query)))

    def answer_form(self, target: str, headers: Headers, body: bytes, client: str) -> Reply:
        if self.page is None:
            return _PAGE_OFF
        if refusal := self._for_another_host(headers):
            return refusal
        if target not in FORMS:
            return Reply(405, "this address takes no form\n", _TEXT, {"Allow": "GET, HEAD"})
        fields = parse_qsl(body.decode(errors="replace"))
        form = dict(fields)
        form["by"] = form.get("by", "").strip() or f"someone at {client}"
        if why := self.access.refusal_to_mark(headers, form.get("token", "")):
            return self.page.notice(403, why, refreshes=False)
        ids = [value for name, value in fields if name == "id"]
        return self.page.post(target, form, ids)

    def _for_another_host(self, headers: Headers) -> Reply | None:
        if is_loopback(str(self.server_address[0])) and not self.access.is_own_host(headers):
            fix = "use localhost, or add this name to page_hosts"
            return Reply(403, f"the page answers only to its own host names; {fix}\n", _TEXT)
        return None


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10

    def do_GET(self) -> None:
        self._reply(lambda: self.server.answer(self.path, self.headers))

    do_HEAD = do_GET

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "0")
        if not (length.isascii() and length.isdigit() and int(length) <= _LONGEST_FORM):
            self._reply(lambda: Reply(413, "the form is too long; shorten the note\n", _TEXT))
            return
        body = self.rfile.read(int(length))
        self._reply(
            lambda: self.server.answer_form(self.path, self.headers, body, self.client_address[0])
        )

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _reply(self, answer: Callable[[], Reply]) -> None:
        try:
            reply = answer()
        except Exception:
            log.exception("a request failed")
            reply = Reply(500, "batchmon failed on this request; see its log\n", _TEXT)
        body = reply.text.encode(errors="replace")
        headers = {
            "Content-Type": f"{reply.kind}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
            **reply.headers,
        }
        if self.server.access.allows_marks:  # In another site's frame, a click could be stolen.
            headers["Content-Security-Policy"] = "frame-ancestors 'none'"
        self.send_response(reply.code)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
