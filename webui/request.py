"""What a view or an action is given: who asks, and parameters that read alike from a query, a form or JSON."""

import datetime
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple, TypeVar

from dcu.security.accounts import Role
from webui.errors import BadInput
from webui.parts import Parts
from webui.sessions import Session

T = TypeVar("T")

_PIECE = 256 * 1024


class Upload(NamedTuple):
    """It is gone once the request is answered."""

    name: str
    """As the sender calls it: never use it as a path."""
    size: int
    content: IO[bytes]

    def read(self) -> bytes:
        self.content.seek(0)
        return self.content.read()

    def pieces(self) -> Iterator[bytes]:
        self.content.seek(0)
        return iter(lambda: self.content.read(_PIECE), b"")


@dataclass(slots=True)
class Request:
    """A parameter that is missing or empty gives the `default`, and without one raises BadInput, as a bad one does."""

    parts: Parts
    peer: str
    user: str = ""
    role: Role | None = None
    who: str = ""
    """For the audit."""
    session: Session | None = None
    """None for a script."""
    path: dict[str, str] = field(default_factory=dict)
    values: dict[str, list[str]] = field(default_factory=dict)
    files: dict[str, Upload] = field(default_factory=dict)

    def may(self, role: str) -> bool:
        return self.role is not None and self.role.covers(Role(role))

    def has(self, name: str) -> bool:
        return bool(self.secret(name).strip())

    def secret(self, name: str) -> str:
        """Just as it was typed, or empty."""
        return (self.values.get(name) or [""])[-1]

    def text(self, name: str, default: str | None = None, *, longest: int = 1024) -> str:
        text = self.secret(name).strip()
        if len(text) > longest:
            raise _bad(name, f"may have at most {longest} characters")
        return text or _default(name, default)

    def texts(self, name: str) -> list[str]:
        """From a JSON list, boxes that share a name, or the lines of a text area."""
        return [line.strip() for value in self.values.get(name, []) for line in value.splitlines() if line.strip()]

    def number(self, name: str, low: int, high: int, default: int | None = None) -> int:
        if not self.has(name):
            return _default(name, default)
        text = self.secret(name).strip()
        if not re.fullmatch(r"[+-]?[0-9]{1,20}", text) or not low <= int(text) <= high:
            raise _bad(name, f"must be a whole number from {low} to {high}")
        return int(text)

    def flag(self, name: str, default: bool = False) -> bool:
        """A box that is not ticked is not sent, so a form needs the default to be False."""
        text = self.text(name, str(default)).lower()
        if text not in ("1", "true", "on", "yes", "0", "false", "off", "no"):
            raise _bad(name, "must be true or false")
        return text in ("1", "true", "on", "yes")

    def choice(self, name: str, choices: Collection[str], default: str | None = None) -> str:
        if not self.has(name):
            return _default(name, default)
        if (text := self.text(name)) not in choices:
            raise _bad(name, f"must be one of {', '.join(choices)}")
        return text

    def date(self, name: str, default: datetime.date | None = None) -> datetime.date:
        return self._moment(name, "a date, such as 2026-03-10").date() if self.has(name) else _default(name, default)

    def time(self, name: str, default: int | None = None) -> int:
        """Unix seconds, from those or from ISO 8601, which is in the unit's zone unless it has an offset."""
        if not self.has(name):
            return _default(name, default)
        if re.fullmatch("[0-9]{9,10}", text := self.text(name)):
            return int(text)
        moment = self._moment(name, "a date and a time, such as 2026-03-10T14:30")
        return int((moment if moment.tzinfo else moment.replace(tzinfo=self.parts.settings.zone)).timestamp())

    def file(self, name: str = "file") -> Upload:
        if name not in self.files:
            raise BadInput("Choose a file.", name)
        return self.files[name]

    def paged(self, items: Sequence[T], size: int = 50) -> tuple[Sequence[T], dict[str, Any]]:
        """The items that `page` and `per_page` ask for, and the figures for `ui.paging`."""
        size = self.number("per_page", 1, 500, size)
        pages = max(1, -(-len(items) // size))
        page = min(self.number("page", 1, 10**9, 1), pages)
        return items[(page - 1) * size : page * size], {
            "page": page,
            "pages": pages,
            "per_page": size,
            "total": len(items),
        }

    def _moment(self, name: str, what: str) -> datetime.datetime:
        try:
            moment = datetime.datetime.fromisoformat(self.text(name))
        except ValueError:
            raise _bad(name, f"must be {what}") from None
        if not 1971 <= moment.year <= 2200:
            raise _bad(name, "must be in the years 1971 to 2200")
        return moment


def _default(name: str, default: T | None) -> T:
    if default is None:
        raise _bad(name, "is missing")
    return default


def _bad(name: str, problem: str) -> BadInput:
    return BadInput(f"\u201c{name}\u201d {problem}.", name)
