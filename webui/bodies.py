"""Reading the body of a POST within bounds: a form, JSON, or a form with files."""

import asyncio
import contextlib
import json
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, cast
from urllib.parse import parse_qsl

from aiohttp import BodyPartReader, MultipartReader, StreamReader, web
from aiohttp.http import HttpProcessingError

from webui import filters
from webui.errors import BadInput, Problem
from webui.request import Request, Upload

MOST_BYTES = 256 * 1024
"""Without the files."""
MOST_FOR_STRANGERS = 4096
MOST_FIELDS = 5000
PATIENCE = 30.0
"""For a whole form, and for each piece of a file."""

_IN_MEMORY = 1024 * 1024
_BEFORE_A_PART = 16 * 1024
_PIECE = 64 * 1024


def fields(query: str) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    try:
        for name, value in parse_qsl(query, keep_blank_values=True, max_num_fields=MOST_FIELDS):
            values.setdefault(name, []).append(_text(name, value))
    except ValueError:
        raise BadInput(f"A request may have at most {MOST_FIELDS} fields.") from None
    return values


async def read(
    http: web.BaseRequest, request: Request, most_bytes: int, stack: contextlib.AsyncExitStack, vet: Callable[[], None]
) -> None:
    """Fills in the request. `vet` is called before any file is kept, and the files last as long as the stack."""
    if http.headers.get("Expect", "").lower() == "100-continue" and http.transport:
        http.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    try:
        if http.content_type == "multipart/form-data" and request.role:
            await _multipart(http, request, most_bytes, stack, vet)
            return
        async with asyncio.timeout(PATIENCE):
            body = await _whole(lambda: http.content.read(_PIECE), MOST_BYTES if request.role else MOST_FOR_STRANGERS)
    except TimeoutError:
        raise Problem(408, "The request took too long to arrive.") from None
    except (ValueError, AssertionError, RuntimeError, ConnectionError, HttpProcessingError, web.RequestPayloadError):
        raise BadInput("The request did not arrive whole, or is not what its Content-Type says.") from None
    text = body.decode("utf-8-sig", "replace")
    if http.content_type == "application/json" or text.lstrip().startswith("{"):  # curl -d calls all a form
        request.values |= _from_json(text)
    elif http.content_type == "application/x-www-form-urlencoded" or not body:
        request.values |= fields(text)
    else:
        raise Problem(415, "Send application/json, a form, or files as multipart/form-data.")


async def _whole(take: Callable[[], Awaitable[bytes]], most: int) -> bytes:
    body = b""
    while piece := await take():
        if len(body := body + piece) > most:
            raise Problem(413, "The request is too large.")
    return body


def _from_json(text: str) -> dict[str, list[str]]:
    try:
        given = json.loads(text or "{}")
    except (ValueError, RecursionError):
        raise BadInput("The body is not valid JSON.") from None
    if not isinstance(given, dict):
        raise BadInput("The body must be a JSON object.")
    return {
        name: [_text(name, one) for one in (value if isinstance(value, list) else [value])]
        for name, value in given.items()
        if value is not None
    }


def _text(name: str, value: object) -> str:
    if isinstance(value, dict | list):
        raise BadInput(f"{name[:40]!a} must be text, a number, true or false, or a list of those.")
    return value.encode(errors="replace").decode() if isinstance(value, str) else json.dumps(value)


class _Framing:
    """A form's stream. The library would read its preamble, and old versions a part's head, without end."""

    def __init__(self, stream: StreamReader) -> None:
        self._stream = stream
        self.room = 0

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    async def readline(self, **options: Any) -> bytes:
        line = await self._stream.readline(**options)
        self.room -= len(line)
        if self.room < 0:
            raise ValueError
        return line


async def _parts(http: web.BaseRequest) -> AsyncIterator[BodyPartReader]:
    framing = _Framing(http.content)
    reader = MultipartReader(http.headers, cast(StreamReader, framing))
    for _ in range(MOST_FIELDS):
        framing.room = _BEFORE_A_PART
        async with asyncio.timeout(PATIENCE):
            part = await reader.next()
        if part is None:
            return
        if not isinstance(part, BodyPartReader):
            raise ValueError
        yield part
    raise BadInput(f"A request may have at most {MOST_FIELDS} fields.")


async def _multipart(
    http: web.BaseRequest, request: Request, most_bytes: int, stack: contextlib.AsyncExitStack, vet: Callable[[], None]
) -> None:
    async def take() -> bytes:
        async with asyncio.timeout(PATIENCE):
            while not (piece := await part.read_chunk(_PIECE)) and not part.at_eof():
                if http.content.at_eof():
                    raise ValueError
            return piece

    for_text, for_files, folder = MOST_BYTES, most_bytes, str(request.parts.settings.state_dir)
    async for part in _parts(http):
        name = part.name or ""
        if part.filename is None:
            text = await _whole(take, for_text - len(name))
            for_text -= len(text) + len(name)
            request.values.setdefault(name, []).append(text.decode(errors="replace"))
            continue
        vet()
        spool = stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=folder))  # noqa: SIM115
        while piece := await take():
            if request.session:
                request.session.touch()
            if (for_files := for_files - len(piece)) < 0:
                raise Problem(413, f"The file is too large: at most {filters.size(most_bytes)} fit here.", name)
            try:
                await asyncio.to_thread(spool.write, piece)
            except OSError as error:
                raise Problem(507, f"The file cannot be stored: {error.strerror}.", name) from None
        if part.filename or spool.tell():
            request.files[name] = Upload(_text(name, part.filename)[-255:], spool.tell(), spool)
            spool.seek(0)
