"""Values as people type them: u16:5, text:hello, {u8:1, [true, false]}, or a bare 5 where the type is known."""

import re
from datetime import UTC, datetime, timedelta, tzinfo

from dcu.config.toml import suggest
from dcu.dlms import axdr
from dcu.dlms.data import CONTAINERS, INTEGERS, NULL, Data, Type, boolean, octets
from dcu.dlms.showing import is_date_time
from dcu.dlms.timestamp import DateTime

_TOKEN = re.compile(r"""\s*([][{},]|(?:[^][{},"]|"[^"]*")+)""")
_CLOSERS = {"[": ("]", Type.ARRAY), "{": ("}", Type.STRUCTURE)}
_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days"}
_TRUTH = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}
_TYPES = {kind.name.lower(): kind for kind in sorted({*INTEGERS, Type.ENUM, Type.F32, Type.F64, Type.BITS})}
_TYPES |= {"string": Type.STRING, "utf8": Type.UTF8, "bool": Type.BOOLEAN}
_PREFIXES = [*_TYPES, "text", "hex", "time", "axdr"]


class NeedsType(ValueError):
    """A bare value, and nothing to take its type from."""


def moment(text: str, zone: tzinfo | None = None, *, is_end: bool = False) -> datetime:
    """now, an age such as 6h or 2d, or an ISO time; one without an offset is in `zone`, or else in this machine's.

    As the end of a range, a date without a time takes in that day.
    """
    text = text.strip()
    try:
        if text.lower() == "now":
            return datetime.now(UTC)
        if age := re.fullmatch(r"(\d+) ?([smhd])", text):
            return datetime.now(UTC) - timedelta(**{_UNITS[age[2]]: int(age[1])})
        given = datetime.fromisoformat(text)
        if is_end and len(text) <= len("2026-03-01"):
            given = given.replace(hour=23, minute=59, second=59)
        return (given if given.tzinfo else given.replace(tzinfo=zone)).astimezone(UTC)
    except (ValueError, OverflowError):
        raise ValueError("write a time like 2026-03-01T12:00, 2026-03-01, now, or 6h for six hours ago") from None


def parse(text: str, like: Data | None = None) -> Data:
    """A bare value takes the type of `like`. Errors never repeat the text, which may be a password."""
    if not text.lstrip().startswith(tuple(_CLOSERS)):
        value = _simple(text, like)
    else:
        tokens = [token.strip() for token in reversed(_TOKEN.findall(text)) if token.strip()]
        value = _take(tokens, 0)
        if tokens or text.count('"') % 2:
            raise ValueError("the value has a stray bracket or quote")
    axdr.encode(value)
    return value


def _take(tokens: list[str], depth: int) -> Data:
    if not tokens or tokens[-1] in "]}," or depth > axdr.MAX_DEPTH:
        raise ValueError("write an array as [a, b] and a structure as {a, b}")
    token = tokens.pop()
    if token not in _CLOSERS:
        return _simple(token.replace('"', ""), None)
    closer, kind = _CLOSERS[token]
    items: list[Data] = []
    while not tokens or tokens[-1] != closer:
        if items and (not tokens or tokens.pop() != ","):
            raise ValueError(f"a comma or the closing {closer} is missing")
        items.append(_take(tokens, depth + 1))
    tokens.pop()
    return Data(kind, tuple(items))


def _simple(text: str, like: Data | None) -> Data:
    prefix, colon, rest = text.partition(":")
    if colon and prefix.strip().lower() in _PREFIXES:
        return _typed(prefix.strip().lower(), rest)
    word = text.strip().lower()
    if word in ("null", "true", "false"):
        return NULL if word == "null" else boolean(_TRUTH[word])
    if like is None or like.type in CONTAINERS:
        raise NeedsType(f"give the value's type, as in u16:5 or text:abc; {suggest('', _PREFIXES)}")
    if like.type in (Type.OCTETS, Type.DATE_TIME):
        if like.type is Type.DATE_TIME or is_date_time(like):
            return Data(like.type, _typed("time", text).value)
        raise NeedsType("the attribute is an octet string: write text:abc, hex:616263 or time:2026-03-01T12:00")
    name = next((name for name, kind in _TYPES.items() if kind is like.type), None)
    if name is None:
        raise NeedsType("give the value's type, as in u16:5, or its encoding, as in axdr:120005")
    return _typed(name, text)


def _typed(prefix: str, text: str) -> Data:
    if prefix == "text":
        return octets(text.encode("utf-8", "surrogateescape"))
    if prefix == "time":
        return octets(DateTime.at(moment(text).timestamp()).encode())
    if prefix in ("hex", "axdr"):
        try:
            raw = bytes.fromhex(text.replace(":", ""))
        except ValueError:
            raise ValueError(f"{prefix}: takes pairs of hex digits") from None
        return octets(raw) if prefix == "hex" else axdr.decode(raw)
    kind = _TYPES[prefix]
    try:
        if kind in (Type.STRING, Type.UTF8, Type.BITS):
            return Data(kind, text.encode("ascii").decode() if kind is Type.STRING else text)
        if kind is Type.BOOLEAN:
            return boolean(_TRUTH[text.strip().lower()])
        if kind in (Type.F32, Type.F64):
            return Data(kind, float(text))
        return Data(kind, int(text, 16 if "x" in text.lower() else 10))
    except (ValueError, KeyError):
        raise ValueError(f"the value is not of the type {prefix}") from None
