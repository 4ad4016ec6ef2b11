"""The kinds of answer, each with the headers that keep a browser strict."""

import asyncio
import json
import logging
import re
from collections.abc import AsyncIterable, AsyncIterator, Iterable
from urllib.parse import quote

from aiohttp import web

from webui.routing import File

log = logging.getLogger(__name__)

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "dcu-gateway",
}

_WORTH_PACKING = 8192
_PATIENCE = 120.0


def response(status: int, body: bytes, content_type: str, headers: dict[str, str] | None = None) -> web.Response:
    every = HEADERS | {"Content-Type": f"{content_type}; charset=utf-8"} | (headers or {})
    return web.Response(status=status, body=body, headers=every)


def as_json(status: int, data: object, headers: dict[str, str] | None = None) -> web.Response:
    answer = response(status, json.dumps(data, allow_nan=False).encode() + b"\n", "application/json", headers)
    if answer.content_length and answer.content_length > _WORTH_PACKING:
        answer.enable_compression()
    return answer


def redirect(http: web.BaseRequest, url: str) -> web.Response:
    if "X-Upload" in http.headers:  # the script would follow it unseen, and use up the message
        return response(200, b"", "text/plain", {"X-Location": url})
    return response(303, b"", "text/plain", {"Location": url})


async def send(http: web.BaseRequest, file: File) -> web.StreamResponse:
    """A file that fails half way ends with the connection, so that it cannot be taken for a whole one."""
    headers = HEADERS | {"Content-Type": file.content_type}
    if file.name is not None:
        plain = re.sub(r"[^A-Za-z0-9._-]", "_", file.name)
        spelled = quote(re.sub(r"[/\\\0-\x1f]", "_", file.name), safe="", errors="replace")
        headers["Content-Disposition"] = f"attachment; filename=\"{plain}\"; filename*=UTF-8''{spelled}"
    if isinstance(file.content, bytes):
        return web.Response(status=file.status, body=file.content, headers=headers)
    answer, pieces = web.StreamResponse(status=file.status, headers=headers), _pieces(file.content)
    try:
        piece = await anext(pieces, None)  # a refusal this early still gets its page
        try:
            await answer.prepare(http)
            while piece is not None and http.method != "HEAD":
                async with asyncio.timeout(_PATIENCE):
                    await answer.write(piece)
                piece = await anext(pieces, None)
        except Exception as error:
            if not isinstance(error, ConnectionError | TimeoutError):
                log.exception("a download failed half way")
            if http.transport:
                http.transport.abort()
    finally:
        if close := getattr(file.content, "aclose", None):
            await close()
    return answer


async def _pieces(content: Iterable[bytes] | AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    if isinstance(content, AsyncIterable):
        async for piece in content:
            yield piece
            await asyncio.sleep(0)
    else:
        for piece in content:
            yield piece
            await asyncio.sleep(0)
