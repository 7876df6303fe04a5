"""Serves /metrics, /healthz, /readyz and the page."""

import logging
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any
from urllib.parse import parse_qsl

from prometheus_client import CollectorRegistry, generate_latest

from monitor.errors import InputError
from monitor.observe.page import Page
from monitor.status import DaemonStatus

log = logging.getLogger(__name__)
_TEXT = "text/plain; charset=utf-8"


class Server(ThreadingHTTPServer):
    def __init__(
        self,
        address: tuple[str, int],
        status: DaemonStatus,
        registry: CollectorRegistry,
        page: Page | None,
    ) -> None:
        self.status, self.registry, self.page = status, registry, page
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

    def answer(self, target: str) -> tuple[int, str, bytes]:
        path, _, query = target.partition("?")
        if path == "/metrics":
            return 200, "text/plain; version=0.0.4; charset=utf-8", generate_latest(self.registry)
        if path == "/healthz":
            alive = time.monotonic() < self.status.alive_until
            return (200, _TEXT, b"ok\n") if alive else (503, _TEXT, b"the loop is stuck\n")
        if path == "/readyz":
            why = b"joining, restoring or stalled\n" if self.status.kafka_up else b"Kafka is away\n"
            return (200, _TEXT, b"ok\n") if self.status.ready else (503, _TEXT, why)
        if self.page is None:
            return 404, _TEXT, b"the page is turned off\n"
        code, html = self.page.get(path, dict(parse_qsl(query)))
        return code, "text/html; charset=utf-8", html.encode(errors="replace")


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10

    def do_GET(self) -> None:
        try:
            code, kind, body = self.server.answer(self.path)
        except Exception:
            log.exception("a request failed")
            code, kind, body = 500, _TEXT, b"batchmon failed on this request; see its log\n"
        self.send_response(code)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        pass
