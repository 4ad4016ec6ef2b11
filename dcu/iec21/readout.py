"""The data block of a readout: its data sets by OBIS code, and the numbers in them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from dcu.dlms.obis import Obis
from dcu.dlms.units import NO_UNIT, SYMBOLS, ScalerUnit
from dcu.iec21.messages import MAX_READOUT, IecError

MAX_DATA_SETS = 2048
MAX_VALUES = 16
"""Of one data set. Further ones are left out."""

Readout = Mapping[Obis, tuple[str, ...]]
"""What stands in each pair of brackets."""

_OTHER_UNIT = 254
_LONGEST_VALUE = 128
_LETTERS = {"C": 96, "F": 97, "L": 98, "P": 99}
_ABSTRACT = (96, 97, 98)
_GROUP = r"(\d{1,3}|[CFLP])"
_CODE = re.compile(rf"(?:(\d{{1,3}})-)?(?:(\d{{1,3}}):)?{_GROUP}\.{_GROUP}(?:\.{_GROUP})?(?:[.*&](\d{{1,3}}))?", re.A)
_NUMBER = re.compile(r"([+-]?) *(\d{1,18})(?:[.,](\d{0,12}))? *(?:\* *(.*)|([A-Za-z%]+3?))?", re.A)
_UNITS = {symbol.lower().replace("³", "3"): unit for unit, symbol in reversed(SYMBOLS.items()) if symbol}
_UNITS |= {"a": 33, "deg": 8, "degc": 9, "c": 9, "sec": 7}
_LARGE = ("w", "va", "var", "wh", "vah", "varh", "j")
_PREFIXES = {(prefix, base): power for base in _LARGE for prefix, power in zip("kKMG", (3, 3, 6, 9), strict=True)}
_PREFIXES |= {(prefix, base): power for base in "av" for prefix, power in zip("kKm", (3, 3, -3), strict=True)}
# "mwh" may be meant either way, so it is no unit that we know.

_SERIALS = (Obis(0, 0, 96, 1, 0), Obis(1, 0, 96, 1, 0), Obis(1, 0, 0, 0, 0), Obis(0, 0, 96, 1, 1), Obis(1, 0, 0, 0, 1))


class Quantity(NamedTuple):
    number: int
    scaler_unit: ScalerUnit


def parse(block: bytes) -> Readout:
    """A data set whose address is no OBIS code is left out, and of two with one code the first counts.

    Raises IecError.
    """
    if len(block) > MAX_READOUT:
        raise IecError(f"its readout is longer than {MAX_READOUT // 1024} KiB")
    found: dict[Obis, list[str]] = {}
    values: list[str] = []
    *pieces, _ = block.decode("latin-1").split(")")
    for piece in pieces:
        before, bracket, value = piece.partition("(")
        if not bracket or before.strip():  # values without an address go on from the last, even on a new line
            values = []
            if bracket and (obis := _code(before.strip().rpartition("\n")[2])):
                found.setdefault(obis, values)
        if len(values) < MAX_VALUES:
            values.append(value.strip()[:_LONGEST_VALUE])
    if not found:
        raise IecError("its readout has no value with an OBIS code")
    if len(found) > MAX_DATA_SETS:
        raise IecError(f"its readout has more than {MAX_DATA_SETS} values")
    # Some makes call their only channel 1, where COSEM meters and their readers say 0.
    usual = {obis: obis._replace(b=0) for obis in found if obis.b == 1 and obis._replace(b=0) not in found}
    return {usual.get(obis, obis): tuple(values) for obis, values in found.items()}


def _code(address: str) -> Obis | None:
    if not (match := _CODE.fullmatch(address.strip().upper())):
        return None
    a, b, c, d, e, f = (None if part is None else _LETTERS.get(part) or int(part) for part in match.groups())
    if a is None or (match[3].isalpha() and c in _ABSTRACT):
        a = int(c not in _ABSTRACT)
    obis = Obis(a, b or 0, c or 0, d or 0, e or 0, 255 if f is None else f)
    return obis if max(obis) <= 255 else None


def is_measured(obis: Obis) -> bool:
    """Whether its digits are an amount even without a unit, and not a name, a date or a set of flags."""
    return obis.a != 0 and obis.c != 0 and not 93 <= obis.c <= 99


def quantity(readout: Readout, obis: Obis) -> Quantity | None:
    """Exactly, in the unit without its prefix. None for what is no amount."""
    if not (match := _NUMBER.fullmatch(readout[obis][0])) or not (match[4] or is_measured(obis)):
        return None
    sign, whole, fraction, symbol = match[1], match[2], match[3] or "", match[4] or match[5]
    if match[5] and _unit(match[5]).unit == _OTHER_UNIT:
        return None  # without a star, the letters may as well be hex digits
    if not symbol and (present := _NUMBER.fullmatch(readout.get(obis._replace(f=255), ("",))[0])):
        symbol = present[4] or present[5]  # the values of past billing periods may leave it out
    power, unit = _unit(symbol or "")
    number = int(sign + whole + fraction)
    return Quantity(number, ScalerUnit(power - len(fraction), unit)) if abs(number) < 2**63 else None


def _unit(symbol: str) -> ScalerUnit:
    if (power := _PREFIXES.get((symbol[:1], symbol[1:].lower()))) is not None:
        return ScalerUnit(power, _UNITS[symbol[1:].lower()])
    return ScalerUnit(0, _UNITS.get(symbol.lower(), _OTHER_UNIT) if symbol else NO_UNIT)


def serial_number(readout: Readout) -> str | None:
    """The first that is filled in, from the places where makes keep it."""
    texts = (re.sub(r"[^0-9A-Za-z-]", "", readout[obis][0]) for obis in _SERIALS if obis in readout)
    return next((text for text in texts if text.strip("0-")), None)
