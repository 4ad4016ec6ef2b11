"""How a page is declared. Every module under webui/pages/ is loaded, and the routes at its top level are served.

    @view("/meters/{name}", Role.READER, "meters/one.html")
    async def meter(request: Request) -> Data:
        '''One meter. This text goes into docs/api.md, so name the parameters and the fields.'''
        return {"name": request.path["name"], "days": request.number("days", 1, 31, default=7)}

    @action("/meters/{name}/relay", Role.ADMINISTRATOR, refusals=(NotNow,))
    async def relay(request: Request) -> Done:
        '''Switches the relay. `state` is on or off.'''
        await switch(request.parts, request.choice("state", ("on", "off")), request.who)
        return Done("The relay is switched.", {"state": ...})

`view` serves a page, and its data as JSON at /api/ + path. `action` serves a form's POST, and a script's at /api/ +
path. `upload` is an action that takes files, and `download` a GET that gives a File. webui/request.py reads
parameters; they come alike from a query, a form or JSON.

Raise BadInput, NotFound or Conflict, with words for the user. Refused and Declined, and what `refusals` names, count as
Conflict, and in an action a plain ValueError counts as BadInput. The page that a form was on then comes again, with
the cause and what was typed. After success the browser returns to it, and there `page.result` is Done's data, once.

A template extends base.html, fills the blocks `title` and `content` (and `head`, `actions`, `tabs`), and has the
data's keys as variables; an unknown name is an error. Everywhere, with no import, there are `ui` (templates/ui.html),
`page` (Page in rendering.py), `static("file.css")` and the filters of filters.py. static/style.css lists its classes.
tests/support/web.py has a client that is logged in.
"""

import importlib
import inspect
import pkgutil
import re
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple
from urllib.parse import unquote

from dcu.security.accounts import Role
from webui.errors import BadInput, Conflict, NotFound
from webui.request import Request

__all__ = [
    "ANYBODY",
    "BadInput",
    "Conflict",
    "Data",
    "Done",
    "File",
    "NotFound",
    "Request",
    "Role",
    "action",
    "download",
    "upload",
    "view",
]

Data = dict[str, Any]
ANYBODY = None
"""In place of a role, for what needs no log-in."""


@dataclass(frozen=True, slots=True)
class Done:
    message: str
    data: Data = field(default_factory=dict)
    to: str | None = None
    """The page to go to, if not the one that the form was on."""


class File(NamedTuple):
    """What a download gives; an action may too. Pieces are sent as they come, and other work runs between them."""

    name: str | None
    """None to be shown and not saved."""
    content_type: str
    content: bytes | Iterable[bytes] | AsyncIterable[bytes]
    status: int = 200


class Kind(Enum):
    VIEW = auto()
    DOWNLOAD = auto()
    ACTION = auto()


Handler = Callable[[Request], Awaitable[Any]]
Refusals = tuple[type[Exception], ...]


@dataclass(frozen=True, slots=True)
class Route:
    kind: Kind
    path: str
    role: Role | None
    handler: Handler
    api: str | None
    """The path for scripts. If it is `path` itself, there is no other."""
    template: str = ""
    refusals: Refusals = ()
    most_bytes: int = 0
    """Of files."""

    @property
    def method(self) -> str:
        return "POST" if self.kind is Kind.ACTION else "GET"

    @property
    def description(self) -> str:
        return inspect.getdoc(self.handler) or ""


def _declare(kind: Kind, path: str, role: Role | None, api: str | bool, **more: Any) -> Callable[[Handler], Route]:
    """`api` is False for no twin under /api/, or a path for one that is elsewhere."""
    twin = api if isinstance(api, str) else "/api" + ("/overview" if path == "/" else path) if api else None
    return lambda handler: Route(kind, path, role, handler, twin, **more)


def view(
    path: str, role: Role | None, template: str, *, api: str | bool = True, refusals: Refusals = ()
) -> Callable[[Callable[[Request], Awaitable[Data]]], Route]:
    return _declare(Kind.VIEW, path, role, api, template=template, refusals=refusals)


def download(
    path: str, role: Role | None, *, api: str | bool = True, refusals: Refusals = ()
) -> Callable[[Callable[[Request], Awaitable[File]]], Route]:
    """For scripts alone, as /metrics is, give `api=path`."""
    return _declare(Kind.DOWNLOAD, path, role, api, refusals=refusals)


def action(
    path: str, role: Role | None, *, api: str | bool = True, refusals: Refusals = ()
) -> Callable[[Callable[[Request], Awaitable[Done | File]]], Route]:
    return _declare(Kind.ACTION, path, role, api, refusals=refusals)


def upload(
    path: str, role: Role, most_bytes: int, *, api: str | bool = True, refusals: Refusals = ()
) -> Callable[[Callable[[Request], Awaitable[Done | File]]], Route]:
    """`request.file(name)` has arrived whole. Scripts send multipart/form-data, as curl -F does."""
    return _declare(Kind.ACTION, path, role, api, refusals=refusals, most_bytes=most_bytes)


@cache
def routes() -> tuple[Route, ...]:
    package = importlib.import_module("webui.pages")
    modules = [importlib.import_module(one.name) for one in pkgutil.walk_packages(package.__path__, "webui.pages.")]
    return tuple(dict.fromkeys(one for module in modules for one in vars(module).values() if isinstance(one, Route)))


class Match(NamedTuple):
    route: Route
    for_script: bool
    parameters: dict[str, str]


class Router:
    """A fixed word in a path goes before a {parameter}."""

    def __init__(self, declared: Iterable[Route]) -> None:
        self._table: list[tuple[list[str], Route, bool]] = []
        taken = set()
        for route in declared:
            for path in filter(None, {route.path, route.api}):
                if (shape := (route.method, re.sub("{.*?}", "{}", path))) in taken:
                    raise ValueError(f"{route.method} {path} is declared twice")
                taken.add(shape)
                self._table.append((path.split("/"), route, path == route.api))
        self._table.sort(key=lambda entry: [word.startswith("{") for word in entry[0]])

    def find(self, method: str, raw_path: str) -> Match | None:
        words = [unquote(word) for word in raw_path.split("/")]
        for pattern, route, for_script in self._table:
            if route.method == method and len(pattern) == len(words):
                pairs = list(zip(pattern, words, strict=True))
                if all(word if wanted.startswith("{") else word == wanted for wanted, word in pairs):
                    return Match(route, for_script, {name[1:-1]: word for name, word in pairs if name.startswith("{")})
        return None

    def page(self, raw_path: str) -> Match | None:
        match = self.find("GET", raw_path)
        return match if match and match.route.kind is Kind.VIEW and not match.for_script else None
