"""Reading TOML so that a mistake names the file, the key and the fix."""

import re
import tomllib
from collections.abc import Callable, Collection
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any, TypeVar

from dcu.files import decode_text, read_at_most

T = TypeVar("T")

INSTALLED = Path("/etc/dcu-gateway/dcu.toml")
"""The package's configuration."""

_MAX_FILE = 1024 * 1024
_DEEP_KEY = re.compile(r"""\.(?:[ \t]*(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')[ \t]*\.){128}""")
"""The parser's time and memory grow with the square of a key's parts."""
_FORMS = {
    str: "text in quotes",
    int: "a whole number without quotes",
    float: "a number with a decimal point",
    bool: "true or false without quotes",
    list: "a list in square brackets",
    dict: "a section",
}


class ConfigError(Exception):
    """Its message never repeats a secret."""


def shipped(name: str) -> Path:
    """A file or folder that comes with the product: inside the package once installed, else in the source tree."""
    package = Path(__file__).resolve().parent.parent
    return package / "shipped" / name if (package / "shipped").is_dir() else package.parent / "config" / name


def read(path: Path) -> "Table":
    try:
        text = decode_text(read_at_most(path, _MAX_FILE))
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None
    if _DEEP_KEY.search(text):
        raise ConfigError(f"{path}: a key is nested too deep")
    try:
        return Table(path, tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path}: {_explain(str(error), text)}") from None
    except (RecursionError, ValueError):
        raise ConfigError(f"{path}: a value is far too large or nested too deep") from None


def _explain(problem: str, text: str) -> str:
    """The parser's complaint with the key and a likely fix. The line itself may hold a password, so it stays out."""
    lines = text.split("\n")
    place = re.search(r"at line (\d+)", problem)
    number = int(place[1]) if place else len(text.rstrip().split("\n"))
    line = lines[number - 1]
    key = re.match(r"\s*([\w.-]+)\s*=", line)
    cause = re.sub(r" \(at .*\)$| '.+'", "", problem)
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        fix = 'use straight quotes (") instead of curly ones'
    elif re.search("[\u00a0\u200b\u202f\ufeff]", line):
        fix = "the line has a no-break or invisible space; type it again"
    elif "overwrite" in problem or "twice" in problem:
        fix = "it is given twice; keep one"
    elif "\\" in line:
        fix = "put text with a backslash in single quotes"
    else:
        fix = 'write key = "text", key = 123 or [section], and start comments with #'
    return f"line {number}{f', {key[1]}' if key else ''}: {cause[0].lower()}{cause[1:]}: {fix}"


def suggest(word: str, known: Collection[str]) -> str:
    import difflib

    close = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.7)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(known)}"


class Table:
    """One section of a file."""

    def __init__(self, path: Path, values: dict[str, Any], prefix: str = "") -> None:
        self.path = path
        self._values = values
        self._prefix = prefix

    def names(self) -> list[str]:
        return list(self._values)

    def flattened(self) -> dict[str, str]:
        """Every value, by its dotted name."""
        flat: dict[str, str] = {}
        for key, value in self._values.items():
            if isinstance(value, dict):
                flat |= self.section(key).flattened()
            elif isinstance(value, list) and value and isinstance(value[0], dict):
                flat |= {name: text for table in self.sections(key) for name, text in table.flattened().items()}
            else:
                flat[self._prefix + key] = repr(value) if isinstance(value, str) else str(value)
        return flat

    def error(self, key: str, problem: str) -> ConfigError:
        return ConfigError(f"{self.path}: {self._prefix}{key if key.isprintable() else ascii(key)}: {problem}")

    def only(self, *known: str) -> "Table":
        for key in self._values:
            if key not in known:
                raise self.error(key, f"unknown setting here; {suggest(key, known)}")
        return self

    def require(self, key: str, example: str) -> None:
        if key not in self._values:
            raise self.error(key, f"missing; add a line such as {key} = {example}")

    def get(self, key: str, kind: type[T]) -> T | None:
        value = self._values.get(key)
        if value is not None and type(value) is not kind:
            raise self.error(key, f"must be {_FORMS[kind]}, not {_FORMS.get(type(value), 'a date or time')}")
        return value

    def flag(self, key: str, default: bool) -> bool:
        value = self.get(key, bool)
        return default if value is None else value

    def optional_number(self, key: str, low: int, high: int) -> int | None:
        value = self.get(key, int)
        if value is not None and not low <= value <= high:
            raise self.error(key, f"must be from {low} to {high}, not {value}")
        return value

    def number(self, key: str, default: int, low: int, high: int) -> int:
        value = self.optional_number(key, low, high)
        return default if value is None else value

    def optional(self, key: str, parse: Callable[[str], T]) -> T | None:
        """Text, converted by `parse`, whose ValueError says what is wrong."""
        text = self.get(key, str)
        return None if text is None else self.parsed(key, parse, text)

    def value(self, key: str, parse: Callable[[str], T], default: str) -> T:
        text = self.get(key, str)
        return self.parsed(key, parse, default if text is None else text)

    def values(self, key: str, parse: Callable[[str], T], default: list[str]) -> tuple[T, ...]:
        texts = self.get(key, list)
        if texts and not all(isinstance(text, str) for text in texts):
            raise self.error(key, "each entry must be text in quotes")
        return tuple(self.parsed(key, parse, text) for text in (default if texts is None else texts))

    def choice(self, key: str, choices: Collection[str], default: str) -> str:
        def parse(text: str) -> str:
            if text.strip().lower() not in choices:
                raise ValueError(f"{text!r} is not known; {suggest(text, choices)}")
            return text.strip().lower()

        return self.value(key, parse, default)

    def moment(self, key: str, zone: tzinfo) -> datetime | None:
        """A date and time, in quotes or not. One without an offset is in `zone`."""
        value = self._values.get(key)
        try:
            moment = None if value is None else datetime.fromisoformat(str(value).strip())
        except ValueError:
            moment = datetime.min  # noqa: DTZ901
        if moment and not 1971 <= moment.year <= 2200:
            raise self.error(key, "write a date and a time, such as 2026-01-01T00:00:00")
        return moment and (moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone))

    def section(self, key: str) -> "Table":
        if not isinstance(values := self._values.get(key, {}), dict):
            raise self.error(key, f"must be a section; write [{self._prefix}{key}] on a line of its own")
        return Table(self.path, values, f"{self._prefix}{key}.")

    def sections(self, key: str) -> list["Table"]:
        entries = self._values.get(key, [])
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            raise self.error(key, f"write [[{self._prefix}{key}]], in double brackets, above each entry")
        return [Table(self.path, entry, f"{self._prefix}{key}[{n}].") for n, entry in enumerate(entries, 1)]

    def parsed(self, key: str, parse: Callable[[str], T], text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise self.error(key, str(error)) from None
