"""Templates and static files."""

import hashlib
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple
from urllib.parse import urlencode

import jinja2
from jinja2.bccache import Bucket

from webui import filters
from webui.errors import Problem
from webui.request import Request

_FOLDER = Path(__file__).parent
_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


@dataclass(slots=True)
class Page:
    """`page` in a template."""

    request: Request
    path: str
    message: str = ""
    result: dict[str, Any] = field(default_factory=dict)
    """The data of the action that has just led here."""
    problem: Problem | None = None
    failed_form: str = ""
    """The path of the action that has just failed."""
    typed: dict[str, list[str]] = field(default_factory=dict)
    _open_form: str | None = None
    _ids: int = 0

    @property
    def user(self) -> str:
        return self.request.user

    @property
    def role(self) -> str:
        return self.request.role or ""

    @property
    def csrf(self) -> str:
        return self.request.session.csrf if self.request.session else ""

    @property
    def unit(self) -> str:
        return self.request.parts.host.identity.name

    @property
    def now(self) -> float:
        return self.request.parts.clock.now()

    def may(self, role: str) -> bool:
        return self.request.may(role)

    def query(self, name: str, default: str = "") -> str:
        return self.request.secret(name) or default

    def url(self, path: str | None = None, /, **changes: object) -> str:
        """This page's, or another's, with this query. A change to None takes a parameter out."""
        query = {name: value for name, value in (self.request.values | changes).items() if value not in (None, [""])}
        return (path or self.path) + (f"?{urlencode(query, doseq=True)}" if query else "")

    def is_under(self, path: str) -> bool:
        return self.path == path or self.path.startswith(f"{path}/")

    def open_form(self, path: str | None) -> str:
        self._open_form = path
        return ""

    @property
    def is_retry(self) -> bool:
        """Whether the form being written is the one that has failed."""
        return self._open_form == self.failed_form

    def value(self, name: str, otherwise: object) -> object:
        return self.typed[name][-1] if self.is_retry and self.typed.get(name) else otherwise

    def is_wrong(self, name: str) -> bool:
        return self.is_retry and self.problem is not None and self.problem.field == name

    def new_id(self, name: str) -> str:
        self._ids += 1
        return f"{name}-{self._ids}"


class Static(NamedTuple):
    content: bytes
    content_type: str
    version: str


@cache
def static_files() -> dict[str, Static]:
    folder, files = _FOLDER / "static", {}
    for path in (path for path in folder.rglob("*") if path.suffix in _TYPES):
        content = path.read_bytes()
        version = hashlib.sha256(content).hexdigest()[:12]
        files[f"/static/{path.relative_to(folder)}"] = Static(content, _TYPES[path.suffix], version)
    return files


def _static(name: str) -> str:
    return f"/static/{name}?v={static_files()[f'/static/{name}'].version}"


_page: ContextVar[Page] = ContextVar("page")


class _CurrentPage:
    """So that macros see the page without being handed it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(_page.get(), name)


class _Compiled(jinja2.BytecodeCache):
    """Compiling is slow, and the same for every run of the daemon in one process."""

    def __init__(self) -> None:
        self._code: dict[tuple[str, str], CodeType | None] = {}

    def load_bytecode(self, bucket: Bucket) -> None:
        bucket.code = self._code.get((bucket.key, bucket.checksum))

    def dump_bytecode(self, bucket: Bucket) -> None:
        self._code[bucket.key, bucket.checksum] = bucket.code


_COMPILED = _Compiled()


class Renderer:
    def __init__(self, known_filters: dict[str, Any]) -> None:
        self._templates = jinja2.Environment(
            loader=jinja2.FileSystemLoader(_FOLDER / "templates"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
            bytecode_cache=_COMPILED,
            finalize=lambda value: filters.NOTHING if value is None else value,
        )
        self._templates.filters.update(known_filters)
        self._templates.globals.update(page=_CurrentPage(), static=_static)

    def render(self, template: str, page: Page, data: dict[str, Any]) -> str:
        """The data is there as `data` too, for a key that `page` hides."""
        token = _page.set(page)
        try:
            if "ui" not in self._templates.globals:
                self._templates.globals["ui"] = self._templates.get_template("ui.html").module
            return self._templates.get_template(template).render({"data": data} | data | {"page": page})
        finally:
            _page.reset(token)
