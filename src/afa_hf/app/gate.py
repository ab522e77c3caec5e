"""Let through only the requests that the page makes.

Gradio has many more routes. They serve its cache to anyone, fetch addresses on request, and hand out a session's state.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from afa_hf.app import limits

UPLOAD, EVENT = "/gradio_api/upload", "/gradio_api/queue/join"
_ROUTES = re.compile(
    r"/(|config|theme\.css|favicon\.ico|page\.js|download|leave|(assets|static)/.+"
    r"|gradio_api/(info|upload|upload_progress|queue/join|queue/data))"
)
_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
_OWN_SITES = ("same-origin", "none")
# The browser itself then refuses every other host. Gradio compiles its templates, so it needs 'unsafe-eval'.
_POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; form-action 'self'"


class Gate:
    def __init__(self, app: ASGIApp, uploads: Path, own_address: str | None) -> None:
        """`own_address` is the loopback address of an app for this computer alone, and None for any other."""
        self.app, self.uploads, self.own_address = app, uploads, own_address

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        request = Request(scope, receive)
        refusal = self._refuse(request)
        if refusal is None and scope["path"] == EVENT:
            body = await request.body()
            refusal, receive = self._refuse_event(body), _replay(body, receive)

        async def send_with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message)["Content-Security-Policy"] = _POLICY
            await send(message)

        await (refusal or self.app)(scope, receive, send_with_policy)

    def _refuse(self, request: Request) -> PlainTextResponse | None:
        path, headers = request.scope["path"], request.headers
        if not _ROUTES.fullmatch(path) or "deep_link" in request.query_params:
            return PlainTextResponse("There is no such page.", 404)
        # Any web site can have its visitor's browser call a loopback address, or give its own name that address.
        if self.own_address is not None:
            is_from_elsewhere = request.method != "GET" and headers.get("sec-fetch-site", "none") not in _OWN_SITES
            if is_from_elsewhere or request.url.hostname not in (self.own_address, *_LOOPBACK_NAMES):
                return PlainTextResponse("The app answers only to its own page on this computer.", 403)
        if request.method == "POST":
            if "transfer-encoding" in headers or not headers.get("content-length", "").isdecimal():
                return PlainTextResponse("The request must state its length.", 411)
            if int(headers["content-length"]) > limits.MEGABYTE + (limits.MAX_UPLOAD_BYTES if path == UPLOAD else 0):
                return PlainTextResponse("The request is too large.", 413)
        return None

    def _refuse_event(self, body: bytes) -> PlainTextResponse | None:
        """Gradio would fetch any address that an event names as a file."""
        try:
            if all(Path(path).is_relative_to(self.uploads) for path in _paths_in(json.loads(body))):
                return None
        except (ValueError, TypeError, RecursionError):
            pass
        return PlainTextResponse("The app takes only files that were dropped on its page.", 400)


def _paths_in(value: Any) -> Iterator[Any]:
    if isinstance(value, dict) and "path" in value:
        yield value["path"]
    for part in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _paths_in(part)


def _replay(body: bytes, receive: Receive) -> Receive:
    waiting: list[Message] = [{"type": "http.request", "body": body}]

    async def replayed() -> Message:
        return waiting.pop() if waiting else await receive()

    return replayed
