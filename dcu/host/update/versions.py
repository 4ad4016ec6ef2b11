"""Debian's version numbers, as deb-version(7) orders them."""

import re
from itertools import zip_longest

_VERSION = re.compile(r"(?:([0-9]{1,9}):)?([0-9][A-Za-z0-9.+~-]{0,63}?)(?:-([A-Za-z0-9.+~]{1,32}))?")


def is_valid(version: str) -> bool:
    return bool(_VERSION.fullmatch(version)) and not version.endswith("-")


def is_older(version: str, other: str) -> bool:
    for ours, theirs in zip(_parts(version), _parts(other), strict=True):
        for one, another in zip_longest(_runs(ours), _runs(theirs), fillvalue=([0], 0)):
            if one != another:
                return one < another
    return False


def _parts(version: str) -> tuple[str, str, str]:
    epoch, _, rest = version.rpartition(":")
    upstream, dash, revision = rest.rpartition("-")
    return (epoch, upstream, revision) if dash else (epoch, rest, "")


def _runs(part: str) -> list[tuple[list[int], int]]:
    """A tilde comes before the end of a text, the end before letters, and letters before everything else."""
    return [
        ([-1 if sign == "~" else ord(sign) + 256 * (not sign.isalpha()) for sign in text] + [0], int(number or 0))
        for text, number in re.findall(r"([^0-9]*)([0-9]*)", part)
    ]
