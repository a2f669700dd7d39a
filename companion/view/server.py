"""Serves the page and its data over HTTP. The paths are internal: only the page uses them."""

import base64
import hashlib
import math
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qs

from companion.view.access import Access
from companion.view.images import Images
from companion.view.state import State
from drivers.errors import InputError
from drivers.flightlog.layouts import as_json

_STATE_EVERY_S, _IMAGES_EVERY_S = 0.4, 0.18  # a little under the page's periods
_MOST_CONNECTIONS = 64
_PATIENCE_S = 10.0  # with a browser that sends or takes nothing
_EVERY_ADDRESS = "0.0.0.0", "::"


class _Shared:
    """Reads only when a page asks, and no more often for many pages than for one."""

    def __init__(self, read: Callable[[], object], every_s: float) -> None:
        self._read, self._every_s = read, every_s
        self._lock, self._body, self._read_s = threading.Lock(), b"", -math.inf

    def body(self) -> bytes:
        asked_s = time.monotonic()
        with self._lock:
            if asked_s - self._read_s >= self._every_s:
                self._body = as_json(self._read())
                # Those who have waited behind a slow read take its result.
                self._read_s = max(asked_s, time.monotonic() - self._every_s)
            return self._body


class ViewServer(ThreadingTCPServer):
    """Not an HTTPServer, which looks up its own name when it starts, and so stalls in a field with no DNS."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, directory: Path, access: Access) -> None:
        self.access = access
        self.page, self.policy = _page_and_policy()
        self.data = {
            "/state": _Shared(State(directory).read, _STATE_EVERY_S),
            "/images": _Shared(Images(directory).read, _IMAGES_EVERY_S),
        }
        self._free = threading.Semaphore(_MOST_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in access.host else socket.AF_INET
        try:
            super().__init__((access.host, access.port), _Handler)
        except OSError as error:
            raise InputError(
                f"Cannot listen on port {access.port} of {access.host}: {error.strerror or error}. "
                "Give --listen an address of this machine and a free port."
            ) from None

    @property
    def url(self) -> str:
        host = socket.gethostname() if self.access.host in _EVERY_ADDRESS else self.access.host
        return self.access.url(host, self.socket.getsockname()[1])

    def process_request(self, request: Any, client_address: Any) -> None:
        # Threads without a bound would take the memory that the daemon needs.
        if self._free.acquire(blocking=False):
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._free.release()


class _Handler(BaseHTTPRequestHandler):
    """It has no method but GET, so the base class refuses all others."""

    server: ViewServer
    timeout = _PATIENCE_S

    def handle(self) -> None:
        with suppress(OSError):  # a phone that has gone out of range
            super().handle()

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if refusal := self.server.access.refusal(self.headers.get("Host", ""), parse_qs(query).get("token", [""])[0]):
            self._reply(HTTPStatus.FORBIDDEN, "text/plain", refusal.encode())
        elif path == "/":
            self._reply(HTTPStatus.OK, "text/html", self.server.page)
        elif path in self.server.data:
            self._reply(HTTPStatus.OK, "application/json", self.server.data[path].body())
        else:
            self._reply(HTTPStatus.NOT_FOUND, "text/plain", b"There is only one page, at /.")

    def log_message(self, format: str, *args: Any) -> None:
        """A request's line holds the token."""

    def _reply(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", self.server.policy)
        self.send_header("Cross-Origin-Resource-Policy", "same-origin")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Referrer-Policy", "no-referrer")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)


def _page_and_policy() -> tuple[bytes, str]:
    """The page in one piece, and a policy under which a browser runs nothing else and asks no other server."""
    page, style, script = (
        files("companion.view").joinpath(f"page.{kind}").read_text(encoding="utf-8") for kind in ("html", "css", "js")
    )
    page = page.replace("<style>", f"<style>{style}").replace("<script>", f"<script>{script}")
    policy = (
        f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}; img-src data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    return page.encode(), policy


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
