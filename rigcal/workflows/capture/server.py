"""The page's server. It knows a few fixed addresses, and answers none of them without the key."""

from __future__ import annotations

import asyncio
import json
import secrets
import socket
import time
from collections.abc import Callable, Collection, Mapping
from importlib.resources import files
from threading import Event, Thread
from typing import Any, Self

import uvicorn
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.types import Receive, Scope, Send

from rigcal.errors import InputError

# In seconds: how long a request waits for news, and how often it looks.
_LONGEST_WAIT = 1.0
_POLL = 0.01
# A page that asked this recently is open, and is given as long to fetch the report.
_PAGE_TIMEOUT = 5.0
# Once one page has it, any other is at most this far behind.
_OTHER_PAGES = 2.0
# The report is shown in a frame, which inherits this policy, and has an inline script of its own.
_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'; connect-src 'self'; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class PageServer:
    """GET / is the page, /state?after=N the first state after the Nth, and /report the report. A command is a POST."""

    def __init__(self, host: str, port: int, commands: Collection[str], obey: Callable[[str], None]) -> None:
        self._commands, self._obey, self._key = commands, obey, secrets.token_urlsafe(16)
        self._socket = _listening(host, port)
        self._state: tuple[int, Mapping[str, Any]] = 0, {}
        self._report: bytes | None = None
        self._asked_at, self._delivered = -_PAGE_TIMEOUT, Event()
        settings = uvicorn.Config(
            self._answer, interface="asgi3", ws="none", lifespan="off", log_config=None, timeout_graceful_shutdown=3
        )
        self._server = uvicorn.Server(settings)
        self._thread = Thread(target=self._server.run, args=([self._socket],), daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.should_exit = True
        self._thread.join()
        self._socket.close()

    @property
    def url(self) -> str:
        host, port = self._socket.getsockname()[:2]
        if host in ("0.0.0.0", "::"):
            host = socket.gethostname()
        return f"http://{f'[{host}]' if ':' in host else host}:{port}/?key={self._key}"

    def show(self, state: Mapping[str, Any]) -> None:
        self._state = self._state[0] + 1, state

    def conclude(self, state: Mapping[str, Any], report: bytes | None) -> None:
        """Returns once the pages that are open have the last state and the report."""
        self._report = report
        self.show(state)
        if self.is_watched:
            self._delivered.wait(_PAGE_TIMEOUT)
            time.sleep(_OTHER_PAGES)

    @property
    def is_watched(self) -> bool:
        return time.monotonic() - self._asked_at < _PAGE_TIMEOUT

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = await self._response(Request(scope, receive))
        response.headers.update(_HEADERS)
        await response(scope, receive, send)

    async def _response(self, request: Request) -> Response:
        if not secrets.compare_digest(request.query_params.get("key", "").encode(), self._key.encode()):
            return PlainTextResponse("Open the whole address that rigcal printed, with its key.", 403)
        method, name = request.method, request.scope["path"].removeprefix("/")
        if method == "POST" and name in self._commands:
            self._obey(name)
            return Response(status_code=204)
        if method == "GET" and not name:
            return HTMLResponse(_page())
        if method == "GET" and name == "state":
            return await self._next_state(request.query_params.get("after"))
        if method == "GET" and name == "report" and self._report is not None:
            self._delivered.set()
            return HTMLResponse(self._report)
        return PlainTextResponse("There is no such page.", 404)

    async def _next_state(self, after: str | None) -> Response:
        self._asked_at = asked_at = time.monotonic()
        while str(self._state[0]) == after and time.monotonic() - asked_at < _LONGEST_WAIT:
            await asyncio.sleep(_POLL)
        sequence, state = self._state
        if state.get("phase") == "done" and self._report is None:
            self._delivered.set()
        return Response(json.dumps({**state, "sequence": sequence}), media_type="application/json")


def _page() -> str:
    parts = files("rigcal.report")
    page, style, script = (parts.joinpath(f"live.{kind}").read_text("utf-8") for kind in ("html", "css", "js"))
    return page.replace("/* style */", style).replace("/* script */", script)


def _listening(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError, TypeError, UnicodeError) as error:
        raise InputError(
            f"Cannot serve the page at {host}, port {port} ({error}). Give an address of this computer and a free port."
        ) from None
