"""Figures as people read them. Each filter shows None as a dash, and times are Unix seconds or ISO 8601."""

from collections.abc import Callable
from datetime import datetime, tzinfo
from functools import wraps
from typing import Any
from urllib.parse import quote

from dcu.clock import Clock
from dcu.config.values import DAY

NOTHING = "\u2013"

_SPANS = (DAY, "d"), (3600, "h"), (60, "min"), (1, "s")


def number(value: float, digits: int = 0) -> str:
    """12 345.6"""
    return f"{value:z,.{digits}f}".replace(",", "\u202f")


def percent(share: float, digits: int = 0) -> str:
    """Of a share from 0 to 1. What is short of all never shows as 100 %."""
    return f"{number(min(100 * share, 100 - 10**-digits) if share < 1 else 100 * share, digits)}\u00a0%"


def size(count: float) -> str:
    """1.5 MiB"""
    power = next((power for power in (3, 2, 1) if count >= 1024**power), 0)
    scaled = count / 1024**power
    return f"{number(scaled, 1 if scaled < 10 and scaled % 1 else 0)}\u00a0{('B', 'KiB', 'MiB', 'GiB')[power]}"


def duration(seconds: float) -> str:
    """3 h 20 min"""
    rest, words = round(abs(seconds)), []
    for length, unit in [span for span in _SPANS if span[0] <= rest][:2]:
        count, rest = divmod(rest, length)
        words += [f"{count}\u00a0{unit}"] if count else []
    return ("-" if seconds < 0 and words else "") + (" ".join(words) or "0\u00a0s")


def plural(count: int, one: str, many: str = "") -> str:
    """1 meter, 2 meters"""
    return f"{number(count)} {one if count == 1 else many or one + 's'}"


def segment(text: object) -> str:
    """For one part of a path, whatever it holds."""
    return quote(str(text), safe="")


def sentence(text: str) -> str:
    """The services' complaints begin in lower case, and often with a name that must stay so."""
    first = text.partition(" ")[0]
    text = text[0].upper() + text[1:] if first.isalpha() and first.islower() else text
    return text if text.endswith((".", "?", "!")) else f"{text}."


def all_filters(zone: tzinfo, clock: Clock) -> dict[str, Callable[..., str]]:
    def local(time: float | str) -> datetime:
        moment = datetime.fromisoformat(time) if isinstance(time, str) else datetime.fromtimestamp(time, zone)
        return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)

    def when(time: float | str, pattern: str = "%Y-%m-%d %H:%M:%S") -> str:
        return local(time).strftime(pattern)

    def minute(time: float | str) -> str:
        return when(time, "%Y-%m-%d %H:%M")

    def day(time: float | str) -> str:
        return when(time, "%Y-%m-%d")

    def age(time: float | str) -> str:
        """5 min ago, in 2 h"""
        seconds = clock.now() - local(time).timestamp()
        span = duration(abs(seconds)).partition(" ")[0]
        return "just now" if abs(seconds) < 5 else f"{span} ago" if seconds > 0 else f"in {span}"

    filters = number, percent, size, duration, plural, segment, sentence, when, minute, day, age
    return {one.__name__: _or_nothing(one) for one in filters}


def _or_nothing(show: Callable[..., str]) -> Callable[..., str]:
    @wraps(show)
    def shown(value: Any, *arguments: Any, **options: Any) -> str:
        return NOTHING if value is None else show(value, *arguments, **options)

    return shown
